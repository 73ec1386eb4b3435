// The maps of a solid's blocks, both ways.
#pragma once

#include <array>
#include <vector>

#include "solver/locate.hpp"

namespace bwler::solver {

// Maps from the unit cube. Each goes along straight lines, by its last coordinate, from one surface
// to another. The surfaces are Chebyshev series in the first two.
class Ruled {
 public:
  using Vector = std::array<double, 3>;

  // `counts` is (blocks, 2). `series` has for each block in turn its terms, as (n0, n1, 2, 3).
  Ruled(std::vector<Index> counts, std::vector<double> series);

  // A derivative at `count` points (3). In a grid, each sum is made once for all who share it.
  void at(const Index* block, const double* x, Index count, std::array<int, 3> orders,
          double* y) const;

  // The block nearest to a point, and its coordinates there.
  Index invert(const double* point, double* found) const;

  Index blocks() const { return Index(counts_.size()) / 2; }

  static constexpr Index kMostTerms = 129;

 private:
  static constexpr int kSamples = 5;
  static constexpr int kPerBlock = kSamples * kSamples * kSamples;
  using Pair = std::array<double, 6>;  // a point of each surface

  void first_sums(Index block, double s, int order, Pair* sums) const;
  Pair second_sum(Index block, const Pair* sums, double t, int order) const;
  double invert_in(Index block, Index sample, const double* point, bool is_careful,
                   double* found) const;
  std::vector<double> sampled() const;
  BoxTree bounds() const;

  const std::vector<Index> counts_, starts_;
  const std::vector<double> series_, samples_;
  const BoxTree nearest_, boxes_;
};

}  // namespace bwler::solver

// The product of a bilinear form with functions on cells, without its matrix.
//
// Each cell samples its trial functions, multiplies, and sums against its test functions, while its
// numbers are still in the cache.
#pragma once

#include <memory>
#include <utility>
#include <vector>

#include "solver/sampler.hpp"

namespace bwler::solver {

class Products {
 public:
  enum Role { kTest, kTrial };

  // One test's term times one trial's. Its factors are (points), or (batch, points) with a `step`.
  struct Part {
    Index terms[2];
    const double* factors;
    Index step;
  };
  // The parts that share their points. The two samplers may have different functions.
  struct Group {
    std::shared_ptr<const Sampler> samplers[2];
    std::vector<std::pair<Index, Orders>> terms[2];  // each a field and its derivative
    std::vector<Part> parts;
  };

  Products(Index test_fields, Index trial_fields, std::vector<Group> groups);

  // From x (batch, fields, size) in one role, to y of the same form in the other.
  void apply(const double* x, Index batch, Role from, double* y, int threads) const;

  Index size(Role role) const { return fields_[role] * layout().size(); }

 private:
  const Sampler& layout() const { return *groups_[0].samplers[kTest]; }
  void add(const Group& group, Index element, Index sample, const double* x, Role from, double* y,
           double* scratch) const;

  const Index fields_[2];
  const std::vector<Group> groups_;
  std::vector<std::vector<std::pair<Index, Index>>> members_;  // each cell's groups and elements
  Index scratch_ = 0;
  double work_ = 0;
};

}  // namespace bwler::solver

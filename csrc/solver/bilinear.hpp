// A bilinear form on cells, as sums of Bᵀ diag(a) C with Kronecker products B and C. A cell's
// matrix is found one axis at a time, by sum factorisation.
#pragma once

#include <memory>
#include <vector>

#include "solver/sampler.hpp"

namespace bwler::solver {

// A derivative of a test function times one of a trial function, summed over a sampler's points.
struct Product {
  Index test_field, trial_field;
  Index part;  // a form may have several, such as a stiffness and a mass
  Orders test, trial;
  std::vector<double> coefficients;
  std::shared_ptr<const Sampler> sampler;
};

class Bilinear {
 public:
  struct Scratch {
    std::vector<double> lines, stack, table, buffers[2], block;
  };

  // A symmetric form has one field. Its blocks lack the entries below their first axis's diagonal.
  Bilinear(Index field_count, Index part_count, bool symmetric, std::vector<Product> products);

  // One block of a cell's matrix, or null if it is zero. It lies in `scratch`, with the test and
  // the trial index of each axis in turn.
  const double* block(Index cell, Index part, Index test_field, Index trial_field,
                      Scratch& scratch) const;
  // For each of a cell's functions, what it adds to a place in a block as a test and as a trial.
  void offsets(Index cell, std::vector<Index>& tests, std::vector<Index>& trials) const;

  const Sampler& layout() const { return *products_[0].sampler; }

  const Index fields, parts;
  const bool is_symmetric;

 private:
  struct Member {
    Index product, element;
  };

  bool is_halved(Index k) const { return is_symmetric && k == 0; }
  Index pairs(Index k, Index n) const { return is_halved(k) ? n * (n + 1) / 2 : n * n; }
  void append_table(const Product& product, Index element, Index k, std::vector<double>& to) const;

  const std::vector<Product> products_;
  std::vector<std::vector<Member>> members_;  // of each cell
};

}  // namespace bwler::solver

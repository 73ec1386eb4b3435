// The least-squares inverse of Σ Tᵠ ⊗ Aᵩ, for an m × m matrix T = Q S Qᵀ in real Schur form.
//
// S has 2 × 2 blocks on its diagonal. Each is a problem with twice the fields, and they are solved
// in turn from the last. Unlike T's eigenvectors, that costs no digits.
#pragma once

#include "solver/frontal.hpp"

namespace bwler::solver {

class Schur {
 public:
  // `terms` is [A₀ A₁ ...], whose fields are the `count` fields of each Aᵩ in turn.
  Schur(const Terms& terms, Index count, Index m, const double* form, const double* basis,
        const bool* used, double least);

  // Does about a second's work, and returns whether more is left.
  bool advance(int threads);

  // From rows (m, height) to x (m, unknowns), or by the transpose from x to rows.
  void apply(const double* rows, double* x, int threads) const;
  void adjoint(const double* x, double* rows, int threads) const;

  const Index stages, height, unknowns;
  double flops = 0, bytes = 0;

 private:
  // That of Sᵠ.
  double entry(Index q, Index i, Index j) const { return powers_[(q * stages + i) * stages + j]; }
  std::vector<Rows> pair_rows(const Terms& terms, Index fields, Index first) const;
  // Q or its transpose times x (m, count), whose rows are padded.
  Numbers rotated(const Numbers& x, Index count, bool transposed) const;

  const Index depth_;
  std::vector<double> powers_, basis_, transposed_basis_, weights_;
  std::unique_ptr<Terms> coupling_;  // [A₁ A₂ ...]
  std::vector<std::shared_ptr<Terms>> pairs_;
  std::vector<std::unique_ptr<Frontal>> factors_;
  size_t next_ = 0;
};

}  // namespace bwler::solver

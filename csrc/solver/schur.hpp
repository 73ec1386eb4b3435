// The least-squares inverse of Σ Tᵠ ⊗ Aᵩ, for an m × m matrix T = Q S Qᵀ in real Schur form.
//
// S has 2 × 2 blocks on its diagonal. Each is a problem with twice the fields, and they are solved
// in turn from the last. Unlike T's eigenvectors, that costs no digits.
#pragma once

#include <optional>

#include "solver/frontal.hpp"
#include "solver/tabulated.hpp"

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
  // Terms that take both stages of a block.
  struct Twice {
    explicit Twice(Terms all);
    void apply(const double* x, double* y, int threads) const;
    void adjoint(const double* y, double* x, int threads) const;

    const Terms terms;
    std::optional<Tabulated> tabulated;
  };

  // That of Sᵠ.
  double entry(Index q, Index i, Index j) const { return powers_[(q * stages + i) * stages + j]; }
  std::vector<Rows> pair_rows(Index first) const;
  Frontal& factor(Index block);  // which is made on first use
  // Calls visit(entry, rate, stage) for the entries of a block of the powers, with their offsets in
  // the derivatives (2, orders, unknowns) and in the block's x (2, unknowns).
  template <class Visit>
  void for_block(Index first, Visit visit) const;
  // Q or its transpose times x (m, count), whose rows are padded.
  Numbers rotated(const Numbers& x, Index count, bool transposed) const;

  const Index fields_, depth_;
  const double least_;
  const std::vector<bool> used_;
  std::vector<double> powers_, basis_, transposed_basis_, weights_;
  const Twice whole_, coupling_;  // [A₀ A₁ ...] and [A₁ A₂ ...]
  std::vector<std::unique_ptr<Frontal>> factors_;
  size_t next_ = 0;
};

}  // namespace bwler::solver

// A multifrontal LU factorisation of a bilinear form on continuous functions.
//
// It factorises several matrices Σ Mₚ ⊗ Aₚ at once, each with its own small matrices Mₚ and all
// with the form's parts Aₚ. A time step has one for each pair of stages, and a steady problem just
// one.
#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "solver/bilinear.hpp"
#include "solver/dissection.hpp"

namespace bwler::solver {

class SparseLU {
 public:
  // `mixings` is (copies, parts, stages, stages). The rows are multiplied by `row_scales` (fields,
  // unknowns), `damping` is added to the size of the diagonal, and no pivot is below `least`.
  // The columns of a symmetric form are multiplied by `row_scales` too. A row with a scale of zero
  // holds its unknown at zero. A factor that `is_rounded` is kept as floats, which halves its
  // memory and the time of a solve.
  SparseLU(std::shared_ptr<const Dissection> dissection, Bilinear form, Index copy_count,
           Index stage_count, std::vector<double> mixings, std::vector<double> row_scales,
           double damping, double least, bool is_rounded);

  // Does about a second's work, and returns whether more is left.
  bool advance(int threads);

  // Whether a symmetric form has turned out to need pivoting, which has ended the work.
  bool has_failed() const { return has_failed_; }

  // Overwrites x (copies, stages, fields, unknowns) with each inverse, or its transpose, times x.
  void solve(double* x, bool transposed, int threads) const;

  // A front's part in a solve, as two dense matrices on the entries of x at `places`. On the way
  // up, the first `pivots` entries give their own new values and the others' changes. On the way
  // down, all the entries give the pivots' values.
  struct Sweeps {
    Index level, pivots;
    std::vector<Index> places;
    std::vector<double> up, down;  // (pivots, places) and (places, pivots), applied from the right
  };
  std::vector<Sweeps> sweeps() const;

  const Index copies, stages, size;

 private:
  // A front's numbers in one copy. Each of its unknowns has a row for every stage and field.
  struct Factors {
    double* kept;
    Numbers left;
    std::vector<Index> columns;
  };
  struct Scratch {
    Bilinear::Scratch form;
    std::vector<Index> places, tests, trials, targets, sources;
    std::vector<double> weights;
    Numbers matrix, parts, mirror;
    Index matrix_room = 0, parts_room = 0, mirror_room = 0;
  };

  void assemble_part(Index cell, Index part, double* matrix, Scratch& scratch) const;
  void assemble_symmetric(Index cell, double* matrix, Scratch& scratch) const;
  void mix(Index copy, Index count, const double* parts, double* matrix) const;
  void factorise_cell(Index cell, Scratch& scratch, int threads);
  void factorise_union(Index f, Index copy, Scratch& scratch, int threads);
  void eliminate(Index f, Index copy, double* matrix, Scratch& scratch, int threads);
  template <class T>
  void keep(Index f, Index copy, const double* matrix);
  void substitute(Index f, Index copy, bool is_up, bool transposed, double* x, double* local) const;
  void hand_up(Index f, const double* local, double* x) const;
  Sweeps sweeps_of(Index f, Index copy, double* x) const;
  void solve_copy(Index copy, double* x, bool transposed, int threads) const;

  const std::shared_ptr<const Dissection> dissection_;
  std::unique_ptr<const Bilinear> form_;  // until the cells are factorised
  const bool is_symmetric_, is_rounded_;
  const Index fields_, block_;
  const std::vector<double> mixings_, row_scales_;
  const double damping_, least_;
  std::vector<Factors> factors_;  // (fronts, copies)
  Numbers kept_;
  std::atomic<bool> has_failed_{false};
  size_t level_ = 0, next_ = 0;
};

}  // namespace bwler::solver

// A linear map from fields on cells to rows, as sums of terms diag(a) (B1 ⊗ ... ⊗ Bd) in each cell.
#pragma once

#include <memory>
#include <vector>

#include "cpu/kernels.hpp"

namespace bwler::solver {

// Uninitialised numbers that start on a multiple of 64 bytes.
class Numbers {
 public:
  Numbers() = default;
  explicit Numbers(Index count) : lines_(new Line[(count + 7) / 8]) {}
  double* get() const { return reinterpret_cast<double*>(lines_.get()); }

 private:
  struct alignas(64) Line {
    double numbers[8];
  };
  std::unique_ptr<Line[]> lines_;
};

inline Index padded(Index count) { return (count + 7) / 8 * 8; }

// A matrix (points, nodes). If it is listed there is one for each element, and the listed axes
// share their points. Those run slowest, and then the points of the other axes in their order.
struct Factor {
  const double* matrix;
  Index points;
  bool listed;
};

struct Term {
  Index side, field;
  const double* rates;   // (elements)
  const double* slopes;  // (elements, points), or null for ones
  std::vector<Factor> factors;
};

// Rows (elements, points). An element lies in one cell, or between two that are its sides. On each
// side, no two elements have the same cell.
struct Rows {
  Index elements, points;
  std::vector<const Index*> cells;  // (elements) for each side
  const bool* kept;                 // null, or the rows that are not zero
  std::vector<Term> terms;
};

// It keeps the addresses that it is given, so their owners must outlive it.
class Terms {
 public:
  Terms(Index field_count, Index cell_count, std::vector<Index> node_counts, std::vector<Rows> all);

  // From x (batch, fields, cells, nodes) to y (batch, height), or by the transpose from y to x.
  // Neither takes listed factors.
  void apply(const double* x, double* y, Index batch, int threads) const;
  void adjoint(const double* y, double* x, Index batch, int threads) const;

  // Adds `weight` times one side of one row to `row`, which has the unknowns of a cell.
  void add_row(const Rows& rows, Index side, Index element, Index point, double weight, double* row,
               double* scratch) const;

  const Index fields, cells;
  const std::vector<Index> sizes;
  const std::vector<Rows> groups;
  Index nodes = 1, height = 0;

 private:
  template <class Visit>
  void for_elements(bool transposed, Index batch, int threads, Visit visit) const;
};

}  // namespace bwler::solver

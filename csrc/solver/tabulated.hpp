// The rows of Terms as one dense matrix for each cell.
//
// In small cells, as on a line, each Kronecker product costs less than the calls around it.
#pragma once

#include "solver/terms.hpp"

namespace bwler::solver {

class Tabulated {
 public:
  static bool pays_for(const Terms& terms);
  explicit Tabulated(const Terms& terms);

  // As those of Terms, for two vectors in a row.
  void apply(const double* x, double* y) const;
  void adjoint(const double* y, double* x) const;

 private:
  // Its matrix maps the entries `columns` of x to its parts of `rows`.
  struct Cell {
    std::vector<Index> rows, columns;
    Table matrix;
  };

  void map(const double* from, double* to, bool transposed) const;

  const Index height_, width_;
  Index most_ = 0;  // rows or columns of a cell
  std::vector<Cell> cells_;
};

}  // namespace bwler::solver

// A sparse QR factorisation of Terms, by nested dissection.
//
// A row a - b between two cells is the least value of √2 (a - λ) and √2 (b - λ) over a new unknown
// λ. With those, cells are coupled only through the λs. Each cell is eliminated on its own, and
// then ever larger groups of cells eliminate the λs between them.
#pragma once

#include <vector>

#include "solver/terms.hpp"

namespace bwler::solver {

class Frontal {
 public:
  // `places` (cells, dims) has each cell's panel along each axis. A front with a pivot below
  // `least` is damped by that much, which keeps the inverse of a singular R bounded.
  Frontal(const Terms& terms, const Index* places, double damping, double least);

  // Does about a second's work, with the same terms, and returns whether more is left.
  bool advance(const Terms& terms, int threads);

  // Overwrites x (batch, fields, cells, nodes) with the inverse of JᵀJ + damping² I times x.
  void solve(double* x, Index batch, int threads) const;

 private:
  // One side of one element, and the λ of its first row if it has two sides.
  struct Piece {
    Index group, side, element, link;
  };

  // A cell, or the union of two fronts. Its columns are the cell's unknowns and then its λs, in the
  // order of their elimination. It eliminates the first `pivots` of them.
  struct Front {
    Index cell = -1, children[2] = {}, level = 0, pivots = 0, height = 0, width = 0;
    std::vector<Index> links;
    std::vector<Piece> pieces;
    Numbers done, left;  // the rows of R, each from its diagonal on: the pivots', and the others
    Index others() const { return width - pivots; }
  };

  Index dissect(Index* begin, Index* end, const Index* places, Index dims, std::vector<Front>& own);
  void assemble_cell(const Terms& terms, const Front& front, double* matrix, double* scratch) const;
  void assemble_union(const Front& front, double* matrix) const;
  void eliminate(const Terms& terms, Front& front, double* memory, int threads);
  Index memory_for(const Front& front, int threads) const;

  const Index fields_, cells_, nodes_;
  const double damping_, least_;
  std::vector<Front> fronts_;
  std::vector<Index> ranks_;  // each λ's place in the order of elimination
  Index ranked_ = 0;
  std::vector<std::vector<Index>> levels_;  // fronts that depend only on those of earlier levels
  size_t level_ = 0, next_ = 0;
};

}  // namespace bwler::solver

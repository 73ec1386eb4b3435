// The order in which a sparse LU eliminates the unknowns of continuous functions: first those
// within each cell, and then those within ever larger groups of cells.
#pragma once

#include <vector>

#include "solver/continuity.hpp"

namespace bwler::solver {

struct Dissection {
  // A cell, or the union of two fronts. It eliminates the first `pivots` of its unknowns.
  struct Front {
    Index children[2] = {-1, -1}, level = 0, pivots = 0;
    std::vector<Index> unknowns;
    Index size() const { return Index(unknowns.size()); }
    Index others() const { return size() - pivots; }
  };

  // `firsts` has each cell's first row of the basis, and then the number of rows.
  Dissection(Sparse continuous, std::vector<Index> firsts);

  const Sparse basis;
  const std::vector<Index> first_rows;
  std::vector<Front> fronts;               // the cells come first, and a union after its children
  std::vector<std::vector<Index>> levels;  // fronts that depend only on those of earlier levels
  // For one field: the operations, the entries that are kept, and the most that are held meanwhile.
  double flops = 0, entries = 0, working = 0;
};

}  // namespace bwler::solver

// The functions on a mesh that are continuous, as a sparse matrix from their unknowns to the
// cells'.
//
// On each face, the two sides' expansions in the face's own basis must agree. Each of those ties
// eliminates one coefficient, unless the earlier ones imply it. That serves for any number of axes,
// for sides of unequal degree, and for faces that hang.
#pragma once

#include <vector>

#include "arguments.hpp"

namespace bwler::solver {

// In compressed rows.
struct Sparse {
  std::vector<Index> starts, columns;
  std::vector<double> values;
  Index width = 0;
};

struct Ties {
  Index cell_count, face_count, dims, longest;
  const Index* counts;   // (cells, dims)
  const Index* cells;    // (faces, 2)
  const Index* axes;     // (faces, 2, dims): each cell's axes, in the order in which they match
  const Index* kinds;    // (faces, 2, dims): in that order, the index of a restriction
  const Index* lengths;  // (faces, dims): the functions of the face that are matched
  // (kinds, longest, longest): from a cell's coefficients along an axis to the face's
  const double* restrictions;
};

Sparse continuous_basis(const Ties& ties);

}  // namespace bwler::solver

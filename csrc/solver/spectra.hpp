// What each cell's coefficients look like along each of its axes, for the error indicators.
#pragma once

#include "arguments.hpp"

namespace bwler::solver {

// The coefficients x (fields, size) are weighted so that their squares add up to about the mean
// square. `counts` and `first` are (cells, dims).
struct Spectra {
  Index fields, cells, dims, size, length;
  const Index *counts, *first;
  const double* x;
  // (fields, cells, dims, length): the sum of the squares of the modes from each index on.
  double* tails;
  // (cells, dims, 2): the size of the modes from `first` on at each end, over the most it could be.
  double* coherence;
};

void find_spectra(const Spectra& work);

}  // namespace bwler::solver

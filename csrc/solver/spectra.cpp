#include "solver/spectra.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

namespace bwler::solver {
namespace {

// A cell's coefficients of one field, as (outer, n, inner) along one axis.
struct Lines {
  Index outer, n, inner;
  const double* x;
};

void add_squares(const Lines& lines, double* squares) {
  const double* x = lines.x;
  for (Index i = 0; i < lines.outer; ++i) {
    for (Index j = 0; j < lines.n; ++j) {
      for (Index p = 0; p < lines.inner; ++p, ++x) squares[j] += *x * *x;
    }
  }
}

// Adds the squares of the sums, at each end, of the modes from `first` on.
void add_ends(const Lines& lines, Index first, double* ends) {
  for (Index i = 0; i < lines.outer * lines.inner; ++i) {
    const double* line = lines.x + i / lines.inner * lines.n * lines.inner + i % lines.inner;
    double parts[2] = {};
    for (Index j = first; j < lines.n; ++j) parts[j % 2] += line[j * lines.inner];
    ends[0] += (parts[0] - parts[1]) * (parts[0] - parts[1]);
    ends[1] += (parts[0] + parts[1]) * (parts[0] + parts[1]);
  }
}

}  // namespace

void find_spectra(const Spectra& work) {
  const Index dims = work.dims, length = work.length, stride = work.cells * dims * length;
  std::fill_n(work.tails, work.fields * stride, 0.0);
  std::fill_n(work.coherence, work.cells * dims * 2, 0.0);
  std::vector<double> weights, weighted;
  for (Index cell = 0, start = 0; cell < work.cells; ++cell, start += Index(weights.size())) {
    const Index* n = work.counts + cell * dims;
    weights.assign(1, 1.0);
    for (Index k = dims - 1; k >= 0; --k) {
      const size_t inner = weights.size();
      weights.resize(inner * n[k]);
      for (size_t i = inner; i < weights.size(); ++i) weights[i] = weights[i % inner] * M_SQRT1_2;
    }
    weighted.resize(weights.size());
    for (Index f = 0; f < work.fields; ++f) {
      const double* x = work.x + f * work.size + start;
      for (size_t i = 0; i < weights.size(); ++i) weighted[i] = weights[i] * x[i];
      for (Index k = 0, outer = 1; k < dims; outer *= n[k++]) {
        const Lines lines{outer, n[k], Index(weights.size()) / outer / n[k], weighted.data()};
        add_squares(lines, work.tails + f * stride + (cell * dims + k) * length);
        add_ends(lines, work.first[cell * dims + k], work.coherence + (cell * dims + k) * 2);
      }
    }
  }
  for (Index line = 0; line < work.cells * dims; ++line) {
    double most = 0;
    for (Index j = length - 2; j >= 0; --j) {
      double square = 0;
      for (Index f = 0; f < work.fields; ++f) {
        double* tail = work.tails + f * stride + line * length + j;
        square += tail[0], tail[0] += tail[1];
      }
      if (j >= work.first[line]) most += std::sqrt(square);
    }
    for (double* end = work.coherence + 2 * line; end < work.coherence + 2 * line + 2; ++end) {
      *end = most > 0 ? std::sqrt(*end) / most : 0;
    }
  }
}

}  // namespace bwler::solver

// Python's view of the solver's kernels. They take NumPy arrays, and copy what they keep.
#pragma once

#include "solver/bindings/factors.hpp"
#include "solver/bindings/galerkin.hpp"
#include "solver/bindings/geometry.hpp"
#include "solver/bindings/rows.hpp"
#include "solver/spectra.hpp"

namespace bwler::binding {

inline std::pair<Doubles, Doubles> spectra(const Indices& counts, const Indices& first,
                                           const Doubles& x) {
  require(counts.ndim() == 2 && counts.size() && first.size() == counts.size() && x.ndim() == 2);
  const Index cells = counts.shape(0), dims = counts.shape(1), *n = counts.data();
  Index size = 0, length = 0;
  for (Index i = 0, modes = 1; i < cells * dims; ++i) {
    require(n[i] > 0 && first.data()[i] >= 0);
    modes *= n[i], length = std::max(length, n[i] + 1);
    if (i % dims == dims - 1) size += std::exchange(modes, 1);
  }
  require(size == x.shape(1));
  Doubles tails({Index(x.shape(0)), cells, dims, length}), coherence({cells, dims, Index(2)});
  solver::find_spectra({x.shape(0), cells, dims, size, length, n, first.data(), x.data(),
                        tails.mutable_data(), coherence.mutable_data()});
  return {tails, coherence};
}

inline void bind_solver(pybind11::module_ module) {
  module.def("spectra", spectra);
  bind_sampler(module), bind_terms(module), bind_frontal(module), bind_slabs(module);
  bind_paths(module), bind_locating(module), bind_galerkin(module);
}

}  // namespace bwler::binding

// Continuous functions on a mesh, and the sparse LU of a bilinear form on them.
#pragma once

#include <numeric>

#include "solver/bindings/arrays.hpp"
#include "solver/sparse_lu.hpp"

namespace bwler::binding {

inline bool all_within(const Indices& x, Index lowest, Index end) {
  return std::all_of(x.data(), x.data() + x.size(),
                     [&](Index i) { return lowest <= i && i < end; });
}

inline solver::Sparse continuous_basis(const Indices& counts, const Indices& cells,
                                       const Indices& axes, const Indices& kinds,
                                       const Indices& lengths, const Doubles& restrictions) {
  require(counts.ndim() == 2 && counts.size() && restrictions.ndim() == 3);
  const Index faces = cells.size() / 2, dims = counts.shape(1), n = restrictions.shape(1);
  require(restrictions.shape(2) == n && lengths.size() == faces * dims &&
          axes.size() == 2 * faces * dims && kinds.size() == axes.size() &&
          all_within(counts, 1, n + 1) && all_within(lengths, 1, n + 1) &&
          all_within(cells, 0, counts.shape(0)) && all_within(kinds, 0, restrictions.shape(0)));
  std::vector<Index> all(dims);
  std::iota(all.begin(), all.end(), 0);
  for (Index side = 0; side < 2 * faces; ++side) {
    require(std::is_permutation(all.begin(), all.end(), axes.data() + side * dims));
  }
  return solver::continuous_basis({counts.shape(0), faces, dims, n, counts.data(), cells.data(),
                                   axes.data(), kinds.data(), lengths.data(), restrictions.data()});
}

inline void bind_galerkin(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::Dissection, solver::Orders, solver::Sparse, solver::SparseLU;
  using Product =
      std::tuple<Index, Index, Index, Orders, Orders, Doubles, std::shared_ptr<solver::Sampler>>;

  py::class_<Sparse>(module, "ContinuousBasis")
      .def(py::init(&continuous_basis))
      .def_readonly("width", &Sparse::width)
      .def("arrays", [](const Sparse& self) {
        return py::make_tuple(as_array(self.values), as_array(self.columns), as_array(self.starts));
      });
  py::class_<Dissection, std::shared_ptr<Dissection>>(module, "Dissection")
      .def(py::init([](const Sparse& basis, const Indices& firsts) {
        const Index rows = Index(basis.starts.size()) - 1, *first = firsts.data();
        require(firsts.size() > 1 && first[0] == 0 && first[firsts.size() - 1] == rows &&
                std::is_sorted(first, first + firsts.size()));
        return std::make_shared<Dissection>(basis, copied(firsts));
      }))
      .def_readonly("flops", &Dissection::flops)
      .def_readonly("entries", &Dissection::entries)
      .def_readonly("working", &Dissection::working);
  py::class_<SparseLU>(module, "SparseLU")
      .def(py::init([](const std::shared_ptr<Dissection>& dissection,
                       const std::vector<Product>& given, const Doubles& mixings,
                       const Doubles& row_scales, double damping, double least) {
        require(dissection && mixings.ndim() == 4 && mixings.size() && row_scales.ndim() == 2);
        std::vector<solver::Product> products;
        for (const auto& [i, j, part, test, trial, coefficients, sampler] : given) {
          require(sampler != nullptr);
          products.push_back({i, j, part, test, trial, copied(coefficients), sampler});
        }
        solver::Bilinear form(row_scales.shape(0), mixings.shape(1), std::move(products));
        return std::make_unique<SparseLU>(dissection, std::move(form), mixings.shape(0),
                                          mixings.shape(2), copied(mixings), copied(row_scales),
                                          damping, least);
      }))
      .def("advance", &SparseLU::advance, py::call_guard<py::gil_scoped_release>())
      .def("solve", [](const SparseLU& self, const Doubles& x, bool transposed, int threads) {
        const Index size = self.copies * self.size;
        return for_rows(x, size, size, [&](const double* in, double* out) {
          std::copy_n(in, size, out);
          self.solve(out, transposed, threads);
        });
      });
}

}  // namespace bwler::binding

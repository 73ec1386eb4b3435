// Python's view of the solver's linear algebra. bwler/solver/_terms.py owns the memory.
#pragma once

#include "binding.hpp"
#include "solver/frontal.hpp"

namespace bwler::binding {

// matrix, points, listed
using FactorTuple = std::tuple<Address, Index, bool>;
// side, field, rates, slopes, factors
using TermTuple = std::tuple<Index, Index, Address, Address, std::vector<FactorTuple>>;
// elements, points, cells of each side, kept, terms
using RowsTuple = std::tuple<Index, Index, std::vector<Address>, Address, std::vector<TermTuple>>;

inline solver::Terms terms(Index fields, Index cells, const std::vector<Index>& sizes,
                           const std::vector<RowsTuple>& groups) {
  if (sizes.empty() || sizes.size() > kMaxDims) throw std::invalid_argument("too many axes");
  std::vector<solver::Rows> all;
  for (const auto& [elements, points, sides, kept, given] : groups) {
    solver::Rows rows{elements, points, {}, pointer<bool>(kept, 0), {}};
    for (Address side : sides) rows.cells.push_back(pointer<Index>(side, elements));
    for (const auto& [side, field, rates, slopes, factors] : given) {
      rows.terms.push_back(
          {side, field, pointer<double>(rates, elements), pointer<double>(slopes, 0), {}});
      for (const auto& [matrix, count, listed] : factors) {
        rows.terms.back().factors.push_back({pointer<double>(matrix, count), count, listed});
      }
    }
    all.push_back(std::move(rows));
  }
  return {fields, cells, sizes, std::move(all)};
}

inline void bind_solver(pybind11::module_ module) {
  namespace py = pybind11;
  using solver::Frontal, solver::Terms;
  const py::call_guard<py::gil_scoped_release> no_gil;
  py::class_<Terms>(module, "Terms")
      .def(py::init(&terms))
      .def(
          "apply",
          [](const Terms& self, Address x, Address y, Index batch, int threads) {
            self.apply(pointer<double>(x, batch), pointer<double>(y, batch), batch, threads);
          },
          no_gil)
      .def(
          "adjoint",
          [](const Terms& self, Address y, Address x, Index batch, int threads) {
            self.adjoint(pointer<double>(y, batch), pointer<double>(x, batch), batch, threads);
          },
          no_gil);
  py::class_<Frontal>(module, "Frontal")
      .def(py::init([](const Terms& matrix, Address places, double damping, double least) {
        return Frontal(matrix, pointer<Index>(places, matrix.cells), damping, least);
      }))
      .def("advance", &Frontal::advance, no_gil)
      .def(
          "solve",
          [](const Frontal& self, Address x, Index batch, int threads) {
            self.solve(pointer<double>(x, batch), batch, threads);
          },
          no_gil);
}

}  // namespace bwler::binding

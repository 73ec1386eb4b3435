// The sparse QR, and the linear solvers of a slab.
#pragma once

#include "solver/bindings/arrays.hpp"
#include "solver/gmres.hpp"
#include "solver/schur.hpp"

namespace bwler::binding {

inline void bind_frontal(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::Frontal;
  py::class_<Frontal>(module, "Frontal")
      .def(py::init([](const std::shared_ptr<solver::Terms>& terms, const Array<bool>& used,
                       double damping, double least) {
        require(terms && terms->stages == 1 && used.size() == terms->layout().size());
        return std::make_unique<Frontal>(terms, copied(used), damping, least);
      }))
      .def_readonly("flops", &Frontal::flops)
      .def_readonly("bytes", &Frontal::bytes)
      .def("advance", &Frontal::advance, py::call_guard<py::gil_scoped_release>())
      .def("solve", [](const Frontal& self, const Doubles& x, int threads) {
        return for_rows(x, self.unknowns, self.unknowns, [&](const double* in, double* out) {
          std::copy_n(in, self.unknowns, out), self.solve(out, threads);
        });
      });
}

inline void bind_slabs(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::Gmres, solver::Schur;
  py::class_<Schur>(module, "Schur")
      .def(py::init([](const solver::Terms& terms, Index fields, const Doubles& form,
                       const Doubles& basis, const Array<bool>& used, double least) {
        const Index m = form.ndim() == 2 ? form.shape(0) : 0;
        require(m > 0 && m % 2 == 0 && form.size() == m * m && basis.size() == m * m &&
                fields > 0 && terms.fields > fields && terms.fields % fields == 0 &&
                terms.stages == 1 && used.size() == terms.layout().size());
        return std::make_unique<Schur>(terms, fields, m, form.data(), basis.data(), used.data(),
                                       least);
      }))
      .def_readonly("flops", &Schur::flops)
      .def_readonly("bytes", &Schur::bytes)
      .def("advance", &Schur::advance, py::call_guard<py::gil_scoped_release>())
      .def("apply",
           [](const Schur& self, const Doubles& rows, int threads) {
             return at_once(rows, self.stages, self.height, self.unknowns,
                            [&](const double* in, double* out) { self.apply(in, out, threads); });
           })
      .def("adjoint", [](const Schur& self, const Doubles& x, int threads) {
        return at_once(x, self.stages, self.unknowns, self.height,
                       [&](const double* in, double* out) { self.adjoint(in, out, threads); });
      });
  py::class_<Gmres>(module, "Gmres")
      .def(py::init([](const Doubles& b) { return Gmres(copied(b)); }))
      .def("last", [](const Gmres& self) { return as_array(self.last()); })
      .def("solution", [](const Gmres& self) { return as_array(self.solution()); })
      .def("extend", [](Gmres& self, const Doubles& image) {
        require(size_t(image.size()) == self.last().size());
        return self.extend(copied(image));
      });
}

}  // namespace bwler::binding

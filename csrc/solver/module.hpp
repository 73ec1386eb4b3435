// Python's view of the solver's kernels. They take NumPy arrays, and copy what they keep.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>

#include "binding.hpp"
#include "cpu/threads.hpp"
#include "solver/frontal.hpp"
#include "solver/locate.hpp"

namespace bwler::binding {

template <class T>
using Array = pybind11::array_t<T, pybind11::array::c_style | pybind11::array::forcecast>;
using Doubles = Array<double>;
using Indices = Array<Index>;
using Complexes = Array<solver::Maps::Point>;

template <class T>
std::vector<T> copied(const Array<T>& array) {
  return {array.data(), array.data() + array.size()};
}

inline void require(bool condition) {
  if (!condition) throw std::invalid_argument("an array has the wrong shape");
}

// Maps each row of x (batch, in) to one of the result (batch, out), without the GIL.
template <class Map>
Doubles for_rows(const Doubles& x, Index in, Index out, Map map) {
  require(x.ndim() == 2 && x.shape(1) == in);
  const Index batch = x.shape(0);
  Doubles y({batch, out});
  const double* from = x.data();
  double* to = y.mutable_data();
  const pybind11::gil_scoped_release no_gil;
  for (Index b = 0; b < batch; ++b) map(from + b * in, to + b * out);
  return y;
}

// Calls visit(i) for each of many points, on several threads and without the GIL.
template <class Visit>
void for_points(Index count, int threads, Visit visit) {
  constexpr Index kBatch = 1024;
  const pybind11::gil_scoped_release no_gil;
  const int team = cpu::useful_threads(200.0 * double(count), threads);
  cpu::parallel_for((count + kBatch - 1) / kBatch, team, [&](Index batch, int) {
    for (Index i = batch * kBatch; i < std::min(count, (batch + 1) * kBatch); ++i) visit(i);
  });
}

inline void bind_terms(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::Mortar, solver::Orders, solver::Sampler, solver::Terms;
  using SamplerPointer = std::shared_ptr<Sampler>;
  using MortarPointer = std::shared_ptr<Mortar>;
  using TermTuple = std::tuple<Index, Orders, Doubles>;
  using RowsTuple = std::tuple<SamplerPointer, std::vector<TermTuple>, Doubles, MortarPointer>;

  py::class_<Sampler, SamplerPointer>(module, "Sampler")
      .def(py::init([](const Indices& sizes, const Indices& cells, const Indices& starts,
                       const Indices& counts, const Doubles& metric,
                       const std::vector<Doubles>& axes) {
        std::vector<std::vector<solver::Table>> tables;
        for (const Doubles& axis : axes) {  // (orders, points, modes)
          require(axis.ndim() == 3 && axis.size());
          auto& own = tables.emplace_back();
          for (Index i = 0; i < axis.shape(0); ++i) {
            own.emplace_back(axis.data(i), axis.shape(1), axis.shape(2));
          }
        }
        return std::make_shared<Sampler>(copied(sizes), copied(cells), copied(starts),
                                         copied(counts), copied(metric), std::move(tables));
      }))
      .def("sample", [](const Sampler& self, const Doubles& x,
                        const std::vector<std::pair<Index, Orders>>& terms, int threads) {
        require(x.ndim() == 2 && x.shape(1) == self.size());
        for (const auto& [field, orders] : terms) {
          self.check(orders), require(field >= 0 && field < x.shape(0));
        }
        Doubles y({Index(terms.size()), self.points()});
        double* to = y.mutable_data();
        const py::gil_scoped_release no_gil;
        self.sample(x.data(), terms, to, threads);
        return y;
      });
  py::class_<Mortar, MortarPointer>(module, "Mortar")
      .def(py::init([](const Indices& starts, const Indices& points, const Doubles& values) {
        return Mortar{copied(starts), copied(points), copied(values)};
      }));
  py::class_<Terms, std::shared_ptr<Terms>>(module, "Terms")
      .def(py::init([](Index fields, const std::vector<RowsTuple>& groups,
                       const std::vector<SamplerPointer>& own) {  // of every term, if not its rows'
             std::vector<solver::Rows> all;
             size_t next = 0;
             for (const auto& [sampler, terms, weights, mortar] : groups) {
               require(sampler != nullptr);
               all.push_back({sampler, {}, copied(weights), mortar});
               for (const auto& [field, orders, coefficients] : terms) {
                 const SamplerPointer& where = own.empty() ? sampler : own.at(next++);
                 require(where != nullptr);
                 all.back().terms.push_back({field, orders, copied(coefficients), where});
               }
             }
             return std::make_shared<Terms>(fields, std::move(all));
           }),
           py::arg("fields"), py::arg("groups"), py::arg("samplers") = py::list())
      .def("apply",
           [](const Terms& self, const Doubles& x, int threads) {
             return for_rows(x, self.fields * self.layout().size(), self.height,
                             [&](const double* in, double* out) { self.apply(in, out, threads); });
           })
      .def("adjoint", [](const Terms& self, const Doubles& y, int threads) {
        return for_rows(y, self.height, self.fields * self.layout().size(),
                        [&](const double* in, double* out) { self.adjoint(in, out, threads); });
      });
}

inline void bind_frontal(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::Frontal;
  py::class_<Frontal>(module, "Frontal")
      .def(py::init([](const std::shared_ptr<solver::Terms>& terms, const Array<bool>& used,
                       double damping, double least) {
        require(terms && used.size() == terms->layout().size());
        return std::make_unique<Frontal>(terms, used.data(), damping, least);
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

inline void bind_locating(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::BoxTree, solver::Maps;
  py::class_<BoxTree>(module, "BoxTree")
      .def(py::init([](const Doubles& lower, const Doubles& upper) {
        require(lower.ndim() == 2 && lower.size() && lower.size() == upper.size());
        return BoxTree(lower.data(), upper.data(), lower.shape(0), lower.shape(1));
      }))
      .def("nearest", [](const BoxTree& self, const Doubles& x, int threads) {
        require(x.ndim() == 2 && x.shape(1) == self.dims);
        Indices boxes(x.shape(0));
        for_points(x.shape(0), threads, [&, from = x.data(), to = boxes.mutable_data()](Index i) {
          to[i] = self.nearest(from + i * self.dims);
        });
        return boxes;
      });
  py::class_<Maps>(module, "Maps")
      .def(py::init([](const Complexes& corners, const Complexes& bulges) {
        require(bulges.ndim() == 4 && corners.size() && corners.size() == 4 * bulges.shape(0) &&
                bulges.shape(1) == 2 && bulges.shape(2) == 2);
        return Maps(corners.data(), bulges.data(), bulges.shape(0), bulges.shape(3));
      }))
      .def(
          "at",
          [](const Maps& self, const Indices& blocks, const Doubles& x, int i, int j, int threads) {
            const Index count = blocks.size(), *block = blocks.data();
            const auto is_block = [&](Index b) { return b >= 0 && b < self.blocks(); };
            require(x.size() == 2 * count && i >= 0 && j >= 0 &&
                    std::all_of(block, block + count, is_block));
            Complexes z(count);
            for_points(count, threads, [&, from = x.data(), to = z.mutable_data()](Index p) {
              to[p] = self.at(block[p], from[2 * p], from[2 * p + 1], i, j);
            });
            return z;
          })
      .def("invert", [](const Maps& self, const Complexes& z, int threads) {
        Indices blocks(z.size());
        Doubles x({Index(z.size()), Index(2)});
        Index* block = blocks.mutable_data();
        for_points(z.size(), threads, [&, from = z.data(), to = x.mutable_data()](Index p) {
          block[p] = self.invert(from[p], to + 2 * p);
        });
        return std::make_pair(blocks, x);
      });
}

inline void bind_solver(pybind11::module_ module) {
  bind_terms(module), bind_frontal(module), bind_locating(module);
}

}  // namespace bwler::binding

// Python's view of the solver's kernels. They take NumPy arrays, and copy what they keep.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>

#include "binding.hpp"
#include "cpu/threads.hpp"
#include "solver/gmres.hpp"
#include "solver/locate.hpp"
#include "solver/schur.hpp"
#include "solver/spectra.hpp"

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

// The same for a map that takes all the rows at once.
template <class Map>
Doubles at_once(const Doubles& x, Index rows, Index in, Index out, Map map) {
  require(x.ndim() == 2 && x.shape(0) == rows && x.shape(1) == in);
  Doubles y({rows, out});
  double* to = y.mutable_data();
  const pybind11::gil_scoped_release no_gil;
  map(x.data(), to);
  return y;
}

// Calls visit(first, last) for runs of many points, on several threads and without the GIL.
template <class Visit>
void for_runs(Index count, int threads, Visit visit) {
  constexpr Index kRun = 1024;
  const pybind11::gil_scoped_release no_gil;
  const int team = cpu::useful_threads(200.0 * double(count), threads);
  cpu::parallel_for((count + kRun - 1) / kRun, team,
                    [&](Index run, int) { visit(run * kRun, std::min(count, (run + 1) * kRun)); });
}

template <class Visit>
void for_points(Index count, int threads, Visit visit) {
  for_runs(count, threads, [&](Index first, Index last) {
    for (Index i = first; i < last; ++i) visit(i);
  });
}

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

inline void bind_sampler(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::Orders, solver::Sampler;
  py::class_<Sampler, std::shared_ptr<Sampler>>(module, "Sampler")
      .def(py::init([](const Indices& sizes, const Indices& cells, const Indices& starts,
                       const Indices& counts, const Doubles& metric,
                       const std::vector<std::vector<Doubles>>& axes) {
        std::vector<std::vector<solver::Table>> tables;
        for (const auto& axis : axes) {
          auto& own = tables.emplace_back();
          for (const Doubles& table : axis) {  // (points, modes), or else roots of unity
            require(table.ndim() <= 2 && table.size());
            table.ndim() == 2 ? own.emplace_back(table.data(), table.shape(0), table.shape(1))
                              : own.emplace_back(copied(table), Index(own.size()));
          }
        }
        return std::make_shared<Sampler>(copied(sizes), copied(cells), copied(starts),
                                         copied(counts), copied(metric), std::move(tables));
      }))
      .def("lengths",
           [](const Sampler& self, const std::vector<std::pair<Orders, Doubles>>& terms,
              const Indices& modes, const Indices& pooling) {
             require(size_t(modes.size()) == self.sizes.size() && pooling.size() == self.dims);
             std::vector<std::pair<Orders, const double*>> own;
             for (const auto& [orders, a] : terms) {
               self.check(orders, 1), require(a.size() == self.points());
               own.emplace_back(orders, a.data());
             }
             Doubles y(self.points());
             self.lengths(own, modes.data(), pooling.data(), y.mutable_data());
             return y;
           })
      .def("sample", [](const Sampler& self, const Doubles& x,
                        const std::vector<std::pair<Index, Orders>>& terms, int threads) {
        require(x.ndim() == 3 && x.shape(0) && x.shape(2) == self.size());
        const Index stages = x.shape(0), fields = x.shape(1);
        for (const auto& [field, orders] : terms) {
          self.check(orders, stages), require(field >= 0 && field < fields);
        }
        Doubles y({Index(terms.size()), stages, self.points()});
        double* to = y.mutable_data();
        const py::gil_scoped_release no_gil;
        self.sample(x.data(), stages, fields, terms, to, threads);
        return y;
      });
}

// One that differs from stage to stage takes all its stages as the batch.
inline Doubles apply_terms(const solver::Terms& terms, const Doubles& x, bool transposed,
                           int threads) {
  const Index size = terms.fields * terms.layout().size(), stages = terms.stages;
  const Index in = transposed ? terms.height : size, out = transposed ? size : terms.height;
  const auto map = [&](const double* from, double* to) {
    transposed ? terms.adjoint(from, to, threads) : terms.apply(from, to, threads);
  };
  if (stages == 1) return for_rows(x, in, out, map);
  return at_once(x, stages, in, out, [&](const double* from, double* to) {
    const solver::Numbers given(in * terms.lanes), found(out * terms.lanes);
    solver::to_lanes(from, stages, in, given.get());
    map(given.get(), found.get());
    solver::from_lanes(found.get(), stages, out, 1, to, out);
  });
}

// From (stages, points), or (points) if all the stages have the same, to (points, lanes).
inline std::vector<double> in_lanes(const Doubles& a, Index stages) {
  require(a.ndim() == 1 || (a.ndim() == 2 && a.shape(0) == stages));
  const Index lanes = solver::lanes_for(stages), points = a.shape(a.ndim() - 1);
  if (lanes == 1) return copied(a);
  std::vector<double> found(points * lanes);
  if (a.ndim() == 2) solver::to_lanes(a.data(), stages, points, found.data());
  for (Index p = 0; a.ndim() == 1 && p < points; ++p) {
    std::fill_n(&found[p * lanes], stages, a.data()[p]);
  }
  return found;
}

inline void bind_terms(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::Mortar, solver::Terms;
  using SamplerPointer = std::shared_ptr<solver::Sampler>;
  using MortarPointer = std::shared_ptr<Mortar>;
  using TermTuple = std::tuple<Index, solver::Orders, Doubles, SamplerPointer>;
  using RowsTuple = std::tuple<SamplerPointer, std::vector<TermTuple>, Doubles, MortarPointer>;

  py::class_<Mortar, MortarPointer>(module, "Mortar")
      .def(py::init([](const Indices& starts, const Indices& points, const Doubles& values) {
        return Mortar{copied(starts), copied(points), copied(values)};
      }));
  py::class_<Terms, std::shared_ptr<Terms>>(module, "Terms")
      .def(py::init([](Index fields, const std::vector<RowsTuple>& groups, Index stages) {
        require(stages > 0);
        std::vector<solver::Rows> all;
        for (const auto& [sampler, terms, weights, mortar] : groups) {
          require(sampler != nullptr);
          all.push_back({sampler, {}, copied(weights), mortar});
          for (const auto& [field, orders, coefficients, own] : terms) {
            require(own != nullptr);
            all.back().terms.push_back({field, orders, in_lanes(coefficients, stages), own});
          }
        }
        return std::make_shared<Terms>(fields, std::move(all), stages);
      }))
      .def("apply", [](const Terms& self, const Doubles& x,
                       int threads) { return apply_terms(self, x, false, threads); })
      .def("adjoint", [](const Terms& self, const Doubles& y, int threads) {
        return apply_terms(self, y, true, threads);
      });
}

inline void bind_frontal(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::Frontal;
  py::class_<Frontal>(module, "Frontal")
      .def(py::init([](const std::shared_ptr<solver::Terms>& terms, const Array<bool>& used,
                       double damping, double least) {
        require(terms && terms->stages == 1 && used.size() == terms->layout().size());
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
  const auto as_array = [](const std::vector<double>& x) { return Doubles(x.size(), x.data()); };
  py::class_<Gmres>(module, "Gmres")
      .def(py::init([](const Doubles& b) { return Gmres(copied(b)); }))
      .def("last", [=](const Gmres& self) { return as_array(self.last()); })
      .def("solution", [=](const Gmres& self) { return as_array(self.solution()); })
      .def("extend", [](Gmres& self, const Doubles& image) {
        require(size_t(image.size()) == self.last().size());
        return self.extend(copied(image));
      });
}

// A complex function of each entry.
template <class Function>
Complexes at_each(const Doubles& s, Function function) {
  Complexes z(std::vector<Index>(s.shape(), s.shape() + s.ndim()));
  std::transform(s.data(), s.data() + s.size(), z.mutable_data(), function);
  return z;
}

inline void bind_paths(pybind11::module_& module) {
  using Point = solver::Maps::Point;
  module.def("series", [](const Complexes& series, const Doubles& s) {
    const Index count = series.size();
    require(count > 0);
    return at_each(s, [&](double x) { return solver::series(series.data(), count, x); });
  });
  module.def("path", [](Point a, Point b, const std::optional<Complexes>& bulge, const Doubles& s) {
    const Index count = bulge ? bulge->size() : 0;
    return at_each(s, [&](double x) {
      const Point chord = solver::line(a, b, x, 0);
      return count && x > 0 && x < 1 ? chord + solver::series(bulge->data(), count, x) : chord;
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
            for_runs(count, threads, [&, from = x.data(), to = z.mutable_data()](Index a, Index b) {
              self.at(block + a, from + 2 * a, b - a, i, j, to + a);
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
  module.def("spectra", spectra);
  bind_sampler(module), bind_terms(module), bind_frontal(module), bind_slabs(module);
  bind_paths(module), bind_locating(module);
}

}  // namespace bwler::binding

// Paths, the maps of blocks, and the search for a point's cell.
#pragma once

#include "solver/bindings/arrays.hpp"
#include "solver/locate.hpp"
#include "solver/ruled.hpp"

namespace bwler::binding {

using Complexes = Array<solver::Maps::Point>;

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

inline void bind_ruled(pybind11::module_& module) {
  using solver::Ruled;
  pybind11::class_<Ruled>(module, "Ruled")
      .def(pybind11::init([](const Indices& counts, const Doubles& series) {
        require(counts.ndim() == 2 && counts.shape(1) == 2 && counts.size() &&
                all_within(counts, 1, Ruled::kMostTerms + 1));
        Index terms = 0;
        for (Index b = 0; b < counts.shape(0); ++b) terms += counts.at(b, 0) * counts.at(b, 1);
        require(series.size() == 6 * terms);
        return Ruled(copied(counts), copied(series));
      }))
      .def("at",
           [](const Ruled& self, const Indices& blocks, const Doubles& x, std::array<int, 3> orders,
              int threads) {
             const Index count = blocks.size(), *block = blocks.data();
             require(x.size() == 3 * count && all_within(blocks, 0, self.blocks()) &&
                     *std::min_element(orders.begin(), orders.end()) >= 0);
             Doubles y({count, Index(3)});
             for_runs(count, threads,
                      [&, from = x.data(), to = y.mutable_data()](Index a, Index b) {
                        self.at(block + a, from + 3 * a, b - a, orders, to + 3 * a);
                      });
             return y;
           })
      .def("invert", [](const Ruled& self, const Doubles& x, int threads) {
        require(x.ndim() == 2 && x.shape(1) == 3);
        Indices blocks(x.shape(0));
        Doubles local({x.shape(0), Index(3)});
        Index* block = blocks.mutable_data();
        for_points(x.shape(0), threads, [&, from = x.data(), to = local.mutable_data()](Index p) {
          block[p] = self.invert(from + 3 * p, to + 3 * p);
        });
        return std::make_pair(blocks, local);
      });
}

inline void bind_locating(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::BoxTree, solver::Maps;
  bind_ruled(module);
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
            require(x.size() == 2 * count && i >= 0 && j >= 0 &&
                    all_within(blocks, 0, self.blocks()));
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

}  // namespace bwler::binding

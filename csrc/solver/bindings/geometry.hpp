// Paths, the maps of blocks, and the search for a point's cell.
#pragma once

#include "solver/bindings/arrays.hpp"
#include "solver/locate.hpp"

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

}  // namespace bwler::binding

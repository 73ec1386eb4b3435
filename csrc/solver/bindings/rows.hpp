// Sampling fields at points, and the Jacobian's rows.
#pragma once

#include "solver/bindings/arrays.hpp"
#include "solver/terms.hpp"

namespace bwler::binding {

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
      .def("transform",
           [](const Sampler& self, bool transposed, const Doubles& x, int threads) {
             require(x.ndim() == 2 && self.first_point == self.first_mode &&
                     std::is_sorted(self.cells.begin(), self.cells.end(), std::less_equal<>()));
             const Index batch = x.shape(0);
             return at_once(x, batch, self.size(), self.size(), [&](const double* in, double* out) {
               self.transform(in, batch, transposed, out, threads);
             });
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

}  // namespace bwler::binding

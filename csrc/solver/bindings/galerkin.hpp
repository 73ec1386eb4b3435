// Continuous functions on a mesh, and the product and the sparse LU of a bilinear form on them.
#pragma once

#include <numeric>

#include "solver/bindings/arrays.hpp"
#include "solver/products.hpp"
#include "solver/sparse_lu.hpp"

namespace bwler::binding {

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

// It keeps the arrays of its factors, which are not copied.
class HeldProducts {
 public:
  using Role = solver::Products::Role;
  using Side =
      std::pair<std::shared_ptr<solver::Sampler>, std::vector<std::pair<Index, solver::Orders>>>;
  using Group = std::tuple<Side, Side, std::vector<std::tuple<Index, Index, Doubles>>>;

  HeldProducts(Index test_fields, Index trial_fields, std::vector<Group> groups)
      : given_(std::move(groups)), products_(test_fields, trial_fields, unpacked()) {}

  Doubles apply(const Doubles& x, Role from, Role to, int threads) const {
    require(x.ndim() == 2 && (batch_ == 1 || x.shape(0) == batch_));
    const Index batch = x.shape(0);
    return at_once(
        x, batch, products_.size(from), products_.size(to),
        [&](const double* in, double* out) { products_.apply(in, batch, from, out, threads); });
  }

 private:
  std::vector<solver::Products::Group> unpacked() {
    std::vector<solver::Products::Group> groups;
    for (const auto& [tests, trials, parts] : given_) {
      require(tests.first && trials.first);
      groups.push_back({{tests.first, trials.first}, {tests.second, trials.second}, {}});
      const Index points = tests.first->points();
      for (const auto& [test, trial, factors] : parts) {
        const Index batch = factors.size() / points;
        require(batch && factors.size() == batch * points &&
                (batch == 1 || batch_ == 1 || batch == batch_));
        batch_ = std::max(batch_, batch);
        groups.back().parts.push_back({{test, trial}, factors.data(), batch > 1 ? points : 0});
      }
    }
    return groups;
  }

  Index batch_ = 1;  // more, if each sample has its own factors
  const std::vector<Group> given_;
  const solver::Products products_;
};

inline void bind_products(pybind11::module_& module) {
  using solver::Products;
  pybind11::class_<HeldProducts>(module, "Products")
      .def(pybind11::init<Index, Index, std::vector<HeldProducts::Group>>())
      .def("apply",
           [](const HeldProducts& self, const Doubles& x, int threads) {
             return self.apply(x, Products::kTrial, Products::kTest, threads);
           })
      .def("adjoint", [](const HeldProducts& self, const Doubles& y, int threads) {
        return self.apply(y, Products::kTest, Products::kTrial, threads);
      });
}

inline void bind_galerkin(pybind11::module_& module) {
  namespace py = pybind11;
  using solver::Dissection, solver::Orders, solver::Sparse, solver::SparseLU;
  using Product =
      std::tuple<Index, Index, Index, Orders, Orders, Doubles, std::shared_ptr<solver::Sampler>>;

  bind_products(module);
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
                       const Doubles& row_scales, double damping, double least, bool is_symmetric,
                       bool is_rounded) {
        require(dissection && mixings.ndim() == 4 && mixings.size() && row_scales.ndim() == 2);
        std::vector<solver::Product> products;
        for (const auto& [i, j, part, test, trial, coefficients, sampler] : given) {
          require(sampler != nullptr);
          products.push_back({i, j, part, test, trial, copied(coefficients), sampler});
        }
        solver::Bilinear form(row_scales.shape(0), mixings.shape(1), is_symmetric,
                              std::move(products));
        return std::make_unique<SparseLU>(dissection, std::move(form), mixings.shape(0),
                                          mixings.shape(2), copied(mixings), copied(row_scales),
                                          damping, least, is_rounded);
      }))
      .def_property_readonly("has_failed", &SparseLU::has_failed)
      .def("advance", &SparseLU::advance, py::call_guard<py::gil_scoped_release>())
      .def("sweeps",
           [](const SparseLU& self) {
             py::list found;
             for (const SparseLU::Sweeps& one : self.sweeps()) {
               const Index rows = Index(one.places.size());
               found.append(py::make_tuple(one.level, Indices(rows, one.places.data()),
                                           Doubles({one.pivots, rows}, one.up.data()),
                                           Doubles({rows, one.pivots}, one.down.data())));
             }
             return found;
           })
      .def("solve", [](const SparseLU& self, const Doubles& x, bool transposed, int threads) {
        const Index size = self.copies * self.size;
        return for_rows(x, size, size, [&](const double* in, double* out) {
          std::copy_n(in, size, out);
          self.solve(out, transposed, threads);
        });
      });
}

}  // namespace bwler::binding

#include "solver/gmres.hpp"

#include <cmath>
#include <limits>

#include "cpu/kernels.hpp"

namespace bwler::solver {
namespace {

double normalise(std::vector<double>& x) {
  const auto inner_product = cpu::selected().solver.inner_product;
  const double norm = std::sqrt(inner_product(Index(x.size()), x.data(), x.data()));
  const double factor = norm > 0 ? 1 / norm : 0;
  for (double& entry : x) entry *= factor;
  return norm;
}

}  // namespace

Gmres::Gmres(std::vector<double> b) : right_{normalise(b)} { basis_.push_back(std::move(b)); }

double Gmres::extend(std::vector<double> image) {
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  const Index size = Index(image.size());
  std::vector<double> column(basis_.size());
  // Most of the image is the last vector itself, so that is taken out first, and once more.
  const auto project = [&](size_t i) {
    const double part = kernels.inner_product(size, basis_[i].data(), image.data());
    kernels.add_multiple(size, -part, basis_[i].data(), image.data()), column[i] += part;
  };
  project(basis_.size() - 1);
  for (size_t i = 0; i < basis_.size(); ++i) project(i);
  const double rest = normalise(image);

  for (size_t i = 0; i < rotations_.size(); ++i) {
    const auto [c, s] = rotations_[i];
    const double upper = c * column[i] + s * column[i + 1];
    column[i + 1] = c * column[i + 1] - s * column[i], column[i] = upper;
  }
  const double pivot = std::hypot(column.back(), rest);
  if (!(pivot > 0 && std::isfinite(pivot))) return std::numeric_limits<double>::infinity();
  const auto [c, s] = rotations_.emplace_back(column.back() / pivot, rest / pivot);
  const double before = right_.back();
  right_.back() = c * before, right_.push_back(-s * before), column.back() = pivot;
  columns_.push_back(std::move(column)), basis_.push_back(std::move(image));
  return std::abs(right_.back());
}

std::vector<double> Gmres::solution() const {
  std::vector<double> x(last().size()), right = right_;
  for (size_t j = columns_.size(); j-- > 0;) {
    const double share = right[j] / columns_[j][j];
    for (size_t i = 0; i < j; ++i) right[i] -= share * columns_[j][i];
    cpu::selected().solver.add_multiple(Index(x.size()), share, basis_[j].data(), x.data());
  }
  return x;
}

}  // namespace bwler::solver

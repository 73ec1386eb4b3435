// Python's view of the kernels' arguments: addresses and sizes, which bwler/ops has checked against
// the tensors that own them. Nothing here knows torch.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <stdexcept>
#include <tuple>
#include <vector>

#include "arguments.hpp"
#include "splines.hpp"

namespace bwler::binding {

using Address = std::uintptr_t;
// basis, n, table, lower, upper, scale, slack, panels, degree, order
using AxisTuple = std::tuple<int, Index, Address, double, double, double, double, int, int, int>;
// axes, groups, batch, count, points, input, output, taps
using InterpolationTuple =
    std::tuple<std::vector<AxisTuple>, Index, Index, Index, Address, Address, Address, int>;
// axis, count, stride, points, output
using BasisTuple = std::tuple<AxisTuple, Index, Index, Address, Address>;
// outer, n, inner, input, output
using LinesTuple = std::tuple<Index, Index, Index, Address, Address>;
// blocks, parity, is_nested
using FoldedTuple = std::tuple<Address, double, bool>;
// matrix, transposed, input, output, adds
using FormTermTuple = std::tuple<FoldedTuple, FoldedTuple, Address, Address, bool>;
// basis, order, scale, transposed
using DerivativeTuple = std::tuple<int, Index, double, bool>;
// n, length, table
using DftTuple = std::tuple<Index, Index, Address>;
// derivative, nodes, fine, gains, count, lead
using SpectralTuple = std::tuple<DerivativeTuple, DftTuple, DftTuple, Address, Index, Index>;

template <class T>
T* pointer(Address address, Index count) {
  if (count < 0 || (count > 0 && address == 0)) {
    throw std::invalid_argument("a tensor has no memory behind it; was its storage freed?");
  }
  return reinterpret_cast<T*>(address);
}

template <class T>
std::pair<Axis<T>, int> axis_and_panels(const AxisTuple& from) {
  const auto& [basis, n, table, lower, upper, scale, slack, panels, degree, order] = from;
  if (panels < 1 || n % panels != 0 || (panels > 1 && n > 1 << 30)) {
    throw std::invalid_argument("the panels do not fit their axis");
  }
  const bool has_degree = degree == 0 || (degree % 2 == 1 && degree <= kHighestDegree);
  if (Basis(basis) == Basis::spline && (!has_degree || n <= degree || n > 1 << 30 || panels > 1)) {
    throw std::invalid_argument("the splines do not fit their axis");
  }
  const T* numbers = pointer<T>(table, n);
  return {{Basis(basis), n, numbers, T(lower), T(upper), T(scale), T(slack), degree, order},
          panels};
}

template <class T>
BasisRows<T> basis_rows(const BasisTuple& from) {
  const auto& [which, count, stride, points, output] = from;
  const auto [axis, panels] = axis_and_panels<T>(which);
  return {axis, panels, count, stride, pointer<T>(points, count), pointer<T>(output, count)};
}

template <class T>
Interpolation<T> interpolation(const InterpolationTuple& from, bool adjoint) {
  const auto& [axes, groups, batch, count, points, input, output, taps] = from;
  if (axes.empty() || axes.size() > kMaxDims) throw std::invalid_argument("too many axes, or none");
  Interpolation<T> work{{}, int(axes.size()), groups, batch, count, 1, {}, {}, {}, taps};
  for (int k = 0; k < work.dims; ++k) {
    std::tie(work.axes[k], work.panels[k]) = axis_and_panels<T>(axes[k]);
    if (work.panels[k] > 1 && taps != 0) throw std::invalid_argument("a fine grid has no panels");
    work.size *= work.axes[k].n;
  }
  if (taps != 0 && count_splines(work) > 0)
    throw std::invalid_argument("splines have no fine grid");
  if (work.size > Index(1) << 32 && count_splines(work) > 0) {
    throw std::invalid_argument(
        "a grid with a Uniform axis has at most 2^32 values in a channel; cut it into parts");
  }
  // Cells are counted in T and in int.
  if (taps != 0 && (work.size > 1 << 24 || work.dims > kMaxWindowedDims))
    throw std::invalid_argument("the fine grid is too large");
  const Index values = groups * batch * work.size, samples = groups * batch * count;
  work.points = pointer<T>(points, groups * count);
  work.input = pointer<T>(input, adjoint ? samples : values);
  work.output = pointer<T>(output, adjoint ? values : samples);
  return work;
}

template <class T>
PointsGradient<T> points_gradient(const InterpolationTuple& from, Address samples, bool is_output) {
  const Interpolation<T> work = interpolation<T>(from, false);
  for (int k = 0; k < work.dims; ++k) {
    if (work.panels[k] > 1 || work.taps != 0) {
      throw std::invalid_argument("the gradient's kernel takes no panels and no fine grid");
    }
  }
  if (const int splines = count_splines(work); 0 < splines && splines < work.dims) {
    throw std::invalid_argument("the gradient's kernel takes no other axes beside splines");
  }
  T* numbers = pointer<T>(samples, work.groups * work.batch * work.count);
  if (is_output && work.batch != 1) throw std::invalid_argument("slopes are for one channel");
  return {work, is_output ? nullptr : numbers, is_output ? numbers : nullptr};
}

template <class T>
Lines<T> lines(const LinesTuple& from) {
  const auto& [outer, n, inner, input, output] = from;
  const Index count = outer * n * inner;
  return {outer, n, inner, pointer<T>(input, count), pointer<T>(output, count)};
}

template <class T>
Sweeps<T> sweeps(const LinesTuple& from, Address factors) {
  return {lines<T>(from), pointer<T>(factors, 1)};
}

template <class T>
FoldedMatrix<T> folded(const FoldedTuple& from) {
  const auto& [blocks, parity, is_nested] = from;
  return {pointer<T>(blocks, 1), T(parity), is_nested};
}

template <class T>
FormTerm<T> form_term(const FormTermTuple& from) {
  const auto& [matrix, transposed, input, output, adds] = from;
  return {folded<T>(matrix), folded<T>(transposed), pointer<T>(input, 1), pointer<T>(output, 1),
          adds};
}

template <class T>
Derivative<T> derivative(const DerivativeTuple& from) {
  const auto& [basis, order, scale, transposed] = from;
  return {Basis(basis), order, T(scale), transposed};
}

template <class T>
Dft<T> dft(const DftTuple& from) {
  const auto& [n, length, table] = from;
  return {n, length, pointer<T>(table, length)};
}

template <class T>
SpectralMap<T> spectral_map(const SpectralTuple& from) {
  const auto& [which, nodes, fine, gains, count, lead] = from;
  const Index room = std::max({std::get<1>(nodes), std::get<1>(fine), count});
  return {derivative<T>(which),
          dft<T>(nodes),
          dft<T>(fine),
          pointer<T>(gains, count),
          count,
          lead,
          room};
}

}  // namespace bwler::binding

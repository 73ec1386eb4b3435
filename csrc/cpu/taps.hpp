// The functions of one axis that do not vanish at a point, for a vector of points on any axis.
#pragma once

#include "cpu/basis.hpp"
#include "panels.hpp"
#include "splines.hpp"

namespace bwler::cpu {
namespace {

template <class T>
BWLER_INLINE Vector<T> as_numbers(Integers<T> integers) {
  return __builtin_convertvector(integers, Vector<T>);
}

template <class T>
BWLER_INLINE void edges_of(const Axis<T>& axis, Integers<T> cell, Vector<T>& lower,
                           Vector<T>& upper) {
  BWLER_UNROLL
  for (int lane = 0; lane < kLanes<T>; ++lane) {
    lower[lane] = axis.table[cell[lane]];
    upper[lane] = axis.table[cell[lane] + 1];
  }
}

// `find_span` for a vector.
template <class T>
BWLER_INLINE Integers<T> find_spans(const Axis<T>& axis, Vector<T> points, Span<Vector<T>>& at) {
  const Vector<T> x = onto_axis(axis, points);
  Integers<T> cell = __builtin_convertvector(rough_cell(axis, x), Integers<T>);
  cell = cell < last_cell(axis) ? cell : Integers<T>{} + last_cell(axis);
  Vector<T> lower = {}, upper = {};
  edges_of(axis, cell, lower, upper);
  if (__builtin_expect(any((x < lower) | ((x >= upper) & (x < axis.upper))), false)) {
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      cell[lane] = exact_cell(axis, T(x[lane]), cell[lane]);
    }
    edges_of(axis, cell, lower, upper);
  }
  const Integers<T> first = first_spline(axis, cell);
  at.position = as_numbers<T>(cell - first) + share_of_cell<T>(x, lower, upper);
  at.before = as_numbers<T>(first);
  at.after = as_numbers<T>(int(axis.n) - 1 - axis.degree - first);
  return first;
}

// Each panel that holds one of the points takes one pass. `spare` has room for a panel's nodes.
template <class T>
Integers<T> panel_taps(const Axis<T>& axis, int panels, Vector<T> x, Vector<T>* weights,
                       Index stride, Vector<T>* spare) {
  Integers<T> panel = {};
  for (int lane = 0; lane < kLanes<T>; ++lane) panel[lane] = find_panel(axis, panels, T(x[lane]));
  const Index n = axis.n / panels;
  for (int lane = 0, done = 0; lane < kLanes<T>; ++lane) {
    if (done >> lane & 1) continue;
    cardinal_functions(panel_axis(axis, panels, panel[lane]), x, spare, 1, true);
    const auto is_own = as_numbers<T>(panel - panel[lane]) == 0;
    for (Index j = 0; j < n; ++j) {
      weights[j * stride] = is_own ? spare[j] : lane == 0 ? Vector<T>{} : weights[j * stride];
    }
    for (int other = lane; other < kLanes<T>; ++other) done |= int(is_own[other] != 0) << other;
  }
  return panel * int(n);
}

// Writes function first + j at finite points to weights[j * stride], and returns `first`. On an
// axis of splines, `slopes` may ask for their derivatives too.
template <class T>
BWLER_INLINE Integers<T> find_taps(const Axis<T>& axis, int panels, Vector<T> x, Vector<T>* weights,
                                   Vector<T>* slopes, Index stride, Vector<T>* spare) {
  if (panels > 1) return panel_taps(axis, panels, x, weights, stride, spare);
  if (axis.basis != Basis::spline) {
    cardinal_functions(axis, x, weights, stride, true);
    return Integers<T>{};
  }
  Span<Vector<T>> at;
  const Integers<T> first = find_spans(axis, x, at);
  for_b_splines(axis, at, axis.order, [&](int j, Vector<T> w) { weights[j * stride] = w; });
  if (slopes) {
    for_b_splines(axis, at, axis.order + 1, [&](int j, Vector<T> w) { slopes[j * stride] = w; });
  }
  return first;
}

}  // namespace
}  // namespace bwler::cpu

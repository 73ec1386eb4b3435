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

// `find_span` for a vector. Only a point that rounding may have put across an edge reads the edges.
template <class T>
class Spans {
  using V = Vector<T>;

 public:
  explicit Spans(const Axis<T>& axis) : axis_(axis) {
    const T reach = magnitude(axis.lower) + magnitude(axis.upper);
    clear_ = T(0.5) - 3 * Precision<T>::epsilon * reach * axis.scale;
  }

  BWLER_INLINE Integers<T> find(V points, Span<V>& at) const {
    const V x = onto_axis(axis_, points);
    Integers<T> cell = __builtin_convertvector(rough_cell(axis_, x), Integers<T>);
    V share = (x - axis_.lower) * axis_.scale - as_numbers<T>(cell);
    const auto is_clear = (share - T(0.5) < clear_) & (T(0.5) - share < clear_);
    if (__builtin_expect(any(~is_clear), false)) {
      const Place exact = by_edges(x, cell);
      cell = exact.cell;
      share = is_clear ? share : exact.share;
    }
    const Integers<T> first = first_spline(axis_, cell);
    at.position = as_numbers<T>(cell - first) + share;
    at.before = as_numbers<T>(first);
    at.after = as_numbers<T>(int(axis_.n) - 1 - axis_.degree - first);
    return first;
  }

 private:
  struct Place {
    V share;
    Integers<T> cell;
  };

  __attribute__((noinline)) Place by_edges(V x, Integers<T> cell) const {
    V lower = {}, upper = {};
    BWLER_UNROLL
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      cell[lane] = exact_cell(axis_, T(x[lane]), cell[lane]);
      lower[lane] = axis_.table[cell[lane]];
      upper[lane] = axis_.table[cell[lane] + 1];
    }
    return {share_of_cell<T>(x, lower, upper), cell};
  }

  const Axis<T> axis_;
  T clear_;  // how far from the middle of its cell a point is sure to be in it
};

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

// Calls visit(find). find(x, weights, slopes, stride) writes function first + j at finite points to
// weights[j * stride], and returns `first`. On splines, `slopes` may ask for their derivatives too.
template <class T, class Visit>
BWLER_INLINE void with_taps(const Axis<T>& axis, int panels, Vector<T>* spare, Visit visit) {
  using V = Vector<T>;
  if (axis.basis != Basis::spline) {
    return visit([&](V x, V* weights, V*, Index stride) {
      if (panels > 1) return panel_taps(axis, panels, x, weights, stride, spare);
      cardinal_functions(axis, x, weights, stride, true);
      return Integers<T>{};
    });
  }
  with_degree(axis, [&](auto degree) {
    visit([spans = Spans<T>(axis), order = axis.order, scale = axis.scale](
              V x, V* weights, V* slopes, Index stride) {
      Span<V> at;
      const Integers<T> first = spans.find(x, at);
      b_splines<decltype(degree)::value>(at, order, scale, weights, stride);
      if (slopes) b_splines<decltype(degree)::value>(at, order + 1, scale, slopes, stride);
      return first;
    });
  });
}

}  // namespace
}  // namespace bwler::cpu

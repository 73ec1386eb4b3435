// B-splines on equal cells, for a scalar or a vector V of T.
//
// An axis of degree 0 has a function for each of its n cells. One of odd degree has n - 1 cells,
// and the knots of the not-a-knot spline: both ends degree + 1 times, and every edge between them
// but the (degree - 1) / 2 next to each end. The table holds the edges, and `scale` is one over a
// cell's length. A point on an edge belongs to the cell above it.
#pragma once

#include "arguments.hpp"
#include "inline.hpp"

namespace bwler {

constexpr int kHighestDegree = 5;

template <int degree>
struct Degree {
  static constexpr int value = degree;
};

template <class T>
int count_splines(const Interpolation<T>& work) {
  int count = 0;
  for (int k = 0; k < work.dims; ++k) count += work.axes[k].basis == Basis::spline;
  return count;
}

template <class T>
BWLER_INLINE int last_cell(const Axis<T>& axis) {
  return int(axis.n) - (axis.degree == 0 ? 1 : 2);
}

// The nearest point of the axis. NaN becomes the lower end.
template <class T, class V>
BWLER_INLINE V onto_axis(const Axis<T>& axis, V x) {
  x = x > axis.lower ? x : V{} + axis.lower;
  return x < axis.upper ? x : V{} + axis.upper;
}

// The cell of a point, but for rounding, as a number that an int can hold.
template <class T, class V>
BWLER_INLINE V rough_cell(const Axis<T>& axis, V x) {
  const V cell = (x - axis.lower) * axis.scale, last = V{} + T(last_cell(axis));
  return cell < last ? cell : last;
}

// The cell of a point on the axis, from one that is close.
template <class T>
BWLER_INLINE int exact_cell(const Axis<T>& axis, T x, int cell) {
  cell = cell < last_cell(axis) ? cell : last_cell(axis);
  while (cell > 0 && x < axis.table[cell]) --cell;
  while (cell < last_cell(axis) && x >= axis.table[cell + 1]) ++cell;
  return cell;
}

// From 0 at the lower edge to 1 at the upper, which rounding may have made the same number.
template <class T, class V>
BWLER_INLINE V share_of_cell(V x, V lower, V upper) {
  return upper > lower ? (x - lower) / (upper - lower) : V{} + T(1);
}

// The first of the degree + 1 functions that do not vanish in a cell. I is an int, or a vector.
template <class T, class I>
BWLER_INLINE I first_spline(const Axis<T>& axis, I cell) {
  const I first = cell - axis.degree / 2, last = I{} + (int(axis.n) - 1 - axis.degree);
  const I inner = first < last ? first : last;
  return inner > 0 ? inner : I{};
}

// A point among the functions that do not vanish at it.
template <class V>
struct Span {
  V position;       // in cells, from the edge that has the number of the first function
  V before, after;  // how many functions there are on each side of these
};

// Writes a derivative of those functions to out[j * stride], by the recurrence of Cox and de Boor.
// Its last `order` steps differentiate as they raise the degree.
template <int degree, class T, class V>
BWLER_INLINE void b_splines(const Span<V>& at, int order, T scale, V* out, Index stride) {
  V weights[degree + 1];
  constexpr int middle = degree / 2;       // the cell that lies midway between the ends of the span
  V below[degree + 1], above[degree + 1];  // knot j on each side of the point
  weights[0] = V{} + T(order <= degree);
  BWLER_UNROLL
  for (int j = 1; j <= degree; ++j) {
    below[j] = at.before < T(j) ? -at.before : V{} + T(middle + 1 - j);
    above[j] = at.after < T(j) ? at.after + T(degree) : V{} + T(middle + j);
    const bool differentiates = j > degree - order;
    const V rate = V{} + T(j) * scale;
    V carried = {};
    BWLER_UNROLL
    for (int r = 0; r < j; ++r) {
      const V lower = below[j - r], upper = above[r + 1];
      const V share = degree == 1 ? weights[r] : weights[r] / (upper - lower);
      weights[r] = carried + share * (differentiates ? -rate : upper - at.position);
      carried = share * (differentiates ? rate : at.position - lower);
    }
    weights[j] = carried;
  }
  BWLER_UNROLL
  for (int j = 0; j <= degree; ++j) out[j * stride] = weights[j];
}

// Calls visit(the axis's degree, as a constant).
template <int degree = 0, class T, class Visit>
BWLER_INLINE void with_degree(const Axis<T>& axis, Visit visit) {
  if constexpr (degree < kHighestDegree) {
    if (axis.degree != degree) return with_degree<(degree + 1) | 1>(axis, visit);
  }
  visit(Degree<degree>{});
}

// Places one point, and returns the first of its functions.
template <class T>
BWLER_INLINE int find_span(const Axis<T>& axis, T point, Span<T>& at) {
  const T x = onto_axis(axis, point);
  const int cell = exact_cell(axis, x, int(rough_cell(axis, x)));
  const int first = first_spline(axis, cell);
  at.position = T(cell - first) + share_of_cell<T>(x, axis.table[cell], axis.table[cell + 1]);
  at.before = T(first);
  at.after = T(int(axis.n) - 1 - axis.degree - first);
  return first;
}

// How many functions of an axis do not vanish at a point.
template <class T>
BWLER_INLINE Index taps_of(const Axis<T>& axis, int panels) {
  if (axis.basis == Basis::spline) return axis.degree + 1;
  return panels > 1 ? int(axis.n) / panels : axis.n;
}

}  // namespace bwler

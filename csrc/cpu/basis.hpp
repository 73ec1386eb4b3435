// The cardinal functions of one axis, at one vector of points.
#pragma once

#include "barycentric.hpp"
#include "cpu/shuffles.hpp"

namespace bwler::cpu {
namespace {

// Calls use(j, t_j) for the nodes from j on, N of them to a division, and returns their sum.
template <int N, class T, class Terms, class Use>
BWLER_INLINE Vector<T> sum_terms(const Terms& terms, Index j, Index n, Use use) {
  Vector<T> sums[2] = {};
  for (; j + N <= n; j += N) {
    Vector<T> t[N];
    BWLER_UNROLL
    for (int i = 0; i < N; ++i) t[i] = terms.denominator(j + i);
    invert<N, T>(t);
    BWLER_UNROLL
    for (int i = 0; i < N; ++i) {
      t[i] *= terms.numerator(j + i);
      use(j + i, t[i]);
      sums[i % 2] += t[i];
    }
  }
  if constexpr (N > 1) sums[0] += sum_terms<N / 2, T>(terms, j, n, use);
  return sums[0] + sums[1];
}

// In the lanes of `on_node`, makes the terms 1 at the nearest node and 0 elsewhere.
template <class T, class Terms, class Mask>
void snap_to_nodes(const Terms& terms, Index n, Mask on_node, Vector<T>* out, Index stride) {
  using V = Vector<T>;
  V nearest = magnitude(terms.denominator(0));
  Mask winner = {}, index = {};
  for (Index j = 1; j < n; ++j) {
    const V distance = magnitude(terms.denominator(j));
    index += 1;
    winner = distance < nearest ? index : winner;
    nearest = distance < nearest ? distance : nearest;
  }
  index = Mask{};
  for (Index j = 0; j < n; ++j, index += 1) {
    out[j * stride] = on_node ? (index == winner ? V{} + T(1) : V{}) : out[j * stride];
  }
}

// Writes t_j to out[j * stride] and returns the factor that makes them sum to one. With
// `normalise` the factor is applied here, and the result is 1.
template <class T>
Vector<T> cardinal_functions(const Axis<T>& axis, Vector<T> x, Vector<T>* out, Index stride,
                             bool normalise) {
  using V = Vector<T>;
  // A product of more distances could underflow in float32, or would not fit in the registers.
  constexpr int kShared = sizeof(T) == 8 && kBytes == 64 ? 8 : 4;
  // Larger terms are normalised in any case, lest their products with the values overflow.
  constexpr T kLarge = 0x1p16;
  const Index n = axis.n;
  const V one = V{} + T(1);

  const V sum =
      with_terms(axis, position(axis, x), [&](const auto& terms) __attribute__((always_inline)) {
        const V total =
            sum_terms<kShared, T>(terms, 0, n, [&](Index j, V t) { out[j * stride] = t; });
        const auto on_node = ~(magnitude(total) * terms.snap < 1) & is_finite(terms.denominator(0));
        if (!any(on_node)) return total;
        snap_to_nodes<T>(terms, n, on_node, out, stride);
        return on_node ? one : total;
      });

  const V factor = T(1) / sum;
  const auto apply = normalise ? one > 0 : magnitude(sum) > kLarge;
  if (!any(apply)) return factor;
  const V applied = apply ? factor : one;
  for (Index j = 0; j < n; ++j) out[j * stride] *= applied;
  return apply ? one : factor;
}

// The cardinal functions and their derivatives. Every term is multiplied by the smallest
// denominator, which removes the nearest pole, so the quotient rule holds at a node too.
template <class T>
void cardinal_slopes(const Axis<T>& axis, Vector<T> x, Vector<T>* basis, Vector<T>* slopes,
                     Index stride) {
  using V = Vector<T>;
  V sum = {}, sum_slope = {};
  with_terms(axis, position(axis, x), [&](const auto& terms) __attribute__((always_inline)) {
    V gap = terms.denominator(0), gap_slope = terms.denominator_slope(0);
    decltype(V{} < V{}) nearest = {}, index = {};
    for (Index j = 1; j < axis.n; ++j) {
      const V own = terms.denominator(j);
      const auto nearer = magnitude(own) < magnitude(gap);
      index += 1;
      nearest = nearer ? index : nearest;
      gap = nearer ? own : gap;
      gap_slope = nearer ? terms.denominator_slope(j) : gap_slope;
    }
    index -= index;
    for (Index j = 0; j < axis.n; ++j, index += 1) {
      const V top = terms.numerator(j) + (gap - gap), top_slope = terms.numerator_slope(j);
      const V inverse = T(1) / terms.denominator(j), t = top * inverse;
      const V slope = gap_slope * t + gap * inverse * (top_slope - t * terms.denominator_slope(j));
      sum += basis[j * stride] = index == nearest ? top : gap * t;
      sum_slope += slopes[j * stride] = index == nearest ? top_slope : slope;
    }
  });
  const T rate =
      axis.basis == Basis::polynomial ? axis.scale : T(3.14159265358979323846) / axis.scale;
  const V factor = T(1) / sum;
  for (Index j = 0; j < axis.n; ++j) {
    basis[j * stride] *= factor;
    slopes[j * stride] = (slopes[j * stride] - basis[j * stride] * sum_slope) * (factor * rate);
  }
}

// Coordinate k of up to a vector of points. Spare lanes repeat the first point.
template <class T>
BWLER_INLINE Vector<T> load_coordinate(const Interpolation<T>& work, Index group, Index first,
                                       Index end, int k) {
  const T* from = work.points + (group * work.count + first) * work.dims + k;
  if (work.dims == 1 && end - first >= kLanes<T>) return load(from);
  if (end - first < kLanes<T>) return gather(from, end - first, work.dims);
  if (work.dims == 2) {
    const Vector<T> a = load(from - k), b = load(from - k + kLanes<T>);
    return k == 0 ? shuffle<Unzip<kLanes<T>, 0>>(a, b) : shuffle<Unzip<kLanes<T>, 1>>(a, b);
  }
  Vector<T> x = {};
  BWLER_UNROLL
  for (int lane = 0; lane < kLanes<T>; ++lane) x[lane] = from[lane * work.dims];
  return x;
}

}  // namespace
}  // namespace bwler::cpu

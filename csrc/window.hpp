// Evaluation whose cost per point does not grow with the grid, for a scalar or a vector V of T.
//
// In its angle (arccos x for Chebyshev) an interpolant is a trigonometric polynomial. So it is, to
// rounding, the convolution of a short window with suitable values on a finer equispaced grid:
//
//   u = sum_{j < taps} fine[cell + j] window_j(s),    position = cell + (s + 1) / 2
//
// bwler/ops/_windowed.py makes the fine values and the window.
#pragma once

#include "barycentric.hpp"

namespace bwler {

// A fine axis has this many more values than cells, so that no window wraps around an end.
constexpr int kMargin = 16;

// window_j is a polynomial in s with kWindowTerms coefficients. The table has those of j < taps /
// 2, since window_{taps-1-j}(s) = window_j(-s).
constexpr int kNarrow = 8, kWide = 16;  // the taps of the two windows; float32 needs no wide one
template <int taps>
constexpr int kWindowTerms = taps == kWide ? 14 : 8;

// arcsin(z) / z as a polynomial in z^2, for |z| <= 1/2. It is Taylor's series, from which Lanczos's
// economisation has taken the highest terms: each is cancelled by a Chebyshev polynomial.
template <class T>
struct ArcsineSeries {
  static constexpr int terms = sizeof(T) == 8 ? 14 : 6, kTaylor = 28;
  T c[terms] = {};
  constexpr ArcsineSeries() {
    double series[kTaylor] = {}, binomial = 1;
    for (int k = 0; k < kTaylor; ++k) {
      series[k] = binomial / (2 * k + 1);
      binomial *= (2.0 * k + 1) / (2 * k + 2);
    }
    for (int n = kTaylor - 1; n >= terms; --n) {
      double term = series[n];  // of that multiple of T_2n(2z)
      for (int k = n; k > 0; --k) {
        term *= -k * (2.0 * k - 1) / (8.0 * (n + k - 1) * (n - k + 1));
        series[k - 1] -= term;
      }
    }
    for (int k = 0; k < terms; ++k) c[k] = T(series[k]);
  }
};

// sum_k c[k] s^k at s and at -s.
template <int terms, class T, class V>
BWLER_INLINE void horner_both_ways(const T* c, V s, V& plus, V& minus) {
  const V square = s * s;
  V even = square * c[terms - 2] + c[terms - 4], odd = square * c[terms - 1] + c[terms - 3];
  BWLER_UNROLL
  for (int k = terms - 6; k >= 0; k -= 2) {
    even = even * square + c[k];
    odd = odd * square + c[k + 1];
  }
  plus = even + odd * s;
  minus = even - odd * s;
}

// The share of the whole angle, from 0 to 1, at which a finite point lies.
template <class T, class V, class SquareRoot>
BWLER_INLINE V angle_share(const Axis<T>& axis, V x, SquareRoot root) {
  if (axis.basis == Basis::trigonometric) {
    const V turn = fraction<T>((x - axis.lower) / axis.scale);
    return turn < 0 ? turn + T(1) : turn;
  }
  // arcsin y in the middle half. Near an end, 2 arcsin sqrt(gap) keeps the series short and the
  // distance to the end exact.
  constexpr T kInversePi = T(0.31830988618379067154);
  constexpr ArcsineSeries<T> series;
  const T inverse_length = 1 / (axis.upper - axis.lower);
  const V below = (x - axis.lower) * inverse_length, above = (axis.upper - x) * inverse_length;
  const V nearer = below < above ? below : above, gap = nearer > 0 ? nearer : V{};
  const V z = gap < T(0.25) ? root(gap) : below - above;
  V ratio, unused;
  horner_both_ways<series.terms>(series.c, z * z, ratio, unused);
  const V share = z * ratio * kInversePi;
  return gap < T(0.25) ? (below < above ? 2 * share : 1 - 2 * share) : T(0.5) + share;
}

// Splits a point's position into its cell, from 0 to `cells` whatever the input, and s.
template <class T, class V>
BWLER_INLINE V locate(const Axis<T>& axis, V share, V& s) {
  const T cells = T(axis.n - kMargin);
  V position = share * cells;
  position = position > 0 ? position : V{};
  position = position < cells ? position : V{} + cells;
  const V offset = fraction<T>(position);
  const V cell = position - offset - (offset < 0 ? V{} + T(1) : V{});
  s = offset < 0 ? 2 * offset + T(1) : 2 * offset - T(1);
  return cell;
}

}  // namespace bwler

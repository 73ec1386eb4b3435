// The barycentric formula, for a scalar or a vector V of T.
//
//   u(x) = sum_j t_j(x) u_j / sum_j t_j(x),    t_j = numerator_j / denominator_j
//
//   polynomial:             t_j = w_j / (x - x_j)
//   trigonometric, odd n:   t_j = w_j / sin(a - a_j),   with the half angle a = pi (x - lower) / L
//   trigonometric, even n:  t_j = w_j / tan(a - a_j)
#pragma once

#include "arguments.hpp"
#include "inline.hpp"

namespace bwler {

template <class T>
struct Precision;

// `negligible` is a distance to a node, in an interval of length about 2, that changes no digit.
template <>
struct Precision<float> {
  static constexpr float epsilon = 0x1p-23f, negligible = 0x1p-46f;
  static constexpr int taylor_terms = 7;
};

template <>
struct Precision<double> {
  static constexpr double epsilon = 0x1p-52, negligible = 0x1p-104;
  static constexpr int taylor_terms = 11;
};

template <class V>
BWLER_INLINE V magnitude(V x) {
  return x < 0 ? -x : x;
}

// x minus the nearest integer. Adding 1 / epsilon pushes the fraction out of the mantissa.
template <class T, class V>
BWLER_INLINE V fraction(V x) {
  constexpr T big = 1 / Precision<T>::epsilon;
  const V shift = x < 0 ? V{} - big : V{} + big;
  return x - (magnitude(x) < big ? (x + shift) - shift : x);
}

// sin and cos of pi u for |u| <= 1/2, by their Taylor series in Horner's form.
template <class T, class V>
BWLER_INLINE void sincos_pi(V u, V& sine, V& cosine) {
  const V angle = u * T(3.14159265358979323846), square = angle * angle;
  sine = cosine = V{} + T(1);
  BWLER_UNROLL
  for (int k = Precision<T>::taylor_terms; k > 0; --k) {
    sine = T(1) - sine * (square * T(1.0 / (2 * k * (2 * k + 1))));
    cosine = T(1) - cosine * (square * T(1.0 / (2 * k * (2 * k - 1))));
  }
  sine *= angle;
}

// Each Terms class holds what depends on the point alone. A point closer to a node than `snap`,
// as the denominator measures it, is taken to be that node.
template <class T, class V>
struct PolynomialTerms {
  static constexpr T snap = Precision<T>::negligible;
  const T *nodes, *weights;
  V x;

  BWLER_INLINE PolynomialTerms(const Axis<T>& axis, V point)
      : nodes(axis.table), weights(axis.table + 2 * axis.n) {
    point = point < axis.lower ? V{} + axis.lower : point;
    point = point > axis.upper ? V{} + axis.upper : point;
    x = point * axis.scale;
  }
  BWLER_INLINE T numerator(Index j) const { return weights[j]; }
  BWLER_INLINE V denominator(Index j) const { return x - nodes[j]; }
};

template <class T, class V, bool even>
struct TrigonometricTerms {
  // The angle-difference formula is only accurate to a few epsilon, absolutely.
  static constexpr T snap = 4 * Precision<T>::epsilon;
  const T *sines, *cosines, *weights;
  V sine, cosine;

  // Dropping whole periods flips the sign of every term or of none, which the quotient cancels.
  BWLER_INLINE TrigonometricTerms(const Axis<T>& axis, V point)
      : sines(axis.table), cosines(axis.table + axis.n), weights(axis.table + 2 * axis.n) {
    sincos_pi<T>(fraction<T>((point - axis.lower) / axis.scale), sine, cosine);
  }
  BWLER_INLINE auto numerator(Index j) const {
    if constexpr (even) {
      return (cosine * cosines[j] + sine * sines[j]) * weights[j];
    } else {
      return weights[j];
    }
  }
  BWLER_INLINE V denominator(Index j) const { return sine * cosines[j] - cosine * sines[j]; }
};

// Calls visit(terms) with the Terms class of this axis.
template <class T, class V, class Visit>
BWLER_INLINE auto with_terms(const Axis<T>& axis, V point, Visit visit) {
  if (axis.basis == Basis::polynomial) return visit(PolynomialTerms<T, V>(axis, point));
  if (axis.n % 2 == 0) return visit(TrigonometricTerms<T, V, true>(axis, point));
  return visit(TrigonometricTerms<T, V, false>(axis, point));
}

// Replaces N = 2^k numbers by their reciprocals with one division: 1/a = b/(ab), 1/b = a/(ab).
template <int N, class T, class V>
BWLER_INLINE void invert(V (&x)[N]) {
  if constexpr (N == 1) {
    x[0] = T(1) / x[0];
  } else {
    V pairs[N / 2];
    BWLER_UNROLL
    for (int i = 0; i < N / 2; ++i) pairs[i] = x[2 * i] * x[2 * i + 1];
    invert<N / 2, T>(pairs);
    BWLER_UNROLL
    for (int i = 0; i < N / 2; ++i) {
      const V first = x[2 * i];
      x[2 * i] = pairs[i] * x[2 * i + 1];
      x[2 * i + 1] = pairs[i] * first;
    }
  }
}

// False for NaN, and along a periodic axis.
template <class T, class V>
BWLER_INLINE auto is_outside(const Axis<T>& axis, V point) {
  const V x = axis.basis == Basis::polynomial ? point : V{} + axis.lower;
  return (x < axis.lower - axis.slack) | (x > axis.upper + axis.slack);
}

// False for a point that has no value: NaN, or infinity along a periodic axis.
template <class V>
BWLER_INLINE auto is_finite(V x) {
  return x - x == 0;
}

// A zero sample adds nothing, even at a NaN point: masking an output keeps the gradient finite.
template <class V>
BWLER_INLINE V weighted(V sample, V factor) {
  return sample == 0 ? V{} : sample * factor;
}

}  // namespace bwler

// The barycentric formula, for a scalar or a vector V of T.
//
//   u(x) = sum_j t_j(x) u_j / sum_j t_j(x),    t_j = numerator_j / denominator_j
//
//   polynomial:             t_j = w_j / (x - x_j)
//   trigonometric, odd n:   t_j = w_j / sin(a - a_j),   with the half angle a = pi (x - lower) / L
//   trigonometric, even n:  t_j = w_j / tan(a - a_j)
#pragma once

#include <math.h>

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

// A point as the terms need it: its scaled coordinate, or the sine and cosine of its half angle.
template <class V>
struct Position {
  V first, second;
};

template <class T, class V>
BWLER_INLINE Position<V> position(const Axis<T>& axis, V x) {
  Position<V> at = {};
  if (axis.basis == Basis::polynomial) {
    x = x < axis.lower ? V{} + axis.lower : x;
    x = x > axis.upper ? V{} + axis.upper : x;
    at.first = x * axis.scale;
  } else {
    // Dropping whole periods flips the sign of every term or of none, which the quotient cancels.
    sincos_pi<T>(fraction<T>((x - axis.lower) / axis.scale), at.first, at.second);
  }
  return at;
}

// A point closer to a node than `snap`, as the denominator measures it, is taken to be that node.
template <class T, class V>
struct PolynomialTerms {
  static constexpr T snap = Precision<T>::negligible;
  const T *nodes, *weights;
  V x;

  BWLER_INLINE T numerator(Index j) const { return weights[j]; }
  BWLER_INLINE V denominator(Index j) const { return x - nodes[j]; }
  // Their derivatives in x, or below in the half angle.
  BWLER_INLINE V numerator_slope(Index) const { return V{}; }
  BWLER_INLINE V denominator_slope(Index) const { return V{} + T(1); }
};

template <class T, class V, bool even>
struct TrigonometricTerms {
  // The angle-difference formula is only accurate to a few epsilon, absolutely.
  static constexpr T snap = 4 * Precision<T>::epsilon;
  const T *sines, *cosines, *weights;
  V sine, cosine;

  BWLER_INLINE auto numerator(Index j) const {
    if constexpr (even) {
      return (cosine * cosines[j] + sine * sines[j]) * weights[j];
    } else {
      return weights[j];
    }
  }

  // Near a node this cancels, and the quotient is only right if the same rounding error enters both
  // of its sums. Vectors store each term. Scalars recompute it, so they pin the rounding down.
  BWLER_INLINE V denominator(Index j) const {
    if constexpr (sizeof(V) != sizeof(T)) {
      return sine * cosines[j] - cosine * sines[j];
    } else if constexpr (sizeof(T) == 4) {
      return fmaf(sine, cosines[j], -(cosine * sines[j]));
    } else {
      return fma(sine, cosines[j], -(cosine * sines[j]));
    }
  }

  BWLER_INLINE V numerator_slope(Index j) const {
    return even ? -weights[j] * denominator(j) : V{};
  }
  BWLER_INLINE V denominator_slope(Index j) const { return cosine * cosines[j] + sine * sines[j]; }
};

// Calls visit(terms) with the Terms class of this axis.
template <class T, class V, class Visit>
BWLER_INLINE auto with_terms(const Axis<T>& axis, Position<V> at, Visit visit) {
  const T *first = axis.table, *second = first + axis.n, *weights = second + axis.n;
  if (axis.basis == Basis::polynomial)
    return visit(PolynomialTerms<T, V>{first, weights, at.first});
  if (axis.n % 2 == 0) {
    return visit(TrigonometricTerms<T, V, true>{first, second, weights, at.first, at.second});
  }
  return visit(TrigonometricTerms<T, V, false>{first, second, weights, at.first, at.second});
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
  const V x = axis.basis == Basis::trigonometric ? V{} + axis.lower : point;
  return (x < axis.lower - axis.slack) | (x > axis.upper + axis.slack);
}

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

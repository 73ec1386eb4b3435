// Differentiation of one line of coefficients, in place.
#pragma once

#include "arguments.hpp"
#include "inline.hpp"

namespace bwler {

// If u = sum a_k T_k then u' = sum b_k T_k, with b_{k-1} = b_{k+1} + 2 k a_k and b_0 halved.
template <class V, class T>
BWLER_INLINE void chebyshev_derivative(V* a, Index n, T scale) {
  V above = {}, here = {};
  for (Index k = n - 1; k > 0; --k) {
    const V below = above + a[k] * T(2 * k);
    a[k] = here * scale;
    above = here;
    here = below;
  }
  a[0] = here * (scale / 2);
}

template <class V, class T>
BWLER_INLINE void chebyshev_derivative_transposed(V* b, Index n, T scale) {
  V before = {}, sum = b[0] * T(0.5);  // sum = b_{k-1} + b_{k-3} + ...
  b[0] = V{};
  for (Index k = 1; k < n; ++k) {
    const V next = before + b[k];
    b[k] = sum * T(2 * k) * scale;
    before = sum;
    sum = next;
  }
}

// Turns the coefficients of cos kx and sin kx into those of the derivative. Its transpose is a
// turn the other way.
template <class T>
BWLER_INLINE void differentiate_wave(T& cosine, T& sine, Index k, const Derivative<T>& d) {
  const T rate = T(d.transposed ? -k : k) * d.scale;
  for (Index step = 0; step < d.order; ++step) {
    const T turned = rate * sine;
    sine = -rate * cosine;
    cosine = turned;
  }
}

// Trigonometric coefficients are ordered 1, cos x, sin x, cos 2x, ... An even line ends in a
// cosine whose sine vanishes at the nodes.
template <class T>
BWLER_INLINE void differentiate_coefficients(T* a, Index n, const Derivative<T>& d) {
  if (d.basis == Basis::polynomial) {
    for (Index step = 0; step < d.order && step < n; ++step) {
      if (d.transposed) {
        chebyshev_derivative_transposed(a, n, d.scale);
      } else {
        chebyshev_derivative(a, n, d.scale);
      }
    }
    return;
  }
  if (d.order > 0) a[0] = 0;
  for (Index k = 1; 2 * k <= n; ++k) {
    T unseen = 0;
    differentiate_wave(a[2 * k - 1], 2 * k < n ? a[2 * k] : unseen, k, d);
  }
}

}  // namespace bwler

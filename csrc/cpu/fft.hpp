// The discrete Fourier transform, with independent lines in the vector lanes.
//
// A library transforms whole arrays, so each step before and after it is another pass through
// memory. This one lets a few lines stay in the cache from their first step to their last.
#pragma once

#include <type_traits>

#include "cpu/kernels.hpp"
#include "cpu/simd.hpp"

namespace bwler::cpu {
namespace {

template <class T>
struct Complex {
  Vector<T> re, im;

  BWLER_INLINE Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
  BWLER_INLINE Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
  BWLER_INLINE Complex operator*(T x) const { return {re * x, im * x}; }
  BWLER_INLINE Complex times_i() const { return {-im, re}; }
  // `z` is a real and an imaginary part.
  BWLER_INLINE Complex times(const T* z) const {
    return {re * z[0] - im * z[1], re * z[1] + im * z[0]};
  }
};

// Writes the transform of x to out[0], out[stride], ... The radix is 2, 4 or odd, and its roots of
// unity are `step` numbers apart.
template <class T>
BWLER_INLINE void butterfly(int radix, Complex<T>* x, const T* roots, Index step, Complex<T>* out,
                            Index stride) {
  if (radix == 2) {
    out[0] = x[0] + x[1], out[stride] = x[0] - x[1];
  } else if (radix == 4) {
    const Complex<T> a = x[0] + x[2], b = x[0] - x[2], c = x[1] + x[3], d = (x[1] - x[3]).times_i();
    out[0] = a + c, out[stride] = b - d, out[2 * stride] = a - c, out[3 * stride] = b + d;
  } else {
    // Entries r and radix - r meet the same cosines, and opposite sines.
    Complex<T> total = x[0];
    _Pragma("GCC unroll 2") for (int r = 1; 2 * r < radix; ++r) {
      const Complex<T> sum = x[r] + x[radix - r];
      x[radix - r] = x[r] - x[radix - r], x[r] = sum, total = total + sum;
    }
    out[0] = total;
    _Pragma("GCC unroll 2") for (int k = 1; 2 * k < radix; ++k) {
      Complex<T> even = x[0] + x[1] * roots[k * step], odd = x[radix - 1] * roots[k * step + 1];
      for (int r = 2, power = k; 2 * r < radix; ++r) {
        power += power + k < radix ? k : k - radix;
        even = even + x[r] * roots[power * step],
        odd = odd + x[radix - r] * roots[power * step + 1];
      }
      out[k * stride] = even + odd.times_i(), out[(radix - k) * stride] = even - odd.times_i();
    }
  }
}

// Cooley and Tukey's recursion, on the n entries in[0], in[stride], ...
template <class T>
void decimate(const T* roots, const Complex<T>* in, Index stride, Index n, Complex<T>* out) {
  const auto pass = [&](int radix, Complex<T>* x) __attribute__((always_inline)) {
    const Index m = n / radix;
    if (m == 1) {
      x[0] = *in;
      _Pragma("GCC unroll 4") for (int r = 1; r < radix; ++r) x[r] = in[r * stride];
      return butterfly(radix, x, roots, 2 * stride, out, 1);
    }
    for (int r = 0; r < radix; ++r)
      decimate(roots, in + r * stride, stride * radix, m, out + r * m);
    for (Index j = 0; j < m; ++j) {
      x[0] = out[j];
      _Pragma("GCC unroll 4") for (int r = 1; r < radix; ++r) {
        x[r] = out[j + r * m].times(roots + 2 * r * j * stride);
      }
      butterfly(radix, x, roots, 2 * m * stride, out + j, m);
    }
  };
  const auto unrolled = [&](auto radix) __attribute__((always_inline)) {
    Complex<T> x[radix];
    pass(radix, x);
  };
  // The fours come last, where the calls are many and short.
  if (n % 3 == 0) return unrolled(std::integral_constant<int, 3>{});
  if (n % 5 == 0) return unrolled(std::integral_constant<int, 5>{});
  if (__builtin_ctzll(n) % 2 == 1) return unrolled(std::integral_constant<int, 2>{});
  if (n % 4 == 0) return unrolled(std::integral_constant<int, 4>{});
  if (n == 1) return void(*out = *in);
  int prime = 7;
  while (n % prime != 0) prime += 2;
  [&]() __attribute__((noinline)) {
    Complex<T> x[kLargestRadix];
    x[1] = Complex<T>{};
    pass(prime, x);
  }();
}

// out[k] = sum_j in[j] exp(-2 pi i jk / n). Both arrays have `length` entries, and `in` is spoilt.
template <class T>
void transform(const Dft<T>& dft, Complex<T>* in, Complex<T>* out) {
  const Index n = dft.n, length = dft.length;
  if (length == n) return decimate(dft.table, in, 1, n, out);
  // Bluestein: 2jk = j² + k² - (k - j)² makes it a convolution, which may have any length.
  const T *chirp = dft.table + 2 * length, *filter = chirp + 2 * n;
  for (Index j = 0; j < length; ++j) in[j] = j < n ? in[j].times(chirp + 2 * j) : Complex<T>{};
  decimate(dft.table, in, 1, length, out);
  for (Index k = 0; k < length; ++k) in[k ? length - k : 0] = out[k].times(filter + 2 * k);
  decimate(dft.table, in, 1, length, out);
  for (Index k = 0; k < n; ++k) out[k] = out[k].times(chirp + 2 * k);
}

}  // namespace
}  // namespace bwler::cpu

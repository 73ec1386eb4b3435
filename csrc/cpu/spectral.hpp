// Maps that are simple on a line's spectrum: its derivative, and its values on a fine grid.
//
// Each map is real, so one complex transform serves two vectors of lines. A polynomial's line is
// first mirrored, which makes it periodic in the angle.
#pragma once

#include <limits>

#include "cpu/bundle.hpp"
#include "cpu/fft.hpp"
#include "recurrence.hpp"

namespace bwler::cpu {
namespace {

template <class T>
void read_lines(const Lines<T>& lines, Index n, Index first, Index end, Complex<T>* z) {
  Bundle<T>(n, lines.inner, first, end).read(lines.input, &z->re, 2);
  if ((first += kLanes<T>) < end) {
    return Bundle<T>(n, lines.inner, first, end).read(lines.input, &z->im, 2);
  }
  for (Index j = 0; j < n; ++j) z[j].im = Vector<T>{};
}

template <class T>
void write_lines(const Lines<T>& lines, Index n, Index first, Index end, const Complex<T>* z) {
  Bundle<T>(n, lines.inner, first, end).write(&z->re, 2, lines.output);
  if ((first += kLanes<T>) < end)
    Bundle<T>(n, lines.inner, first, end).write(&z->im, 2, lines.output);
}

// Two lines that share a transform share its rounding errors, and any NaN. So each is first divided
// by a power of two near its size, and one that is not finite is replaced by zeros. Returns the
// factor that undoes this, which is NaN for such a line. The entries are every other vector.
template <class T>
Vector<T> normalise(Vector<T>* entries, Index n) {
  using V = Vector<T>;
  using Bits = decltype(V{} < V{});
  using Limits = std::numeric_limits<T>;
  const Bits exponent = Bits(V{} + Limits::infinity());
  Bits largest = {}, is_nonzero = {};
  for (Index j = 0; j < n; ++j) {
    const Bits own = Bits(entries[2 * j]) & exponent;
    largest = own > largest ? own : largest;
    is_nonzero |= entries[2 * j] != 0;
  }
  const Bits is_lost = largest == exponent;
  // Both it and its inverse are normal numbers.
  V size = V(largest) > Limits::min() ? V(largest) : V{} + Limits::min();
  size = size < 1 / Limits::min() ? size : V{} + 1 / Limits::min();
  const V inverse = 1 / size;
  for (Index j = 0; j < n; ++j) entries[2 * j] = V(Bits(entries[2 * j] * inverse) & ~is_lost);
  return is_lost ? V{} + Limits::quiet_NaN() : is_nonzero ? size : V{};
}

template <class T>
BWLER_INLINE void mirror(Complex<T>* z, Index n, Index period) {
  for (Index j = n; j < period; ++j) z[j] = z[period - j];
}

template <class T>
BWLER_INLINE void scale_ends(Complex<T>* z, Index n, T factor) {
  z[0] = z[0] * factor, z[n - 1] = z[n - 1] * factor;
}

// From the n values in a to their derivative in a. Needs n >= 2.
template <class T>
void differentiate_lines(const SpectralMap<T>& map, Index n, Complex<T>* a, Complex<T>* b) {
  const Derivative<T>& d = map.derivative;
  const Index period = map.nodes.n;
  if (d.basis == Basis::trigonometric) {
    transform(map.nodes, a, b);
    // Swapping k and -k makes the second transform an inverse one.
    for (Index k = 0; 2 * k <= n; ++k) {
      T gain = 1 / T(n);
      for (Index step = 0; step < d.order; ++step) gain *= T(d.transposed ? -k : k) * d.scale;
      gain = d.order % 4 < 2 ? gain : -gain;
      const Index minus = k ? n - k : 0;
      const Complex<T> up = b[k] * gain, down = b[minus] * gain;
      b[minus] = d.order % 2 == 0 ? up : k == minus ? Complex<T>{} : up.times_i();
      if (k != minus) b[k] = d.order % 2 == 0 ? down : down.times_i() * T(-1);
    }
    return transform(map.nodes, b, a);
  }
  // The cosine transform is symmetric but for its halved ends. The nodes ascend as the angle falls.
  if (d.transposed) scale_ends(a, n, T(2));
  mirror(a, n, period);
  transform(map.nodes, a, b);
  if (!d.transposed) scale_ends(b, n, T(0.5));
  for (Index step = 0; step < d.order && step < n; ++step) {
    const T scale = step == 0 ? -d.scale / T(period) : -d.scale;
    d.transposed ? chebyshev_derivative_transposed(b, n, scale) : chebyshev_derivative(b, n, scale);
  }
  if (!d.transposed) scale_ends(b, n, T(2));
  mirror(b, n, period);
  transform(map.nodes, b, a);
  if (d.transposed) scale_ends(a, n, T(0.5));
}

// Calls move(k on the nodes, -k on the fine grid, gain) for each wave. The last may count half.
template <class T, class Move>
BWLER_INLINE void for_waves(const SpectralMap<T>& map, Move move) {
  const Index period = map.nodes.n, fine = map.fine.n;
  const bool paired = map.derivative.basis == Basis::trigonometric;
  move(0, 0, map.gains[0] / T(period));
  for (Index k = 1; 2 * k <= period; ++k) {
    const T gain = map.gains[paired ? 2 * k - 1 : k] / T(2 * k == period ? 2 * period : period);
    move(k, fine - k, gain), move(period - k, k, gain);
  }
}

// Calls visit(i, j) for each value i of a fine line, which is entry j of one period.
template <class T, class Visit>
BWLER_INLINE void for_fine_values(const SpectralMap<T>& map, Visit visit) {
  const Index period = map.fine.n;
  for (Index i = 0, j = (period - map.lead % period) % period; i < map.count; ++i) {
    visit(i, j);
    if (++j == period) j = 0;
  }
}

// From the n values in a to the fine values in a.
template <class T>
void upsample_lines(const SpectralMap<T>& map, Index n, Complex<T>* a, Complex<T>* b) {
  mirror(a, n, map.nodes.n);
  transform(map.nodes, a, b);
  for (Index k = 0; k < map.fine.n; ++k) a[k] = Complex<T>{};
  for_waves(map, [&](Index k, Index fine, T gain) { a[fine] = b[k] * gain; });
  transform(map.fine, a, b);
  for_fine_values(map, [&](Index i, Index j) { a[i] = b[j]; });
}

// Each step above, transposed. A transform is its own transpose.
template <class T>
void downsample_lines(const SpectralMap<T>& map, Index n, Complex<T>* a, Complex<T>* b) {
  const Index period = map.nodes.n;
  for (Index j = 0; j < map.fine.n; ++j) b[j] = Complex<T>{};
  for_fine_values(map, [&](Index i, Index j) { b[j] = b[j] + a[i]; });
  transform(map.fine, b, a);
  for (Index k = 0; k < period; ++k) b[k] = Complex<T>{};
  for_waves(map, [&](Index k, Index fine, T gain) { b[k] = b[k] + a[fine] * gain; });
  transform(map.nodes, b, a);
  for (Index j = n; j < period; ++j) a[period - j] = a[period - j] + a[j];
}

template <class T>
void apply_spectral_part(const Lines<T>& lines, const SpectralMap<T>& map, Range range,
                         void* memory) {
  static_assert(2 * sizeof(Complex<T>) <= kScratchPerWave);
  Complex<T>*a = static_cast<Complex<T>*>(memory), *b = a + map.room;
  const Index n = lines.n, other = map.gains ? map.count : n;
  const bool transposed = map.derivative.transposed;
  const Index before = transposed ? other : n, after = transposed ? n : other;
  for (Index first = range.begin; first < range.end; first += 2 * kLanes<T>) {
    read_lines(lines, before, first, range.end, a);
    const Complex<T> sizes{normalise<T>(&a->re, before), normalise<T>(&a->im, before)};
    if (!map.gains) {
      differentiate_lines(map, n, a, b);
    } else {
      transposed ? downsample_lines(map, n, a, b) : upsample_lines(map, n, a, b);
    }
    for (Index j = 0; j < after; ++j) a[j] = {a[j].re * sizes.re, a[j].im * sizes.im};
    write_lines(lines, after, first, range.end, a);
  }
}

}  // namespace
}  // namespace bwler::cpu

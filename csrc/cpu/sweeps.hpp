// A banded solve along lines, with independent lines in the vector lanes.
#pragma once

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include "cpu/bundle.hpp"
#include "cpu/kernels.hpp"

namespace bwler::cpu {
namespace {

// A sweep through a run of zeros decays into the subnormal numbers, on which x86 is very slow.
struct FlushToZero {
#if defined(__SSE2__)
  const unsigned before = _mm_getcsr();
  FlushToZero() { _mm_setcsr(before | _MM_FLUSH_ZERO_ON); }
  ~FlushToZero() { _mm_setcsr(before); }
#endif
};

// One step of a sweep on `width` lines that lie side by side. Their earlier steps are `step` apart.
template <int reach, class T>
BWLER_INLINE void sweep_row(const T* factors, const T* from, T* to, Index step, Index width) {
  if constexpr (reach > 0) {
    if (factors[reach] == 0) return sweep_row<reach - 1>(factors, from, to, step, width);
  }
  T own[reach + 1];
  BWLER_UNROLL
  for (int k = 0; k <= reach; ++k) own[k] = factors[k];
  Index i = 0;
  for (; i + kLanes<T> <= width; i += kLanes<T>) {
    Vector<T> sum = own[0] * load(from + i);
    BWLER_UNROLL
    for (int k = reach; k > 0; --k) sum += own[k] * load(to + i - k * step);
    store(to + i, sum);
  }
  for (; i < width; ++i) {
    T sum = own[0] * from[i];
    BWLER_UNROLL
    for (int k = reach; k > 0; --k) sum += own[k] * to[i - k * step];
    to[i] = sum;
  }
}

// Up the lines and down again. `from` may be `to`.
template <class T>
void sweep_twice(const T* factors, Index n, const T* from, T* to, Index step, Index width) {
  for (Index j = 0; j < n; ++j, factors += kSweepReach + 1) {
    sweep_row<kSweepReach>(factors, from + j * step, to + j * step, step, width);
  }
  for (Index j = n - 1; j >= 0; --j, factors += kSweepReach + 1) {
    sweep_row<kSweepReach>(factors, to + j * step, to + j * step, -step, width);
  }
}

// One sweep over a copy of P vectors of lines. The last step stays in registers.
template <int P, class T>
BWLER_INLINE void sweep_copy(const T* factors, Index n, Vector<T>* entries, Index step) {
  Vector<T> last[P] = {};
  for (Index j = 0; j < n; ++j, factors += kSweepReach + 1, entries += step) {
    Vector<T> sums[P];
    BWLER_UNROLL
    for (int p = 0; p < P; ++p) sums[p] = factors[0] * entries[p];
    BWLER_UNROLL
    for (int k = 2; k <= kSweepReach; ++k) {
      if (factors[k] == 0) continue;
      BWLER_UNROLL
      for (int p = 0; p < P; ++p) sums[p] += factors[k] * entries[p - k * step];
    }
    BWLER_UNROLL
    for (int p = 0; p < P; ++p) entries[p] = last[p] = sums[p] + factors[1] * last[p];
  }
}

template <int P, class T>
void sweep_bundles(const Sweeps<T>& work, Range range, Vector<T>* copy) {
  const Lines<T>& lines = work.lines;
  const Index n = lines.n;
  Index first = range.begin;
  const auto bundle = [&](int p) {
    return Bundle<T>(n, lines.inner, first + p * kLanes<T>, range.end);
  };
  for (; first + (P - 1) * kLanes<T> < range.end; first += P * kLanes<T>) {
    for (int p = 0; p < P; ++p) bundle(p).read(lines.input, copy + p, P);
    sweep_copy<P>(work.factors, n, copy, P);
    sweep_copy<P>(work.factors + n * (kSweepReach + 1), n, copy + (n - 1) * P, -P);
    for (int p = 0; p < P; ++p) bundle(p).write(copy + p, P, lines.output);
  }
  if constexpr (P > 1) sweep_bundles<1>(work, {first, range.end}, copy);
}

template <class T>
void apply_sweeps_part(const Sweeps<T>& work, Range range, void* memory) {
  [[maybe_unused]] const FlushToZero flushing;
  const Lines<T>& lines = work.lines;
  if (needs_bundles(lines)) {
    return sweep_bundles<2>(work, range, static_cast<Vector<T>*>(memory));
  }
  for (Index first = range.begin, count; first < range.end; first += count) {
    const Index start = first / lines.inner * lines.n * lines.inner + first % lines.inner;
    count = least(least(range.end - first, lines.inner - first % lines.inner), kSweptInPlace);
    sweep_twice(work.factors, lines.n, lines.input + start, lines.output + start, lines.inner,
                count);
  }
}

}  // namespace
}  // namespace bwler::cpu

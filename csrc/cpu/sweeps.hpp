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

template <class T>
void apply_sweeps_part(const Sweeps<T>& work, Range range, void* memory) {
  constexpr Index lanes = kLanes<T>, most = kSweptLines / lanes;
  [[maybe_unused]] const FlushToZero flushing;
  const Lines<T>& lines = work.lines;
  for (Index first = range.begin, count; first < range.end; first += count) {
    if (!needs_bundles(lines)) {
      const Index start = first / lines.inner * lines.n * lines.inner + first % lines.inner;
      count = least(least(range.end - first, lines.inner - first % lines.inner), kSweptInPlace);
      sweep_twice(work.factors, lines.n, lines.input + start, lines.output + start, lines.inner,
                  count);
      continue;
    }
    const Index vectors = least(vectors_for<T>(range.end - first), most);
    const auto bundle = [&](Index v) {
      return Bundle<T>(lines.n, lines.inner, first + v * lanes, range.end);
    };
    Vector<T>* copy = static_cast<Vector<T>*>(memory);
    T* numbers = static_cast<T*>(memory);
    count = vectors * lanes;
    for (Index v = 0; v < vectors; ++v) bundle(v).read(lines.input, copy + v, vectors);
    sweep_twice(work.factors, lines.n, numbers, numbers, count, count);
    for (Index v = 0; v < vectors; ++v) bundle(v).write(copy + v, vectors, lines.output);
  }
}

}  // namespace
}  // namespace bwler::cpu

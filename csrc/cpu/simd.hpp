// Vectors as wide as the instruction set being compiled. Everything here has internal linkage.
#pragma once

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "arguments.hpp"
#include "inline.hpp"

namespace bwler::cpu {
namespace {

// A tile of kRows x kVectors accumulators and its operands fill the register file.
#if defined(__AVX512F__)
constexpr int kBytes = 64, kRows = 6, kVectors = 4;
#elif defined(__AVX2__)
constexpr int kBytes = 32, kRows = 4, kVectors = 3;
#else
constexpr int kBytes = 16, kRows = 4, kVectors = 2;
#endif

template <class T, int bytes = kBytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(bytes)));
};

template <class T>
using Vector = typename VectorOf<T>::type;

template <class T>
constexpr int kLanes = kBytes / int(sizeof(T));

template <class T>
using Integers = typename VectorOf<int, kLanes<T> * sizeof(int)>::type;

BWLER_INLINE Index least(Index a, Index b) { return a < b ? a : b; }

template <class T>
BWLER_INLINE Index vectors_for(Index count) {
  return (count + kLanes<T> - 1) / kLanes<T>;
}

template <class T>
BWLER_INLINE Vector<T> load(const T* from) {
  Vector<T> x;
  __builtin_memcpy(&x, from, sizeof x);
  return x;
}

template <class T>
BWLER_INLINE void store(T* to, Vector<T> x) {
  __builtin_memcpy(to, &x, sizeof x);
}

// The first `count` lanes, if there are that many; the others are zero. These two stay out of line
// without AVX-512's masks: unrolled into every tile, they would multiply the size of the code.
#if defined(__AVX512F__)
BWLER_INLINE unsigned first_lanes(Index count) { return (1u << least(count, 16)) - 1; }

BWLER_INLINE Vector<float> load(const float* from, Index count) {
  return _mm512_maskz_loadu_ps(__mmask16(first_lanes(count)), from);
}
BWLER_INLINE Vector<double> load(const double* from, Index count) {
  return _mm512_maskz_loadu_pd(__mmask8(first_lanes(count)), from);
}
BWLER_INLINE void store(float* to, Vector<float> x, Index count) {
  _mm512_mask_storeu_ps(to, __mmask16(first_lanes(count)), x);
}
BWLER_INLINE void store(double* to, Vector<double> x, Index count) {
  _mm512_mask_storeu_pd(to, __mmask8(first_lanes(count)), x);
}
#else
template <class T>
__attribute__((noinline)) Vector<T> load(const T* from, Index count) {
  if (count >= kLanes<T>) return load(from);
  Vector<T> x = {};
  for (int lane = 0; lane < count; ++lane) x[lane] = from[lane];
  return x;
}
template <class T>
__attribute__((noinline)) void store(T* to, Vector<T> x, Index count) {
  if (count >= kLanes<T>) return store(to, x);
  for (int lane = 0; lane < count; ++lane) to[lane] = x[lane];
}
#endif

// Every stride-th number. Lanes from `count` on repeat the first.
template <class T>
Vector<T> gather(const T* from, Index count, Index stride) {
  Vector<T> x = {};
  BWLER_UNROLL
  for (int lane = 0; lane < kLanes<T>; ++lane) x[lane] = from[lane < count ? lane * stride : 0];
  return x;
}

// The same for the numbers at `places` times the stride.
template <class T>
BWLER_INLINE Vector<T> gather(const T* from, const int* places, Index count, Index stride) {
  Vector<T> x = {};
  BWLER_UNROLL
  for (int lane = 0; lane < kLanes<T>; ++lane)
    x[lane] = from[places[lane < count ? lane : 0] * stride];
  return x;
}

template <class Mask>
BWLER_INLINE bool any(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_test_epi64_mask(__m512i(mask), __m512i(mask)) != 0;
#elif defined(__AVX2__)
  return !_mm256_testz_si256(__m256i(mask), __m256i(mask));
#else
  const auto halves = Vector<Index>(mask);
  return (halves[0] | halves[1]) != 0;
#endif
}

template <class V>
BWLER_INLINE V square_root(V x) {
  V root = x;
#if defined(__AVX512F__)
  if constexpr (sizeof x[0] == 8) root = _mm512_maskz_sqrt_pd(0xff, x);
  if constexpr (sizeof x[0] == 4) root = _mm512_maskz_sqrt_ps(0xffff, x);
#elif defined(__AVX2__)
  if constexpr (sizeof x[0] == 8) root = _mm256_sqrt_pd(x);
  if constexpr (sizeof x[0] == 4) root = _mm256_sqrt_ps(x);
#else
  for (unsigned i = 0; i < sizeof x / sizeof x[0]; ++i) {
    if constexpr (sizeof x[0] == 8) root[i] = __builtin_sqrt(x[i]);
    if constexpr (sizeof x[0] == 4) root[i] = __builtin_sqrtf(x[i]);
  }
#endif
  return root;
}

}  // namespace
}  // namespace bwler::cpu

// Moves numbers between the lanes of vectors.
//
// A shuffle that stays within each quad, which is 16 bytes of a vector, costs half as much on AVX2.
#pragma once

#include <utility>

#include "cpu/simd.hpp"

namespace bwler::cpu {
namespace {

template <class T>
constexpr int kQuad = 16 / int(sizeof(T));

// Lane i of the result is lane Order::source(i) of a and b together.
template <class Order, class V, int... lane>
BWLER_INLINE V shuffle(V a, V b, std::integer_sequence<int, lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Order::source(lane, sizeof...(lane))...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Order::source(lane, sizeof...(lane))...});
#endif
}

template <class Order, class V>
BWLER_INLINE V shuffle(V a, V b) {
  return shuffle<Order>(a, b, std::make_integer_sequence<int, sizeof a / sizeof a[0]>{});
}

// Within each `span` of lanes, takes `unit` lanes of a and b in turn, from one half of the span.
template <int unit, int span, int half>
struct Zip {
  static constexpr int source(int lane, int lanes) {
    const int start = lane / span * span + half * span / 2, turn = lane % span / unit;
    return start + turn / 2 * unit + lane % unit + turn % 2 * lanes;
  }
};

// Within each `span` of lanes, takes every other lane of a, and then those of b.
template <int span, int parity>
struct Unzip {
  static constexpr int source(int lane, int lanes) {
    const int twice = 2 * (lane % span);
    return lane / span * span + twice % span + parity + twice / span * lanes;
  }
};

// Interleaves `count` rows, which lie `stride` apart, by log2(count) perfect shuffles. If a span
// has as many units as there are rows, that transposes each square of units.
template <int count, int unit, int span, class V>
BWLER_INLINE void interleave(V* rows, int stride = 1) {
  if constexpr (count > 1) {
    BWLER_UNROLL
    for (int done = 1; done < count; done *= 2) {
      V mixed[count];
      BWLER_UNROLL
      for (int i = 0; i < count / 2; ++i) {
        const V a = rows[i * stride], b = rows[(i + count / 2) * stride];
        mixed[2 * i] = shuffle<Zip<unit, span, 0>>(a, b);
        mixed[2 * i + 1] = shuffle<Zip<unit, span, 1>>(a, b);
      }
      BWLER_UNROLL
      for (int i = 0; i < count; ++i) rows[i * stride] = mixed[i];
    }
  }
}

// A square of numbers: first the squares within the quads, and then the squares of quads.
template <class V, int lanes>
BWLER_INLINE void transpose(V (&rows)[lanes]) {
  constexpr int quad = 16 / sizeof rows[0][0];
  BWLER_UNROLL
  for (int i = 0; i < lanes; i += quad) interleave<quad, 1, quad>(rows + i);
  BWLER_UNROLL
  for (int i = 0; i < quad; ++i) interleave<lanes / quad, quad, lanes>(rows + i, quad);
}

// Quad q comes from the address at(q).
template <class T, class At>
BWLER_INLINE Vector<T> load_quads(At at) {
#if defined(__AVX2__)
  const auto quad = [&](int q) { return _mm_loadu_ps(reinterpret_cast<const float*>(at(q))); };
#endif
#if defined(__AVX512F__)
  __m512 x = _mm512_maskz_broadcast_f32x4(0xf, quad(0));
  BWLER_UNROLL
  for (int q = 1; q < 4; ++q) x = _mm512_mask_broadcast_f32x4(x, __mmask16(0xf << 4 * q), quad(q));
  return Vector<T>(x);
#elif defined(__AVX2__)
  return Vector<T>(_mm256_insertf128_ps(_mm256_castps128_ps256(quad(0)), quad(1), 1));
#else
  return load(at(0));
#endif
}

// Lane i of strips[j] becomes at(i)[j]. W is a power of two, and at most a quad.
template <int W, class T, class At>
BWLER_INLINE void gather_strips(At at, Vector<T> (&strips)[W]) {
  constexpr int quad = kQuad<T>;
  if constexpr (W == 1) {
    strips[0] = Vector<T>{};
    BWLER_UNROLL
    for (int lane = 0; lane < kLanes<T>; ++lane) strips[0][lane] = *at(lane);
  } else if constexpr (W == quad) {
    BWLER_UNROLL
    for (int i = 0; i < W; ++i) strips[i] = load_quads<T>([&](int q) { return at(q * quad + i); });
    interleave<W, 1, quad>(strips);
  } else {  // two floats move as one double
    Vector<double> pairs[2] = {};
    BWLER_UNROLL
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      double pair;
      __builtin_memcpy(&pair, at(lane), sizeof pair);
      pairs[lane / 2 % 2][lane / 4 * 2 + lane % 2] = pair;
    }
    strips[0] = shuffle<Unzip<quad, 0>>(Vector<T>(pairs[0]), Vector<T>(pairs[1]));
    strips[1] = shuffle<Unzip<quad, 1>>(Vector<T>(pairs[0]), Vector<T>(pairs[1]));
  }
}

}  // namespace
}  // namespace bwler::cpu

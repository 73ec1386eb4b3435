// Cardinal functions, recomputed a few at a time so that no thread has to hold all n of them.
#pragma once

#include "barycentric.hpp"
#include "cuda/launch.cuh"

namespace bwler::cuda {

// The axes, with as many of their tables as fit, in shared memory.
template <class T>
struct StagedAxes {
  static constexpr int kCapacity = 9216 / sizeof(T);
  Axis<T> axes[kMaxDims];
  T tables[kCapacity];

  BWLER_INLINE void stage(const Interpolation<T>& work) {
    int used = 0;
    BWLER_UNROLL
    for (int k = kMaxDims - 1; k >= 0; --k) {
      if (k >= work.dims) continue;
      Axis<T> axis = work.axes[k];
      if (3 * axis.n <= kCapacity - used) {
        const int size = 3 * int(axis.n);
        BWLER_ROLLED
        for (int i = threadIdx.x; i < size; i += blockDim.x) tables[used + i] = axis.table[i];
        axis.table = tables + used;
        used += size;
      }
      if (threadIdx.x == 0) axes[k] = axis;
    }
    __syncthreads();
  }
};

template <class T>
void check_axis(const Axis<T>& axis) {
  if (axis.n > 1 << 30) {
    throw std::invalid_argument("the CUDA kernels take axes of at most 2^30 nodes");
  }
}

template <class T>
void check_axes(const Interpolation<T>& work) {
  for (int k = 0; k < work.dims; ++k) check_axis(work.axes[k]);
}

// The terms of nodes j to j + 3, for one division. Those past the last node are zero.
template <class T, class Terms>
BWLER_INLINE void four_terms(const Terms& terms, int j, int n, T (&t)[4]) {
  BWLER_UNROLL
  for (int i = 0; i < 4; ++i) t[i] = j + i < n ? terms.denominator(j + i) : T(1);
  invert<4, T>(t);
  BWLER_UNROLL
  for (int i = 0; i < 4; ++i) t[i] = j + i < n ? t[i] * terms.numerator(j + i) : T(0);
}

// All the cardinal functions of one axis at one point.
template <class T>
struct Cardinal {
  Position<T> at;
  T factor;  // one over the sum of the terms
  int node;  // the node that the point is on, or -1

  // kTeam neighbouring threads with the same x share the sum. The whole warp must call this.
  template <int kTeam>
  BWLER_INLINE void place(const Axis<T>& axis, T x) {
    const int n = int(axis.n);
    at = position(axis, x);
    node = -1;
    with_terms(axis, at, [&](const auto& terms) {
      T sum = 0;
      BWLER_ROLLED
      for (int j = 4 * (threadIdx.x % kTeam); j < n; j += 4 * kTeam) {
        T t[4];
        four_terms(terms, j, n, t);
        sum += (t[0] + t[1]) + (t[2] + t[3]);
      }
      BWLER_UNROLL
      for (int other = kTeam / 2; other > 0; other /= 2) {
        sum += __shfl_xor_sync(kWholeWarp, sum, other);
      }
      factor = 1 / sum;
      if (magnitude(sum) * terms.snap < 1) return;
      T nearest = T(INFINITY);  // which a NaN never beats
      BWLER_ROLLED
      for (int j = 0; j < n; ++j) {
        const T distance = magnitude(terms.denominator(j));
        if (distance < nearest) nearest = distance, node = j;
      }
    });
  }

  BWLER_INLINE T one(const Axis<T>& axis, int j) const {
    if (node >= 0) return T(j == node);
    return with_terms(axis, at, [&](const auto& terms) {
      return terms.numerator(j) / terms.denominator(j) * factor;
    });
  }

  BWLER_INLINE void four(const Axis<T>& axis, int j, T (&out)[4]) const {
    with_terms(axis, at, [&](const auto& terms) { four_terms(terms, j, int(axis.n), out); });
    BWLER_UNROLL
    for (int i = 0; i < 4; ++i) out[i] = node >= 0 ? T(j + i == node) : out[i] * factor;
  }
};

}  // namespace bwler::cuda

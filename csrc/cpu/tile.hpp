// The register-blocked matrix product at the heart of every kernel.
#pragma once

#include <type_traits>

#include "cpu/simd.hpp"

namespace bwler::cpu {
namespace {

// Covers [begin, end) by calls of visit(size, start), with `size` a constant of at most N.
template <int N, class Visit>
BWLER_INLINE void for_tiles(Index begin, Index end, Visit visit) {
  for (; begin + N <= end; begin += N) visit(std::integral_constant<int, N>{}, begin);
  if constexpr (N > 1) for_tiles<(N + 1) / 2>(begin, end, visit);
}

// The same for [0, end), with sizes of N and N - 1 where those will do. A tile of one or two rows
// would wait for its own sums.
template <int N, class Visit>
BWLER_INLINE void for_even_tiles(Index end, Visit visit) {
  const Index shorter = (N - end % N) % N * (N - 1), split = shorter <= end ? end - shorter : 0;
  for (Index i = 0; i < split; i += N) visit(std::integral_constant<int, N>{}, i);
  for_tiles<N - 1>(split, end, visit);
}

// Calls use(r, p, c) for each c = sum_k a[r][k] b[k][p], with r < R and p < P. The entries of a are
// scalars, `a_step` apart along k, and those of b are vectors.
template <int R, int P, class T, class Use>
BWLER_INLINE void multiply(const T* a, Index a_stride, const Vector<T>* b, Index b_stride,
                           Index depth, Use use, Index a_step = 1) {
  Vector<T> c[R][P];
  BWLER_UNROLL
  for (int r = 0; r < R; ++r) {
    BWLER_UNROLL
    for (int p = 0; p < P; ++p) c[r][p] = a[r * a_stride] * b[p];
  }
  BWLER_ROLLED
  for (Index k = 1; k < depth; ++k) {
    BWLER_UNROLL
    for (int r = 0; r < R; ++r) {
      BWLER_UNROLL
      for (int p = 0; p < P; ++p) c[r][p] += a[r * a_stride + k * a_step] * b[k * b_stride + p];
    }
  }
  BWLER_UNROLL
  for (int r = 0; r < R; ++r) {
    BWLER_UNROLL
    for (int p = 0; p < P; ++p) use(r, p, c[r][p]);
  }
}

}  // namespace
}  // namespace bwler::cpu

// sum += vectorsᵀ diag(factors) vectors x. A few rows are used twice while they are in the cache,
// so the matrix is read from memory once.
#pragma once

#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

template <class T>
void add_low_rank_part(const LowRank<T>& work, Range range, T* sum) {
  constexpr int lanes = kLanes<T>;
  const Index n = work.size, whole = n / lanes * lanes;
  for_tiles<8>(range.begin, range.end, [&](auto count, Index first) {
    constexpr int R = decltype(count)::value;
    const T* rows = work.vectors + first * n;
    Vector<T> dots[R] = {};
    for (Index j = 0; j < whole; j += lanes) {
      BWLER_UNROLL
      for (int r = 0; r < R; ++r) dots[r] += load(rows + r * n + j) * load(work.input + j);
    }
    T weights[R] = {};
    for (int r = 0; r < R; ++r) {
      for (int lane = 0; lane < lanes; ++lane) weights[r] += dots[r][lane];
      for (Index j = whole; j < n; ++j) weights[r] += rows[r * n + j] * work.input[j];
      weights[r] *= work.factors[first + r];
      for (Index j = whole; j < n; ++j) sum[j] += weights[r] * rows[r * n + j];
    }
    for (Index j = 0; j < whole; j += lanes) {
      Vector<T> total = load(sum + j);
      BWLER_UNROLL
      for (int r = 0; r < R; ++r) total += weights[r] * load(rows + r * n + j);
      store(sum + j, total);
    }
  });
}

}  // namespace
}  // namespace bwler::cpu

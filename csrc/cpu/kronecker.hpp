// One factor of a small Kronecker product.
#pragma once

#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

void contract_first(const double* x, Index rest, const Submatrix& matrix, double* y) {
  using V = Vector<double>;
  constexpr int lanes = kLanes<double>;
  const Index vectors = vectors_for<double>(matrix.columns);
  const auto tile = [&](auto high, Index i, auto wide, Index v) {
    constexpr int R = decltype(high)::value, P = decltype(wide)::value;
    V sums[R][P] = {};
    BWLER_ROLLED
    for (Index k = 0; k < matrix.rows; ++k) {
      BWLER_UNROLL
      for (int r = 0; r < R; ++r) {
        BWLER_UNROLL
        for (int p = 0; p < P; ++p)
          sums[r][p] +=
              x[k * rest + i + r] * load(matrix.entries + k * matrix.stride + (v + p) * lanes);
      }
    }
    BWLER_UNROLL
    for (int r = 0; r < R; ++r) {
      BWLER_UNROLL
      for (int p = 0; p < P; ++p) store(y + (i + r) * matrix.columns + (v + p) * lanes, sums[r][p]);
    }
  };
  // The last vector of a row spills into the next row, so it is written before that row's first.
  // One or two rows take more vectors at once, so that their sums do not wait for each other.
  const auto few = [&](auto high) {
    for_tiles<kRows>(0, vectors,
                     [&](auto wide, Index done) { tile(high, 0, wide, vectors - done - wide); });
  };
  if (rest == 1) return few(std::integral_constant<int, 1>{});
  if (rest == 2) return few(std::integral_constant<int, 2>{});
  const auto columns = [&](auto wide, Index v) {
    for_tiles<kRows>(0, rest, [&](auto high, Index i) { tile(high, i, wide, v); });
  };
  if (vectors % 2) columns(std::integral_constant<int, 1>{}, vectors - 1);
  for (Index v = vectors / 2 * 2 - 2; v >= 0; v -= 2) columns(std::integral_constant<int, 2>{}, v);
}

}  // namespace
}  // namespace bwler::cpu

// Differentiation of short lines, with independent lines in the vector lanes.
//
// Transform, recurrence and inverse transform collapse into one matrix. It commutes with reversal
// up to a sign, so it acts on a line's even and odd parts apart, in half the operations.
#pragma once

#include "cpu/bundle.hpp"
#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

template <int P, class T>
void apply_folded_block(const Lines<T>& lines, const FoldedMatrix<T>& matrix, Index first,
                        Index end, Vector<T>* scratch) {
  using V = Vector<T>;
  const Index n = lines.n, half = (n + 1) / 2;
  V *whole = scratch, *even = whole + n * P, *odd = even + half * P;
  for (int p = 0; p < P; ++p) {
    Bundle<T>(n, lines.inner, first + p * kLanes<T>, end).read(lines.input, whole + p, P);
  }
  for (Index j = 0; j < half; ++j) {
    for (int p = 0; p < P; ++p) {
      even[j * P + p] = whole[j * P + p] + whole[(n - 1 - j) * P + p];
      odd[j * P + p] = whole[j * P + p] - whole[(n - 1 - j) * P + p];
    }
  }
  for_tiles<kRows>(0, half, [&](auto rows, Index i) {
    multiply<rows, P>(matrix.blocks + i * half, half, even, P, half,
                      [&](int r, int p, V c) { whole[(i + r) * P + p] = c; });
  });
  for_tiles<kRows>(0, half, [&](auto rows, Index i) {
    multiply<rows, P>(matrix.blocks + (half + i) * half, half, odd, P, half,
                      [&](int r, int p, V c) {
                        const V from_even = whole[(i + r) * P + p];
                        whole[(n - 1 - i - r) * P + p] = (from_even - c) * matrix.parity;
                        whole[(i + r) * P + p] = from_even + c;
                      });
  });
  for (int p = 0; p < P; ++p) {
    Bundle<T>(n, lines.inner, first + p * kLanes<T>, end).write(whole + p, P, lines.output);
  }
}

template <class T>
void apply_folded_part(const Lines<T>& lines, const FoldedMatrix<T>& matrix, Range range,
                       void* memory) {
  static_assert(2 * kVectors * kBytes <= kScratchPerNode);
  auto* scratch = static_cast<Vector<T>*>(memory);
  Index first = range.begin;
  for (; vectors_for<T>(range.end - first) >= kVectors; first += kVectors * kLanes<T>) {
    apply_folded_block<kVectors>(lines, matrix, first, range.end, scratch);
  }
  for (; first < range.end; first += kLanes<T>) {
    apply_folded_block<1>(lines, matrix, first, range.end, scratch);
  }
}

}  // namespace
}  // namespace bwler::cpu

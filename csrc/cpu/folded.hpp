// Differentiation of short lines, with independent lines in the vector lanes.
//
// Transform, recurrence and inverse transform collapse into one matrix. It commutes with reversal
// up to a sign, so it acts on a line's even and odd parts apart, in half the operations.
#pragma once

#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

// Up to one vector of consecutive lines of an (outer, n, inner) array.
template <class T>
struct Bundle {
  static constexpr int lanes = kLanes<T>;
  using V = Vector<T>;
  Index n, inner, count, start[lanes];

  BWLER_INLINE Bundle(const Lines<T>& lines, Index first, Index end)
      : n(lines.n), inner(lines.inner), count(least(lanes, end - first)) {
    Index outer = first / inner, offset = first % inner;
    for (int lane = 0; lane < lanes; ++lane) {
      start[lane] = outer * n * inner + offset;
      if (++offset == inner) offset = 0, ++outer;
    }
  }
  BWLER_INLINE bool side_by_side() const { return start[count - 1] - start[0] == count - 1; }
  BWLER_INLINE bool transposable() const { return inner == 1 && count == lanes && n >= lanes; }

  void read(const T* from, V* to, Index stride) const {
    if (side_by_side()) {
      for (Index j = 0; j < n; ++j) to[j * stride] = load(from + start[0] + j * inner, count);
    } else if (transposable()) {
      for (Index next = 0; next < n; next += lanes) {
        const Index j = least(next, n - lanes);
        V square[lanes];
        BWLER_UNROLL
        for (int i = 0; i < lanes; ++i) square[i] = load(from + start[i] + j);
        transpose(square);
        BWLER_UNROLL
        for (int i = 0; i < lanes; ++i) to[(j + i) * stride] = square[i];
      }
    } else {
      for (Index j = 0; j < n; ++j) {
        to[j * stride] = V{};
        for (int i = 0; i < count; ++i) to[j * stride][i] = from[start[i] + j * inner];
      }
    }
  }

  void write(const V* from, Index stride, T* to) const {
    if (side_by_side()) {
      for (Index j = 0; j < n; ++j) store(to + start[0] + j * inner, from[j * stride], count);
    } else if (transposable()) {
      for (Index next = 0; next < n; next += lanes) {
        const Index j = least(next, n - lanes);
        V square[lanes];
        BWLER_UNROLL
        for (int i = 0; i < lanes; ++i) square[i] = from[(j + i) * stride];
        transpose(square);
        BWLER_UNROLL
        for (int i = 0; i < lanes; ++i) store(to + start[i] + j, square[i]);
      }
    } else {
      for (Index j = 0; j < n; ++j) {
        for (int i = 0; i < count; ++i) to[start[i] + j * inner] = from[j * stride][i];
      }
    }
  }
};

template <int P, class T>
void apply_folded_block(const Lines<T>& lines, const FoldedMatrix<T>& matrix, Index first,
                        Index end, Vector<T>* scratch) {
  using V = Vector<T>;
  const Index n = lines.n, half = (n + 1) / 2;
  V *whole = scratch, *even = whole + n * P, *odd = even + half * P;
  for (int p = 0; p < P; ++p) {
    Bundle<T>(lines, first + p * kLanes<T>, end).read(lines.input, whole + p, P);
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
    Bundle<T>(lines, first + p * kLanes<T>, end).write(whole + p, P, lines.output);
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

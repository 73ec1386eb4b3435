// Moves lines of an array into the vector lanes, and back.
#pragma once

#include "cpu/shuffles.hpp"

namespace bwler::cpu {
namespace {

// Up to one vector of consecutive lines of an (outer, n, inner) array.
template <class T>
struct Bundle {
  static constexpr int lanes = kLanes<T>;
  using V = Vector<T>;
  Index n, inner, count, start[lanes];

  BWLER_INLINE Bundle(Index length, Index step, Index first, Index end)
      : n(length), inner(step), count(least(lanes, end - first)) {
    Index outer = first / inner, offset = first % inner;
    for (int lane = 0; lane < lanes; ++lane) {
      start[lane] = outer * n * inner + offset;
      if (++offset == inner) offset = 0, ++outer;
    }
  }
  BWLER_INLINE bool side_by_side() const { return start[count - 1] - start[0] == count - 1; }
  BWLER_INLINE bool transposable() const { return inner == 1 && count == lanes && n >= lanes; }

  void read(const T* from, V* to, Index stride) const {
    if (count == lanes && side_by_side()) {
      for (Index j = 0; j < n; ++j) to[j * stride] = load(from + start[0] + j * inner);
    } else if (side_by_side()) {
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
    if (count == lanes && side_by_side()) {
      for (Index j = 0; j < n; ++j) store(to + start[0] + j * inner, from[j * stride]);
    } else if (side_by_side()) {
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

}  // namespace
}  // namespace bwler::cpu

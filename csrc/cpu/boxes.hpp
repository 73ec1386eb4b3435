// The boxes of values that a block of points touches on a grid with splines, and their weights.
#pragma once

#include <cstdint>
#include <type_traits>
#include <utility>

#include "cpu/footprint.hpp"
#include "cpu/taps.hpp"

namespace bwler::cpu {
namespace {

// Points lie in the vector lanes. Each array of weights is (its entries, `stride` vectors).
template <class T>
struct Boxes {
  using V = Vector<T>;
  using Corners = typename VectorOf<std::uint32_t, sizeof(Integers<T>)>::type;
  static constexpr int lanes = kLanes<T>;

  const Interpolation<T>& work;
  const Footprint box;
  const Index stride;
  Index count = 0, vectors = 0;  // of the points that are placed
  Index taps[kMaxDims];
  V *weights[kMaxDims], *slopes[kMaxDims];  // of each axis
  V* units;          // 1, or NaN if the point has no value; its weights are finite all the same
  Corners* corners;  // where each box starts in a grid
  Index* offsets;    // where each row starts in a box

  Boxes(const Interpolation<T>& given, void* memory)
      : work(given), box(given), stride(box.block / lanes), unused_(static_cast<V*>(memory)) {
    for (int k = 0; k < work.dims; ++k) {
      taps[k] = taps_of(work.axes[k], work.panels[k]);
      weights[k] = take(taps[k]);
      slopes[k] = take(taps[k]);
    }
    units = take(1);
    corners = reinterpret_cast<Corners*>(take(1));
    offsets = reinterpret_cast<Index*>(take(1 + 2 * box.rows / box.block));
    spare_ = take(1 + box.taps / stride);
    products_ = take(box.rows);

    offsets[0] = 0;
    Index rows = 1, step = 1;
    for (int k = work.dims - 2; k >= 0; rows *= taps[k--]) {
      step *= work.axes[k + 1].n;
      for (Index r = rows; r < rows * taps[k]; ++r) offsets[r] = offsets[r - rows] + step;
    }
  }

  // Scratch for so many numbers at each point.
  V* take(Index entries) { return std::exchange(unused_, unused_ + entries * stride); }

  // Places the block that starts at `first`, and returns whether a point of it lies outside.
  bool place(const Part& part, Index first, bool with_slopes) {
    count = least(box.block, part.points.end - first);
    vectors = vectors_for<T>(count);
    const Index step = stride, end = vectors;
    decltype(V{} < V{}) outside = {};
    for (Index v = 0; v < end; ++v) units[v] = V{} + T(1), corners[v] = Corners{};
    for (int k = 0; k < work.dims; ++k) {
      const Axis<T> axis = work.axes[k];
      V *own = weights[k], *own_slopes = with_slopes ? slopes[k] : nullptr;
      for (Index v = 0; v < end; ++v) {
        own[v] = load_coordinate(work, part.group, first + v * lanes, part.points.end, k);
        outside |= is_outside(axis, own[v]);
        units[v] += own[v] - own[v];
      }
      with_taps(axis, work.panels[k], spare_, [&](auto find) {
        Corners* const corner = corners;
        for (Index v = 0; v < end; ++v) {
          const V x = is_finite(own[v]) ? own[v] : V{} + axis.lower;
          const Integers<T> start = find(x, own + v, own_slopes ? own_slopes + v : nullptr, step);
          corner[v] = corner[v] * std::uint32_t(axis.n) + Corners(start);
        }
      });
    }
    return any(outside);
  }

  // The weight of each row, which is the product over all axes but the last. It takes the slopes
  // along the axis `differentiated`, and holds until the next call.
  const V* row_weights(int differentiated = -1) {
    const auto side = [&](int k) { return k == differentiated ? slopes[k] : weights[k]; };
    if (work.dims == 1) {
      for (Index v = 0; v < vectors; ++v) products_[v] = V{} + T(1);
      return products_;
    }
    const V* so_far = side(work.dims - 2);
    Index rows = taps[work.dims - 2];
    for (int k = work.dims - 3; k >= 0; rows *= taps[k--], so_far = products_) {
      for (Index j = taps[k] - 1; j >= 0; --j) {  // the first rows are overwritten last
        for (Index r = 0; r < rows; ++r) {
          const V *factor = side(k) + j * stride, *from = so_far + r * stride;
          V* to = products_ + (j * rows + r) * stride;
          for (Index v = 0, end = vectors; v < end; ++v) to[v] = factor[v] * from[v];
        }
      }
    }
    return so_far;
  }

  // Cuts the rows into strips, from the width W down, and calls visit(width, first column).
  template <int W, class Visit>
  BWLER_INLINE void for_strips(Visit visit, Index left = 0) const {
    for (; left + W <= box.width; left += W) visit(std::integral_constant<int, W>{}, left);
    if constexpr (W > 1) for_strips<W / 2>(visit, left);
  }

 private:
  V *unused_, *spare_, *products_;
};

}  // namespace
}  // namespace bwler::cpu

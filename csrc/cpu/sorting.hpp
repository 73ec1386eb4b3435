// An order of the points in which each finds much of its window in the cache.
#pragma once

#include "cpu/basis.hpp"
#include "cpu/kernels.hpp"
#include "window.hpp"

namespace bwler::cpu {
namespace {

// Within 5% of `angle_share`, and as monotonic.
template <class T, class V>
BWLER_INLINE V rough_share(const Axis<T>& axis, V x) {
  const V share = (x - axis.lower) * (1 / (axis.upper - axis.lower));
  if (axis.basis == Basis::trigonometric) return fraction<T>(share - T(0.5)) + T(0.5);
  const V half = square_root(T(0.5) * magnitude(share < T(0.5) ? share : 1 - share));
  return share < T(0.5) ? half : 1 - half;
}

// The places, counted from its start, of the part's points as they lie tile by tile in the fine
// grid. Null where sorting does not pay. The part has at most kSortedPoints.
template <class T>
const int* sort_into_tiles(const Interpolation<T>& work, const Part& part, void* scratch) {
  using V = Vector<T>;
  const Index count = part.points.end - part.points.begin;
  const Index bytes = work.size * (part.batch.end - part.batch.begin) * Index(sizeof(T));
  if (count < 1024 || bytes < (work.dims == 1 ? 1 << 20 : 1 << 17)) return nullptr;

  Index tiles[kMaxWindowedDims] = {}, total = kTiles + 1;
  for (Index cells = 3; total > least(kTiles, count / 2); cells += 1 + cells / 8) {
    total = 1;
    for (int k = 0; k < work.dims; ++k) {
      // Short tiles along the last axis keep one point close to the next.
      total *= tiles[k] = (work.axes[k].n - kMargin) * (k + 1 < work.dims ? 1 : 3) / cells + 1;
    }
  }
  int *order = static_cast<int*>(scratch), *keys = order + count, *starts = keys + count;
  for (Index key = 0; key < total; ++key) starts[key] = 0;
  for (Index i = 0; i < count; i += kLanes<T>) {
    Integers<T> key = {};
    for (int k = 0; k < work.dims; ++k) {
      const V x = load_coordinate(work, part.group, part.points.begin + i, part.points.end, k);
      V place = rough_share(work.axes[k], x) * T(tiles[k]);
      place = place > 0 ? place : V{};
      place = place < T(tiles[k] - 1) ? place : V{} + T(tiles[k] - 1);
      key = key * int(tiles[k]) + __builtin_convertvector(place, Integers<T>);
    }
    for (int lane = 0; lane < least(kLanes<T>, count - i); ++lane)
      ++starts[keys[i + lane] = key[lane]];
  }
  for (int key = 0, before = 0; key < total; ++key) {
    const int own = starts[key];
    starts[key] = before, before += own;
  }
  for (int i = 0; i < count; ++i) order[starts[keys[i]]++] = i;
  return order;
}

}  // namespace
}  // namespace bwler::cpu

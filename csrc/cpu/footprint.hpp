// The box of values that one point touches on a grid with splines, and the memory to work on it.
#pragma once

#include "cpu/kernels.hpp"
#include "splines.hpp"

namespace bwler::cpu {

struct Footprint {
  Index rows = 1;   // the lines of the box along the last axis
  Index width = 1;  // their length
  Index taps = 0;   // the lengths of all its sides together
  Index block;      // the points that are placed at a time

  template <class T>
  BWLER_INLINE explicit Footprint(const Interpolation<T>& work) {
    for (int k = 0; k < work.dims; ++k) {
      rows *= width;
      width = taps_of(work.axes[k], work.panels[k]);
      taps += width;
    }
    // The weights of a block should stay in the cache, and a block is whole vectors.
    block = rows + taps <= 64 ? kBlock : rows + taps <= 512 ? 48 : 16;
  }

  // As `Scratch` counts. Each point has three numbers for each tap and each row, and a few more.
  BWLER_INLINE Index scratch_nodes() const {
    return (block + 1) * (3 * taps + 3 * rows + 16) * Index(sizeof(double)) / kScratchPerNode;
  }
};

}  // namespace bwler::cpu

// The adjoint of evaluation: values[i..j] += sum_m samples[m] l_i(x_m) ... l_j(y_m).
#pragma once

#include "cpu/basis.hpp"
#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

// The points of one pass over the grid: the depth of its matrix products.
constexpr Index kDepth = 64;

// The cardinal functions of every axis at up to P vectors of points.
template <class T, int P>
struct PointBlock {
  using V = Vector<T>;
  Index first, count, vectors;
  V* basis[kMaxDims] = {};  // [node][P]
  V factor[P];              // NaN where a point has no value

  BWLER_INLINE PointBlock(const Interpolation<T>& work, const Part& part, Index start, V* scratch)
      : first(start),
        count(least(P * kLanes<T>, part.points.end - start)),
        vectors(vectors_for<T>(count)) {
    for (int p = 0; p < P; ++p) factor[p] = V{} + T(1);
    for (int k = 0; k < work.dims; ++k) {
      const Axis<T>& axis = work.axes[k];
      basis[k] = scratch;
      scratch += axis.n * P;
      for (int p = 0; p < vectors; ++p) {
        const V x = load_coordinate(work, part.group, first + p * kLanes<T>, first + count, k);
        const V safe = is_finite(x) ? x : V{} + axis.lower;
        factor[p] *= cardinal_functions(axis, safe, basis[k] + p, P, work.dims > 1) + (x - x);
      }
    }
  }

  BWLER_INLINE void weigh(const T* samples, V* weights) const {
    for (int p = 0; p < vectors; ++p) {
      const T* from = samples + first + p * kLanes<T>;
      const Index left = count - p * kLanes<T>;
      weights[p] = weighted(left >= kLanes<T> ? load(from) : load(from, left), factor[p]);
    }
  }
};

template <class T>
using DeepBlock = PointBlock<T, kDepth / kLanes<T>>;

template <int R, int P, class T>
__attribute__((noinline)) void add_tile(const T* rows, const Vector<T>* columns, Index width,
                                        Index depth, T* values, Index n, Index last_lanes) {
  multiply<R, P>(rows, kDepth, columns, width, depth, [&](int r, int p, Vector<T> c) {
    T* to = values + r * n + p * kLanes<T>;
    if (p + 1 < P || last_lanes >= kLanes<T>) return store(to, load(to) + c);
    store(to, load(to, last_lanes) + c, last_lanes);
  });
}

// values[i][j] += sum_m rows[i][m] columns[m][j], with the nodes j in the vector lanes.
template <class T>
void add_product(const Vector<T>* rows, Index height, const Vector<T>* columns, Index depth,
                 T* values, Index n) {
  const Index width = vectors_for<T>(n);
  for_tiles<kVectors>(0, width, [&](auto vectors, Index v) {
    constexpr int P = decltype(vectors)::value;
    for_tiles<kRows>(0, height, [&](auto tile_rows, Index i) {
      add_tile<tile_rows, P>(reinterpret_cast<const T*>(rows) + i * kDepth, columns + v, width,
                             depth, values + i * n + v * kLanes<T>, n, n - (v + P - 1) * kLanes<T>);
    });
  });
}

// columns[m][j] = the last axis's cardinal function j at point m, padded with zeros.
template <class T>
void transpose_basis(const DeepBlock<T>& block, const Vector<T>* basis, Index n,
                     Vector<T>* columns) {
  constexpr int lanes = kLanes<T>, P = kDepth / lanes;
  const Index width = vectors_for<T>(n);
  for (Index v = 0; v < width; ++v) {
    for (Index p = 0; p < block.vectors; ++p) {
      Vector<T> square[lanes];
      BWLER_UNROLL
      for (int i = 0; i < lanes; ++i) {
        square[i] = v * lanes + i < n ? basis[(v * lanes + i) * P + p] : Vector<T>{};
      }
      transpose(square);
      BWLER_UNROLL
      for (int i = 0; i < lanes; ++i) columns[(p * lanes + i) * width + v] = square[i];
    }
  }
}

// Spreads `weights` over axes k and up, of which there are at least two.
template <class T>
void spread(const Interpolation<T>& work, const DeepBlock<T>& block, int k,
            const Vector<T>* weights, const Vector<T>* columns, Vector<T>* rows, T* values,
            Index size) {
  constexpr int P = kDepth / kLanes<T>;
  const Index n = work.axes[k].n, stride = size / n;
  for (Index i = 0; i < n; ++i) {
    for (int p = 0; p < block.vectors; ++p) {
      rows[i * P + p] = weights[p] * block.basis[k][i * P + p];
    }
  }
  if (k == work.dims - 2) return add_product(rows, n, columns, block.count, values, stride);
  for (Index i = 0; i < n; ++i) {
    spread(work, block, k + 1, rows + i * P, columns, rows + n * P, values + i * stride, stride);
  }
}

// A few 1-D grids have too few rows for a matrix product. Each lane keeps its own sums instead.
constexpr Index kFewLines = 4;

template <class T>
void scatter_few_lines(const Interpolation<T>& work, const Part& part, const T* samples, T* values,
                       Vector<T>* scratch) {
  using V = Vector<T>;
  static_assert((kFewLines + kVectors) * kBytes <= kScratchPerNode);
  const Index n = work.size, lines = part.batch.end - part.batch.begin;
  V* sums = scratch + n * kVectors;
  for (Index j = 0; j < lines * n; ++j) sums[j] = V{};
  for (Index first = part.points.begin; first < part.points.end; first += kVectors * kLanes<T>) {
    const PointBlock<T, kVectors> block(work, part, first, scratch);
    for (Index b = 0; b < lines; ++b) {
      V weights[kVectors] = {};
      block.weigh(samples + b * work.count, weights);
      for (Index j = 0; j < n; ++j) {
        V sum = sums[b * n + j];
        BWLER_UNROLL
        for (int p = 0; p < kVectors; ++p) {
          if (p < block.vectors) sum += weights[p] * scratch[j * kVectors + p];
        }
        sums[b * n + j] = sum;
      }
    }
  }
  for (Index j = 0; j < lines * n; ++j) {
    for (int lane = 0; lane < kLanes<T>; ++lane) values[j] += sums[j][lane];
  }
}

template <class T>
void scatter_part(const Interpolation<T>& work, const Part& part, T* values, void* memory) {
  using V = Vector<T>;
  constexpr int P = kDepth / kLanes<T>;
  static_assert(2 * kDepth * sizeof(T) <= kScratchPerNode && kBlock % kDepth == 0);
  static_assert(kLanes<T> + kRows <= kScratchPadding);
  V* scratch = static_cast<V*>(memory);
  const Index batch = part.batch.end - part.batch.begin;
  const T* samples = work.input + (part.group * work.batch + part.batch.begin) * work.count;
  if (work.dims == 1 && batch <= kFewLines) {
    return scatter_few_lines(work, part, samples, values, scratch);
  }

  const int last = work.dims - 1;
  const Index n = work.axes[last].n;
  for (Index first = part.points.begin; first < part.points.end; first += kDepth) {
    const DeepBlock<T> block(work, part, first, scratch);
    V* columns = block.basis[last] + n * P;
    V* rows = columns + kDepth * vectors_for<T>(n);
    transpose_basis(block, block.basis[last], n, columns);
    if (work.dims == 1) {
      for (Index b = 0; b < batch; b += kRows) {
        const Index height = least(kRows, batch - b);
        for (Index r = 0; r < height; ++r) {
          block.weigh(samples + (b + r) * work.count, rows + r * P);
        }
        add_product(rows, height, columns, block.count, values + b * n, n);
      }
    } else {
      for (Index b = 0; b < batch; ++b) {
        V weights[P];
        block.weigh(samples + b * work.count, weights);
        spread(work, block, 0, weights, columns, rows, values + b * work.size, work.size);
      }
    }
  }
}

}  // namespace
}  // namespace bwler::cpu

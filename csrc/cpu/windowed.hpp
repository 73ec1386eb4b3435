// Evaluation through the window of window.hpp, and its adjoint.
//
// The windows are computed with the points in the vector lanes. They are then applied one point at
// a time, with the taps of the last axis in the lanes.
#pragma once

#include "cpu/basis.hpp"
#include "cpu/kernels.hpp"
#include "window.hpp"

namespace bwler::cpu {
namespace {

// The windows of one vector of points.
template <class T, int taps>
struct Stencils {
  using V = Vector<T>;
  static constexpr int lanes = kLanes<T>;
  static constexpr int width = (taps + lanes - 1) / lanes;  // the vectors in a row of taps
  static_assert(width * lanes <= kMargin);

  using Offsets = typename VectorOf<int, lanes * sizeof(int)>::type;

  Index stride[kMaxDims] = {};
  static constexpr int kAhead = 12;
  Offsets corners[kAhead];
  V shifts[kMaxDims][kAhead], units[kAhead];
  Offsets corner = {};
  V weights[kMaxDims][taps];  // of the leading axes; one point a lane
  V last[width][lanes];       // of the last axis; one point a vector
  V unit = {};                // 1, or NaN where a point has no value
  decltype(V{} < V{}) outside = {};

  BWLER_INLINE explicit Stencils(const Interpolation<T>& work) {
    Index size = work.size;
    for (int k = 0; k < work.dims; ++k) stride[k] = size /= work.axes[k].n;
  }

  // Locating a point is one long chain of dependent operations, so several vectors go together.
  void locate_ahead(const Interpolation<T>& work, const Part& part, Index first) {
    const Index vectors = least(kAhead, vectors_for<T>(part.points.end - first));
    for (int p = 0; p < vectors; ++p) corners[p] = Offsets{}, units[p] = V{} + T(1);
    for (int k = 0; k < work.dims; ++k) {
      const Axis<T> axis = work.axes[k];
      V* x = shifts[k];
      for (int p = 0; p < vectors; ++p) {
        x[p] = load_coordinate(work, part.group, first + p * lanes, part.points.end, k);
        outside |= is_outside(axis, x[p]);
        units[p] += x[p] - x[p];
      }
      for (int p = 0; p < vectors; ++p) {
        x[p] = angle_share(axis, x[p], [](V y) { return square_root(y); });
      }
      for (int p = 0; p < vectors; ++p) {
        const V cell = locate(axis, x[p], x[p]);
        corners[p] = corners[p] * int(axis.n) + __builtin_convertvector(cell, Offsets);
      }
    }
  }

  // Moves on to the vector of points from `first`.
  BWLER_INLINE void place(const Interpolation<T>& work, const Part& part, Index first) {
    const Index p = (first - part.points.begin) / lanes % kAhead;
    if (p == 0) locate_ahead(work, part, first);
    corner = corners[p];
    unit = units[p];
    for (int k = 0; k < work.dims; ++k) {
      const Axis<T>& axis = work.axes[k];
      const V s = shifts[k][p];
      BWLER_UNROLL
      for (int j = 0; j < taps / 2; ++j) {
        constexpr int terms = window_terms(taps);
        horner_both_ways<terms>(axis.table + j * terms, s, weights[k][j], weights[k][taps - 1 - j]);
      }
    }
    BWLER_UNROLL
    for (int v = 0; v < width; ++v) {
      BWLER_UNROLL
      for (int i = 0; i < lanes; ++i) {
        last[v][i] = v * lanes + i < taps ? weights[work.dims - 1][v * lanes + i] : V{};
      }
      transpose(last[v]);
    }
  }

  // Calls visit(offset, weight, chain) for each row of a point's window. The chain alternates
  // between 0 and 1, so that a sum can be kept in two halves that do not wait for each other.
  template <class Visit>
  BWLER_INLINE void for_rows(int dims, int lane, Visit visit) const {
    if (dims == 1) return visit(corner[lane], T(1), 0);
    int index[kMaxDims] = {};
    for (int k = 0; k >= 0;) {
      Index offset = corner[lane];
      T weight = 1;
      for (k = 0; k < dims - 2; ++k) {
        offset += index[k] * stride[k];
        weight *= weights[k][index[k]][lane];
      }
      BWLER_UNROLL
      for (int j = 0; j < taps; ++j) {
        const T own = weights[dims - 2][j][lane];
        visit(offset + j * stride[dims - 2], dims == 2 ? own : weight * own, j % 2);
      }
      for (k = dims - 3; k >= 0 && ++index[k] == taps; --k) index[k] = 0;
    }
  }
};

// Calls run(dims), with a constant for the commonest numbers of axes.
template <class Run>
BWLER_INLINE void with_dims(int dims, Run run) {
  if (dims == 1) return run(std::integral_constant<int, 1>{});
  if (dims == 2) return run(std::integral_constant<int, 2>{});
  run(dims);
}

template <class T, int taps>
bool evaluate_windowed_part(const Interpolation<T>& work, const Part& part, void*) {
  using V = Vector<T>;
  constexpr int lanes = kLanes<T>, width = Stencils<T, taps>::width;
  Stencils<T, taps> stencils(work);
  for (Index first = part.points.begin; first < part.points.end; first += lanes) {
    stencils.place(work, part, first);
    const Index count = least(lanes, part.points.end - first);
    for (Index b = part.batch.begin; b < part.batch.end; ++b) {
      const Index grid = part.group * work.batch + b;
      const T* fine = work.input + grid * work.size;
      V products[lanes];
      with_dims(work.dims, [&](auto dims) {
        BWLER_ROLLED
        for (int lane = 0; lane < lanes; ++lane) {
          V rows[2][width] = {};
          stencils.for_rows(dims, lane,
                            [&](Index offset, T weight, int chain) __attribute__((always_inline)) {
                              BWLER_UNROLL
                              for (int v = 0; v < width; ++v)
                                rows[chain][v] += weight * load(fine + offset + v * lanes);
                            });
          V sum = {};
          BWLER_UNROLL
          for (int v = 0; v < width; ++v) {
            sum += (dims == 1 ? rows[0][v] : rows[0][v] + rows[1][v]) * stencils.last[v][lane];
          }
          products[lane] = sum;
        }
      });
      transpose(products);
      BWLER_UNROLL
      for (int half = lanes / 2; half > 0; half /= 2) {
        BWLER_UNROLL
        for (int i = 0; i < half; ++i) products[i] += products[i + half];
      }
      store(work.output + grid * work.count + first, products[0] * stencils.unit, count);
    }
  }
  return any(stencils.outside);
}

template <class T, int taps>
void scatter_windowed_part(const Interpolation<T>& work, const Part& part, T* values, void*) {
  using V = Vector<T>;
  constexpr int lanes = kLanes<T>, width = Stencils<T, taps>::width;
  Stencils<T, taps> stencils(work);
  for (Index first = part.points.begin; first < part.points.end; first += lanes) {
    stencils.place(work, part, first);
    const Index count = least(lanes, part.points.end - first);
    for (Index b = part.batch.begin; b < part.batch.end; ++b) {
      const T* samples = work.input + (part.group * work.batch + b) * work.count + first;
      const V amounts = weighted(load(samples, count), stencils.unit);
      T* fine = values + (b - part.batch.begin) * work.size;
      with_dims(work.dims, [&](auto dims) {
        for (int lane = 0; lane < count; ++lane) {
          V row[width];
          BWLER_UNROLL
          for (int v = 0; v < width; ++v) row[v] = amounts[lane] * stencils.last[v][lane];
          stencils.for_rows(dims, lane,
                            [&](Index offset, T weight, int) __attribute__((always_inline)) {
                              BWLER_UNROLL
                              for (int v = 0; v < width; ++v) {
                                T* to = fine + offset + v * lanes;
                                store(to, load(to) + weight * row[v]);
                              }
                            });
        }
      });
    }
  }
}

}  // namespace
}  // namespace bwler::cpu

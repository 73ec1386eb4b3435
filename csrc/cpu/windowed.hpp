// Evaluation through the window of window.hpp, and its adjoint.
//
// The windows are computed with the points in the vector lanes. They are then applied one point at
// a time, with the taps of the last axis in the lanes.
#pragma once

#include "cpu/sorting.hpp"

namespace bwler::cpu {
namespace {

// The windows of one vector of a part's points, which are taken in `order` if there is one.
template <class T, int taps>
struct Stencils {
  using V = Vector<T>;
  static constexpr int lanes = kLanes<T>, kAhead = 32;
  static constexpr int width = (taps + lanes - 1) / lanes;  // the vectors in a row of taps
  static_assert(width * lanes <= kMargin);

  const Interpolation<T>& work;
  const Index begin, count, group;
  const int* const order;
  Index stride[kMaxWindowedDims] = {};
  Integers<T> corners[kAhead];
  V cells[kMaxWindowedDims][kAhead], shifts[kMaxWindowedDims][kAhead], units[kAhead];
  Index current = 0;
  Integers<T> corner = {};
  V weights[kMaxWindowedDims][taps];  // of the leading axes; one point a lane
  V last[width][lanes];               // of the last axis; one point a vector
  V unit = {};                        // 1, or NaN where a point has no value
  decltype(V{} < V{}) outside = {};

  BWLER_INLINE Stencils(const Interpolation<T>& whole, const Part& part, void* scratch)
      : work(whole),
        begin(part.points.begin),
        count(part.points.end - begin),
        group(part.group),
        order(sort_into_tiles(whole, part, scratch)) {
    Index size = work.size;
    for (int k = 0; k < work.dims; ++k) stride[k] = size /= work.axes[k].n;
  }

  // Locating a point is one long chain of dependent operations, so several vectors go together.
  void locate_ahead(Index first) {
    const Index vectors = least(kAhead, vectors_for<T>(count - first));
    const T* points = work.points + (group * work.count + begin) * work.dims;
    for (int p = 0; p < vectors; ++p) corners[p] = Integers<T>{}, units[p] = V{} + T(1);
    for (int k = 0; k < work.dims; ++k) {
      const Axis<T> axis = work.axes[k];
      V* x = shifts[k];
      for (Index p = 0, i = first; p < vectors; ++p, i += lanes) {
        x[p] = order ? gather(points + k, order + i, count - i, work.dims)
                     : load_coordinate(work, group, begin + i, begin + count, k);
        outside |= is_outside(axis, x[p]);
        units[p] += x[p] - x[p];
      }
      for (int p = 0; p < vectors; ++p) {
        x[p] = angle_share(axis, x[p], [](V y) { return square_root(y); });
      }
      for (int p = 0; p < vectors; ++p) {
        const V cell = cells[k][p] = locate(axis, x[p], x[p]);
        corners[p] = corners[p] * int(axis.n) + __builtin_convertvector(cell, Integers<T>);
      }
    }
  }

  // Moves on to the vector of points from `first`.
  BWLER_INLINE void place(Index first) {
    const Index p = current = first / lanes % kAhead;
    if (p == 0) locate_ahead(first);
    corner = corners[p];
    unit = units[p];
    for (int k = 0; k < work.dims; ++k) {
      const T* table = work.axes[k].table;
      const V s = shifts[k][p];
      BWLER_UNROLL
      for (int j = 0; j < taps / 2; ++j) {
        constexpr int terms = kWindowTerms<taps>;
        horner_both_ways<terms>(table + j * terms, s, weights[k][j], weights[k][taps - 1 - j]);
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

  // Calls visit(offset, weights) for each plane of the windows that spans the last two axes. All
  // the lanes take one plane before the next, since a whole window would not fit in the cache.
  template <class Visit>
  BWLER_INLINE void for_planes(Visit visit) const {
    const int planes = work.dims == 2 ? 1 : work.dims == 3 ? taps : taps * taps;
    static_assert(kMaxWindowedDims == 4);
    for (int plane = 0; plane < planes; ++plane) {
      Index offset = 0;
      V weight = V{} + T(1);
      for (int k = work.dims - 3, rest = plane; k >= 0; --k, rest /= taps) {
        offset += rest % taps * stride[k], weight *= weights[k][rest % taps];
      }
      visit(offset, weight);
    }
  }

  // Sorted points mostly overlap. In three dimensions a few of them, from some lane on, are added
  // together to the box that holds their windows, which saves most of the stores.
  static constexpr int kTogether = 4, kSpread = 6;
  static constexpr bool kHasBoxes = taps == kWide && lanes >= kTogether;
  struct Box {
    Index corner, planes, rows;
    T across[2][taps + kSpread][kTogether];  // each point's windows, as seen from the corner
    V along[kTogether][width + 1];
  };

  bool find_box(int first, Box& box) const {
    int low[3], extent[3], places[3][kTogether];
    for (int k = 0; k < 3; ++k) {
      int high = low[k] = int(cells[k][current][first]);
      for (int i = 0; i < kTogether; ++i) {
        const int cell = places[k][i] = int(cells[k][current][first + i]);
        low[k] = cell < low[k] ? cell : low[k], high = cell > high ? cell : high;
      }
      extent[k] = high - low[k] + taps;
      if (extent[k] > taps + (k < 2 ? kSpread : lanes)) return false;
    }
    // The box's rows are a vector longer than a window's, and must not pass the end of the axis.
    const int excess = low[2] + (width + 1) * lanes - int(work.axes[2].n);
    if (excess > low[2]) return false;
    low[2] -= excess > 0 ? excess : 0;
    box = {low[0] * stride[0] + low[1] * stride[1] + low[2], extent[0], extent[1], {}, {}};
    for (int i = 0; i < kTogether; ++i) {
      for (int k = 0; k < 2; ++k) {
        BWLER_UNROLL
        for (int j = 0; j < taps; ++j)
          box.across[k][places[k][i] - low[k] + j][i] = weights[k][j][first + i];
      }
      T* line = reinterpret_cast<T*>(box.along[i]) + places[2][i] - low[2];
      BWLER_UNROLL
      for (int v = 0; v < width; ++v) store(line + v * lanes, last[v][first + i]);
    }
    return true;
  }

  // Adds the four points' windows to `fine`, a strip of a plane at a time.
  void add_box(const Box& box, V amounts, int first, T* fine) const {
    for (Index plane = 0; plane < box.planes; ++plane) {
      for_tiles<3>(0, width + 1, [&](auto size, Index v) __attribute__((always_inline)) {
        constexpr int P = decltype(size)::value;
        V lines[kTogether][P];
        BWLER_UNROLL
        for (int i = 0; i < kTogether * P; ++i) {
          const T amount = box.across[0][plane][i / P] * amounts[first + i / P];
          lines[i / P][i % P] = box.along[i / P][v + i % P] * amount;
        }
        T* row = fine + box.corner + plane * stride[0] + v * lanes;
        for (Index j = 0, rows = box.rows, step = stride[1]; j < rows; ++j, row += step) {
          V sums[P];
          BWLER_UNROLL
          for (int p = 0; p < P; ++p) sums[p] = load(row + p * lanes);
          BWLER_UNROLL
          for (int i = 0; i < kTogether * P; ++i)
            sums[i % P] += box.across[1][j][i / P] * lines[i / P][i % P];
          BWLER_UNROLL
          for (int p = 0; p < P; ++p) store(row + p * lanes, sums[p]);
        }
      });
    }
  }

  // The windows' sums over one grid, with one point a lane.
  BWLER_INLINE V read(const T* fine) const {
    V sums[lanes] = {};
    if (work.dims == 1) {
      BWLER_UNROLL
      for (int lane = 0; lane < lanes; ++lane) {
        BWLER_UNROLL
        for (int v = 0; v < width; ++v)
          sums[lane] += load(fine + corner[lane] + v * lanes) * last[v][lane];
      }
    } else {
      const Index step = stride[work.dims - 2];
      const V* own = weights[work.dims - 2];
      for_planes([&](Index offset, V weight) __attribute__((always_inline)) {
        BWLER_ROLLED
        for (int lane = 0; lane < lanes; ++lane) {
          const T* row = fine + offset + corner[lane];
          V halves[2][width] = {}, sum = {};  // two chains, which do not wait for each other
          BWLER_UNROLL
          for (int j = 0; j < taps; ++j, row += step) {
            BWLER_UNROLL
            for (int v = 0; v < width; ++v)
              halves[j % 2][v] += own[j][lane] * load(row + v * lanes);
          }
          BWLER_UNROLL
          for (int v = 0; v < width; ++v) sum += (halves[0][v] + halves[1][v]) * last[v][lane];
          sums[lane] += sum * weight[lane];
        }
      });
    }
    transpose(sums);
    BWLER_UNROLL
    for (int half = lanes / 2; half > 0; half /= 2) {
      BWLER_UNROLL
      for (int i = 0; i < half; ++i) sums[i] += sums[i + half];
    }
    return sums[0] * unit;
  }

  // The adjoint of `read`, for the first `used` lanes.
  BWLER_INLINE void add(V samples, Index used, T* fine) const {
    const V amounts = weighted(samples, unit);
    if (work.dims == 1) {
      for (int lane = 0; lane < used; ++lane) {
        T* row = fine + corner[lane];
        BWLER_UNROLL
        for (int v = 0; v < width; ++v)
          store(row + v * lanes, load(row + v * lanes) + amounts[lane] * last[v][lane]);
      }
      return;
    }
    const Index step = stride[work.dims - 2];
    const V* own = weights[work.dims - 2];
    unsigned left = (1u << used) - 1;  // the lanes that are in no box
    if constexpr (kHasBoxes) {
      Box box;
      for (int lane = 0; work.dims == 3 && lane + kTogether <= used; lane += kTogether) {
        if (!find_box(lane, box)) continue;
        add_box(box, amounts, lane, fine);
        left &= ~(((1u << kTogether) - 1) << lane);
      }
    }
    if (left == 0) return;
    for_planes([&](Index offset, V weight) __attribute__((always_inline)) {
      weight *= amounts;
      for (int lane = 0; lane < used; ++lane) {
        if (!(left >> lane & 1)) continue;
        T* row = fine + offset + corner[lane];
        V line[width];
        BWLER_UNROLL
        for (int v = 0; v < width; ++v) line[v] = weight[lane] * last[v][lane];
        BWLER_UNROLL
        for (int j = 0; j < taps; ++j, row += step) {
          const T share = own[j][lane];
          V sums[width];
          BWLER_UNROLL
          for (int v = 0; v < width; ++v) sums[v] = load(row + v * lanes) + share * line[v];
          BWLER_UNROLL
          for (int v = 0; v < width; ++v) store(row + v * lanes, sums[v]);
        }
      }
    });
  }
};

// Calls visit(stencils, place in the part, grid) for each vector of points and each grid.
template <class T, int taps, class Visit>
BWLER_INLINE bool for_windows(const Interpolation<T>& work, const Part& whole, void* scratch,
                              Visit visit) {
  bool outside = false;
  for (Part part = whole; part.points.begin < whole.points.end;
       part.points.begin = part.points.end) {
    part.points.end = least(part.points.begin + kSortedPoints, whole.points.end);
    Stencils<T, taps> stencils(work, part, scratch);
    for (Index i = 0; i < stencils.count; i += kLanes<T>) {
      stencils.place(i);
      for (Index b = part.batch.begin; b < part.batch.end; ++b)
        visit(stencils, i, part.group * work.batch + b);
    }
    outside |= any(stencils.outside);
  }
  return outside;
}

template <class T, int taps>
bool evaluate_windowed_part(const Interpolation<T>& work, const Part& part, void* scratch) {
  return for_windows<T, taps>(work, part, scratch, [&](const auto& at, Index i, Index grid) {
    const Vector<T> found = at.read(work.input + grid * work.size);
    T* samples = work.output + grid * work.count + at.begin;
    if (!at.order) return store(samples + i, found, at.count - i);
    for (int lane = 0; lane < least(kLanes<T>, at.count - i); ++lane)
      samples[at.order[i + lane]] = found[lane];
  });
}

template <class T, int taps>
void scatter_windowed_part(const Interpolation<T>& work, const Part& part, T* values,
                           void* scratch) {
  const Index first = part.group * work.batch + part.batch.begin;
  for_windows<T, taps>(work, part, scratch, [&](const auto& at, Index i, Index grid) {
    const T* samples = work.input + grid * work.count + at.begin;
    const Index left = at.count - i;
    at.add(at.order ? gather(samples, at.order + i, left, 1) : load(samples + i, left),
           least(kLanes<T>, left), values + (grid - first) * work.size);
  });
}

}  // namespace
}  // namespace bwler::cpu

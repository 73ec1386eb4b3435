// Interpolation on a grid with splines, where a point touches only a small box of the values.
//
// A block of points is placed with the points in the vector lanes. Then each channel passes over
// the block. There the lanes hold neighbours along the last axis, so nothing is gathered.
#pragma once

#include <type_traits>

#include "cpu/footprint.hpp"
#include "cpu/taps.hpp"

namespace bwler::cpu {
namespace {

// W neighbouring numbers.
template <class T, int W>
struct Strip {
  using V = std::conditional_t<W == 1, T, typename VectorOf<T, (W > 1 ? W : 2) * sizeof(T)>::type>;

  BWLER_INLINE static V load(const T* from) {
    V x;
    __builtin_memcpy(&x, from, sizeof x);
    return x;
  }

  BWLER_INLINE static void store(T* to, V x) { __builtin_memcpy(to, &x, sizeof x); }

  BWLER_INLINE static T sum(V x) {
    if constexpr (W == 1) {
      return x;
    } else if constexpr (W == 2) {
      return x[0] + x[1];
    } else {
      typename Strip<T, W / 2>::V halves[2];
      __builtin_memcpy(halves, &x, sizeof x);
      return Strip<T, W / 2>::sum(halves[0] + halves[1]);
    }
  }
};

// The boxes of a block of points, with the weight of each value in them.
template <class T>
class Boxes {
  using V = Vector<T>;
  static constexpr int lanes = kLanes<T>;

 public:
  Boxes(const Interpolation<T>& work, void* memory)
      : work_(work), box_(work), vectors_(box_.block / lanes) {
    V* next = static_cast<V*>(memory);
    const auto take = [&](Index per_point) {
      return std::exchange(next, next + per_point * vectors_);
    };
    for (int k = 0; k < work.dims; ++k) {
      taps_[k] = taps_of(work.axes[k], work.panels[k]);
      weights_[k] = take(taps_[k]);
      slopes_[k] = take(taps_[k]);
    }
    spare_ = take(box_.taps);
    products_ = take(box_.rows);
    units_ = take(1);
    buffer_ = take(1);
    columns_ = reinterpret_cast<T*>(take(box_.width));
    corners_ = reinterpret_cast<Index*>(take(sizeof(Index) / sizeof(T)));
    offsets_ = reinterpret_cast<Index*>(next);

    offsets_[0] = 0;
    Index rows = 1, stride = 1;
    for (int k = work.dims - 2; k >= 0; rows *= taps_[k--]) {
      stride *= work.axes[k + 1].n;
      for (Index r = rows; r < rows * taps_[k]; ++r) offsets_[r] = offsets_[r - rows] + stride;
    }
  }

  Index block() const { return box_.block; }
  Index count() const { return count_; }
  // For each point 1, or NaN if it has no value. The weights are finite all the same.
  const V* units() const { return units_; }
  bool has_lost_points() const { return has_lost_points_; }
  // Room for a number at each point.
  V* buffer() const { return buffer_; }

  // Takes the block that starts at `first`, and returns whether a point of it lies outside.
  bool place(const Part& part, Index first, bool with_slopes) {
    using Indices = typename VectorOf<Index, lanes * sizeof(Index)>::type;
    count_ = least(box_.block, part.points.end - first);
    decltype(V{} < V{}) outside = {}, lost = {};
    for (int k = 0; k < work_.dims; ++k) {
      const Axis<T> axis = work_.axes[k];
      for (Index v = 0; v * lanes < count_; ++v) {
        const V x = load_coordinate(work_, part.group, first + v * lanes, part.points.end, k);
        outside |= is_outside(axis, x);
        lost |= ~is_finite(x);
        units_[v] = (k == 0 ? V{} + T(1) : units_[v]) + (x - x);
        const Integers<T> start =
            find_taps(axis, work_.panels[k], is_finite(x) ? x : V{} + axis.lower, weights_[k] + v,
                      with_slopes ? slopes_[k] + v : nullptr, vectors_, spare_);
        Indices corner = {};
        if (k > 0) __builtin_memcpy(&corner, corners_ + v * lanes, sizeof corner);
        corner = corner * axis.n + __builtin_convertvector(start, Indices);
        __builtin_memcpy(corners_ + v * lanes, &corner, sizeof corner);
      }
    }
    has_lost_points_ = any(lost);
    return any(outside);
  }

  // Multiplies the axes' weights out. Along the axis `differentiated`, if any, it takes the slopes.
  void weigh(int differentiated = -1) {
    const auto side = [&](int k) { return k == differentiated ? slopes_[k] : weights_[k]; };
    const int last = work_.dims - 1;
    const Index vectors = vectors_for<T>(count_);
    const T* along = reinterpret_cast<const T*>(side(last));
    for_strips([&](auto width, Index left) {
      T* to = columns_ + left * box_.block;
      for (Index p = 0; p < count_; ++p) {
        BWLER_UNROLL
        for (int j = 0; j < decltype(width)::value; ++j)
          to[p * width + j] = along[(left + j) * box_.block + p];
      }
    });

    for (Index v = 0; v < vectors && last == 0; ++v) products_[v] = V{} + T(1);
    const V* so_far = last == 0 ? products_ : side(last - 1);
    Index rows = last == 0 ? 1 : taps_[last - 1];
    for (int k = last - 2; k >= 0; rows *= taps_[k--], so_far = products_) {
      for (Index j = taps_[k] - 1; j >= 0; --j) {  // the first rows are overwritten last
        for (Index r = 0; r < rows; ++r) {
          const V *factor = side(k) + j * vectors_, *from = so_far + r * vectors_;
          V* to = products_ + (j * rows + r) * vectors_;
          for (Index v = 0; v < vectors; ++v) to[v] = factor[v] * from[v];
        }
      }
    }
    row_weights_ = reinterpret_cast<const T*>(so_far);
  }

  // One grid at the points.
  void read(const T* values, T* samples) const {
    for_strips([&](auto width, Index left) {
      using S = Strip<T, width>;
      const T* columns = columns_ + left * box_.block;
      for_points([&](Index p, Index corner, Index rows, const Index* offsets, auto weight) {
        const T* box = values + left + corner;
        typename S::V sum = weight(0) * S::load(box);
        _Pragma("GCC unroll 4") for (Index r = 1; r < rows; ++r) {
          sum += weight(r) * S::load(box + offsets[r]);
        }
        const T term = S::sum(sum * S::load(columns + p * width));
        samples[p] = left == 0 ? term : samples[p] + term;
      });
    });
  }

  // Adds the adjoint of that to one grid.
  void spread(const T* samples, T* values) const {
    for_strips([&](auto width, Index left) {
      using S = Strip<T, width>;
      const T* columns = columns_ + left * box_.block;
      for_points([&](Index p, Index corner, Index rows, const Index* offsets, auto weight) {
        T* box = values + left + corner;
        const typename S::V line = samples[p] * S::load(columns + p * width);
        _Pragma("GCC unroll 4") for (Index r = 0; r < rows; ++r) {
          S::store(box + offsets[r], S::load(box + offsets[r]) + weight(r) * line);
        }
      });
    });
  }

 private:
  // Cuts the rows into strips, from the widest down, and calls visit(width, first column).
  template <int W = lanes, class Visit>
  BWLER_INLINE void for_strips(Visit visit, Index left = 0) const {
    for (; left + W <= box_.width; left += W) visit(std::integral_constant<int, W>{}, left);
    if constexpr (W > 1) for_strips<W / 2>(visit, left);
  }

  // The usual counts of rows get a loop each, in which their offsets stay in registers.
  template <int R = 4, class Visit>
  BWLER_INLINE void for_points(Visit visit) const {
    const Index count = count_, *corners = corners_;
    const T* weights = row_weights_;
    if constexpr (R == 0) {
      const Index rows = box_.rows, block = box_.block, *offsets = offsets_;
      for (Index p = 0; p < count; ++p) {
        visit(p, corners[p], rows, offsets, [&](Index r) { return weights[r * block + p]; });
      }
    } else if (box_.rows == R && box_.block == kBlock) {
      Index offsets[R] = {};
      BWLER_UNROLL
      for (int r = 1; r < R; ++r) offsets[r] = offsets_[r];
      _Pragma("GCC unroll 2") for (Index p = 0; p < count; ++p) {
        visit(p, corners[p], R, offsets, [&](Index r) { return weights[r * kBlock + p]; });
      }
    } else {
      for_points<R / 2>(visit);
    }
  }

  const Interpolation<T>& work_;
  const Footprint box_;
  const Index vectors_;  // in a block
  Index taps_[kMaxDims], count_ = 0;
  bool has_lost_points_ = false;
  V *weights_[kMaxDims], *slopes_[kMaxDims];  // each is (taps, block)
  V *spare_, *products_, *units_, *buffer_;
  const T* row_weights_ = nullptr;  // (rows, block)
  T* columns_;                      // the last axis's weights, as (block, width) for each strip
  Index *corners_, *offsets_;       // where each box starts in a grid, and each row in a box
};

template <class T>
bool evaluate_local_part(const Interpolation<T>& work, const Part& part, void* memory) {
  Boxes<T> boxes(work, memory);
  const T* units = reinterpret_cast<const T*>(boxes.units());
  bool outside = false;
  for (Index first = part.points.begin; first < part.points.end; first += boxes.block()) {
    outside |= boxes.place(part, first, false);
    boxes.weigh();
    for (Index b = part.batch.begin; b < part.batch.end; ++b) {
      const Index grid = part.group * work.batch + b;
      T* samples = work.output + grid * work.count + first;
      boxes.read(work.input + grid * work.size, samples);
      for (Index p = 0; boxes.has_lost_points() && p < boxes.count(); ++p) samples[p] *= units[p];
    }
  }
  return outside;
}

template <class T>
void scatter_local_part(const Interpolation<T>& work, const Part& part, T* values, void* memory) {
  Boxes<T> boxes(work, memory);
  const T* units = reinterpret_cast<const T*>(boxes.units());
  T* masked = reinterpret_cast<T*>(boxes.buffer());
  for (Index first = part.points.begin; first < part.points.end; first += boxes.block()) {
    boxes.place(part, first, false);
    boxes.weigh();
    for (Index b = part.batch.begin; b < part.batch.end; ++b) {
      const T* samples = work.input + (part.group * work.batch + b) * work.count + first;
      if (boxes.has_lost_points()) {
        for (Index p = 0; p < boxes.count(); ++p) masked[p] = weighted(samples[p], units[p]);
        samples = masked;
      }
      boxes.spread(samples, values + (b - part.batch.begin) * work.size);
    }
  }
}

// For a grid whose axes are all splines.
template <class T>
bool gradient_local_part(const PointsGradient<T>& job, const Part& part, void* memory) {
  using V = Vector<T>;
  constexpr int lanes = kLanes<T>;
  const Interpolation<T>& work = job.work;
  Boxes<T> boxes(work, memory);
  V *slopes = boxes.buffer(), sums[kBlock / lanes];
  for (Index first = part.points.begin; first < part.points.end; first += boxes.block()) {
    boxes.place(part, first, true);
    const Index count = boxes.count(), vectors = vectors_for<T>(count), whole = count / lanes;
    for (int k = 0; k < work.dims; ++k) {
      boxes.weigh(k);
      for (Index v = 0; v < vectors; ++v) sums[v] = boxes.units()[v] * 0;
      slopes[vectors - 1] = V{};
      for (Index grid = part.group * work.batch; grid < (part.group + 1) * work.batch; ++grid) {
        boxes.read(work.input + grid * work.size, reinterpret_cast<T*>(slopes));
        const T* samples = job.samples + grid * work.count + first;
        for (Index v = 0; v < whole; ++v) sums[v] += slopes[v] * load(samples + v * lanes);
        if (whole < vectors) {
          sums[whole] += slopes[whole] * load(samples + whole * lanes, count % lanes);
        }
      }
      T* gradient = work.output + (part.group * work.count + first) * work.dims + k;
      const T* found = reinterpret_cast<const T*>(sums);
      for (Index p = 0; p < count; ++p) gradient[p * work.dims] = found[p];
    }
  }
  return false;
}

}  // namespace
}  // namespace bwler::cpu

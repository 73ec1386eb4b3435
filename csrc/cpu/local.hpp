// Interpolation on a grid with splines, where a point touches only a small box of the values.
//
// A block of points is placed once, and then each channel passes over it. The rows of a box are
// read and written in strips of neighbouring numbers, which is several times faster than one by
// one.
#pragma once

#include "cpu/boxes.hpp"
#include "cpu/shuffles.hpp"

namespace bwler::cpu {
namespace {

// For a strip of each row r in the boxes of vector v: use(r, the strip's W vectors).
template <int W, class T, class Use>
BWLER_INLINE void read_strips(const Boxes<T>& boxes, const T* values, Index v, Use use) {
  const auto* corners = reinterpret_cast<const std::uint32_t*>(boxes.corners + v);
  for (Index r = 0; r < boxes.box.rows; ++r) {
    const T* row = values + boxes.offsets[r];
    Vector<T> strips[W];
    gather_strips<W, T>([&](int lane) { return row + corners[lane]; }, strips);
    use(r, strips);
  }
}

template <int W, class V>
BWLER_INLINE V dot(const V (&strips)[W], const V* weights, Index stride) {
  V sum = strips[0] * weights[0];
  BWLER_UNROLL
  for (int j = 1; j < W; ++j) sum += strips[j] * weights[j * stride];
  return sum;
}

// Vector v of a block's samples. The lanes past its last point are zero.
template <class T>
BWLER_INLINE Vector<T> load_samples(const T* samples, Index v, Index count) {
  const Index rest = count - v * kLanes<T>;
  return rest >= kLanes<T> ? load(samples + v * kLanes<T>) : load(samples + v * kLanes<T>, rest);
}

template <class T>
bool evaluate_local_part(const Interpolation<T>& work, const Part& part, void* memory) {
  using V = Vector<T>;
  Boxes<T> boxes(work, memory);
  const Index stride = boxes.stride;
  V* sums = boxes.take(1);
  bool outside = false;
  for (Index first = part.points.begin; first < part.points.end; first += boxes.box.block) {
    outside |= boxes.place(part, first, false);
    const V *rows = boxes.row_weights(), *columns = boxes.weights[work.dims - 1];
    for (Index b = part.batch.begin; b < part.batch.end; ++b) {
      const Index grid = part.group * work.batch + b;
      boxes.template for_strips<kQuad<T>>([&](auto width, Index left) {
        const T* values = work.input + grid * work.size + left;
        for (Index v = 0; v < boxes.vectors; ++v) {
          V sum = left == 0 ? boxes.units[v] * 0 : sums[v];
          read_strips<width>(boxes, values, v, [&](Index r, const auto& strips) {
            sum += rows[r * stride + v] * dot(strips, columns + left * stride + v, stride);
          });
          sums[v] = sum;
        }
      });
      __builtin_memcpy(work.output + grid * work.count + first, sums, boxes.count * sizeof(T));
    }
  }
  return outside;
}

// Adds one channel, times its samples if there are any, to each row's value along the last axis and
// to its slope there.
template <class T>
BWLER_INLINE void add_rows(const Boxes<T>& boxes, const T* values, const T* samples,
                           Vector<T>* levels, Vector<T>* slopes) {
  using V = Vector<T>;
  const Index stride = boxes.stride, last = boxes.work.dims - 1;
  boxes.template for_strips<kQuad<T>>([&](auto width, Index left) {
    const V *flat = boxes.weights[last] + left * stride,
            *steep = boxes.slopes[last] + left * stride;
    for (Index v = 0; v < boxes.vectors; ++v) {
      const V sample = samples ? load_samples(samples, v, boxes.count) : V{} + T(1);
      read_strips<width>(boxes, values + left, v, [&](Index r, const auto& strips) {
        levels[r * stride + v] += sample * dot(strips, flat + v, stride);
        slopes[r * stride + v] += sample * dot(strips, steep + v, stride);
      });
    }
  });
}

// For a grid whose axes are all splines. The channels are summed before the rows.
template <class T>
bool gradient_local_part(const PointsGradient<T>& job, const Part& part, void* memory) {
  using V = Vector<T>;
  const Interpolation<T>& work = job.work;
  const int dims = work.dims;
  Boxes<T> boxes(work, memory);
  const Index stride = boxes.stride, rows = boxes.box.rows;
  V *levels = boxes.take(rows), *slopes = boxes.take(rows), *sums = boxes.take(1);
  const auto sum_rows = [&](const V* weights, const V* entries) {
    for (Index v = 0; v < boxes.vectors; ++v) {
      V sum = boxes.units[v] * 0;
      for (Index r = 0; r < rows; ++r) sum += weights[r * stride + v] * entries[r * stride + v];
      sums[v] = sum;
    }
    return reinterpret_cast<const T*>(sums);
  };
  bool outside = false;
  for (Index first = part.points.begin; first < part.points.end; first += boxes.box.block) {
    outside |= boxes.place(part, first, true);
    const Index start = part.group * work.count + first, count = boxes.count;
    for (Index i = 0; i < rows * stride; ++i) levels[i] = slopes[i] = V{};
    for (Index grid = part.group * work.batch; grid < (part.group + 1) * work.batch; ++grid) {
      const T* samples = job.samples ? job.samples + grid * work.count + first : nullptr;
      add_rows(boxes, work.input + grid * work.size, samples, levels, slopes);
    }
    for (int k = 0; k < dims; ++k) {
      const T* found = sum_rows(boxes.row_weights(k), k == dims - 1 ? slopes : levels);
      T* gradient = work.output + start * dims + k;
      _Pragma("GCC unroll 4") for (Index p = 0; p < count; ++p) gradient[p * dims] = found[p];
    }
    if (job.values) {
      __builtin_memcpy(job.values + start, sum_rows(boxes.row_weights(), levels),
                       count * sizeof(T));
    }
  }
  return outside;
}

// Adds to a strip of each row in each box. `lines` has each point's W numbers in turn, which the
// weights of the rows multiply. Unless R is 0, it is the count of rows, which then stay in
// registers.
template <int W, int R, class T>
BWLER_INLINE void add_strips(const Boxes<T>& boxes, const T* weights, const T* lines, T* values) {
  using Strip =
      std::conditional_t<W == 1, T, typename VectorOf<T, (W > 1 ? W : 2) * sizeof(T)>::type>;
  if constexpr (R > 0) {
    if (boxes.box.rows != R || boxes.box.block != kBlock)
      return add_strips<W, R / 2>(boxes, weights, lines, values);
  }
  const auto* corners = reinterpret_cast<const std::uint32_t*>(boxes.corners);
  const Index count = boxes.count, rows = R ? R : boxes.box.rows,
              block = R ? kBlock : boxes.box.block;
  Index few[R + 1] = {};
  BWLER_UNROLL
  for (int r = 1; r < R; ++r) few[r] = boxes.offsets[r];
  const Index* offsets = R ? few : boxes.offsets;
  // Points that follow each other often overlap in part, which stalls the later one's loads.
  constexpr int kApart = 8;
  for (Index start = 0; start < least(kApart, count); ++start) {
    for (Index p = start; p < count; p += kApart) {
      T* box = values + corners[p];
      Strip line;
      __builtin_memcpy(&line, lines + p * W, sizeof line);
      _Pragma("GCC unroll 4") for (Index r = 0; r < rows; ++r) {
        Strip sum;
        __builtin_memcpy(&sum, box + offsets[r], sizeof sum);
        sum += weights[r * block + p] * line;
        __builtin_memcpy(box + offsets[r], &sum, sizeof sum);
      }
    }
  }
}

template <class T>
void scatter_local_part(const Interpolation<T>& work, const Part& part, T* values, void* memory) {
  using V = Vector<T>;
  constexpr int widest = kLanes<T> < 4 ? kLanes<T> : 4;
  Boxes<T> boxes(work, memory);
  const Index stride = boxes.stride;
  V* lines = boxes.take(widest);
  for (Index first = part.points.begin; first < part.points.end; first += boxes.box.block) {
    boxes.place(part, first, false);
    const T* rows = reinterpret_cast<const T*>(boxes.row_weights());
    const V* columns = boxes.weights[work.dims - 1];
    for (Index b = part.batch.begin; b < part.batch.end; ++b) {
      const T* samples = work.input + (part.group * work.batch + b) * work.count + first;
      boxes.template for_strips<widest>([&](auto width, Index left) {
        constexpr int W = width;
        for (Index v = 0; v < boxes.vectors; ++v) {
          const V sample = weighted(load_samples(samples, v, boxes.count), boxes.units[v]);
          V strips[W];
          BWLER_UNROLL
          for (int j = 0; j < W; ++j) strips[j] = sample * columns[(left + j) * stride + v];
          interleave<W, 1, kLanes<T>>(strips);
          BWLER_UNROLL
          for (int j = 0; j < W; ++j) lines[v * W + j] = strips[j];
        }
        T* grid = values + (b - part.batch.begin) * work.size;
        add_strips<W, 4>(boxes, rows, reinterpret_cast<const T*>(lines), grid + left);
      });
    }
  }
}

}  // namespace
}  // namespace bwler::cpu

// The gradient in the points of <samples, evaluate(values, points)>, with the points in the lanes.
//
// Summing over the batch first leaves one grid for each point, so one matrix product serves all
// the axes. Each entry of that grid is used as it arrives, and never stored. A few channels are
// instead taken one by one, with two matrix products each.
#pragma once

#include "cpu/basis.hpp"
#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

constexpr Index kFewChannels = 4;

template <int P, class T>
struct GradientBlock {
  using V = Vector<T>;
  // Over the axes from some k on: the interpolant, and its derivative along each of them.
  struct Sums {
    V value[P], slope[kMaxDims][P];
  };

  const Interpolation<T>& work;
  V *basis[kMaxDims], *slopes[kMaxDims];  // [node][P]
  V* weights;                             // [channel][P]
  Index channels;                         // 0 for one channel with no weight

  void contract(int k, const T* values, Index size, Sums& sums) const {
    const Index n = work.axes[k].n, stride = size / n;
    for (int p = 0; p < P; ++p) {
      sums.value[p] = V{};
      for (int m = k; m < work.dims; ++m) sums.slope[m][p] = V{};
    }
    const auto add = [&](Index j, int p, V entry) {
      sums.value[p] += entry * basis[k][j * P + p];
      sums.slope[k][p] += entry * slopes[k][j * P + p];
    };
    if (channels == 0 && k == work.dims - 1) {
      for (Index j = 0; j < n; ++j) {
        for (int p = 0; p < P; ++p) add(j, p, V{} + values[j]);
      }
      return;
    }
    if (channels == 0 && k == work.dims - 2) {
      return for_even_tiles<kRows>(n, [&](auto rows, Index j) {
        multiply<rows, P>(values + j * stride, stride, basis[k + 1], P, stride,
                          [&](int r, int p, V c) { add(j + r, p, c); });
        multiply<rows, P>(
            values + j * stride, stride, slopes[k + 1], P, stride,
            [&](int r, int p, V c) { sums.slope[k + 1][p] += c * basis[k][(j + r) * P + p]; });
      });
    }
    if (k == work.dims - 1) {
      return for_even_tiles<kRows>(n, [&](auto rows, Index j) {
        const auto use = [&](int r, int p, V c) { add(j + r, p, c); };
        multiply<rows, P>(values + j, 1, weights, P, channels, use, work.size);
      });
    }
    for (Index j = 0; j < n; ++j) {
      Sums inner;
      contract(k + 1, values + j * stride, stride, inner);
      for (int p = 0; p < P; ++p) {
        add(j, p, inner.value[p]);
        for (int m = k + 1; m < work.dims; ++m) {
          sums.slope[m][p] += inner.slope[m][p] * basis[k][j * P + p];
        }
      }
    }
  }
};

// P vectors of points from `first` on. Only the last may be partly filled.
template <int P, class T>
bool gradient_block(const PointsGradient<T>& job, const Part& part, Index first,
                    Vector<T>* scratch) {
  using V = Vector<T>;
  const Interpolation<T>& work = job.work;
  GradientBlock<P, T> block{work, {}, {}, scratch, 0};
  scratch += kGradientChannels * P;
  decltype(V{} < V{}) outside = {};
  for (int k = 0; k < work.dims; ++k) {
    block.basis[k] = scratch, block.slopes[k] = scratch + work.axes[k].n * P;
    scratch += 2 * work.axes[k].n * P;
    for (int p = 0; p < P; ++p) {
      const V x = load_coordinate(work, part.group, first + p * kLanes<T>, part.points.end, k);
      outside |= is_outside(work.axes[k], x);
      cardinal_slopes(work.axes[k], x, block.basis[k] + p, block.slopes[k] + p, P);
    }
  }

  const Index count = least(P * kLanes<T>, part.points.end - first);
  T* gradient = work.output + (part.group * work.count + first) * work.dims;
  for (Index i = 0; i < count * work.dims; ++i) gradient[i] = 0;
  const bool is_alone = job.values || (work.batch <= kFewChannels && work.dims > 1);
  for (Index b = 0, step = is_alone ? 1 : kGradientChannels; b < work.batch; b += step) {
    const Index grid = part.group * work.batch + b, start = grid * work.count + first;
    block.channels = is_alone ? 0 : least(kGradientChannels, work.batch - b);
    for (Index c = 0; c < block.channels; ++c) {
      const T* from = job.samples + start + c * work.count;
      for (int p = 0; p < P; ++p) {
        block.weights[c * P + p] = load(from + p * kLanes<T>, count - p * kLanes<T>);
      }
    }
    typename GradientBlock<P, T>::Sums sums;
    block.contract(0, work.input + grid * work.size, work.size, sums);
    for (Index i = 0; i < count; ++i) {
      const T weight = is_alone && job.samples ? job.samples[start + i] : 1;
      if (job.values) job.values[start + i] = sums.value[i / kLanes<T>][i % kLanes<T>];
      for (int k = 0; k < work.dims; ++k) {
        gradient[i * work.dims + k] += weight * sums.slope[k][i / kLanes<T>][i % kLanes<T>];
      }
    }
  }
  return any(outside);
}

template <class T>
bool gradient_part(const PointsGradient<T>& job, const Part& part, void* memory) {
  static_assert(4 * kVectors * kBytes <= kScratchPerNode);
  auto* scratch = static_cast<Vector<T>*>(memory);
  Index first = part.points.begin;
  bool outside = false;
  for (; vectors_for<T>(part.points.end - first) >= kVectors; first += kVectors * kLanes<T>) {
    outside |= gradient_block<kVectors>(job, part, first, scratch);
  }
  for (; first < part.points.end; first += kLanes<T>) {
    outside |= gradient_block<1>(job, part, first, scratch);
  }
  return outside;
}

}  // namespace
}  // namespace bwler::cpu

// Interpolation on panels and on splines, its adjoint, and its gradient in the points. Each thread
// takes one point, and touches only the box of values around it.
#include "cuda/taps.cuh"

namespace bwler::cuda {
namespace {

// A thread holds the weights of this many columns of its box, and sums for this many channels.
constexpr int kThreads = 64, kColumns = 8, kChannels = 4;

enum class Mode { evaluate, gradient, add_atomically, add_to_own_copy };

// A launch leaves out the `taps` of the axes that there are not.
template <class T>
struct Shared {
  Axis<T> axes[kMaxDims];
  int panels[kMaxDims], sides[kMaxDims];
  Taps<T> taps[kMaxDims][kThreads];
};

template <class T>
BWLER_INLINE void place_on_axis(int k, T x, int more = 0) {
  Shared<T>& memory = shared<Shared<T>>();
  const Axis<T>& axis = memory.axes[k];
  memory.taps[k][threadIdx.x].place(axis, memory.panels[k], is_finite(x) ? x : axis.lower, more);
}

// Returns 1, or NaN if the point has no value. Its weights are finite all the same.
template <class T>
BWLER_INLINE T place_point(const T* point, int dims, int* outside) {
  T unit = 1;
  BWLER_ROLLED
  for (int k = 0; k < dims; ++k) {
    const T x = point[k];
    if (outside != nullptr && is_outside(shared<Shared<T>>().axes[k], x)) atomicOr(outside, 1);
    unit += x - x;
    place_on_axis(k, x);
  }
  return unit;
}

// Calls visit(c, index in a grid, weight) for each value in the box, and each channel c < channels.
template <class T, class Visit>
BWLER_INLINE void for_box(int dims, int channels, Visit visit) {
  const Shared<T>& memory = shared<Shared<T>>();
  const auto tap = [&](int k, int j) {
    return memory.taps[k][threadIdx.x].one(memory.axes[k], memory.panels[k], j);
  };
  const int last = dims - 1, width = memory.sides[last];
  int rows = 1;
  for (int k = 0; k < last; ++k) rows *= memory.sides[k];

  BWLER_ROLLED
  for (int left = 0; left < width; left += kColumns) {
    T columns[kColumns];
    BWLER_UNROLL
    for (int j = 0; j < kColumns; ++j) columns[j] = left + j < width ? tap(last, left + j) : T(0);
    BWLER_ROLLED
    for (int row = 0; row < rows; ++row) {
      T weight = 1;
      Index start = memory.taps[last][threadIdx.x].first + left, stride = 1;
      BWLER_ROLLED
      for (int k = last - 1, rest = row; k >= 0; --k) {
        const int j = k == 0 ? rest : rest % memory.sides[k];
        rest = k == 0 ? 0 : rest / memory.sides[k];
        stride *= memory.axes[k + 1].n;
        start += (memory.taps[k][threadIdx.x].first + j) * stride;
        weight *= tap(k, j);
      }
      BWLER_UNROLL
      for (int j = 0; j < kColumns; ++j) {
        if (left + j >= width) break;
        BWLER_UNROLL
        for (int c = 0; c < kChannels; ++c) {
          if (c < channels) visit(c, start + j, weight * columns[j]);
        }
      }
    }
  }
}

// Calls use(index among the samples, value) for each channel at the placed point m, which is
// counted through all the groups.
template <class T, class Use>
BWLER_INLINE void read_box(const Interpolation<T>& work, Index m, Use use) {
  const Index group = m / work.count, end = (group + 1) * work.batch;
  BWLER_ROLLED
  for (Index grid = group * work.batch; grid < end; grid += kChannels) {
    const int channels = int(least(kChannels, end - grid));
    const T* values = work.input + grid * work.size;
    T sums[kChannels] = {};
    for_box<T>(work.dims, channels,
               [&](int c, Index at, T weight) { sums[c] += weight * values[c * work.size + at]; });
    BWLER_UNROLL
    for (int c = 0; c < kChannels; ++c) {
      if (c < channels) use((grid + c - group) * work.count + m, sums[c]);
    }
  }
}

template <class T, bool atomically>
BWLER_INLINE void spread_point(const Interpolation<T>& work, Index m, T* output) {
  const T unit = place_point(work.points + m * work.dims, work.dims, nullptr);
  const Index group = m / work.count, end = (group + 1) * work.batch;
  BWLER_ROLLED
  for (Index grid = group * work.batch; grid < end; grid += kChannels) {
    const int channels = int(least(kChannels, end - grid));
    T *values = output + grid * work.size, samples[kChannels] = {};
    BWLER_UNROLL
    for (int c = 0; c < kChannels; ++c) {
      if (c < channels)
        samples[c] = weighted(work.input[(grid + c - group) * work.count + m], unit);
    }
    for_box<T>(work.dims, channels, [&](int c, Index at, T weight) {
      if constexpr (atomically) {
        atomicAdd(values + c * work.size + at, weight * samples[c]);
      } else {
        values[c * work.size + at] += weight * samples[c];
      }
    });
  }
}

template <class T>
BWLER_INLINE void gradient_at_point(const Interpolation<T>& work, Index m, const T* samples) {
  const T* point = work.points + m * work.dims;
  const T unit = place_point(point, work.dims, nullptr);
  BWLER_ROLLED
  for (int k = 0; k < work.dims; ++k) {
    T sum = 0;
    place_on_axis(k, point[k], 1);
    read_box(work, m, [&](Index sample, T slope) { sum += samples[sample] * slope; });
    work.output[m * work.dims + k] = sum * unit;
    if (k + 1 < work.dims) place_on_axis(k, point[k]);
  }
}

template <class T, Mode mode>
__global__ void __launch_bounds__(kThreads, 2)
    cells_kernel(const Interpolation<T> work, Index tasks, int* outside, const T* samples) {
  Shared<T>& memory = shared<Shared<T>>();
  BWLER_UNROLL
  for (int k = 0; k < kMaxDims; ++k) {
    if (threadIdx.x != 0) continue;
    memory.axes[k] = work.axes[k];
    memory.panels[k] = work.panels[k];
    memory.sides[k] = int(taps_of(work.axes[k], work.panels[k]));
  }
  __syncthreads();  // the axes are known
  const Index step = Index(gridDim.x) * kThreads;
  for (Index task = Index(blockIdx.x) * kThreads + threadIdx.x; task < tasks; task += step) {
    if constexpr (mode == Mode::evaluate) {
      const T unit = place_point(work.points + task * work.dims, work.dims, outside);
      read_box(work, task, [&](Index sample, T value) { work.output[sample] = value * unit; });
    } else if constexpr (mode == Mode::gradient) {
      gradient_at_point(work, task, samples);
    } else if constexpr (mode == Mode::add_atomically) {
      spread_point<T, true>(work, task, work.output);
    } else {
      // A task has one group of one copy to itself.
      const Index group = task % work.groups, copy = task / work.groups;
      T* output = work.output + copy * work.groups * work.batch * work.size;
      for (Index m = copy; m < work.count; m += tasks / work.groups) {
        spread_point<T, false>(work, group * work.count + m, output);
      }
    }
  }
}

template <class T, Mode mode>
void run(const Interpolation<T>& work, Index tasks, int* outside, const T* samples, Stream stream) {
  Index box = 1;
  for (int k = 0; k < work.dims; ++k) box *= taps_of(work.axes[k], work.panels[k]);
  if (box > 1 << 30) throw std::invalid_argument("a point may touch at most 2^30 values on a GPU");
  const Index unused = (kMaxDims - work.dims) * kThreads * Index(sizeof(Taps<T>));
  launch(cells_kernel<T, mode>, ceil_div(tasks, kThreads), kThreads,
         Index(sizeof(Shared<T>)) - unused, stream, work, tasks, outside, samples);
}

}  // namespace

template <class T>
void evaluate_cells(const Interpolation<T>& work, int* outside, Stream stream) {
  run<T, Mode::evaluate>(work, work.groups * work.count, outside, nullptr, stream);
}

template <class T>
void scatter_cells(const Interpolation<T>& work, Index copies, Stream stream) {
  if (copies > 0) {
    return run<T, Mode::add_to_own_copy>(work, copies * work.groups, nullptr, nullptr, stream);
  }
  run<T, Mode::add_atomically>(work, work.groups * work.count, nullptr, nullptr, stream);
}

template <class T>
void gradient(const PointsGradient<T>& job, Stream stream) {
  const Interpolation<T>& work = job.work;
  if (count_splines(work) != work.dims) {
    throw std::invalid_argument("the CUDA kernel for the gradient takes only splines");
  }
  run<T, Mode::gradient>(work, work.groups * work.count, nullptr, job.samples, stream);
}

template void evaluate_cells(const Interpolation<float>&, int*, Stream);
template void evaluate_cells(const Interpolation<double>&, int*, Stream);
template void scatter_cells(const Interpolation<float>&, Index, Stream);
template void scatter_cells(const Interpolation<double>&, Index, Stream);
template void gradient(const PointsGradient<float>&, Stream);
template void gradient(const PointsGradient<double>&, Stream);

}  // namespace bwler::cuda

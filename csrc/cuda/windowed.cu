// Evaluation through the window of window.hpp, and its adjoint.
//
// Each thread computes the windows of one point. Then `taps` neighbouring threads apply them
// together, point by point, with one tap of the last axis each: their loads and additions coalesce.
#include "cuda/launch.cuh"
#include "window.hpp"

namespace bwler::cuda {
namespace {

constexpr int kThreads = 64;

// The odd length of a row keeps the threads of a team on different banks.
template <class T, int taps>
struct Shared {
  T weights[kMaxWindowedDims][taps][kThreads + 1];
  T partial[taps][kThreads + 1];
  T unit[kThreads];  // 1, or NaN where a point has no value
  int corner[kThreads];
};

template <class T, int taps>
BWLER_INLINE void place(const Interpolation<T>& work, Index point, int* outside) {
  auto& memory = shared<Shared<T, taps>>();
  int corner = 0;
  T unit = 1;
  BWLER_UNROLL
  for (int k = 0; k < kMaxWindowedDims; ++k) {
    if (k >= work.dims) break;
    const Axis<T> axis = work.axes[k];
    const T x = work.points[point * work.dims + k];
    if (outside != nullptr && is_outside(axis, x)) atomicOr(outside, 1);
    unit += x - x;
    T s;
    corner = corner * int(axis.n) +
             int(locate(axis, angle_share(axis, x, [](T y) { return sqrt(y); }), s));
    BWLER_ROLLED
    for (int j = 0; j < taps / 2; ++j) {
      constexpr int terms = kWindowTerms<taps>;
      horner_both_ways<terms>(axis.table + j * terms, s, memory.weights[k][j][threadIdx.x],
                              memory.weights[k][taps - 1 - j][threadIdx.x]);
    }
  }
  memory.corner[threadIdx.x] = corner, memory.unit[threadIdx.x] = unit;
}

// Calls visit(offset, weight) for the entries of point m's window that have this last tap.
template <class T, int taps, class Visit>
BWLER_INLINE void for_column(const Interpolation<T>& work, int m, int tap, Visit visit) {
  const auto& memory = shared<Shared<T, taps>>();
  int rows = 1;
  for (int k = 1; k < work.dims; ++k) rows *= taps;
  for (int row = 0; row < rows; ++row) {
    int offset = 0, rest = row;
    T weight = memory.weights[work.dims - 1][tap][m];
    BWLER_UNROLL
    for (int k = 0; k < kMaxWindowedDims - 1; ++k) {
      if (k + 1 >= work.dims) break;
      offset = (offset + rest % taps) * int(work.axes[k + 1].n);
      weight *= memory.weights[k][rest % taps][m];
      rest /= taps;
    }
    visit(memory.corner[m] + offset + tap, weight);
  }
}

template <class T, int taps, bool adjoint>
__global__ void __launch_bounds__(kThreads, 2)
    windowed_kernel(const Interpolation<T> work, int* outside) {
  auto& memory = shared<Shared<T, taps>>();
  const int thread = threadIdx.x, tap = thread % taps, team = thread - tap;
  const Index blocks = ceil_div(work.count, kThreads);
  for (Index task = blockIdx.x; task < work.groups * blocks; task += gridDim.x) {
    const Index group = task / blocks, first = task % blocks * kThreads;
    const int count = int(least(kThreads, work.count - first));
    __syncthreads();  // the last windows have been used
    if (thread < count) place<T, taps>(work, group * work.count + first + thread, outside);
    for (Index grid = group * work.batch; grid < (group + 1) * work.batch; ++grid) {
      __syncthreads();  // the windows are known, and the last sums have been read
      const Index sample = grid * work.count + first;
      BWLER_ROLLED
      for (int m = team; m < team + taps && m < count; ++m) {
        if constexpr (adjoint) {
          T* fine = work.output + grid * work.size;
          const T amount = weighted(work.input[sample + m], memory.unit[m]);
          for_column<T, taps>(work, m, tap, [&](int at, T w) { atomicAdd(fine + at, amount * w); });
        } else {
          const T* fine = work.input + grid * work.size;
          T sum = 0;
          for_column<T, taps>(work, m, tap, [&](int at, T w) { sum += w * fine[at]; });
          memory.partial[tap][m] = sum;
        }
      }
      if constexpr (!adjoint) {
        __syncthreads();  // the sums are complete
        T sum = 0;
        for (int j = 0; j < taps && thread < count; ++j) sum += memory.partial[j][thread];
        if (thread < count) work.output[sample + thread] = sum * memory.unit[thread];
      }
    }
  }
}

template <class T, bool adjoint>
void run(const Interpolation<T>& work, int* outside, Stream stream) {
  constexpr int wide = sizeof(T) == 8 ? kWide : kNarrow;
  const bool is_wide = work.taps == kWide;
  launch(is_wide ? windowed_kernel<T, wide, adjoint> : windowed_kernel<T, kNarrow, adjoint>,
         work.groups * ceil_div(work.count, kThreads), kThreads,
         is_wide ? sizeof(Shared<T, wide>) : sizeof(Shared<T, kNarrow>), stream, work, outside);
}

}  // namespace

template <class T>
void evaluate_windowed(const Interpolation<T>& work, int* outside, Stream stream) {
  run<T, false>(work, outside, stream);
}

template <class T>
void scatter_windowed(const Interpolation<T>& work, Index copies, Stream stream) {
  if (copies > 0) throw std::invalid_argument("the windowed scatter only adds atomically");
  run<T, true>(work, nullptr, stream);
}

template void evaluate_windowed(const Interpolation<float>&, int*, Stream);
template void evaluate_windowed(const Interpolation<double>&, int*, Stream);
template void scatter_windowed(const Interpolation<float>&, Index, Stream);
template void scatter_windowed(const Interpolation<double>&, Index, Stream);

}  // namespace bwler::cuda

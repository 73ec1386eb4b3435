// A banded solve along lines, as two launches. Each thread takes a stretch of one line.
//
// A sweep forgets its past geometrically, so a thread that starts kLead steps early with zeros
// arrives at its stretch with the right numbers, to rounding.
#include "cuda/launch.cuh"

namespace bwler::cuda {
namespace {

constexpr int kThreads = 128, kStretch = 32;
// A quintic spline forgets slowest, by 0.431 a step. 0.431^48 is 3e-18.
template <class T>
constexpr int kLead = sizeof(T) == 8 ? 48 : 24;

template <class T>
__global__ void __launch_bounds__(kThreads, 2)
    sweep_kernel(const Lines<T> lines, const T* factors, bool downwards, Index tasks) {
  const Index count = lines.outer * lines.inner, step = Index(gridDim.x) * kThreads;
  for (Index task = Index(blockIdx.x) * kThreads + threadIdx.x; task < tasks; task += step) {
    const Index line = task % count, first = task / count * kStretch;
    const Index start = line / lines.inner * lines.n * lines.inner + line % lines.inner;
    const Index end = least(first + kStretch, lines.n);
    T past[kSweepReach] = {};
    for (Index j = first - least(first, kLead<T>); j < end; ++j) {
      const Index at = start + (downwards ? lines.n - 1 - j : j) * lines.inner;
      const T* row = factors + j * (kSweepReach + 1);
      T sum = row[0] * lines.input[at];
      BWLER_UNROLL
      for (int k = kSweepReach; k > 0; --k) {
        sum += row[k] * past[k - 1];
        past[k - 1] = k > 1 ? past[k - 2] : sum;
      }
      if (j >= first) lines.output[at] = sum;
    }
  }
}

}  // namespace

template <class T>
void apply_sweeps(const Sweeps<T>& work, T* between, Stream stream) {
  Lines<T> up = work.lines, down = work.lines;
  down.input = up.output = between;
  const Index tasks = up.outer * up.inner * ceil_div(up.n, kStretch);
  const Index blocks = ceil_div(tasks, kThreads);
  const T* second = work.factors + up.n * (kSweepReach + 1);
  launch(sweep_kernel<T>, blocks, kThreads, 0, stream, up, work.factors, false, tasks);
  launch(sweep_kernel<T>, blocks, kThreads, 0, stream, down, second, true, tasks);
}

template void apply_sweeps(const Sweeps<float>&, float*, Stream);
template void apply_sweeps(const Sweeps<double>&, double*, Stream);

}  // namespace bwler::cuda

// The cardinal functions themselves, as one row for each point.
//
// Each thread places one point. Then the block writes the rows of its points together, so that
// neighbouring threads write neighbouring numbers.
#include "cuda/taps.cuh"

namespace bwler::cuda {
namespace {

constexpr int kThreads = 128;

template <class T>
struct Shared {
  Taps<T> taps[kThreads];
  T blank[kThreads];  // zero, or NaN for a NaN point
};

template <class T>
__global__ void __launch_bounds__(kThreads, 2) basis_kernel(const BasisRows<T> work, int* outside) {
  Shared<T>& memory = shared<Shared<T>>();
  const Index n = work.axis.n, step = Index(gridDim.x) * kThreads;
  for (Index first = Index(blockIdx.x) * kThreads; first < work.count; first += step) {
    const Index count = least(kThreads, work.count - first);
    const T x = work.points[(first + least(threadIdx.x, count - 1)) * work.stride];
    if (outside != nullptr && is_outside(work.axis, x)) atomicOr(outside, 1);

    __syncthreads();  // the last rows have been written
    memory.taps[threadIdx.x].place(work.axis, work.panels, x);
    memory.blank[threadIdx.x] = x == x ? T(0) : x;
    __syncthreads();  // these points have been placed

    BWLER_ROLLED
    for (Index entry = threadIdx.x; entry < count * n; entry += kThreads) {
      const Index point = entry / n;
      const Taps<T>& taps = memory.taps[point];
      const Index j = entry % n - taps.first;
      const bool is_tap = 0 <= j && j < taps_of(work.axis, work.panels);
      work.output[first * n + entry] =
          memory.blank[point] + (is_tap ? taps.one(work.axis, work.panels, int(j)) : T(0));
    }
  }
}

}  // namespace

template <class T>
void basis(const BasisRows<T>& work, int* outside, Stream stream) {
  check_axis(work.axis);
  launch(basis_kernel<T>, ceil_div(work.count, kThreads), kThreads, sizeof(Shared<T>), stream, work,
         outside);
}

template void basis(const BasisRows<float>&, int*, Stream);
template void basis(const BasisRows<double>&, int*, Stream);

}  // namespace bwler::cuda

// The cardinal functions themselves, as one row for each point.
//
// Each thread places one point. Then the block writes the rows of its points together, so that
// neighbouring threads write neighbouring numbers.
#include "cuda/basis.cuh"
#include "panels.hpp"

namespace bwler::cuda {
namespace {

constexpr int kThreads = 128;

template <class T>
struct Shared {
  Cardinal<T> cardinal[kThreads];
  int panel[kThreads];
  T blank[kThreads];  // the entries outside a point's panel
};

template <class T>
__global__ void __launch_bounds__(kThreads, 2) basis_kernel(const BasisRows<T> work, int* outside) {
  Shared<T>& memory = shared<Shared<T>>();
  const Index n = work.axis.n, step = Index(gridDim.x) * kThreads;
  for (Index first = Index(blockIdx.x) * kThreads; first < work.count; first += step) {
    const Index count = least(kThreads, work.count - first);
    const T x = work.points[(first + least(threadIdx.x, count - 1)) * work.stride];
    if (outside != nullptr && is_outside(work.axis, x)) atomicOr(outside, 1);
    const int own = find_panel(work.axis, work.panels, x);
    Cardinal<T> placed = {};
    placed.template place<1>(panel_axis(work.axis, work.panels, own), x);

    __syncthreads();  // the last rows have been written
    memory.cardinal[threadIdx.x] = placed;
    memory.panel[threadIdx.x] = own;
    memory.blank[threadIdx.x] = x == x ? T(0) : x;
    __syncthreads();  // these points have been placed

    BWLER_ROLLED
    for (Index entry = threadIdx.x; entry < count * n; entry += kThreads) {
      const Index point = entry / n;
      const Axis<T> axis = panel_axis(work.axis, work.panels, memory.panel[point]);
      const Index j = entry % n - memory.panel[point] * axis.n;
      work.output[first * n + entry] =
          0 <= j && j < axis.n ? memory.cardinal[point].one(axis, int(j)) : memory.blank[point];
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

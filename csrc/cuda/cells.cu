// Interpolation on panels, and its adjoint. Each thread takes one point, and touches only its cell.
#include "cuda/basis.cuh"
#include "panels.hpp"

namespace bwler::cuda {
namespace {

constexpr int kThreads = 64, kColumns = 16;

enum class Mode { evaluate, add_atomically, add_to_own_copy };

template <class T>
struct Shared {
  Axis<T> axes[kMaxDims];
  int panels[kMaxDims];
  int panel[kMaxDims][kThreads];
  Cardinal<T> cardinal[kMaxDims][kThreads];

  BWLER_INLINE Axis<T> own(int k) const {
    return panel_axis(axes[k], panels[k], panel[k][threadIdx.x]);
  }
};

// Point m, counted through all the groups, against the grids of its group from `values` on.
template <class T, Mode mode, class Value>
BWLER_INLINE void visit_cell(const Interpolation<T>& work, Index m, Value* values, int* outside) {
  Shared<T>& memory = shared<Shared<T>>();
  const int last = work.dims - 1, thread = threadIdx.x;
  const Index group = m / work.count;
  Index rows = 1;
  T unit = 1;  // NaN if the point has no value
  BWLER_ROLLED
  for (int k = 0; k <= last; ++k) {
    const T x = work.points[m * work.dims + k];
    if (outside != nullptr && is_outside(memory.axes[k], x)) atomicOr(outside, 1);
    unit += x - x;
    memory.panel[k][thread] = find_panel(memory.axes[k], memory.panels[k], x);
    const Axis<T> axis = memory.own(k);
    const bool usable = mode == Mode::evaluate || is_finite(x);
    memory.cardinal[k][thread].template place<1>(axis, usable ? x : axis.lower);
    if (k < last) rows *= axis.n;
  }

  const int n = int(memory.own(last).n);
  for (int left = 0; left < n; left += kColumns) {
    T basis[kColumns / 4][4];
    BWLER_UNROLL
    for (int j = 0; j < kColumns / 4; ++j) {
      memory.cardinal[last][thread].four(memory.own(last), left + 4 * j, basis[j]);
    }
    for (Index grid = group * work.batch; grid < (group + 1) * work.batch; ++grid) {
      const Index sample = (grid - group) * work.count + m;
      T sum = 0;
      for (Index row = 0; row < rows; ++row) {
        T weight = mode == Mode::evaluate ? T(1) : weighted(work.input[sample], unit);
        Index at = Index(memory.panel[last][thread]) * n + left, stride = 1, rest = row;
        BWLER_ROLLED
        for (int k = last - 1; k >= 0; --k) {
          const Axis<T> axis = memory.own(k);
          const int node = int(rest % axis.n);
          rest /= axis.n, stride *= memory.axes[k + 1].n;
          at += (memory.panel[k][thread] * axis.n + node) * stride;
          weight *= memory.cardinal[k][thread].one(axis, node);
        }
        Value* line = values + grid * work.size + at;
        BWLER_UNROLL
        for (int j = 0; j < kColumns; ++j) {
          if (left + j >= n) continue;
          const T term = weight * basis[j / 4][j % 4];
          if constexpr (mode == Mode::evaluate) sum += term * line[j];
          if constexpr (mode == Mode::add_atomically) atomicAdd(line + j, term);
          if constexpr (mode == Mode::add_to_own_copy) line[j] += term;
        }
      }
      if (mode == Mode::evaluate) work.output[sample] = left == 0 ? sum : work.output[sample] + sum;
    }
  }
}

template <class T, Mode mode>
__global__ void __launch_bounds__(kThreads, 2)
    cells_kernel(const Interpolation<T> work, Index tasks, int* outside) {
  Shared<T>& memory = shared<Shared<T>>();
  BWLER_UNROLL
  for (int k = 0; k < kMaxDims; ++k) {
    if (threadIdx.x == 0) memory.axes[k] = work.axes[k], memory.panels[k] = work.panels[k];
  }
  __syncthreads();  // the axes are known
  const Index step = Index(gridDim.x) * kThreads;
  for (Index task = Index(blockIdx.x) * kThreads + threadIdx.x; task < tasks; task += step) {
    if constexpr (mode == Mode::evaluate) {
      visit_cell<T, mode>(work, task, work.input, outside);
    } else if constexpr (mode == Mode::add_atomically) {
      visit_cell<T, mode>(work, task, work.output, outside);
    } else {
      const Index total = work.groups * work.batch * work.size;
      T* copy = work.output + task * total;
      for (Index i = 0; i < total; ++i) copy[i] = 0;
      for (Index m = task; m < work.groups * work.count; m += tasks) {
        visit_cell<T, mode>(work, m, copy, outside);
      }
    }
  }
}

template <class T, Mode mode>
void run(const Interpolation<T>& work, Index tasks, int* outside, Stream stream) {
  launch(cells_kernel<T, mode>, ceil_div(tasks, kThreads), kThreads, sizeof(Shared<T>), stream,
         work, tasks, outside);
}

}  // namespace

template <class T>
void evaluate_cells(const Interpolation<T>& work, int* outside, Stream stream) {
  run<T, Mode::evaluate>(work, work.groups * work.count, outside, stream);
}

template <class T>
void scatter_cells(const Interpolation<T>& work, Index copies, Stream stream) {
  if (copies > 0) return run<T, Mode::add_to_own_copy>(work, copies, nullptr, stream);
  run<T, Mode::add_atomically>(work, work.groups * work.count, nullptr, stream);
}

template void evaluate_cells(const Interpolation<float>&, int*, Stream);
template void evaluate_cells(const Interpolation<double>&, int*, Stream);
template void scatter_cells(const Interpolation<float>&, Index, Stream);
template void scatter_cells(const Interpolation<double>&, Index, Stream);

}  // namespace bwler::cuda

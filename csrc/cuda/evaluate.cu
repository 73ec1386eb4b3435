// Tensor-product evaluation, with one point a thread.
//
// A thread keeps a run of the last axis's cardinal functions in registers. The block streams the
// matching columns of the values through shared memory, where every thread reads the same entry.
#include "cuda/basis.cuh"
#include "panels.hpp"
#include "splines.hpp"

namespace bwler::cuda {
namespace {

constexpr int kThreads = 128, kColumns = 16, kRows = 64;

template <class T>
struct alignas(16) Shared {
  T tile[kRows][kColumns];
  StagedAxes<T> staged;
  Cardinal<T> outer[kMaxDims - 2][kThreads];  // only the first dims - 2 are allocated
};

// Calls use(i, dots) with the dot products of `basis` and rows i to i + 3 of a matrix, for every
// fourth i. The matrix is padded with zeros. The whole block must call this.
template <class T, class Use>
BWLER_INLINE void for_row_products(const T* matrix, int rows, int columns, Index stride,
                                   const T (&basis)[kColumns / 4][4], Use use) {
  auto& tile = shared<Shared<T>>().tile;
  for (int top = 0; top < rows; top += kRows) {
    const int height = int(least(kRows, rows - top));
    __syncthreads();  // the last tile has been read
    for (int i = threadIdx.x; i < (height + 3) / 4 * 4 * kColumns; i += kThreads) {
      const int row = i / kColumns, column = i % kColumns;
      const bool inside = row < height && column < columns;
      tile[row][column] = inside ? matrix[(top + row) * stride + column] : T(0);
    }
    __syncthreads();  // this tile has been written
    BWLER_ROLLED
    for (int row = 0; row < height; row += 4) {
      T dots[4] = {};
      BWLER_UNROLL
      for (int j = 0; j < kColumns; ++j) {
        BWLER_UNROLL
        for (int i = 0; i < 4; ++i) dots[i] += tile[row + i][j] * basis[j / 4][j % 4];
      }
      use(top + row, dots);
    }
  }
}

// The contraction of one grid's columns, from `values` on, with all the axes.
template <class T>
BWLER_INLINE T contract(const T* values, int dims, Index size, int columns,
                        const T (&basis)[kColumns / 4][4], const Cardinal<T>& down) {
  const Shared<T>& memory = shared<Shared<T>>();
  const Axis<T>* axes = memory.staged.axes;
  const Index n = axes[dims - 1].n, slab = axes[dims - 2].n * n;
  T total = 0;
  for (Index s = 0; s * slab < size; ++s) {
    T sum = 0;
    const int rows = int(axes[dims - 2].n);
    for_row_products(values + s * slab, rows, columns, n, basis, [&](int i, const T(&dots)[4]) {
      T weights[4];
      down.four(axes[dims - 2], i, weights);
      BWLER_UNROLL
      for (int r = 0; r < 4; ++r) sum += weights[r] * dots[r];
    });
    Index rest = s;
    BWLER_ROLLED
    for (int k = dims - 3; k >= 0; rest /= axes[k--].n) {
      sum *= memory.outer[k][threadIdx.x].one(axes[k], int(rest % axes[k].n));
    }
    total += sum;
  }
  return total;
}

// A task is kThreads points and `chunk` grids of one group.
template <class T>
__global__ void __launch_bounds__(kThreads, sizeof(T) == 4 ? 3 : 2)
    evaluate_kernel(const Interpolation<T> work, int chunk, int* outside) {
  Shared<T>& memory = shared<Shared<T>>();
  memory.staged.stage(work);
  const Axis<T>* axes = memory.staged.axes;
  const int dims = work.dims, n = int(axes[dims - 1].n);
  const Index blocks = ceil_div(work.count, kThreads), chunks = ceil_div(work.batch, chunk);

  for (Index task = blockIdx.x; task < work.groups * chunks * blocks; task += gridDim.x) {
    const Index group = task / blocks / chunks, first = task / blocks % chunks * chunk;
    const int grids = int(least(chunk, work.batch - first));
    // Spare threads repeat the last point, as they have to help with the tiles.
    const Index wanted = task % blocks * kThreads + threadIdx.x;
    const Index point = least(wanted, work.count - 1);
    const bool owner = wanted < work.count;

    Cardinal<T> across = {}, down = {};  // of the last axis, and of the one before it
    BWLER_ROLLED
    for (int k = 0; k < dims; ++k) {
      const T x = work.points[(group * work.count + point) * dims + k];
      if (outside != nullptr && is_outside(axes[k], x)) atomicOr(outside, 1);
      down = across;
      across.template place<1>(axes[k], x);
      if (k < dims - 2) memory.outer[k][threadIdx.x] = across;
    }

    const T* values = work.input + (group * work.batch + first) * work.size;
    T* samples = work.output + (group * work.batch + first) * work.count + point;
    for (int left = 0; left < n; left += kColumns) {
      T basis[kColumns / 4][4];
      BWLER_UNROLL
      for (int j = 0; j < kColumns / 4; ++j) across.four(axes[dims - 1], left + 4 * j, basis[j]);
      const auto add = [&](int grid, T part) {
        if (!owner || grid >= grids) return;
        T& sample = samples[grid * work.count];
        sample = left == 0 ? part : sample + part;
      };
      if (dims == 1) {
        for_row_products(values + left, grids, n - left, n, basis, [&](int i, const T(&dots)[4]) {
          BWLER_UNROLL
          for (int r = 0; r < 4; ++r) add(i + r, dots[r]);
        });
      } else {
        for (int grid = 0; grid < grids; ++grid) {
          const T* start = values + grid * work.size + left;
          add(grid, contract(start, dims, work.size, n - left, basis, down));
        }
      }
    }
  }
}

}  // namespace

template <class T>
void evaluate(const Interpolation<T>& work, int* outside, Stream stream) {
  check_axes(work);
  if (work.taps != 0) return evaluate_windowed(work, outside, stream);
  if (has_panels(work) || count_splines(work) > 0) return evaluate_cells(work, outside, stream);
  const Index blocks = work.groups * ceil_div(work.count, kThreads);
  if (blocks == 0 || work.batch == 0) return;
  // Cutting the batch repeats the work on the points, so it is only cut to fill the GPU.
  const Index chunk = least(ceil_div(work.batch, ceil_div(select_device(stream), blocks)), 1 << 20);
  const Index unused = kMaxDims - (work.dims < 2 ? 2 : work.dims);
  const Index bytes = Index(sizeof(Shared<T>)) - unused * kThreads * Index(sizeof(Cardinal<T>));
  launch(evaluate_kernel<T>, blocks * ceil_div(work.batch, chunk), kThreads, bytes, stream, work,
         int(chunk), outside);
}

template void evaluate(const Interpolation<float>&, int*, Stream);
template void evaluate(const Interpolation<double>&, int*, Stream);

}  // namespace bwler::cuda

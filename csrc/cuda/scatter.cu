// The adjoint of evaluation: the matrix product values[i][j] = sum_m A[m][i] B[m][j].
//
// The columns are the last axis; the rows are the batch and all the other axes. A block owns a tile
// of the values and a piece of the points. It builds A and B for a few points at a time in shared
// memory, and each thread sums 4 x 4 entries in registers. If the tile needs only some of the
// threads, the others take other points, and the block adds their sums before it writes.
#include "cuda/basis.cuh"
#include "panels.hpp"
#include "splines.hpp"

namespace bwler::cuda {
namespace {

constexpr int kThreads = 256, kTeam = 8, kDepth = kThreads / kTeam;
constexpr int kSpan = 128;  // the most rows plus columns in a tile

struct Plan {
  int down, across, slices;  // threads along the rows, the columns and the points
  Index row_tiles, column_tiles, pieces, piece_size;
  bool atomic;
};

template <class T>
struct Shared {
  T factors[kDepth * (kSpan + 1)];  // B then A for each point; afterwards the threads' sums
  Index grid[kSpan];                // each row's place in the batch, or -1 past the last row
  int node[kMaxDims - 1][kSpan];    // and along each axis
  StagedAxes<T> staged;
};
static_assert(kDepth * (kSpan + 1) >= 16 * kThreads);

// A team of threads writes the rows of B and A for one point.
template <class T>
BWLER_INLINE void build_factors(const Interpolation<T>& work, const Plan& plan, Index group,
                                Index point, bool counts, int left) {
  Shared<T>& memory = shared<Shared<T>>();
  const int member = threadIdx.x % kTeam, last = work.dims - 1, height = 4 * plan.down;
  T* b = memory.factors + threadIdx.x / kTeam * (kSpan + 1);
  T* a = b + 4 * plan.across;
  BWLER_ROLLED
  for (int row = member; row < height; row += kTeam) a[row] = 1;

  T unit = 1;  // NaN if the point has no value
  BWLER_ROLLED
  for (int k = 0; k <= last; ++k) {
    const Axis<T>& axis = memory.staged.axes[k];
    const T x = work.points[(group * work.count + point) * work.dims + k];
    unit += x - x;
    Cardinal<T> cardinal;
    cardinal.template place<kTeam>(axis, is_finite(x) ? x : axis.lower);
    if (k < last) {
      BWLER_ROLLED
      for (int row = member; row < height; row += kTeam) {
        a[row] *= cardinal.one(axis, memory.node[k][row]);
      }
      continue;
    }
    BWLER_ROLLED
    for (int column = 4 * member; column < 4 * plan.across; column += 4 * kTeam) {
      T four[4];
      cardinal.four(axis, left + column, four);
      BWLER_UNROLL
      for (int i = 0; i < 4; ++i) b[column + i] = four[i];
    }
  }

  const T* samples = work.input + group * work.batch * work.count + point;
  BWLER_ROLLED
  for (int row = member; row < height; row += kTeam) {
    const Index grid = memory.grid[row];
    a[row] *= counts && grid >= 0 ? weighted(samples[grid * work.count], unit) : T(0);
  }
}

template <class T>
__global__ void __launch_bounds__(kThreads, 2)
    scatter_kernel(const Interpolation<T> work, const Plan plan) {
  Shared<T>& memory = shared<Shared<T>>();
  memory.staged.stage(work);
  const Axis<T>* axes = memory.staged.axes;
  const int thread = threadIdx.x, cells = plan.down * plan.across;
  const int height = 4 * plan.down, width = 4 * plan.across;
  const int slice = thread / cells, y = thread % cells / plan.across, x = thread % plan.across;
  const Index n = axes[work.dims - 1].n, rows = work.batch * (work.size / n);
  const Index tiles = plan.row_tiles * plan.column_tiles;

  for (Index task = blockIdx.x; task < plan.pieces * work.groups * tiles; task += gridDim.x) {
    const Index piece = task / tiles / work.groups, group = task / tiles % work.groups;
    const Index top = task % tiles / plan.column_tiles * height;
    const int left = int(task % plan.column_tiles) * width;
    if (thread < height) {
      Index rest = top + thread;
      BWLER_ROLLED
      for (int k = work.dims - 2; k >= 0; rest /= axes[k--].n) {
        memory.node[k][thread] = int(rest % axes[k].n);
      }
      memory.grid[thread] = rest < work.batch ? rest : -1;
    }
    __syncthreads();  // the rows are known, and the last task's sums have been read

    T sums[4][4] = {};
    const Index end = least((piece + 1) * plan.piece_size, work.count);
    for (Index first = piece * plan.piece_size; first < end; first += kDepth) {
      const Index point = first + thread / kTeam;
      build_factors(work, plan, group, least(point, end - 1), point < end, left);
      __syncthreads();  // the factors have been written
      BWLER_ROLLED
      for (int m = slice; m < kDepth && slice < plan.slices; m += plan.slices) {
        const T* factors = memory.factors + m * (kSpan + 1);
        T a[4], b[4];
        BWLER_UNROLL
        for (int i = 0; i < 4; ++i) {
          a[i] = factors[width + y + i * plan.down];
          b[i] = factors[x + i * plan.across];
        }
        BWLER_UNROLL
        for (int i = 0; i < 16; ++i) sums[i / 4][i % 4] += a[i / 4] * b[i % 4];
      }
      __syncthreads();  // the factors have been read
    }

    BWLER_UNROLL
    for (int i = 0; i < 16; ++i) memory.factors[i * kThreads + thread] = sums[i / 4][i % 4];
    __syncthreads();  // the sums have been written
    T* values = work.output + ((plan.atomic ? 0 : piece) * work.groups + group) * rows * n;
    BWLER_ROLLED
    for (int entry = thread; entry < height * width; entry += kThreads) {
      const int row = entry / width, column = entry % width;
      if (top + row >= rows || left + column >= n) continue;
      const int slot = row / plan.down * 4 + column / plan.across;
      const int cell = row % plan.down * plan.across + column % plan.across;
      T sum = 0;
      BWLER_ROLLED
      for (int s = 0; s < plan.slices; ++s)
        sum += memory.factors[slot * kThreads + s * cells + cell];
      T* value = values + (top + row) * n + left + column;
      if (plan.atomic) {
        atomicAdd(value, sum);
      } else {
        *value = sum;
      }
    }
  }
}

}  // namespace

template <class T>
void scatter(const Interpolation<T>& work, Index copies, Stream stream) {
  check_axes(work);
  if (work.taps != 0) return scatter_windowed(work, copies, stream);
  if (has_panels(work) || count_splines(work) > 0) return scatter_cells(work, copies, stream);
  if (work.groups == 0 || work.batch == 0) return;
  const Index n = work.axes[work.dims - 1].n;
  const Index column_quads = ceil_div(n, 4), row_quads = ceil_div(work.batch * (work.size / n), 4);
  // Tiles of equal size waste the fewest threads.
  Plan plan;
  plan.column_tiles = ceil_div(column_quads, 3 * kSpan / 16);
  plan.across = int(ceil_div(column_quads, plan.column_tiles));
  plan.row_tiles = ceil_div(row_quads, kSpan / 4 - plan.across);
  plan.down = int(ceil_div(row_quads, plan.row_tiles));
  static_assert(kSpan / 8 * (kSpan / 8) <= kThreads, "down * across threads must exist");
  plan.slices = int(least(kThreads / (plan.down * plan.across), kDepth));

  const Index tiles = work.groups * plan.row_tiles * plan.column_tiles;
  plan.atomic = copies == 0;
  plan.pieces = copies;
  if (plan.atomic) {
    plan.pieces = least(ceil_div(select_device(stream), tiles), 1 + work.count / (4 * kDepth));
  }
  plan.piece_size = ceil_div(ceil_div(work.count, kDepth), plan.pieces) * kDepth;
  launch(scatter_kernel<T>, plan.pieces * tiles, kThreads, sizeof(Shared<T>), stream, work, plan);
}

template void scatter(const Interpolation<float>&, Index, Stream);
template void scatter(const Interpolation<double>&, Index, Stream);

}  // namespace bwler::cuda

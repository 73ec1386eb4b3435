// Cuts each op into tasks, and gives the kernels their memory.
#include <algorithm>
#include <atomic>
#include <cmath>
#include <memory>
#include <type_traits>

#include "cpu/cpu.hpp"
#include "cpu/kernels.hpp"
#include "cpu/threads.hpp"
#include "recurrence.hpp"
#include "window.hpp"

namespace bwler::cpu {
namespace {

// Fewer multiply-adds than this do not pay for waking a thread.
constexpr double kWorkPerThread = 2e5;
// A cardinal function costs about as much as this many multiply-adds.
constexpr double kWorkPerNode = 8;
// Tasks are claimed as threads come free, so a few to each evens out an interrupted core.
constexpr Index kTasksPerThread = 8;

template <class T>
const Kernels<T>& kernels() {
  if constexpr (std::is_same_v<T, float>) {
    return selected().float32;
  } else {
    return selected().float64;
  }
}

template <class T>
const InterpolationKernels<T>& kernels(const Interpolation<T>& work) {
  if (work.taps == 0) return kernels<T>().direct;
  return work.taps == kWide ? kernels<T>().wide : kernels<T>().narrow;
}

Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

int useful_threads(double work, int threads) {
  return int(std::clamp(work / kWorkPerThread, 1.0, double(std::max(threads, 1))));
}

// [0, total) in at most `wanted` pieces whose boundaries are multiples of `unit`.
struct Pieces {
  Index total, size, count;
  Pieces(Index items, Index wanted, Index unit = 1)
      : total(items), size(ceil_div(ceil_div(items, unit), wanted) * unit) {
    count = ceil_div(total, size);
  }
  Range operator[](Index i) const { return {i * size, std::min(total, (i + 1) * size)}; }
};

// Uninitialised and page-aligned per worker: no core prefetches lines that another is writing.
class Scratch {
 public:
  Scratch(Index nodes, int workers)
      : pages_(ceil_div((nodes + kScratchPadding) * kScratchPerNode, sizeof(Page))),
        memory_(new Page[pages_ * workers]) {}
  void* of(int worker) const { return memory_.get() + pages_ * worker; }

 private:
  struct alignas(4096) Page {
    char bytes[4096];
  };
  Index pages_;
  std::unique_ptr<Page[]> memory_;
};

// The cardinal functions that each point needs.
template <class T>
Index total_nodes(const Interpolation<T>& work) {
  Index nodes = 0;
  for (int k = 0; k < work.dims && work.taps == 0; ++k) nodes += work.axes[k].n;
  return nodes;
}

template <class T>
int useful_threads(const Interpolation<T>& work, int threads) {
  const double per_grid = work.taps ? 4 * std::pow(work.taps, work.dims) : double(work.size);
  const double per_axes =
      kWorkPerNode * double(work.taps ? 2 * work.taps * work.dims : total_nodes(work));
  const double per_point = double(work.batch) * per_grid + per_axes;
  return useful_threads(per_point * double(work.groups * std::max<Index>(work.count, 8)), threads);
}

}  // namespace

template <class T>
bool evaluate(const Interpolation<T>& work, int threads) {
  if (work.groups == 0 || work.batch == 0 || work.count == 0) return false;
  threads = useful_threads(work, threads);
  // Cutting the batch repeats the cardinal functions, so it comes last.
  const Index wanted = threads == 1 ? 1 : threads * kTasksPerThread;
  const Pieces points(work.count, ceil_div(wanted, work.groups), kBlock);
  const Index so_far = work.groups * points.count;
  const Pieces batch(work.batch, so_far >= 4 * threads ? 1 : threads);

  const Scratch scratch(total_nodes(work), threads);
  const auto kernel = kernels(work).evaluate;
  std::atomic<bool> outside{false};
  parallel_for(so_far * batch.count, threads, [&](Index task, int worker) {
    const Index rest = task / batch.count;
    const Part part{rest / points.count, batch[task % batch.count], points[rest % points.count]};
    if (kernel(work, part, scratch.of(worker))) outside = true;
  });
  return outside;
}

template <class T>
void scatter(const Interpolation<T>& work, int threads) {
  const Index total = work.groups * work.batch * work.size;
  std::fill_n(work.output, total, T(0));
  if (total == 0 || work.count == 0) return;
  threads = useful_threads(work, threads);
  // Each further piece of the points sums into its own copy of the output. The copies are added in
  // a fixed order, and are only made as long as they are small beside the work that fills them.
  constexpr Index kSmallCopies = 1 << 14, kMostCopied = 1 << 24;
  const Index per_thread = std::clamp<Index>(kSmallCopies / total, 1, kTasksPerThread);
  const Index wanted = threads == 1 ? 1 : threads * per_thread;
  const Index affordable = std::min(1 + work.count / (4 * kBlock), 2 + kMostCopied / total);
  const Pieces points(work.count, std::min(ceil_div(wanted, work.groups), affordable), kBlock);
  const Index so_far = work.groups * points.count;
  const Pieces batch(work.batch, ceil_div(threads, so_far));

  std::vector<T> copies((points.count - 1) * total);
  const Scratch scratch(total_nodes(work), threads);
  const auto kernel = kernels(work).scatter;
  parallel_for(so_far * batch.count, threads, [&](Index task, int worker) {
    const Index rest = task / batch.count, piece = rest / work.groups;
    const Part part{rest % work.groups, batch[task % batch.count], points[piece]};
    T* values = piece == 0 ? work.output : copies.data() + (piece - 1) * total;
    values += (part.group * work.batch + part.batch.begin) * work.size;
    kernel(work, part, values, scratch.of(worker));
  });
  for (Index piece = 1; piece < points.count; ++piece) {
    const T* copy = copies.data() + (piece - 1) * total;
    for (Index i = 0; i < total; ++i) work.output[i] += copy[i];
  }
}

template <class T>
void apply_folded(const Lines<T>& lines, const FoldedMatrix<T>& matrix, int threads) {
  const Index count = lines.outer * lines.inner;
  if (count == 0) return;
  threads = useful_threads(double(count * lines.n) * (double(lines.n) / 2 + 16), threads);
  const Pieces pieces(count, threads == 1 ? 1 : threads * kTasksPerThread, 32);
  const Scratch scratch(lines.n, threads);
  const auto kernel = kernels<T>().apply_folded;
  parallel_for(pieces.count, threads, [&](Index task, int worker) {
    kernel(lines, matrix, pieces[task], scratch.of(worker));
  });
}

template <class T>
void apply_recurrence(const Lines<T>& lines, const Derivative<T>& derivative, int threads) {
  if (lines.outer == 0) return;
  threads = useful_threads(double(lines.outer * lines.n) * 32, threads);
  const Pieces pieces(lines.outer, threads * kTasksPerThread);
  parallel_for(pieces.count, threads, [&](Index task, int) {
    for (Index line = pieces[task].begin; line < pieces[task].end; ++line) {
      std::copy_n(lines.input + line * lines.n, lines.n, lines.output + line * lines.n);
      differentiate_coefficients(lines.output + line * lines.n, lines.n, derivative);
    }
  });
}

#define BWLER_INSTANTIATE(T)                                                \
  template bool evaluate(const Interpolation<T>&, int);                     \
  template void scatter(const Interpolation<T>&, int);                      \
  template void apply_folded(const Lines<T>&, const FoldedMatrix<T>&, int); \
  template void apply_recurrence(const Lines<T>&, const Derivative<T>&, int);
BWLER_INSTANTIATE(float)
BWLER_INSTANTIATE(double)

}  // namespace bwler::cpu

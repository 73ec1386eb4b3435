// Cuts each op into tasks, and gives the kernels their memory.
#include <algorithm>
#include <atomic>
#include <cmath>
#include <stdexcept>

#include "cpu/cells.hpp"
#include "cpu/cpu.hpp"
#include "cpu/footprint.hpp"
#include "cpu/kernels.hpp"
#include "cpu/pages.hpp"
#include "cpu/threads.hpp"
#include "recurrence.hpp"
#include "window.hpp"

namespace bwler::cpu {
namespace {

using cpu::kernels;

// A cardinal function costs about as much as this many multiply-adds.
constexpr double kWorkPerNode = 8;
// Tasks are claimed as threads come free, so a few to each evens out an interrupted core.
constexpr Index kTasksPerThread = 8;
// On splines, a value that a point touches costs this many, and so does each axis's weight.
constexpr double kWorkPerTap = 6;

template <class T>
bool is_local(const Interpolation<T>& work) {
  return count_splines(work) > 0;
}

template <class T>
bool goes_by_cells(const Interpolation<T>& work) {
  return has_panels(work) && !is_local(work);
}

template <class T>
const InterpolationKernels<T>& kernels(const Interpolation<T>& work) {
  if (is_local(work)) return kernels<T>().local;
  if (work.taps == 0) return kernels<T>().direct;
  return work.taps == kWide ? kernels<T>().wide : kernels<T>().narrow;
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

// The cardinal functions that each point needs.
template <class T>
Index total_nodes(const Interpolation<T>& work) {
  Index nodes = 0;
  for (int k = 0; k < work.dims && work.taps == 0; ++k) nodes += work.axes[k].n;
  return nodes;
}

template <class T>
Scratch scratch_for(const Interpolation<T>& work, int threads) {
  if (is_local(work)) return {Footprint(work).scratch_nodes(), threads};
  const Index sorting = 2 * std::min(work.count, kSortedPoints) + kTiles;
  return {work.taps ? ceil_div(sorting * Index(sizeof(int)), kScratchPerNode) : total_nodes(work),
          threads};
}

// Sorted points share more of their windows if a task has more of them.
template <class T>
Index tasks_per_thread(const Interpolation<T>& work) {
  return work.taps != 0 && work.dims > 1 ? 1 : 4 * kTasksPerThread;
}

template <class T>
int threads_for(const Interpolation<T>& work, int threads) {
  if (is_local(work)) {
    const Footprint box(work);
    const double taps = double(work.batch * box.rows * box.width + 4 * box.taps);
    return useful_threads(kWorkPerTap * taps * double(work.groups * work.count), threads);
  }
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
  threads = threads_for(work, threads);
  if (goes_by_cells(work)) return Cells<T>(work, threads).evaluate(kernels(work));
  // Cutting the batch repeats the cardinal functions, so it comes last.
  const Index wanted = threads == 1 ? 1 : threads * tasks_per_thread(work);
  const Pieces points(work.count, ceil_div(wanted, work.groups),
                      work.taps || is_local(work) ? kBlock : kernels<T>().tile);
  const Index so_far = work.groups * points.count;
  const Pieces batch(work.batch, so_far >= 4 * threads ? 1 : threads);

  const Scratch scratch = scratch_for(work, threads);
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
  if (work.count == 0 || goes_by_cells(work)) std::fill_n(work.output, total, T(0));
  if (total == 0 || work.count == 0) return;
  threads = threads_for(work, threads);
  if (goes_by_cells(work)) return Cells<T>(work, threads).scatter(kernels(work));
  // Each further piece of the points sums into its own copy of the output. The copies are added in
  // a fixed order, and are only made as long as they are small beside the work that fills them.
  constexpr Index kSmallCopies = 1 << 14, kMostCopied = 1 << 24;
  const Index per_thread = std::clamp<Index>(kSmallCopies / total, 1, kTasksPerThread);
  const Index wanted = threads == 1 ? 1 : threads * per_thread;
  Index affordable = std::min(1 + work.count / (4 * kBlock), 2 + kMostCopied / total);
  if (is_local(work)) {
    prefer_huge_pages(work.output, total);
    affordable = std::min(affordable, 1 + 4 * work.count * Footprint(work).rows / work.size);
  }
  const Pieces points(work.count, std::min(ceil_div(wanted, work.groups), affordable), kBlock);
  const Index so_far = work.groups * points.count;
  const Pieces batch(work.batch, ceil_div(threads, so_far));

  const auto copies =
      Scratch::reused(total * Index(sizeof(T)) / kScratchPerNode, int(points.count - 1));
  const auto copy = [&](Index piece) { return static_cast<T*>(copies->of(int(piece - 1))); };
  const Scratch scratch = scratch_for(work, threads);
  const auto kernel = kernels(work).scatter;
  parallel_for(so_far * batch.count, threads, [&](Index task, int worker) {
    const Index rest = task / batch.count, piece = rest / work.groups;
    const Part part{rest % work.groups, batch[task % batch.count], points[piece]};
    T* values = piece == 0 ? work.output : copy(piece);
    values += (part.group * work.batch + part.batch.begin) * work.size;
    std::fill_n(values, (part.batch.end - part.batch.begin) * work.size, T(0));
    kernel(work, part, values, scratch.of(worker));
  });
  const Pieces stripes(total, threads, kSmallCopies);
  parallel_for(points.count > 1 ? stripes.count : 0, threads, [&](Index task, int) {
    const Range stripe = stripes[task];
    for (Index piece = 1; piece < points.count; ++piece) {
      const T* from = copy(piece);
      for (Index i = stripe.begin; i < stripe.end; ++i) work.output[i] += from[i];
    }
  });
}

template <class T>
bool gradient(const PointsGradient<T>& job, int threads) {
  const Interpolation<T>& work = job.work;
  if (work.groups == 0 || work.count == 0) return false;
  threads = threads_for(work, threads);
  const Index wanted = threads == 1 ? 1 : threads * tasks_per_thread(work);
  const Pieces points(work.count, ceil_div(wanted, work.groups),
                      is_local(work) ? kBlock : kernels<T>().tile);
  const Scratch scratch = is_local(work)
                              ? scratch_for(work, threads)
                              : Scratch(total_nodes(work) + kGradientChannels / 4, threads);
  const auto kernel = is_local(work) ? kernels<T>().local_gradient : kernels<T>().gradient;
  std::atomic<bool> outside{false};
  parallel_for(work.groups * points.count, threads, [&](Index task, int worker) {
    const Part part{task / points.count, {0, work.batch}, points[task % points.count]};
    if (kernel(job, part, scratch.of(worker))) outside = true;
  });
  return outside;
}

template <class T>
bool basis(const BasisRows<T>& work, int threads) {
  if (work.count == 0) return false;
  threads = useful_threads(2 * kWorkPerNode * double(work.count * work.axis.n), threads);
  const Pieces pieces(work.count, threads == 1 ? 1 : threads * kTasksPerThread, 32);
  const Scratch scratch(taps_of(work.axis, work.panels), threads);
  const auto kernel = kernels<T>().basis;
  std::atomic<bool> outside{false};
  parallel_for(pieces.count, threads, [&](Index task, int worker) {
    if (kernel(work, pieces[task], scratch.of(worker))) outside = true;
  });
  return outside;
}

template <class T>
void apply_folded(const FoldedProduct<T>& work, int threads) {
  const Lines<T>& lines = work.lines;
  const Index count = lines.outer * lines.inner;
  if (count == 0) return;
  threads = useful_threads(double(count * work.m) * (double(lines.n) / 2 + 16), threads);
  const Pieces pieces(count, threads == 1 ? 1 : threads * kTasksPerThread, kernels<T>().tile);
  const Scratch scratch(std::max(lines.n, work.m), threads);
  const auto kernel = kernels<T>().apply_folded;
  parallel_for(pieces.count, threads,
               [&](Index task, int worker) { kernel(work, pieces[task], scratch.of(worker)); });
}

template <class T>
void apply_form(const FoldedForm<T>& form, int threads) {
  const Index count = form.outer * form.inner;
  if (count == 0) return;
  threads = useful_threads(double(count * form.m * form.count * form.n), threads);
  // One piece a thread: neighbouring pieces write to the same cache lines.
  const Pieces pieces(count, threads, kernels<T>().tile);
  const Scratch scratch(ceil_div((form.count + 2) * std::max(form.n, form.m), 4), threads);
  const auto kernel = kernels<T>().apply_form;
  parallel_for(pieces.count, threads,
               [&](Index task, int worker) { kernel(form, pieces[task], scratch.of(worker)); });
}

template <class T>
void apply_low_rank(const LowRank<T>& work, int threads) {
  std::copy_n(work.input, work.size, work.output);
  if (work.rank == 0) return;
  const Pieces rows(work.rank, useful_threads(4 * double(work.rank * work.size), threads));
  // Each further piece sums into its own copy, and the copies are added in a fixed order.
  const auto copies =
      Scratch::reused(work.size * Index(sizeof(T)) / kScratchPerNode, int(rows.count - 1));
  const auto copy = [&](Index piece) { return static_cast<T*>(copies->of(int(piece - 1))); };
  const auto kernel = kernels<T>().add_low_rank;
  parallel_for(rows.count, threads, [&](Index piece, int) {
    if (piece > 0) std::fill_n(copy(piece), work.size, T(0));
    kernel(work, rows[piece], piece > 0 ? copy(piece) : work.output);
  });
  for (Index piece = 1; piece < rows.count; ++piece) {
    const T* from = copy(piece);
    for (Index i = 0; i < work.size; ++i) work.output[i] += from[i];
  }
}

template <class T>
void apply_spectral(const Lines<T>& lines, const SpectralMap<T>& map, int threads) {
  const Index count = lines.outer * lines.inner;
  if (count == 0) return;
  threads = int(
      std::min<Index>(useful_threads(double(count * map.room) * 50, threads), ceil_div(count, 32)));
  const Pieces pieces(count, threads == 1 ? 1 : threads * kTasksPerThread, 32);
  const Scratch scratch(ceil_div(map.room * kScratchPerWave, kScratchPerNode), threads);
  const auto kernel = kernels<T>().apply_spectral;
  parallel_for(pieces.count, threads, [&](Index task, int worker) {
    kernel(lines, map, pieces[task], scratch.of(worker));
  });
}

template <class T>
void apply_sweeps(const Sweeps<T>& work, int threads) {
  const Lines<T>& lines = work.lines;
  const Index count = lines.outer * lines.inner;
  if (count == 0) return;
  threads = useful_threads(double(count * lines.n) * 8, threads);
  if (lines.output != lines.input) prefer_huge_pages(lines.output, count * lines.n);
  const Pieces pieces(count, threads, kSweptLines);
  // Whole vectors of lines are copied.
  const Index copied = needs_bundles(lines) ? std::min(kSweptLines, count + 15) * lines.n : 0;
  const auto scratch = Scratch::reused(copied * Index(sizeof(T)) / kScratchPerNode, threads);
  const auto kernel = kernels<T>().apply_sweeps;
  parallel_for(pieces.count, threads,
               [&](Index task, int worker) { kernel(work, pieces[task], scratch->of(worker)); });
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

#define BWLER_INSTANTIATE(T)                                                 \
  template bool evaluate(const Interpolation<T>&, int);                      \
  template void scatter(const Interpolation<T>&, int);                       \
  template bool gradient(const PointsGradient<T>&, int);                     \
  template bool basis(const BasisRows<T>&, int);                             \
  template void apply_folded(const FoldedProduct<T>&, int);                  \
  template void apply_form(const FoldedForm<T>&, int);                       \
  template void apply_low_rank(const LowRank<T>&, int);                      \
  template void apply_spectral(const Lines<T>&, const SpectralMap<T>&, int); \
  template void apply_sweeps(const Sweeps<T>&, int);                         \
  template void apply_recurrence(const Lines<T>&, const Derivative<T>&, int);
BWLER_INSTANTIATE(float)
BWLER_INSTANTIATE(double)

}  // namespace bwler::cpu

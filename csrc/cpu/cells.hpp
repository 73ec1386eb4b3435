// Interpolation on panels. The points are sorted by cell, and each cell is a small plain grid.
#pragma once

#include <algorithm>
#include <atomic>
#include <numeric>
#include <vector>

#include "cpu/scratch.hpp"
#include "cpu/threads.hpp"
#include "panels.hpp"

namespace bwler::cpu {

template <class T>
class Cells {
 public:
  Cells(const Interpolation<T>& work, int threads)
      : work_(work), threads_(threads), most_(std::min(kChunk, work.count)) {
    for (int k = 0; k < work.dims; ++k) {
      const Index n = work.axes[k].n / panels(k);
      cells_ *= panels(k), size_ *= n, nodes_ += n;
    }
    sort();
  }

  bool evaluate(const InterpolationKernels<T>& kernels) const {
    std::atomic<bool> outside{false};
    for_runs(kChunk, [&](const Run& run, Interpolation<T> cell, T* values, T* samples, void* room) {
      for_values(run, [&](Index whole, Index own) { values[own] = work_.input[whole]; });
      cell.input = values, cell.output = samples;
      gather(run, cell);
      if (kernels.evaluate(cell, {0, {0, cell.batch}, {0, cell.count}}, room)) outside = true;
      for_samples(run, [&](Index whole, Index own) { work_.output[whole] = samples[own]; });
    });
    return outside;
  }

  // One task does all of a cell, so no two write the same value.
  void scatter(const InterpolationKernels<T>& kernels) const {
    for_runs(work_.count, [&](Run all, Interpolation<T> cell, T* values, T* samples, void* room) {
      std::fill_n(values, cell.batch * size_, T(0));
      cell.input = samples;
      for (Index first = all.begin; first < all.end; first += kChunk) {
        const Run run{all.cell, first, std::min(first + kChunk, all.end)};
        gather(run, cell);
        for_samples(run, [&](Index whole, Index own) { samples[own] = work_.input[whole]; });
        kernels.scatter(cell, {0, {0, cell.batch}, {0, cell.count}}, values, room);
      }
      for_values(all, [&](Index whole, Index own) { work_.output[whole] = values[own]; });
    });
  }

 private:
  static constexpr Index kChunk = 8 * kBlock;

  // Part of order_. The cells of all the groups are numbered in one sequence.
  struct Run {
    Index cell, begin, end;
  };

  int panels(int k) const { return std::max(work_.panels[k], 1); }

  void sort() {
    const Index total = work_.groups * work_.count;
    std::vector<Index> cell_of(total);
    parallel_for(ceil_div(total, kChunk), threads_, [&](Index task, int) {
      const Index first = task * kChunk, end = std::min(total, first + kChunk);
      for (Index m = first; m < end; ++m) cell_of[m] = work_.groups > 1 ? m / work_.count : 0;
      for (int k = 0; k < work_.dims; ++k) {
        for (Index m = first; m < end; ++m) {
          const T x = work_.points[m * work_.dims + k];
          cell_of[m] = cell_of[m] * panels(k) + find_panel(work_.axes[k], panels(k), x);
        }
      }
    });
    starts_.assign(work_.groups * cells_ + 2, 0);
    for (Index cell : cell_of) ++starts_[cell + 2];
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    order_.resize(total);
    for (Index m = 0; m < total; ++m) order_[starts_[cell_of[m] + 1]++] = m;
  }

  // Calls task(run, the cell's own work, memory for its values, for samples, for the kernel).
  template <class Task>
  void for_runs(Index longest, Task task) const {
    std::vector<Run> runs;
    for (Index cell = 0; cell < work_.groups * cells_; ++cell) {
      for (Index first = starts_[cell]; first < starts_[cell + 1]; first += longest) {
        runs.push_back({cell, first, std::min(first + longest, starts_[cell + 1])});
      }
    }
    const Index numbers = most_ * work_.dims + work_.batch * (size_ + most_);
    const Scratch kernel(nodes_, threads_), own(numbers * sizeof(T) / kScratchPerNode, threads_);
    parallel_for(runs.size(), threads_, [&](Index i, int worker) {
      T *points = static_cast<T*>(own.of(worker)), *values = points + most_ * work_.dims;
      Interpolation<T> cell = work_;
      cell.groups = 1, cell.size = size_, cell.points = points;
      Index rest = runs[i].cell;
      for (int k = work_.dims - 1; k >= 0; rest /= panels(k--)) {
        cell.axes[k] = panel_axis(work_.axes[k], panels(k), int(rest % panels(k)));
      }
      task(runs[i], cell, values, values + work_.batch * size_, kernel.of(worker));
    });
  }

  void gather(const Run& run, Interpolation<T>& cell) const {
    cell.count = run.end - run.begin;
    T* to = const_cast<T*>(cell.points);
    for (Index i = run.begin; i < run.end; ++i) {
      for (int k = 0; k < work_.dims; ++k) *to++ = work_.points[order_[i] * work_.dims + k];
    }
  }

  // These two call visit(the index in the whole array, the index in the cell's own).
  template <class Visit>
  void for_samples(const Run& run, Visit visit) const {
    for (Index b = 0, own = 0; b < work_.batch; ++b) {
      const Index shift = (run.cell / cells_ * (work_.batch - 1) + b) * work_.count;
      for (Index i = run.begin; i < run.end; ++i) visit(shift + order_[i], own++);
    }
  }

  template <class Visit>
  void for_values(const Run& run, Visit visit) const {
    const Index n = work_.axes[work_.dims - 1].n / panels(work_.dims - 1);
    for (Index row = 0; row < size_ / n; ++row) {
      Index whole = 0, stride = 1, cell = run.cell, node = row * n;
      for (int k = work_.dims - 1; k >= 0; stride *= work_.axes[k--].n) {
        const Index each = work_.axes[k].n / panels(k);
        whole += (cell % panels(k) * each + node % each) * stride;
        cell /= panels(k), node /= each;
      }
      for (Index b = 0; b < work_.batch; ++b) {
        const Index from = (cell * work_.batch + b) * work_.size + whole;
        for (Index j = 0; j < n; ++j) visit(from + j, b * size_ + row * n + j);
      }
    }
  }

  const Interpolation<T>& work_;
  int threads_;
  Index most_, cells_ = 1, size_ = 1, nodes_ = 0;
  std::vector<Index> starts_, order_;
};

}  // namespace bwler::cpu

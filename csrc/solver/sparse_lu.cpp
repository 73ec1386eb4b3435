#include "solver/sparse_lu.hpp"

#include <atomic>
#include <cmath>
#include <numeric>
#include <stdexcept>

#include "cpu/threads.hpp"

namespace bwler::solver {
namespace {

// The operations of one call of `advance`.
constexpr double kRound = 2e10;
// The rows that a thread updates at a time.
constexpr Index kUpdatedRows = 96;

double* zeroed(Numbers& numbers, Index& room, Index count) {
  if (room < count) numbers = Numbers(room = count);
  std::fill_n(numbers.get(), count, 0.0);
  return numbers.get();
}

void note_places(const Dissection::Front& front, std::vector<Index>& places) {
  for (Index i = 0; i < front.size(); ++i) places[front.unknowns[i]] = i;
}

}  // namespace

SparseLU::SparseLU(std::shared_ptr<const Dissection> dissection, Bilinear form, Index copy_count,
                   Index stage_count, std::vector<double> mixings, std::vector<double> row_scales,
                   double damping, double least)
    : copies(copy_count),
      stages(stage_count),
      size(stages * form.fields * dissection->basis.width),
      dissection_(std::move(dissection)),
      form_(std::make_unique<Bilinear>(std::move(form))),
      fields_(form_->fields),
      block_(stages * fields_),
      mixings_(std::move(mixings)),
      row_scales_(std::move(row_scales)),
      damping_(damping),
      least_(least),
      factors_(dissection_->fronts.size() * copies) {
  if (form_->layout().first_mode != dissection_->first_rows ||
      Index(mixings_.size()) != copies * form_->parts * stages * stages ||
      Index(row_scales_.size()) * stages != size) {
    throw std::invalid_argument("the form does not fit its unknowns");
  }
}

// Adds to a matrix that has a row for every field of each of the front's unknowns.
void SparseLU::assemble_part(Index cell, Index part, double* matrix, Scratch& scratch) const {
  const Sparse& basis = dissection_->basis;
  const Index first = dissection_->first_rows[cell], count = Index(scratch.tests.size());
  const Index stride = padded(dissection_->fronts[cell].size() * fields_);
  const Index entries = Index(scratch.targets.size());
  const Index *targets = scratch.targets.data(), *sources = scratch.sources.data();
  const double* weights = basis.values.data() + basis.starts[first];
  for (Index pair = 0; pair < fields_ * fields_; ++pair) {
    const Index test = pair / fields_, trial = pair % fields_;
    const double* block = form_->block(cell, part, test, trial, scratch.form);
    for (Index i = 0; block && i < count; ++i) {
      const double* line = block + scratch.tests[i];
      for (Index e = basis.starts[first + i]; e < basis.starts[first + i + 1]; ++e) {
        const Index unknown = basis.columns[e];
        const double scale = basis.values[e] * row_scales_[test * basis.width + unknown];
        double* row = matrix + (scratch.places[unknown] * fields_ + test) * stride + trial;
        for (Index j = 0; j < entries; ++j)
          row[targets[j]] += scale * weights[j] * line[sources[j]];
      }
    }
  }
}

// From the parts' matrices, each of `count` rows, to one copy's.
void SparseLU::mix(Index copy, Index count, const double* parts, double* matrix) const {
  const Index from = padded(count), to = padded(count * stages);
  std::vector<Index> places(count);
  for (Index i = 0; i < count; ++i) places[i] = i / fields_ * block_ + i % fields_;
  for (Index part = 0; part < form_->parts; ++part, parts += count * from) {
    for (Index pair = 0; pair < stages * stages; ++pair) {
      const double factor = mixings_[(copy * form_->parts + part) * stages * stages + pair];
      for (Index i = 0; factor != 0 && i < count; ++i) {
        double* row = matrix + (places[i] + pair / stages * fields_) * to + pair % stages * fields_;
        for (Index j = 0; j < count; ++j) row[places[j]] += factor * parts[i * from + j];
      }
    }
  }
}

void SparseLU::factorise_cell(Index cell, Scratch& scratch, int threads) {
  const Sparse& basis = dissection_->basis;
  const Dissection::Front& front = dissection_->fronts[cell];
  const Index first = dissection_->first_rows[cell], count = front.size() * fields_;
  note_places(front, scratch.places);
  form_->offsets(cell, scratch.tests, scratch.trials);
  scratch.targets.clear();
  scratch.sources.clear();
  for (Index j = 0; j < Index(scratch.trials.size()); ++j) {
    for (Index e = basis.starts[first + j]; e < basis.starts[first + j + 1]; ++e) {
      scratch.targets.push_back(scratch.places[basis.columns[e]] * fields_);
      scratch.sources.push_back(scratch.trials[j]);
    }
  }
  const Index area = count * padded(count);
  double* parts = zeroed(scratch.parts, scratch.parts_room, form_->parts * area);
  for (Index part = 0; part < form_->parts; ++part) {
    assemble_part(cell, part, parts + part * area, scratch);
  }
  if (mixings_ == std::vector<double>{1}) return eliminate(cell, 0, parts, threads);
  for (Index copy = 0; copy < copies; ++copy) {
    const Index rows = count * stages;
    double* matrix = zeroed(scratch.matrix, scratch.matrix_room, rows * padded(rows));
    mix(copy, count, parts, matrix);
    eliminate(cell, copy, matrix, threads);
  }
}

void SparseLU::factorise_union(Index f, Index copy, Scratch& scratch, int threads) {
  const Dissection::Front& front = dissection_->fronts[f];
  const Index rows = front.size() * block_, stride = padded(rows);
  double* matrix = zeroed(scratch.matrix, scratch.matrix_room, rows * stride);
  note_places(front, scratch.places);
  for (Index c : front.children) {
    const Dissection::Front& child = dissection_->fronts[c];
    const Index count = child.others() * block_;
    std::vector<Index>& targets = scratch.targets;
    targets.clear();
    for (Index i = child.pivots; i < child.size(); ++i) {
      const Index place = scratch.places[child.unknowns[i]] * block_;
      for (Index j = 0; j < block_; ++j) targets.push_back(place + j);
    }
    const Numbers left = std::move(factors_[c * copies + copy].left);
    for (Index i = 0; i < count; ++i) {
      double* row = matrix + targets[i] * stride;
      for (Index j = 0; j < count; ++j) row[targets[j]] += left.get()[i * count + j];
    }
  }
  eliminate(f, copy, matrix, threads);
}

void SparseLU::eliminate(Index f, Index copy, double* matrix, int threads) {
  const cpu::EliminationKernels& kernels = cpu::selected().elimination;
  const Index rows = dissection_->fronts[f].size() * block_, stride = padded(rows);
  const Index pivots = dissection_->fronts[f].pivots * block_, others = rows - pivots;
  Factors& factors = factors_[f * copies + copy];
  factors.columns.resize(pivots);
  std::iota(factors.columns.begin(), factors.columns.end(), 0);
  for (Index i = 0; damping_ != 0 && i < pivots; ++i) {
    matrix[i * stride + i] += std::copysign(damping_, matrix[i * stride + i]);
  }
  const cpu::Elimination front{matrix, rows, stride, pivots, factors.columns.data(), least_};
  for (Index first = 0; first < pivots; first += cpu::kPanel) {
    kernels.invert_panel(front, first);
    const Index below = std::min(first + cpu::kPanel, pivots), count = rows - below;
    const int team = cpu::useful_threads(double(count * count), threads);
    cpu::parallel_for((count + kUpdatedRows - 1) / kUpdatedRows, team, [&](Index task, int) {
      const Index begin = below + task * kUpdatedRows;
      kernels.update_rows(front, first, {begin, std::min(begin + kUpdatedRows, rows)});
    });
  }
  factors.kept = Numbers(pivots * (rows + others));
  factors.left = Numbers(others * others);
  double *kept = factors.kept.get(), *left = factors.left.get();
  for (Index i = 0; i < rows; ++i) {
    kept = std::copy_n(matrix + i * stride, i < pivots ? rows : pivots, kept);
    if (i >= pivots) left = std::copy_n(matrix + i * stride + pivots, others, left);
  }
}

bool SparseLU::advance(int threads) {
  const auto& levels = dissection_->levels;
  std::vector<Scratch> scratches(std::max(threads, 1));
  for (Scratch& scratch : scratches) scratch.places.resize(dissection_->basis.width);
  for (double done = 0; level_ < levels.size() && done < kRound;) {
    const std::vector<Index>& level = levels[level_];
    const size_t begin = next_;
    double work = 0;
    for (; next_ < level.size() && work < kRound; ++next_) {
      const Dissection::Front& front = dissection_->fronts[level[next_]];
      const double rows = double(front.size() * block_);
      work += double(copies) * rows * rows * double(front.pivots * block_ + cpu::kPanel);
    }
    // A thread takes whole fronts, unless there are too few of them.
    const Index each = level_ ? copies : 1, tasks = Index(next_ - begin) * each;
    const int team = cpu::useful_threads(work, threads), inner = tasks < team ? team : 1;
    std::atomic<bool> lacks_memory{false};
    cpu::parallel_for(tasks, team / inner, [&](Index task, int worker) {
      const Index f = level[begin + task / each];
      try {
        level_ ? factorise_union(f, task % each, scratches[worker], inner)
               : factorise_cell(f, scratches[worker], inner);
      } catch (const std::bad_alloc&) {
        lacks_memory = true;
      }
    });
    if (lacks_memory) throw std::bad_alloc();
    done += work;
    if (next_ < level.size()) continue;
    next_ = 0;
    ++level_;
    form_.reset();
  }
  return level_ < levels.size();
}

void SparseLU::solve_copy(Index copy, double* x, bool transposed) const {
  const cpu::EliminationKernels& kernels = cpu::selected().elimination;
  const Index width = dissection_->basis.width, count = Index(dissection_->fronts.size());
  std::vector<Index> places;
  std::vector<double> local;
  // The pivots' columns are swapped, so they are read or written in another order than their rows.
  const auto step = [&](Index f, auto kernel, bool reads_columns, bool writes_columns) {
    const Dissection::Front& front = dissection_->fronts[f];
    const Factors& factors = factors_[f * copies + copy];
    const Index rows = front.size() * block_, pivots = front.pivots * block_;
    if (!pivots) return;
    places.resize(rows);
    local.resize(rows);
    for (Index i = 0; i < front.size(); ++i) {
      for (Index j = 0; j < block_; ++j) places[i * block_ + j] = j * width + front.unknowns[i];
    }
    const auto at = [&](Index i, bool is_column) -> double& {
      return x[places[is_column && i < pivots ? factors.columns[i] : i]];
    };
    for (Index i = 0; i < rows; ++i) local[i] = at(i, reads_columns);
    kernel({factors.kept.get(), factors.kept.get() + pivots * rows, rows, pivots}, local.data());
    for (Index i = 0; i < rows; ++i) at(i, writes_columns) = local[i];
  };
  for (Index f = 0; f < count; ++f) step(f, kernels.up[transposed], transposed, false);
  for (Index f = count - 1; f >= 0; --f) step(f, kernels.down[transposed], false, !transposed);
}

void SparseLU::solve(double* x, bool transposed, int threads) const {
  if (level_ < dissection_->levels.size()) throw std::logic_error("it is not yet factorised");
  const double work = dissection_->entries * double(copies * block_ * block_);
  cpu::parallel_for(copies, cpu::useful_threads(work, threads),
                    [&](Index copy, int) { solve_copy(copy, x + copy * size, transposed); });
}

}  // namespace bwler::solver

#include "solver/sparse_lu.hpp"

#include <cmath>
#include <numeric>
#include <stdexcept>

#include "cpu/pages.hpp"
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

Index kept_count(Index rows, Index pivots, bool is_symmetric) {
  Index count = 0;
  for (Index i = 0; i < pivots; ++i) {
    count += is_symmetric ? rows - i / cpu::kPanel * cpu::kPanel : 2 * rows - pivots;
  }
  return count;
}

// The entry that stands for both (i, j) and (j, i).
double& upper(double* matrix, Index stride, Index i, Index j) {
  return matrix[std::min(i, j) * stride + std::max(i, j)];
}

}  // namespace

SparseLU::SparseLU(std::shared_ptr<const Dissection> dissection, Bilinear form, Index copy_count,
                   Index stage_count, std::vector<double> mixings, std::vector<double> row_scales,
                   double damping, double least, bool is_rounded)
    : copies(copy_count),
      stages(stage_count),
      size(stages * form.fields * dissection->basis.width),
      dissection_(std::move(dissection)),
      form_(std::make_unique<Bilinear>(std::move(form))),
      is_symmetric_(form_->is_symmetric),
      is_rounded_(is_rounded),
      fields_(form_->fields),
      block_(stages * fields_),
      mixings_(std::move(mixings)),
      row_scales_(std::move(row_scales)),
      damping_(damping),
      least_(least),
      factors_(dissection_->fronts.size() * copies) {
  if (form_->layout().first_mode != dissection_->first_rows ||
      Index(mixings_.size()) != copies * form_->parts * stages * stages ||
      Index(row_scales_.size()) * stages != size ||
      (is_symmetric_ && (is_rounded_ || mixings_ != std::vector<double>{1}))) {
    throw std::invalid_argument("the form does not fit its unknowns");
  }
  std::vector<Index> starts{0};
  for (const Dissection::Front& front : dissection_->fronts) {
    const Index count = kept_count(front.size() * block_, front.pivots * block_, is_symmetric_);
    for (Index copy = 0; copy < copies; ++copy)
      starts.push_back(starts.back() + (is_rounded_ ? (count + 1) / 2 : count));
  }
  kept_ = Numbers(starts.back());
  cpu::prefer_huge_pages(kept_.get(), starts.back());
  for (size_t i = 0; i < factors_.size(); ++i) factors_[i].kept = kept_.get() + starts[i];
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

// Each pair of the cell's functions is taken once. A function with itself counts half, which the
// doubled diagonal makes up for.
void SparseLU::assemble_symmetric(Index cell, double* matrix, Scratch& scratch) const {
  const Sparse& basis = dissection_->basis;
  const Index* starts = &basis.starts[dissection_->first_rows[cell]];
  const Index rows = dissection_->fronts[cell].size(), stride = padded(rows);
  const Index entries = Index(scratch.targets.size());
  const Index *targets = scratch.targets.data(), *sources = scratch.sources.data();
  scratch.weights.resize(entries);
  double* weights = scratch.weights.data();
  for (Index e = 0; e < entries; ++e) {
    weights[e] = basis.values[starts[0] + e] * row_scales_[basis.columns[starts[0] + e]];
  }
  const double* block = form_->block(cell, 0, 0, 0, scratch.form);
  for (size_t i = 0; block && i < scratch.tests.size(); ++i) {
    const double* line = block + scratch.tests[i];
    const Index own = starts[i] - starts[0], later = starts[i + 1] - starts[0];
    for (Index e = own; e < later; ++e) {
      const Index row = targets[e];
      const double weight = weights[e];
      for (Index j = own; j < later; ++j) {
        upper(matrix, stride, row, targets[j]) += weight * weights[j] * line[sources[j]] / 2;
      }
      for (Index j = later; j < entries; ++j) {
        upper(matrix, stride, row, targets[j]) += weight * weights[j] * line[sources[j]];
      }
    }
  }
  for (Index i = 0; i < rows; ++i) matrix[i * stride + i] *= 2;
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
  if (is_symmetric_) assemble_symmetric(cell, parts, scratch);
  for (Index part = 0; !is_symmetric_ && part < form_->parts; ++part) {
    assemble_part(cell, part, parts + part * area, scratch);
  }
  if (mixings_ == std::vector<double>{1}) return eliminate(cell, 0, parts, scratch, threads);
  for (Index copy = 0; copy < copies; ++copy) {
    const Index rows = count * stages;
    double* matrix = zeroed(scratch.matrix, scratch.matrix_room, rows * padded(rows));
    mix(copy, count, parts, matrix);
    eliminate(cell, copy, matrix, scratch, threads);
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
    const double* entry = left.get();
    for (Index i = 0; i < count; ++i) {
      if (is_symmetric_) {
        for (Index j = i; j < count; ++j) upper(matrix, stride, targets[i], targets[j]) += *entry++;
      } else {
        for (Index j = 0; j < count; ++j) matrix[targets[i] * stride + targets[j]] += *entry++;
      }
    }
  }
  eliminate(f, copy, matrix, scratch, threads);
}

void SparseLU::eliminate(Index f, Index copy, double* matrix, Scratch& scratch, int threads) {
  const cpu::EliminationKernels& kernels = cpu::selected().elimination;
  const Index rows = dissection_->fronts[f].size() * block_, stride = padded(rows);
  const Index pivots = dissection_->fronts[f].pivots * block_;
  Factors& factors = factors_[f * copies + copy];
  factors.columns.resize(pivots);
  std::iota(factors.columns.begin(), factors.columns.end(), 0);
  for (Index i = 0; damping_ != 0 && i < pivots; ++i) {
    matrix[i * stride + i] += std::copysign(damping_, matrix[i * stride + i]);
  }
  for (Index i = 0; i < pivots; ++i) {
    const Index unknown = dissection_->fronts[f].unknowns[i / block_];
    if (row_scales_[i % fields_ * dissection_->basis.width + unknown] == 0)
      matrix[i * stride + i] = 1;
  }
  double* mirror =
      is_symmetric_ ? zeroed(scratch.mirror, scratch.mirror_room, cpu::kPanel * stride) : nullptr;
  const cpu::Elimination front{matrix, rows,  stride, pivots, factors.columns.data(),
                               least_, mirror};
  for (Index first = 0; first < pivots; first += cpu::kPanel) {
    if (!kernels.invert_panel(front, first)) return void(has_failed_ = true);
    const Index below = std::min(first + cpu::kPanel, pivots), count = rows - below;
    const int team = cpu::useful_threads(double(count * count), threads);
    cpu::parallel_for((count + kUpdatedRows - 1) / kUpdatedRows, team, [&](Index task, int) {
      const Index begin = below + task * kUpdatedRows;
      kernels.update_rows(front, first, {begin, std::min(begin + kUpdatedRows, rows)});
    });
  }
  is_rounded_ ? keep<float>(f, copy, matrix) : keep<double>(f, copy, matrix);
}

template <class T>
void SparseLU::keep(Index f, Index copy, const double* matrix) {
  const Index rows = dissection_->fronts[f].size() * block_, stride = padded(rows);
  const Index pivots = dissection_->fronts[f].pivots * block_, others = rows - pivots;
  Factors& factors = factors_[f * copies + copy];
  factors.left = Numbers(is_symmetric_ ? others * (others + 1) / 2 : others * others);
  T* kept = reinterpret_cast<T*>(factors.kept);
  double* left = factors.left.get();
  for (Index i = 0; i < rows; ++i) {
    const double* row = matrix + i * stride;
    if (i < pivots) {
      kept = std::copy(row + (is_symmetric_ ? i / cpu::kPanel * cpu::kPanel : 0), row + rows, kept);
    } else {
      kept = std::copy_n(row, is_symmetric_ ? 0 : pivots, kept);
      left = std::copy(row + (is_symmetric_ ? i : pivots), row + rows, left);
    }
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
    if (has_failed_) return false;
    done += work;
    if (next_ < level.size()) continue;
    next_ = 0;
    ++level_;
    form_.reset();
  }
  return level_ < levels.size();
}

// One front's step of a solve. On the way up, it leaves the others' changes in `local`. The pivots'
// columns are swapped, so they are read or written in another order than their rows.
void SparseLU::substitute(Index f, Index copy, bool is_up, bool transposed, double* x,
                          double* local) const {
  using Kernels = cpu::EliminationKernels;
  const Kernels& kernels = cpu::selected().elimination;
  const Dissection::Front& front = dissection_->fronts[f];
  const Factors& factors = factors_[f * copies + copy];
  const Index rows = front.size() * block_, pivots = front.pivots * block_;
  const Index width = dissection_->basis.width;
  const auto at = [&](Index i, bool is_column) -> double& {
    const Index row = is_column ? factors.columns[i] : i;
    if (block_ == 1) return x[front.unknowns[row]];
    return x[row % block_ * width + front.unknowns[row / block_]];
  };
  for (Index i = 0; i < pivots; ++i) local[i] = at(i, is_up && transposed);
  for (Index i = pivots; i < rows; ++i) local[i] = is_up ? 0 : at(i, false);
  const int plain = is_rounded_ ? Kernels::kRounded : Kernels::kPlain;
  const int kind = is_symmetric_ ? int(Kernels::kSymmetric) : plain + transposed;
  const auto kernel = is_up ? kernels.up[kind] : kernels.down[kind];
  if (pivots) kernel({factors.kept, rows, pivots}, local);
  for (Index i = 0; i < pivots; ++i) at(i, !is_up && !transposed) = local[i];
}

void SparseLU::hand_up(Index f, const double* local, double* x) const {
  const Dissection::Front& front = dissection_->fronts[f];
  for (Index i = front.pivots; i < front.size(); ++i) {
    for (Index j = 0; j < block_; ++j) {
      x[j * dissection_->basis.width + front.unknowns[i]] += local[i * block_ + j];
    }
  }
}

void SparseLU::solve_copy(Index copy, double* x, bool transposed, int threads) const {
  std::vector<Index> starts;
  std::vector<double> locals;
  const auto sweep = [&](const std::vector<Index>& level, bool is_up) {
    double work = 0;
    starts.assign(1, 0);
    for (Index f : level) {
      const Dissection::Front& front = dissection_->fronts[f];
      starts.push_back(starts.back() + front.size() * block_);
      work += double(front.size() * front.pivots * block_ * block_);
    }
    locals.resize(std::max<size_t>(locals.size(), starts.back()));
    cpu::parallel_for(Index(level.size()), cpu::useful_threads(work, threads), [&](Index i, int) {
      substitute(level[i], copy, is_up, transposed, x, locals.data() + starts[i]);
    });
    for (size_t i = 0; is_up && i < level.size(); ++i)
      hand_up(level[i], locals.data() + starts[i], x);
  };
  const auto& levels = dissection_->levels;
  for (auto level = levels.begin(); level != levels.end(); ++level) sweep(*level, true);
  for (auto level = levels.rbegin(); level != levels.rend(); ++level) sweep(*level, false);
}

// Substitutes each unit vector in turn. x is room for one copy's vector.
SparseLU::Sweeps SparseLU::sweeps_of(Index f, Index copy, double* x) const {
  const Dissection::Front& front = dissection_->fronts[f];
  const Index rows = front.size() * block_, pivots = front.pivots * block_;
  Sweeps found{front.level, pivots, {}, {}, {}};
  for (Index i = 0; i < rows; ++i) {
    found.places.push_back(i % block_ * dissection_->basis.width + front.unknowns[i / block_]);
  }
  std::vector<double> local(rows);
  const auto add_image = [&](Index unit, bool is_up, std::vector<double>& matrix) {
    for (Index i = 0; i < rows; ++i) x[found.places[i]] = i == unit;
    substitute(f, copy, is_up, false, x, local.data());
    if (is_up) hand_up(f, local.data(), x);
    for (Index i = 0; i < (is_up ? rows : pivots); ++i) matrix.push_back(x[found.places[i]]);
  };
  for (Index unit = 0; unit < pivots; ++unit) add_image(unit, true, found.up);
  for (Index unit = 0; unit < rows; ++unit) add_image(unit, false, found.down);
  for (Index& place : found.places) place += copy * size;
  return found;
}

std::vector<SparseLU::Sweeps> SparseLU::sweeps() const {
  if (level_ < dissection_->levels.size()) throw std::logic_error("it is not yet factorised");
  std::vector<Sweeps> found;
  std::vector<double> x(size);
  for (Index f = 0; f < Index(dissection_->fronts.size()); ++f) {
    for (Index copy = 0; dissection_->fronts[f].pivots && copy < copies; ++copy) {
      found.push_back(sweeps_of(f, copy, x.data()));
    }
  }
  return found;
}

void SparseLU::solve(double* x, bool transposed, int threads) const {
  if (level_ < dissection_->levels.size()) throw std::logic_error("it is not yet factorised");
  const double work = dissection_->entries * double(copies * block_ * block_);
  const int team = cpu::useful_threads(work, threads), inner = copies < team ? team : 1;
  cpu::parallel_for(copies, team / inner,
                    [&](Index copy, int) { solve_copy(copy, x + copy * size, transposed, inner); });
}

}  // namespace bwler::solver

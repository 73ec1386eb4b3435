#include "solver/frontal.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "cpu/threads.hpp"

namespace bwler::solver {
namespace {

using cpu::kPanel;

constexpr double kWorkPerCall = 3e10;
// The columns that a thread reflects at a time, when several share one matrix.
constexpr Index kStrip = kPanel, kMostPanels = 6;

Index trapezoid(Index rows, Index width) { return rows * width - rows * (rows - 1) / 2; }

// The panels that are applied to a strip together, so that a large matrix is read less often.
Index panels_for(Index width) { return width > 500 ? kMostPanels : 1; }

void triangularise(double* matrix, Index height, Index width, double* scratch, int threads) {
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  std::vector<cpu::Sweep> sweeps(panels_for(width));
  const Index stride = padded(width);
  double* strips = scratch + panels_for(width) * height * kPanel;
  // Applies sweeps [first, last) to the columns [begin, end).
  const auto reflect = [&](Index first, Index last, Index begin, Index end) {
    const Index columns = std::max<Index>(end - begin, 0),
                rows = sweeps[first].bottom - sweeps[first].left;
    const double work = 2.0 * kPanel * double((last - first) * columns * rows);
    cpu::parallel_for(
        (columns + kStrip - 1) / kStrip, cpu::useful_threads(work, threads),
        [&](Index strip, int worker) {
          const Index from = begin + strip * kStrip, count = std::min(kStrip, end - from);
          const Index top = sweeps[first].left, bottom = sweeps[last - 1].bottom;
          if (last - first == 1)
            return kernels.reflect_columns(sweeps[first], matrix + top * stride + from, count,
                                           stride);
          // In place, each row of the strip would be on a page of its own.
          double* copy = strips + worker * height * kStrip;
          for (Index i = top; i < bottom; ++i)
            std::copy_n(matrix + i * stride + from, count, copy + i * kStrip);
          for (Index i = first; i < last; ++i)
            kernels.reflect_columns(sweeps[i], copy + sweeps[i].left * kStrip, count, kStrip);
          for (Index i = top; i < bottom; ++i)
            std::copy_n(copy + i * kStrip, count, matrix + i * stride + from);
        });
  };
  for (Index left = 0, bottom = 0; left < std::min(width, height);) {
    const Index end = std::min(left + Index(sweeps.size()) * kPanel, stride);
    Index count = 0;
    for (; left < std::min(end, height); left += kPanel, ++count) {
      sweeps[count] = {matrix, height, stride, scratch + count * height * kPanel, left, bottom};
      kernels.eliminate_panel(sweeps[count]);
      bottom = sweeps[count].bottom;
      reflect(count, count + 1, left + kPanel, end);
    }
    reflect(0, count, end, stride);
  }
}

}  // namespace

void Frontal::assemble_part(const Front& front, const Part& part, double* modes,
                            double* scratch) const {
  const auto& [sampler, terms, weights, mortar] = terms_->groups[part.group];
  const auto& first = sampler->first_point;
  const Index size = first_mode_[front.cell + 1] - first_mode_[front.cell];
  const double weight = part.scale * weights[part.row];
  double* values = scratch + terms_->scratch;
  for (Index j = mortar->starts[part.row], end = mortar->starts[part.row + 1], last; j < end;
       j = last) {
    const Index e =
        std::upper_bound(first.begin(), first.end(), mortar->points[j]) - first.begin() - 1;
    for (last = j + 1;
         last < end && mortar->points[last] >= first[e] && mortar->points[last] < first[e + 1];)
      ++last;
    if (sampler->cells[e] != front.cell) continue;
    if (last == j + 1) {
      terms_->add_row({part.group, e}, mortar->points[j] - first[e], weight * mortar->values[j],
                      modes, size, scratch);
      continue;
    }
    std::fill_n(values, first[e + 1] - first[e], 0.0);
    for (Index i = j; i < last; ++i)
      values[mortar->points[i] - first[e]] += weight * mortar->values[i];
    terms_->add_adjoint({part.group, e}, values, modes, size, scratch);
  }
}

void Frontal::assemble_cell(const Front& front, double* row, double* scratch) const {
  const Index size = first_mode_[front.cell + 1] - first_mode_[front.cell];
  const Index stride = padded(front.width);
  double* modes = scratch + 2 * terms_->scratch;
  const auto put = [&](auto add) {
    if (Index(front.modes.size()) == size) {
      add(row);
    } else {
      std::fill_n(modes, fields_ * size, 0.0), add(modes);
      for (Index f = 0, j = 0; f < fields_; ++f) {
        for (Index mode : front.modes) row[j++] = modes[f * size + mode];
      }
    }
    row += stride;
  };
  for (const Terms::Element element : terms_->members[front.cell]) {
    const Rows& rows = terms_->groups[element.group];
    const Index* first = &rows.sampler->first_point[element.index];
    for (Index p = first[0]; !rows.mortar && p < first[1]; ++p) {
      if (rows.weights[p] == 0) continue;
      put([&](double* to) {
        terms_->add_row(element, p - first[0], rows.weights[p], to, size, scratch);
      });
    }
  }
  for (const Part& part : front.parts) {
    for (Index lambda = part.first; lambda < part.first + part.count; ++lambda) {
      const auto at =
          std::lower_bound(front.interface.begin(), front.interface.end(), ranks_[lambda]);
      row[front.pivots + (at - front.interface.begin())] = part.sign * part.scale;
    }
    put([&](double* to) { assemble_part(front, part, to, scratch); });
  }
  for (Index i = 0; damping_ > 0 && i < front.pivots; ++i) row[i * stride + i] = damping_;
}

// The rows go in the order of their first columns, a staircase whose zeros the reflections skip.
void Frontal::assemble_union(const Front& front, double* matrix) const {
  struct Half {
    std::vector<Index> columns;  // of the child's other λs
    const double* from;
    Index rows, taken;
  } halves[2];
  for (int i = 0; i < 2; ++i) {
    const Front& child = fronts_[front.children[i]];
    halves[i] = {{}, child.left.get(), child.rows_left(), 0};
    auto lambda = child.interface.end() - child.others();
    for (Index j = 0; lambda != child.interface.end(); ++j) {
      if (*lambda == front.interface[j]) halves[i].columns.push_back(j), ++lambda;
    }
  }
  for (Index lead = 0; lead < front.width; ++lead) {
    for (auto& [columns, from, rows, taken] : halves) {
      if (taken == rows || columns[taken] != lead) continue;
      for (size_t j = taken++; j < columns.size(); ++j) matrix[columns[j]] = *from++;
      matrix += padded(front.width);
    }
  }
}

// The matrix, with room to damp it, and then scratch.
Index Frontal::memory_for(const Front& front, int threads) const {
  const Index rows = front.height + front.pivots;
  return rows * (padded(front.width) + kPanel * panels_for(front.width) + threads * kStrip) +
         (2 + fields_) * terms_->scratch;
}

void Frontal::eliminate(Front& front, double* matrix, int threads) const {
  const Index width = front.width, stride = padded(width);
  double* scratch = matrix + (front.height + front.pivots) * stride;
  std::fill_n(matrix, front.height * stride, 0.0);
  front.cell < 0 ? assemble_union(front, matrix) : assemble_cell(front, matrix, scratch);
  triangularise(matrix, front.height, width, scratch, threads);

  bool is_regular = true;
  for (Index i = 0; i < front.pivots; ++i) is_regular &= std::abs(matrix[i * stride + i]) >= least_;
  if (!is_regular) {
    const Index rows = std::min(front.height, width);
    for (Index i = 0; i < rows; ++i) std::fill_n(matrix + i * stride, i, 0.0);
    std::fill_n(matrix + rows * stride, front.pivots * stride, 0.0);
    for (Index i = 0; i < front.pivots; ++i) matrix[(rows + i) * stride + i] = least_;
    triangularise(matrix, front.height = rows + front.pivots, width, scratch, threads);
  }
  double* to = front.done.get();
  for (Index i = 0; i < std::min(front.height, width); ++i) {
    to = std::copy_n(matrix + i * stride + i, width - i, i == front.pivots ? front.left.get() : to);
  }
}

bool Frontal::advance(int threads) {
  threads = std::max(threads, 1);
  for (double total = 0; total < kWorkPerCall && level_ < levels_.size();) {
    const std::vector<Index>& level = levels_[level_];
    const Index* batch = level.data() + next_;
    // Each thread takes whole fronts, but they share one that is most of what is left.
    double rest = 0, work = 0;
    for (size_t i = next_; i < level.size() && rest < threads * fronts_[*batch].work(); ++i) {
      rest += fronts_[level[i]].work();
    }
    const bool is_shared = rest < 0.8 * threads * fronts_[*batch].work();
    Index count = 0, most = 0;
    do {
      Front& front = fronts_[batch[count++]];
      set_height(front);
      front.done = Numbers(trapezoid(front.pivots, front.width));
      front.left = Numbers(trapezoid(front.others(), front.others()));
      work += front.work(), most = std::max(most, memory_for(front, is_shared ? threads : 1));
    } while (++next_ < level.size() && !is_shared && (work < kWorkPerCall || count % threads));
    const int team = is_shared ? 1 : cpu::useful_threads(work, threads);
    const Numbers memory(padded(most) * team);
    cpu::parallel_for(count, team, [&](Index i, int worker) {
      eliminate(fronts_[batch[i]], memory.get() + padded(most) * worker, is_shared ? threads : 1);
    });
    for (Index i = 0; level_ > 0 && i < count; ++i) {
      for (Index child : fronts_[batch[i]].children) fronts_[child].left = Numbers();
    }
    if (next_ == level.size()) ++level_, next_ = 0;
    total += work;
  }
  if (level_ == levels_.size()) terms_.reset();
  return level_ < levels_.size();
}

void Frontal::solve(double* x, int threads) const {
  if (level_ < levels_.size()) throw std::logic_error("the factorisation is not complete");
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  const Numbers vectors(solve_room_);
  std::vector<double> interface(ranks_.size());

  const auto on_level = [&](const std::vector<Index>& level, auto visit) {
    const auto task = [&](Index i, int) {
      const Front& front = fronts_[level[i]];
      double* vector = vectors.get() + front.start;
      visit(front, vector, vector + front.width - front.interface.size());
    };
    double work = 0;
    for (Index f : level) work += 4 * double(trapezoid(fronts_[f].pivots, fronts_[f].width));
    const int team = cpu::useful_threads(work, threads);
    if (team > 1) return cpu::parallel_for(Index(level.size()), team, task);
    for (Index i = 0; i < Index(level.size()); ++i) task(i, 0);
  };
  // Calls visit(entry of x, entry of the front's vector) for each unknown of a cell.
  const auto for_modes = [&](const Front& front, double* vector, auto visit) {
    for (Index f = 0; front.cell >= 0 && f < fields_; ++f) {
      double* own = x + f * size_ + first_mode_[front.cell];
      for (Index mode : front.modes) visit(own[mode], *vector++);
    }
  };
  for (const auto& level : levels_) {
    on_level(level, [&](const Front& front, double* vector, double* lambdas) {
      for_modes(front, vector, [](double from, double& to) { to = from; });
      for (Index lambda : front.interface) {
        *lambdas = lambdas < vector + front.pivots ? interface[lambda] : 0, ++lambdas;
      }
      kernels.substitute_forward(front.done.get(), front.pivots, front.width, vector);
    });
    for (Index f : level) {  // by one thread, since two fronts add to the same λ
      const Front& front = fronts_[f];
      const double* end = vectors.get() + front.start + front.width;
      for (Index i = -front.others(); i < 0; ++i) interface[front.interface.end()[i]] += end[i];
    }
  }
  std::fill_n(x, unknowns, 0.0);
  for (auto level = levels_.rbegin(); level != levels_.rend(); ++level) {
    on_level(*level, [&](const Front& front, double* vector, double* lambdas) {
      const Index count = Index(front.interface.size()), inner = count - front.others();
      for (Index i = inner; i < count; ++i) lambdas[i] = interface[front.interface[i]];
      kernels.substitute_backward(front.done.get(), front.pivots, front.width, vector);
      for (Index i = 0; i < inner; ++i) interface[front.interface[i]] = lambdas[i];
      for_modes(front, vector, [](double& to, double from) { to = from; });
    });
  }
}

}  // namespace bwler::solver

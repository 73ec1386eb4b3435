#include "solver/frontal.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>

#include "cpu/threads.hpp"

namespace bwler::solver {
namespace {

using cpu::kPanel;

constexpr double kWorkPerCall = 3e10;
// The columns that a thread reflects at a time, when several share one matrix.
constexpr Index kStrip = kPanel, kMostPanels = 6;

Index trapezoid(Index rows, Index width) { return rows * width - rows * (rows - 1) / 2; }

bool is_kept(const Rows& rows, Index element, Index point) {
  return !rows.kept || rows.kept[element * rows.points + point];
}

// The panels that are applied to a strip together, so that a large matrix is read less often.
Index panels_for(Index width) { return width > 500 ? kMostPanels : 1; }

void triangularise(double* matrix, Index height, Index width, double* scratch, int threads) {
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  std::vector<cpu::Sweep> sweeps(panels_for(width));
  const Index stride = padded(width);
  double* strips = scratch + panels_for(width) * height * 2 * kPanel;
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
  for (Index left = 0, bottom = 0; left < width;) {
    const Index end = std::min(left + Index(sweeps.size()) * kPanel, stride);
    Index count = 0;
    for (; left < end; left += kPanel, ++count) {
      sweeps[count] = {matrix, height, stride, scratch + count * height * 2 * kPanel, left, bottom};
      kernels.eliminate_panel(sweeps[count]);
      bottom = sweeps[count].bottom;
      reflect(count, count + 1, left + kPanel, end);
    }
    reflect(0, count, end, stride);
  }
}

}  // namespace

Frontal::Frontal(const Terms& terms, const Index* places, double damping, double least)
    : fields_(terms.fields),
      cells_(terms.cells),
      nodes_(terms.nodes),
      damping_(damping),
      least_(least) {
  std::vector<Front> own(cells_);
  Index count = 0;
  for (Index g = 0; g < Index(terms.groups.size()); ++g) {
    const Rows& rows = terms.groups[g];
    const Index sides = Index(rows.cells.size());
    for (Index e = 0; e < rows.elements && !rows.terms.empty(); ++e) {
      Index kept = 0;
      for (Index p = 0; p < rows.points; ++p) kept += is_kept(rows, e, p);
      for (Index side = 0; side < sides; ++side) {
        Front& front = own[rows.cells[side][e]];
        front.pieces.push_back({g, side, e, sides == 2 ? count : -1});
        front.height += kept;
        for (Index i = 0; sides == 2 && i < kept; ++i) front.links.push_back(count + i);
      }
      count += sides == 2 ? kept : 0;
    }
  }
  ranks_.resize(count);
  std::vector<Index> order(cells_);
  std::iota(order.begin(), order.end(), 0);
  dissect(order.data(), order.data() + cells_, places, Index(terms.sizes.size()), own);
  for (Index f = 0; f < Index(fronts_.size()); ++f) {
    Front& front = fronts_[f];
    for (Index& link : front.links) link = ranks_[link];
    std::sort(front.links.begin(), front.links.end());
    levels_.resize(std::max<size_t>(levels_.size(), front.level + 1));
    levels_[front.level].push_back(f);
  }
  for (auto& level : levels_) {  // the largest first, so that the threads end together
    std::stable_sort(level.begin(), level.end(),
                     [&](Index a, Index b) { return fronts_[a].height > fronts_[b].height; });
  }
}

// Appends the fronts of some cells. The links of each begin with those that it eliminates.
Index Frontal::dissect(Index* begin, Index* end, const Index* places, Index dims,
                       std::vector<Front>& own) {
  Front front;
  if (end - begin == 1) {
    front = std::move(own[*begin]);
    front.cell = *begin, front.pivots = front.width = fields_ * nodes_;
    if (damping_ > 0) front.height += front.width;
  } else {
    Index axis = 0, span = 0, middle = 0;
    for (Index k = 0; k < dims; ++k) {
      const auto ends = std::minmax_element(begin, end, [&](Index a, Index b) {
        return places[a * dims + k] < places[b * dims + k];
      });
      const Index low = places[*ends.first * dims + k], high = places[*ends.second * dims + k];
      if (high - low > span) axis = k, span = high - low, middle = (low + high) / 2;
    }
    if (span == 0) throw std::invalid_argument("two cells are in the same place");
    Index* bounds[] = {begin, nullptr, end};
    bounds[1] = std::stable_partition(begin, end,
                                      [&](Index c) { return places[c * dims + axis] <= middle; });
    for (int half = 0; half < 2; ++half) {
      front.children[half] = dissect(bounds[half], bounds[half + 1], places, dims, own);
      const Front& child = fronts_[front.children[half]];
      front.links.insert(front.links.end(), child.links.end() - child.others(), child.links.end());
      front.level = std::max(front.level, child.level + 1), front.height += child.others();
    }
  }
  // A λ with both of its sides here is eliminated here. Across a seam, one cell can have both.
  std::vector<Index> all = std::move(front.links), outer;
  std::sort(all.begin(), all.end());
  front.links.clear();
  for (size_t i = 0; i < all.size(); ++i) {
    if (i + 1 < all.size() && all[i] == all[i + 1]) {
      front.links.push_back(all[i]), ranks_[all[i++]] = ranked_++, ++front.pivots;
    } else {
      outer.push_back(all[i]);
    }
  }
  front.links.insert(front.links.end(), outer.begin(), outer.end());
  front.width += Index(front.links.size()), front.height = std::max(front.height, front.width);
  fronts_.push_back(std::move(front));
  return Index(fronts_.size()) - 1;
}

void Frontal::assemble_cell(const Terms& terms, const Front& front, double* matrix,
                            double* scratch) const {
  const Index size = fields_ * nodes_, stride = padded(front.width);
  double* row = matrix;
  for (const Piece& piece : front.pieces) {
    const Rows& rows = terms.groups[piece.group];
    const double weight = piece.link < 0 ? 1 : std::sqrt(2.0);
    for (Index p = 0, link = piece.link; p < rows.points; ++p) {
      if (!is_kept(rows, piece.element, p)) continue;
      terms.add_row(rows, piece.side, piece.element, p, weight, row, scratch);
      if (piece.link >= 0) {
        const auto at = std::lower_bound(front.links.begin(), front.links.end(), ranks_[link++]);
        row[size + (at - front.links.begin())] = piece.side ? weight : -weight;
      }
      row += stride;
    }
  }
  for (Index i = 0; damping_ > 0 && i < size; ++i) row[i * stride + i] = damping_;
}

// The rows go in the order of their first columns, a staircase whose zeros the reflections skip.
void Frontal::assemble_union(const Front& front, double* matrix) const {
  const Front* halves[] = {&fronts_[front.children[0]], &fronts_[front.children[1]]};
  const double* from[] = {halves[0]->left.get(), halves[1]->left.get()};
  Index remaining[] = {halves[0]->others(), halves[1]->others()};
  for (Index lead = 0; lead < front.width; ++lead) {
    for (int half = 0; half < 2; ++half) {
      auto link = halves[half]->links.end() - remaining[half];
      if (!remaining[half] || *link != front.links[lead]) continue;
      for (Index j = lead; link != halves[half]->links.end(); ++j) {
        if (*link == front.links[j]) matrix[j] = *from[half]++, ++link;
      }
      --remaining[half], matrix += padded(front.width);
    }
  }
}

// The matrix, with room to damp it, and then scratch.
Index Frontal::memory_for(const Front& front, int threads) const {
  const Index rows = std::max(front.height, front.width + front.pivots);
  return rows * (padded(front.width) + 2 * kPanel * panels_for(front.width) + threads * kStrip) +
         padded(nodes_);
}

void Frontal::eliminate(const Terms& terms, Front& front, double* matrix, int threads) {
  const Index width = front.width, stride = padded(width);
  double* scratch = matrix + std::max(front.height, width + front.pivots) * stride;
  std::fill_n(matrix, front.height * stride, 0.0);
  front.cell < 0 ? assemble_union(front, matrix) : assemble_cell(terms, front, matrix, scratch);
  triangularise(matrix, front.height, width, scratch, threads);

  bool is_regular = true;
  for (Index i = 0; i < front.pivots; ++i) is_regular &= std::abs(matrix[i * stride + i]) >= least_;
  if (!is_regular) {
    for (Index i = 0; i < width; ++i) std::fill_n(matrix + i * stride, i, 0.0);
    std::fill_n(matrix + width * stride, front.pivots * stride, 0.0);
    for (Index i = 0; i < front.pivots; ++i) matrix[(width + i) * stride + i] = least_;
    triangularise(matrix, width + front.pivots, width, scratch, threads);
  }
  double* to = front.done.get();
  for (Index i = 0; i < width; ++i) {
    to = std::copy_n(matrix + i * stride + i, width - i, i == front.pivots ? front.left.get() : to);
  }
}

bool Frontal::advance(const Terms& terms, int threads) {
  threads = std::max(threads, 1);
  for (double total = 0; total < kWorkPerCall && level_ < levels_.size();) {
    const Index* batch = levels_[level_].data() + next_;
    Index count = 0;
    double work = 0;
    for (; next_ < levels_[level_].size() && (work < kWorkPerCall || count % threads); ++next_) {
      Front& front = fronts_[batch[count++]];
      front.done = Numbers(trapezoid(front.pivots, front.width));
      front.left = Numbers(trapezoid(front.others(), front.others()));
      work += double(front.height) * double(front.width * front.width);
    }
    // Each thread takes whole fronts if there are enough, and otherwise they share each.
    const int team = count < threads ? 1 : cpu::useful_threads(work, threads);
    const int each = team > 1 ? 1 : threads;
    Index most = 0;
    for (Index i = 0; i < count; ++i) most = std::max(most, memory_for(fronts_[batch[i]], each));
    const Numbers memory(most * team);
    cpu::parallel_for(count, team, [&](Index i, int worker) {
      eliminate(terms, fronts_[batch[i]], memory.get() + most * worker, each);
    });
    for (Index i = 0; level_ > 0 && i < count; ++i) {
      for (Index child : fronts_[batch[i]].children) fronts_[child].left = Numbers();
    }
    if (next_ == levels_[level_].size()) ++level_, next_ = 0;
    total += work;
  }
  return level_ < levels_.size();
}

void Frontal::solve(double* x, Index batch, int threads) const {
  if (level_ < levels_.size()) throw std::logic_error("the factorisation is not complete");
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  std::vector<Index> starts{0};
  for (const Front& front : fronts_) starts.push_back(starts.back() + padded(front.width));
  const Numbers vectors(starts.back());
  std::vector<double> links(ranks_.size());

  const auto on_level = [&](const std::vector<Index>& level, auto visit) {
    double work = 0;
    for (Index f : level) work += 4 * double(trapezoid(fronts_[f].pivots, fronts_[f].width));
    cpu::parallel_for(Index(level.size()), cpu::useful_threads(work, threads), [&](Index i, int) {
      const Front& front = fronts_[level[i]];
      double* vector = vectors.get() + starts[level[i]];
      visit(front, vector, vector + front.width - front.links.size());
    });
  };
  for (Index b = 0; b < batch; ++b, x += fields_ * cells_ * nodes_) {
    std::fill(links.begin(), links.end(), 0.0);
    for (const auto& level : levels_) {
      on_level(level, [&](const Front& front, double* vector, double* lambdas) {
        for (Index f = 0; front.cell >= 0 && f < fields_; ++f) {
          std::copy_n(x + (f * cells_ + front.cell) * nodes_, nodes_, vector + f * nodes_);
        }
        for (Index link : front.links)
          *lambdas = lambdas < vector + front.pivots ? links[link] : 0, ++lambdas;
        kernels.substitute_forward(front.done.get(), front.pivots, front.width, vector);
      });
      for (Index f : level) {  // by one thread, since two fronts add to the same λ
        const Front& front = fronts_[f];
        const double* end = vectors.get() + starts[f] + front.width;
        for (Index i = -front.others(); i < 0; ++i) links[front.links.end()[i]] += end[i];
      }
    }
    for (auto level = levels_.rbegin(); level != levels_.rend(); ++level) {
      on_level(*level, [&](const Front& front, double* vector, double* lambdas) {
        const Index count = Index(front.links.size()), inner = count - front.others();
        for (Index i = inner; i < count; ++i) lambdas[i] = links[front.links[i]];
        kernels.substitute_backward(front.done.get(), front.pivots, front.width, vector);
        for (Index i = 0; i < inner; ++i) links[front.links[i]] = lambdas[i];
        for (Index f = 0; front.cell >= 0 && f < fields_; ++f) {
          std::copy_n(vector + f * nodes_, nodes_, x + (f * cells_ + front.cell) * nodes_);
        }
      });
    }
  }
}

}  // namespace bwler::solver

// The symbolic half of Frontal: which fronts there are, and which λs each eliminates.
#include <algorithm>
#include <cmath>
#include <map>
#include <queue>
#include <tuple>
#include <utility>

#include "solver/frontal.hpp"

namespace bwler::solver {

Frontal::Frontal(std::shared_ptr<const Terms> terms, const std::vector<bool>& used, double damping,
                 double least)
    : unknowns(terms->fields * terms->layout().size()),
      terms_(std::move(terms)),
      fields_(terms_->fields),
      size_(terms_->layout().size()),
      first_mode_(terms_->layout().first_mode),
      damping_(damping),
      least_(least),
      fronts_(terms_->members.size()) {
  const Index interface_count = split_mortars();
  for (Index cell = 0; cell < Index(fronts_.size()); ++cell) {
    Front& front = fronts_[cell];
    for (Index i = first_mode_[cell]; i < first_mode_[cell + 1]; ++i) {
      if (used[i]) front.modes.push_back(i - first_mode_[cell]);
    }
    front.cell = cell, front.pivots = fields_ * Index(front.modes.size());
    front.width = front.pivots + Index(front.interface.size());
    front.height = Index(front.parts.size()) + (damping_ > 0 ? front.pivots : 0);
    for (const auto [group, e] : terms_->members[cell]) {
      const Rows& rows = terms_->groups[group];
      const auto& first = rows.sampler->first_point;
      for (Index p = first[e]; !rows.mortar && p < first[e + 1]; ++p) {
        front.height += rows.weights[p] != 0;
      }
    }
  }
  merge_fronts(interface_count);

  double most = 0;
  for (Index f = 0; f < Index(fronts_.size()); ++f) {
    Front& front = fronts_[f];
    for (Index& lambda : front.interface) lambda = ranks_[lambda];
    std::sort(front.interface.begin(), front.interface.end());
    set_height(front);
    front.start = std::exchange(solve_room_, solve_room_ + padded(front.width));
    levels_.resize(std::max<size_t>(levels_.size(), front.level + 1));
    levels_[front.level].push_back(f);
    // A union's rows form a staircase, which saves about half.
    flops += front.work() * (front.cell < 0 ? 0.8 : 1.5);
    bytes += 4.0 * double(front.pivots * (front.width + front.others()));
    most = std::max(most, double(front.height * front.width));
  }
  double passed = 0;
  for (auto& level : levels_) {  // the largest first, so that the threads end together
    std::stable_sort(level.begin(), level.end(),
                     [&](Index a, Index b) { return fronts_[a].work() > fronts_[b].work(); });
    double sum = 0;
    for (Index f : level) sum += double(fronts_[f].rows_left() * fronts_[f].others());
    passed = std::max(passed, sum);
  }
  bytes += 8 * (passed + 2 * most);
}

void Frontal::set_height(Front& front) const {
  if (front.cell < 0) {
    front.height = fronts_[front.children[0]].rows_left() + fronts_[front.children[1]].rows_left();
  }
  front.height = std::max(front.height, front.pivots);
}

// Gives each cell its parts of the mortars' rows, and returns the number of λs.
Index Frontal::split_mortars() {
  Index count = 0;
  std::vector<Index> cell_of, cells;
  for (Index g = 0; g < Index(terms_->groups.size()); ++g) {
    const auto& [sampler, terms, weights, own_mortar] = terms_->groups[g];
    const auto& mortar = own_mortar;  // before C++20, a lambda cannot capture a structured binding
    if (!mortar || terms.empty()) continue;
    cell_of.clear();
    for (Index e = 0; e < sampler->elements(); ++e) {
      cell_of.resize(sampler->first_point[e + 1], sampler->cells[e]);
    }
    for (Index row = 0; row < Index(weights.size()); ++row) {
      cells.clear();
      for (Index j = mortar->starts[row]; weights[row] != 0 && j < mortar->starts[row + 1]; ++j) {
        const Index cell = cell_of[mortar->points[j]];
        if (std::find(cells.begin(), cells.end(), cell) == cells.end()) cells.push_back(cell);
      }
      if (cells.empty()) continue;
      // The cell that has the most entries borders on all the others.
      const auto entries = [&](Index cell) {
        const auto points = mortar->points.begin();
        return std::count_if(points + mortar->starts[row], points + mortar->starts[row + 1],
                             [&](Index p) { return cell_of[p] == cell; });
      };
      const Index others = Index(cells.size()) - 1;
      for (Index i = 1; others > 1 && i <= others; ++i) {
        if (entries(cells[i]) > entries(cells[0])) std::swap(cells[0], cells[i]);
      }
      for (Index i = 0; i <= others; ++i) {
        const Part part{g,
                        row,
                        i ? count + i - 1 : count,
                        i ? 1 : others,
                        i ? 1. : -1.,
                        std::sqrt(double(others + 1))};
        Front& front = fronts_[cells[i]];
        front.parts.push_back(part);
        for (Index j = 0; j < part.count; ++j) front.interface.push_back(part.first + j);
      }
      count += others;
    }
  }
  return count;
}

// Always merges the two neighbours whose union has the fewest λs around it. Unlike cuts by
// coordinates, that follows a graded mesh's rings.
void Frontal::merge_fronts(Index interface_count) {
  std::vector<std::map<Index, Index>> shared(fronts_.size());  // the λs with each neighbour
  std::vector<Index> owner(interface_count, -1);
  for (Index f = 0; f < Index(fronts_.size()); ++f) {
    for (Index lambda : fronts_[f].interface) {
      if (owner[lambda] >= 0) ++shared[f][owner[lambda]], ++shared[owner[lambda]][f];
      owner[lambda] = f;
    }
  }
  using Merge = std::tuple<Index, Index, Index>;
  std::priority_queue<Merge, std::vector<Merge>, std::greater<>> merges;
  const auto offer = [&](Index f) {
    for (const auto [other, count] : shared[f]) {
      if (other > f) break;
      merges.emplace(fronts_[f].others() + fronts_[other].others() - 2 * count, other, f);
    }
  };
  for (Index f = 0; f < Index(fronts_.size()); ++f) offer(f);

  ranks_.resize(interface_count);
  for (Index ranked = 0; !merges.empty();) {
    const auto [cost, a, b] = merges.top();
    merges.pop();
    if (shared[a].empty() || shared[b].empty()) continue;  // one is in a union already
    const Index f = Index(fronts_.size());
    Front front;
    std::vector<Index> all, outer;
    std::map<Index, Index> around;
    for (int half = 0; half < 2; ++half) {
      const Index own = front.children[half] = half ? b : a;
      const Front& child = fronts_[own];
      all.insert(all.end(), child.interface.end() - child.others(), child.interface.end());
      std::inplace_merge(all.begin(), all.end() - child.others(), all.end());
      front.level = std::max(front.level, child.level + 1);
      for (const auto [other, count] : std::exchange(shared[own], {})) {
        if (other == a || other == b) continue;
        around[other] += count, shared[other][f] += count, shared[other].erase(own);
      }
    }
    // Its λs begin with those that have both of their sides in it.
    for (size_t i = 0; i < all.size(); ++i) {
      if (i + 1 < all.size() && all[i] == all[i + 1]) {
        front.interface.push_back(all[i]), ranks_[all[i++]] = ranked++, ++front.pivots;
      } else {
        outer.push_back(all[i]);
      }
    }
    front.interface.insert(front.interface.end(), outer.begin(), outer.end());
    front.width = Index(front.interface.size());
    fronts_.push_back(std::move(front)), shared.push_back(std::move(around));
    offer(f);
  }
}

}  // namespace bwler::solver

#include "solver/dissection.hpp"

#include <algorithm>
#include <map>
#include <queue>
#include <tuple>
#include <utility>

namespace bwler::solver {
namespace {

using Front = Dissection::Front;
using Neighbours = std::vector<std::map<Index, Index>>;  // the unknowns shared with each

// `holders` counts the fronts that have each unknown. One that has it alone eliminates it.
void put_pivots_first(Front& front, const std::vector<Index>& holders) {
  const auto middle = std::stable_partition(front.unknowns.begin(), front.unknowns.end(),
                                            [&](Index i) { return holders[i] == 1; });
  front.pivots = middle - front.unknowns.begin();
}

// A cell counts an unknown as shared with the cell that had it last. That connects them all.
Neighbours neighbours_of(const std::vector<Front>& cells, Index unknowns) {
  Neighbours shared(cells.size());
  std::vector<Index> owners(unknowns, -1);
  for (Index cell = 0; cell < Index(cells.size()); ++cell) {
    for (Index i : cells[cell].unknowns) {
      if (const Index other = std::exchange(owners[i], cell); other >= 0) ++shared[cell][other];
    }
    for (const auto [other, count] : shared[cell]) shared[other][cell] = count;
  }
  return shared;
}

Front united(const std::vector<Front>& fronts, Index a, Index b, std::vector<Index>& holders) {
  Front front;
  front.children[0] = a;
  front.children[1] = b;
  front.level = std::max(fronts[a].level, fronts[b].level) + 1;
  std::vector<Index>& all = front.unknowns;
  const auto &first = fronts[a].unknowns, &second = fronts[b].unknowns;
  std::merge(first.begin() + fronts[a].pivots, first.end(), second.begin() + fronts[b].pivots,
             second.end(), std::back_inserter(all));
  for (size_t i = 1; i < all.size(); ++i) holders[all[i]] -= all[i] == all[i - 1];
  all.erase(std::unique(all.begin(), all.end()), all.end());
  put_pivots_first(front, holders);
  return front;
}

// Always merges the two neighbours whose union has the fewest unknowns around it.
void merge(std::vector<Front>& fronts, std::vector<Index>& holders) {
  Neighbours shared = neighbours_of(fronts, Index(holders.size()));
  using Merge = std::tuple<Index, Index, Index>;
  std::priority_queue<Merge, std::vector<Merge>, std::greater<>> merges;
  const auto offer = [&](Index f) {
    for (const auto [other, count] : shared[f]) {
      if (other > f) break;
      merges.emplace(fronts[f].others() + fronts[other].others() - 2 * count, other, f);
    }
  };
  for (Index f = 0; f < Index(fronts.size()); ++f) offer(f);
  while (!merges.empty()) {
    const auto [cost, a, b] = merges.top();
    merges.pop();
    if (shared[a].empty() || shared[b].empty()) continue;  // one is in a union already
    const Index f = Index(fronts.size());
    std::map<Index, Index> around;
    for (Index child : {a, b}) {
      for (const auto [other, count] : std::exchange(shared[child], {})) {
        if (other == a || other == b) continue;
        around[other] += count;
        shared[other][f] += count;
        shared[other].erase(child);
      }
    }
    fronts.push_back(united(fronts, a, b, holders));
    shared.push_back(std::move(around));
    offer(f);
  }
}

}  // namespace

Dissection::Dissection(Sparse continuous, std::vector<Index> firsts)
    : basis(std::move(continuous)), first_rows(std::move(firsts)), fronts(first_rows.size() - 1) {
  std::vector<Index> holders(basis.width);
  for (size_t cell = 0; cell < fronts.size(); ++cell) {
    std::vector<Index>& own = fronts[cell].unknowns;
    own.assign(basis.columns.begin() + basis.starts[first_rows[cell]],
               basis.columns.begin() + basis.starts[first_rows[cell + 1]]);
    std::sort(own.begin(), own.end());
    own.erase(std::unique(own.begin(), own.end()), own.end());
    for (Index i : own) ++holders[i];
  }
  for (Front& front : fronts) put_pivots_first(front, holders);
  merge(fronts, holders);

  double largest = 0;
  for (Index f = 0; f < Index(fronts.size()); ++f) {
    const double size = double(fronts[f].size()), others = double(fronts[f].others());
    levels.resize(std::max<size_t>(levels.size(), fronts[f].level + 1));
    levels[fronts[f].level].push_back(f);
    flops += 2 * (size * size * size - others * others * others) / 3;
    entries += size * size - others * others;
    largest = std::max(largest, size * size);
  }
  for (auto& level : levels) {  // the largest first, so that the threads end together
    std::stable_sort(level.begin(), level.end(),
                     [&](Index a, Index b) { return fronts[a].size() > fronts[b].size(); });
    double passed = 0;
    for (Index f : level) passed += double(fronts[f].others() * fronts[f].others());
    working = std::max(working, passed + 2 * largest);
  }
}

}  // namespace bwler::solver

#include "solver/continuity.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace bwler::solver {
namespace {

// A sum that is this far below its parts is their rounding.
constexpr double kCancelled = 1e-10;

struct Entry {
  Index index;
  double value;
};
using Sum = std::vector<Entry>;

// A sum of coefficients that must vanish. If `follower` is not -1, the face's function is that one.
struct Tie {
  Sum sum;
  Index degree, follower;
};

class Elimination {
 public:
  explicit Elimination(std::vector<Index> degrees)
      : degrees_(std::move(degrees)),
        roots_(degrees_.size()),
        sums_(degrees_.size()),
        is_free_(degrees_.size(), true) {
    for (size_t i = 0; i < roots_.size(); ++i) roots_[i] = {Index(i), 1};
  }

  // For a tie with at most two entries, each of them 1 or -1. These all come first.
  void join(const Sum& sum) {
    if (sum.empty()) return;
    const Entry a = root(sum.front()), b = root(sum.back());
    if (sum.size() == 1) is_free_[a.index] = false;
    if (a.index == b.index) return;
    const auto [kept, other] = std::minmax(a.index, b.index);
    roots_[other] = {kept, -a.value * b.value};
    is_free_[kept] = is_free_[kept] && is_free_[other];
  }

  void impose(const Tie& tie) {
    Sum sum = in_free(tie.sum);
    if (sum.empty()) return;
    const Index wanted = tie.follower < 0 ? -1 : root({tie.follower, 1}).index;
    const auto rank = [&](const Entry& x) {
      return std::pair(x.index == wanted ? -1 : degrees_[x.index], -std::abs(x.value));
    };
    const auto best = std::min_element(
        sum.begin(), sum.end(), [&](const Entry& a, const Entry& b) { return rank(a) < rank(b); });
    const Entry pivot = *best;
    sum.erase(best);
    for (Entry& entry : sum) entry.value /= -pivot.value;
    sums_[pivot.index] = std::move(sum);
    is_free_[pivot.index] = false;
  }

  Sparse basis() {
    const Index size = Index(roots_.size());
    Sparse matrix;
    std::vector<Index> numbers(size);
    for (Index i = 0; i < size; ++i) {
      if (roots_[i].index == i && is_free_[i]) numbers[i] = matrix.width++;
    }
    const auto add = [&](const Entry& entry) {
      matrix.columns.push_back(numbers[entry.index]);
      matrix.values.push_back(entry.value);
    };
    matrix.starts.push_back(0);
    for (Index i = 0; i < size; ++i) {
      const Entry own = root({i, 1});
      if (is_free_[own.index]) add(own);
      for (const Entry& entry : is_free_[own.index] ? Sum() : in_free({own})) add(entry);
      matrix.starts.push_back(Index(matrix.columns.size()));
    }
    return matrix;
  }

 private:
  Entry root(Entry entry) const {
    while (roots_[entry.index].index != entry.index) {
      entry = {roots_[entry.index].index, entry.value * roots_[entry.index].value};
    }
    return entry;
  }

  // The same sum in the coefficients that are still free.
  Sum in_free(const Sum& sum) {
    Sum parts, merged;
    for (const Entry& given : sum) {
      const Entry entry = root(given);
      if (is_free_[entry.index]) {
        parts.push_back(entry);
        continue;
      }
      Sum& own = sums_[entry.index];
      const auto is_free = [&](const Entry& x) { return is_free_[x.index]; };
      if (!std::all_of(own.begin(), own.end(), is_free)) own = in_free(own);
      for (const Entry& part : own) parts.push_back({part.index, part.value * entry.value});
    }
    std::stable_sort(parts.begin(), parts.end(),
                     [](const Entry& a, const Entry& b) { return a.index < b.index; });
    for (size_t i = 0; i < parts.size();) {
      Entry total{parts[i].index, 0};
      double size = 0;
      for (; i < parts.size() && parts[i].index == total.index; ++i) {
        total.value += parts[i].value;
        size += std::abs(parts[i].value);
      }
      if (std::abs(total.value) > kCancelled * size) merged.push_back(total);
    }
    return merged;
  }

  const std::vector<Index> degrees_;
  std::vector<Entry> roots_;
  std::vector<Sum> sums_;  // of those that are not free
  std::vector<bool> is_free_;
};

// The first two functions along an axis are linear.
Index degree_of(Index index) { return index < 2 ? 0 : index; }

// Steps through a grid of indices, and returns false after the last.
bool advance(std::vector<Index>& index, const Index* counts) {
  for (Index k = Index(index.size()) - 1; k >= 0; --k) {
    if (++index[k] < counts[k]) return true;
    index[k] = 0;
  }
  return false;
}

// Writes one side's coefficient of the face's function `index`, as a sum of its cell's.
void expand(const Ties& ties, Index side, Index first, const std::vector<Index>& index, Sum& sum,
            Sum& spare) {
  const Index dims = ties.dims, *counts = ties.counts + ties.cells[side] * dims;
  sum.assign(1, {first, side % 2 ? -1.0 : 1.0});
  for (Index k = 0; k < dims; ++k) {
    const Index axis = ties.axes[side * dims + k], kind = ties.kinds[side * dims + k];
    const double* line = ties.restrictions + (kind * ties.longest + index[k]) * ties.longest;
    Index stride = 1;
    for (Index j = axis + 1; j < dims; ++j) stride *= counts[j];
    spare.clear();
    for (Index i = 0; i < counts[axis]; ++i) {
      if (line[i] == 0) continue;
      for (const Entry& x : sum) spare.push_back({x.index + i * stride, x.value * line[i]});
    }
    sum.swap(spare);
  }
}

bool is_unit(const Sum& sum) { return sum.size() == 1 && std::abs(sum[0].value) == 1; }

}  // namespace

Sparse continuous_basis(const Ties& ties) {
  std::vector<Index> degrees, firsts, index(ties.dims);
  const auto degree = [&] {
    Index sum = 0;
    for (Index i : index) sum += degree_of(i);
    return sum;
  };
  for (Index cell = 0; cell < ties.cell_count; ++cell) {
    firsts.push_back(Index(degrees.size()));
    do degrees.push_back(degree());
    while (advance(index, ties.counts + cell * ties.dims));
  }

  Elimination elimination(std::move(degrees));
  std::vector<Tie> hanging;
  Sum sides[2], spare;
  for (Index face = 0; face < ties.face_count; ++face) {
    do {
      Index follower = -1;
      bool is_plain = true;
      for (Index side = 2 * face; side < 2 * face + 2; ++side) {
        Sum& sum = sides[side % 2];
        expand(ties, side, firsts[ties.cells[side]], index, sum, spare);
        if (is_unit(sum)) follower = sum[0].index;
        is_plain &= sum.empty() || is_unit(sum);
      }
      sides[0].insert(sides[0].end(), sides[1].begin(), sides[1].end());
      is_plain ? elimination.join(sides[0]) : hanging.push_back({sides[0], degree(), follower});
    } while (advance(index, ties.lengths + face * ties.dims));
  }
  // A restriction is triangular, so from the highest degree down each tie has a clear pivot.
  std::stable_sort(hanging.begin(), hanging.end(),
                   [](const Tie& a, const Tie& b) { return a.degree > b.degree; });
  for (const Tie& tie : hanging) elimination.impose(tie);
  return elimination.basis();
}

}  // namespace bwler::solver

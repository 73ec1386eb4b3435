#include "solver/sampler.hpp"

#include <algorithm>
#include <stdexcept>

#include "cpu/threads.hpp"

namespace bwler::solver {

// A kernel may read a vector's length past the end of a row.
Table::Table(const double* entries, Index point_count, Index mode_count)
    : points(point_count),
      modes(mode_count),
      by_point(points * modes + 8),
      by_mode(points * modes + 8) {
  std::copy_n(entries, points * modes, by_point.begin());
  for (Index i = 0; i < points; ++i) {
    for (Index j = 0; j < modes; ++j) by_mode[j * points + i] = entries[i * modes + j];
  }
}

Sampler::Sampler(std::vector<Index> mode_counts, std::vector<Index> owners,
                 std::vector<Index> starts, std::vector<Index> counts, std::vector<double> metric,
                 std::vector<std::vector<Table>> tables_by_order)
    : dims(Index(tables_by_order.size())),
      sizes(std::move(mode_counts)),
      cells(std::move(owners)),
      starts_(std::move(starts)),
      counts_(std::move(counts)),
      metric_(std::move(metric)),
      tables_(std::move(tables_by_order)) {
  const size_t entries = cells.size() * dims;
  if (dims < 1 || sizes.size() % dims || starts_.size() != entries || counts_.size() != entries ||
      metric_.size() != entries) {
    throw std::invalid_argument("the elements do not fit the axes");
  }
  for (size_t at = 0; at < sizes.size(); at += dims) {
    Index modes = 1;
    for (Index k = 0; k < dims; ++k) modes *= sizes[at + k];
    first_mode.push_back(first_mode.back() + modes);
  }
  for (Index e = 0; e < elements(); ++e) {
    if (cells[e] < 0 || cells[e] * dims >= Index(sizes.size()))
      throw std::invalid_argument("an element has no cell");
    Index count = 1, most = 1, sum = 0;
    for (Index k = 0; k < dims; ++k) {
      const Index start = starts_[e * dims + k], m = counts_[e * dims + k];
      const Index n = sizes[cells[e] * dims + k];
      for (const Table& table : tables_[k]) {
        if (start < 0 || m < 1 || n < 1 || start + m > table.points || n > table.modes)
          throw std::invalid_argument("an element lies outside its table");
      }
      count *= m, most *= std::max(m, n), sum += std::min(m, n);
    }
    first_point.push_back(first_point.back() + count);
    room = std::max(room, padded(most) + 8), work += double(most * sum);
  }
}

void Sampler::check(const Orders& orders) const {
  bool is_known = Index(orders.size()) == dims;
  for (Index k = 0; is_known && k < dims; ++k) {
    is_known = orders[k] >= 0 && orders[k] < Index(tables_[k].size());
  }
  if (!is_known) throw std::invalid_argument("a derivative has no table");
}

double Sampler::factor(Index element, const Orders& orders) const {
  double product = 1;
  for (Index k = 0; k < dims; ++k) {
    for (Index i = 0; i < orders[k]; ++i) product *= metric_[element * dims + k];
  }
  return product;
}

// Each matrix takes the first axis and makes it the last, so all of them restore the order.
const double* Sampler::forward(Index element, const Orders& orders, const double* x,
                               double* scratch) const {
  const auto contract = cpu::selected().solver.contract_first;
  const Index cell = cells[element];
  Index size = first_mode[cell + 1] - first_mode[cell];
  for (Index k = 0; k < dims; ++k) {
    const Table& table = tables_[k][orders[k]];
    const Index n = sizes[cell * dims + k], m = counts_[element * dims + k];
    double* y = scratch + k % 2 * room;
    contract(x, size / n, {&table.by_mode[starts_[element * dims + k]], n, m, table.points}, y);
    x = y, size = size / n * m;
  }
  return x;
}

const double* Sampler::backward(Index element, const Orders& orders, const double* x,
                                double* scratch) const {
  const auto contract = cpu::selected().solver.contract_first;
  Index size = first_point[element + 1] - first_point[element];
  for (Index k = 0; k < dims; ++k) {
    const Table& table = tables_[k][orders[k]];
    const Index n = sizes[cells[element] * dims + k], m = counts_[element * dims + k];
    const double* block = &table.by_point[starts_[element * dims + k] * table.modes];
    double* y = scratch + k % 2 * room;
    contract(x, size / m, {block, m, n, table.modes}, y);
    x = y, size = size / m * n;
  }
  return x;
}

void Sampler::add_row(Index element, const Orders& orders, Index point, double weight, double* row,
                      double* scratch) const {
  const Index* n = &sizes[cells[element] * dims];
  Index below = first_point[element + 1] - first_point[element], count = 1;
  // The product of all lines but the last grows in place, from its end.
  scratch[0] = weight * factor(element, orders);
  for (Index k = 0; k < dims; count *= n[k++]) {
    const Table& table = tables_[k][orders[k]];
    below /= counts_[element * dims + k];
    const double* __restrict__ line =
        &table.by_point[(starts_[element * dims + k] + point / below) * table.modes];
    point %= below;
    for (Index i = count - 1; i >= 0; --i) {
      const double own = scratch[i];
      if (k < dims - 1) {
        for (Index j = 0; j < n[k]; ++j) scratch[i * n[k] + j] = own * line[j];
      } else {
        double* __restrict__ to = row + i * n[k];
        for (Index j = 0, end = n[k]; j < end; ++j) to[j] += own * line[j];
      }
    }
  }
}

void Sampler::sample(const double* x, const std::vector<std::pair<Index, Orders>>& terms, double* y,
                     int threads) const {
  const int team = cpu::useful_threads(work * double(terms.size()), threads);
  const Numbers memory(team * scratch());
  cpu::parallel_for(elements(), team, [&](Index e, int worker) {
    double* to = y + first_point[e];
    for (const auto& [field, orders] : terms) {
      const double* modes = x + field * size() + first_mode[cells[e]];
      const double* found = forward(e, orders, modes, memory.get() + worker * scratch());
      const double scale = factor(e, orders);
      for (Index p = 0; p < first_point[e + 1] - first_point[e]; ++p) to[p] = scale * found[p];
      to += points();
    }
  });
}

}  // namespace bwler::solver

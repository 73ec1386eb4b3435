#include "solver/sampler.hpp"

#include <algorithm>
#include <cmath>
#include <complex>
#include <limits>
#include <numeric>
#include <stdexcept>

#include "cpu/threads.hpp"

namespace bwler::solver {
namespace {

// All the stages of an element with more points would not fit in the cache together.
constexpr Index kLargeElement = 500;

}  // namespace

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

Table::Table(std::vector<double> roots_of_unity, Index order)
    : points(Index(roots_of_unity.size()) / 2), modes(points), roots(std::move(roots_of_unity)) {
  Index rest = points;
  for (Index prime = 3; prime <= kLargestRadix; prime += 2) {
    while (rest > 1 && rest % prime == 0) rest /= prime;
  }
  if (rest != 1) throw std::invalid_argument("an FFT needs an odd length with small factors");
  for (Index k = 0; 2 * k < points; ++k) {
    std::complex<double> symbol = 1;
    for (Index i = 0; i < order; ++i) symbol *= std::complex(0.0, -std::acos(-1.0) * double(k));
    symbols.push_back(symbol.real()), symbols.push_back(symbol.imag());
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
    const Index last = std::max<Index>(sizes[at + dims - 1], 1);
    line_room = std::max(line_room, last + modes / last);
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
        if (table.roots.empty()) continue;
        if (m != table.points || n != m) throw std::invalid_argument("an FFT takes a whole axis");
        longest_fft_ = std::max(longest_fft_, n);
      }
      count *= m, most *= std::max(m, n), sum += std::min(m, n);
    }
    first_point.push_back(first_point.back() + count);
    room = std::max(room, padded(most) + 8), work += double(most * sum);
  }
}

void Sampler::check(const Orders& orders, Index lanes) const {
  bool is_known = Index(orders.size()) == dims && (lanes > 1 || longest_fft_ == 0);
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

const double* Sampler::product(Index element, const Orders& orders, const double* x, Index lanes,
                               bool transposed, double* scratch) const {
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  const Index cell = cells[element];
  Index outer = 1, inner = lanes * (transposed ? first_point[element + 1] - first_point[element]
                                               : first_mode[cell + 1] - first_mode[cell]);
  for (Index k = 0; k < dims; ++k) {
    const Table& table = tables_[k][orders[k]];
    const Index start = starts_[element * dims + k], n = sizes[cell * dims + k];
    const Index m = counts_[element * dims + k], from = transposed ? m : n, to = transposed ? n : m;
    const auto matrix = [&](bool by_point) -> cpu::Submatrix {
      if (by_point) return {&table.by_point[start * table.modes], m, n, table.modes};
      return {&table.by_mode[start], n, m, table.points};
    };
    if (m * n == 1 && table.roots.empty() && *matrix(true).entries == 1) continue;
    double* y = x == scratch ? scratch + room * lanes : scratch;
    inner /= from;
    if (lanes == 1) {  // it takes the first axis and makes it the last, so all restore the order
      kernels.contract_first(x, outer * inner, matrix(transposed), y);
    }
    for (Index i = 0; lanes > 1 && i < outer; ++i) {
      const double* lines = x + i * from * inner;
      if (table.roots.empty()) {
        kernels.multiply_lines(matrix(!transposed), lines, inner, y + i * to * inner);
      } else {
        kernels.sum_waves({n, table.roots.data(), table.symbols.data(), transposed}, lines, inner,
                          y + i * to * inner, scratch + 2 * room * lanes);
      }
    }
    x = y, outer *= to;
  }
  return x;
}

void Sampler::transform(const double* x, Index batch, bool transposed, double* y,
                        int threads) const {
  const Orders none(dims);
  check(none, 1);
  const int team = cpu::useful_threads(work * double(batch), threads);
  const Numbers memory(team * scratch(1));
  cpu::parallel_for(batch * elements(), team, [&](Index task, int worker) {
    const Index e = task % elements(), first = task / elements() * size() + first_mode[e];
    std::copy_n(product(e, none, x + first, 1, transposed, memory.get() + worker * scratch(1)),
                first_mode[e + 1] - first_mode[e], y + first);
  });
}

const double* Sampler::row(Index element, const Orders& orders, Index point, double weight,
                           double* others) const {
  const Index* n = &sizes[cells[element] * dims];
  Index below = first_point[element + 1] - first_point[element], count = 1;
  others[0] = weight * factor(element, orders);
  for (Index k = 0;; count *= n[k++]) {
    const Table& table = tables_[k][orders[k]];
    const double* lines = &table.by_point[starts_[element * dims + k] * table.modes];
    if (k == dims - 1) return lines + point * table.modes;
    below /= counts_[element * dims + k];
    const double* __restrict__ line = lines + point / below * table.modes;
    point %= below;
    for (Index i = count - 1; i >= 0; --i) {  // in place, from its end
      const double own = others[i];
      for (Index j = 0, end = n[k]; j < end; ++j) others[i * end + j] = own * line[j];
    }
  }
}

void Sampler::lengths(const std::vector<std::pair<Orders, const double*>>& terms,
                      const Index* modes, const Index* pooling, double* y) const {
  std::vector<double> line, parts(terms.size() * room);
  for (Index e = 0; e < elements(); ++e) {
    const Index first = first_point[e], count = first_point[e + 1] - first;
    for (size_t t = 0; t < terms.size(); ++t) {
      double* part = &parts[t * room];
      part[0] = factor(e, terms[t].first);
      for (Index k = 0, outer = 1; k < dims; outer *= Index(line.size()), ++k) {
        const Table& table = tables_[k][terms[t].first[k]];
        const Index m = counts_[e * dims + k];
        line.assign(m, 0.0);
        for (Index j = 0; j < std::min(modes[cells[e] * dims + k], table.modes); ++j) {
          const double* column = &table.by_mode[j * table.points + starts_[e * dims + k]];
          for (Index i = 0; i < m; ++i) line[i] += column[i] * column[i];
        }
        if (pooling[k] == kMean) line.assign(m, std::reduce(line.begin(), line.end()) / double(m));
        if (pooling[k] == kMost)
          line.assign(m, double(*std::max_element(line.begin(), line.end())));
        for (double& square : line) square = std::sqrt(square);
        for (Index i = outer - 1; i >= 0; --i) {
          for (Index j = m - 1; j >= 0; --j) part[i * m + j] = part[i] * line[j];
        }
      }
      for (Index p = 0; p < count; ++p) part[p] = std::abs(part[p] * terms[t].second[first + p]);
    }
    for (Index p = 0; p < count; ++p) {  // scaled, since the squares may overflow
      double most = std::numeric_limits<double>::min(), sum = 0;
      for (size_t t = 0; t < terms.size(); ++t) most = std::max(most, parts[t * room + p]);
      const double inverse = 1 / most;
      for (size_t t = 0; t < terms.size(); ++t) sum += std::pow(parts[t * room + p] * inverse, 2);
      y[first + p] = most * std::sqrt(sum);
    }
  }
}

void Sampler::sample(const double* x, Index stages, Index fields,
                     const std::vector<std::pair<Index, Orders>>& terms, double* y,
                     int threads) const {
  const Index count = Index(terms.size());
  if (room > kLargeElement && !longest_fft_) {
    const int team = cpu::useful_threads(work * double(count * stages), threads);
    const Numbers memory(team * scratch(1));
    return cpu::parallel_for(elements() * count * stages, team, [&](Index task, int worker) {
      const Index e = task / stages / count, i = task / stages % count, stage = task % stages;
      const auto& [field, orders] = terms[i];
      const double* modes = x + (stage * fields + field) * size() + first_mode[cells[e]];
      from_lanes(product(e, orders, modes, 1, false, memory.get() + worker * scratch(1)), 1,
                 first_point[e + 1] - first_point[e], factor(e, orders),
                 y + (i * stages + stage) * points() + first_point[e], 0);
    });
  }
  const Index lanes = lanes_for(stages);
  const int team = cpu::useful_threads(work * double(count * lanes), threads);
  const Numbers memory(team * scratch(lanes)), given(fields * size() * lanes);
  to_lanes(x, stages, fields * size(), given.get());
  cpu::parallel_for(elements() * count, team, [&](Index task, int worker) {
    const Index e = task / count, i = task % count;
    const auto& [field, orders] = terms[i];
    const double* modes = given.get() + (field * size() + first_mode[cells[e]]) * lanes;
    from_lanes(product(e, orders, modes, lanes, false, memory.get() + worker * scratch(lanes)),
               stages, first_point[e + 1] - first_point[e], factor(e, orders),
               y + i * stages * points() + first_point[e], points());
  });
}

}  // namespace bwler::solver

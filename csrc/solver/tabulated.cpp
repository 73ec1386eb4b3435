#include "solver/tabulated.hpp"

#include <algorithm>

namespace bwler::solver {
namespace {

// The multiply-adds that take as long as the calls around one term of one element.
constexpr double kCall = 500;

}  // namespace

bool Tabulated::pays_for(const Terms& terms) {
  const auto& first_mode = terms.layout().first_mode;
  double dense = 0, products = 0;
  for (const Rows& rows : terms.groups) {
    const Sampler& sampler = *rows.sampler;
    products += double(rows.terms.size()) * (sampler.work + kCall * double(sampler.elements()));
    for (Index e = 0; e < sampler.elements() && !rows.terms.empty(); ++e) {
      const Index modes = first_mode[sampler.cells[e] + 1] - first_mode[sampler.cells[e]];
      dense += double(terms.fields * modes * (sampler.first_point[e + 1] - sampler.first_point[e]));
    }
  }
  return dense < 2 * products;
}

Tabulated::Tabulated(const Terms& terms)
    : height_(terms.height), width_(terms.fields * terms.layout().size()) {
  const auto& first_mode = terms.layout().first_mode;
  std::vector<std::vector<Index>> rows(terms.members.size());
  std::vector<std::vector<double>> entries(rows.size());
  const Numbers scratch(terms.scratch);
  Index first_row = 0;
  for (Index g = 0; g < Index(terms.groups.size()); ++g) {
    const Rows& group = terms.groups[g];
    const auto& first = group.sampler->first_point;
    for_entries(group, [&](Index row, Index point, double factor) {
      if (group.terms.empty() || factor == 0) return;
      const Index e = std::upper_bound(first.begin(), first.end(), point) - first.begin() - 1;
      const Index cell = group.sampler->cells[e], size = first_mode[cell + 1] - first_mode[cell];
      if (rows[cell].empty() || rows[cell].back() != first_row + row) {
        rows[cell].push_back(first_row + row);
        entries[cell].resize(entries[cell].size() + terms.fields * size);
      }
      double* last = &entries[cell].end()[-terms.fields * size];
      terms.add_row({g, e}, point - first[e], factor, last, size, scratch.get());
    });
    first_row += Index(group.weights.size());
  }
  for (size_t cell = 0; cell < rows.size(); ++cell) {
    if (rows[cell].empty()) continue;
    std::vector<Index> columns;
    for (Index start = 0; start < width_; start += terms.layout().size()) {
      for (Index i = first_mode[cell]; i < first_mode[cell + 1]; ++i) columns.push_back(start + i);
    }
    Table matrix(entries[cell].data(), Index(rows[cell].size()), Index(columns.size()));
    most_ = std::max({most_, matrix.points, matrix.modes});
    cells_.push_back({std::move(rows[cell]), std::move(columns), std::move(matrix)});
  }
}

void Tabulated::map(const double* from, double* to, bool transposed) const {
  const auto contract_first = cpu::selected().solver.contract_first;
  const Index in = transposed ? height_ : width_, out = transposed ? width_ : height_;
  const Numbers memory(4 * most_ + 8);
  double *given = memory.get(), *found = given + 2 * most_;
  std::fill_n(to, 2 * out, 0.0);
  for (const auto& [rows, columns, matrix] : cells_) {
    const auto &sources = transposed ? rows : columns, &targets = transposed ? columns : rows;
    const Index n = Index(sources.size()), m = Index(targets.size());
    for (Index i = 0; i < n; ++i) {
      given[2 * i] = from[sources[i]], given[2 * i + 1] = from[in + sources[i]];
    }
    contract_first(given, 2, {(transposed ? matrix.by_point : matrix.by_mode).data(), n, m, m},
                   found);
    for (Index i = 0; i < m; ++i) to[targets[i]] += found[i], to[out + targets[i]] += found[m + i];
  }
}

void Tabulated::apply(const double* x, double* y) const { map(x, y, false); }

void Tabulated::adjoint(const double* y, double* x) const { map(y, x, true); }

}  // namespace bwler::solver

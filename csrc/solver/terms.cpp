#include "solver/terms.hpp"

#include <algorithm>
#include <stdexcept>

#include "cpu/threads.hpp"

namespace bwler::solver {
namespace {

bool is_valid(const Mortar& mortar, Index rows, Index points) {
  const auto& starts = mortar.starts;
  const auto is_point = [&](Index p) { return p >= 0 && p < points; };
  return Index(starts.size()) == rows + 1 && starts[0] == 0 &&
         std::is_sorted(starts.begin(), starts.end()) &&
         starts.back() == Index(mortar.points.size()) &&
         mortar.values.size() == mortar.points.size() &&
         std::all_of(mortar.points.begin(), mortar.points.end(), is_point);
}

void add_lanes(Index lanes, double factor, const double* x, double* y) {
  if (lanes == 1) return void(*y += factor * *x);
  for (Index s = 0; s < lanes; ++s) y[s] += factor * x[s];
}

}  // namespace

Terms::Terms(Index field_count, std::vector<Rows> all, Index stage_count)
    : fields(field_count), stages(stage_count), lanes(lanes_for(stages)), groups(std::move(all)) {
  if (groups.empty()) throw std::invalid_argument("there are no rows");
  const auto& first = layout().first_mode;
  members.resize(first.size() - 1);
  for (size_t c = 0; c < members.size(); ++c)
    scratch = std::max(scratch, padded(first[c + 1] - first[c]));
  for (Index g = 0; g < Index(groups.size()); ++g) {
    const auto& [sampler, terms, weights, mortar] = groups[g];
    const Index rows = Index(weights.size()), points = sampler->points();
    bool fits = sampler->sizes == layout().sizes;
    fits &= mortar ? is_valid(*mortar, rows, points) : rows == points;
    for (const Term& term : terms) {
      term.sampler->check(term.orders, lanes);
      fits &= term.sampler->cells == sampler->cells && term.sampler->sizes == sampler->sizes &&
              term.sampler->first_point == sampler->first_point;
      scratch = std::max(scratch, term.sampler->scratch(lanes) + term.sampler->room * lanes);
      fits &= term.field >= 0 && term.field < fields &&
              Index(term.coefficients.size()) == points * lanes;
    }
    if (!fits) throw std::invalid_argument("the terms do not fit their rows");
    for (Index e = 0; e < sampler->elements() && !terms.empty(); ++e) {
      members[sampler->cells[e]].push_back({g, e});
    }
    height += rows, work_ += sampler->work * double(Index(terms.size()) * lanes);
    scratch = std::max(scratch, sampler->scratch(lanes) + sampler->room * lanes);
    scratch = std::max(scratch, padded(Index(terms.size()) * sampler->line_room) + sampler->room);
    first_point_.push_back(first_point_.back() + points);
  }
}

void Terms::apply(const double* x, double* y, int threads) const {
  const auto add_product = cpu::selected().solver.add_product;
  const int team = cpu::useful_threads(work_, threads);
  const Numbers memory(team * scratch), sums = zeros(first_point_.back() * lanes);
  cpu::parallel_for(Index(members.size()), team, [&](Index cell, int worker) {
    for (const auto [g, e] : members[cell]) {
      const Sampler& sampler = *groups[g].sampler;
      const Index first = sampler.first_point[e], count = sampler.first_point[e + 1] - first;
      for (const Term& term : groups[g].terms) {
        const double* modes = x + (term.field * sampler.size() + sampler.first_mode[cell]) * lanes;
        add_product(count * lanes, sampler.factor(e, term.orders),
                    &term.coefficients[first * lanes],
                    term.sampler->product(e, term.orders, modes, lanes, false,
                                          memory.get() + worker * scratch),
                    sums.get() + (first_point_[g] + first) * lanes);
      }
    }
  });
  std::fill_n(y, height * lanes, 0.0);
  for (size_t g = 0; g < groups.size(); y += groups[g++].weights.size() * lanes) {
    const double* own = sums.get() + first_point_[g] * lanes;
    for_entries(groups[g], [&](Index row, Index point, double factor) {
      add_lanes(lanes, factor, own + point * lanes, y + row * lanes);
    });
  }
}

// A thread takes whole cells, since many elements may add to the same one.
void Terms::adjoint(const double* y, double* x, int threads) const {
  const Index size = layout().size();
  const int team = cpu::useful_threads(work_, threads);
  const Numbers memory(team * scratch), values = zeros(first_point_.back() * lanes);
  for (size_t g = 0; g < groups.size(); y += groups[g++].weights.size() * lanes) {
    double* own = values.get() + first_point_[g] * lanes;
    for_entries(groups[g], [&](Index row, Index point, double factor) {
      add_lanes(lanes, factor, y + row * lanes, own + point * lanes);
    });
  }
  std::fill_n(x, fields * size * lanes, 0.0);
  cpu::parallel_for(Index(members.size()), team, [&](Index cell, int worker) {
    for (const auto [g, e] : members[cell]) {
      const Index first = first_point_[g] + groups[g].sampler->first_point[e];
      add_adjoint({g, e}, values.get() + first * lanes, x + layout().first_mode[cell] * lanes,
                  size * lanes, memory.get() + worker * scratch);
    }
  });
}

void Terms::add_adjoint(Element element, const double* values, double* modes, Index stride,
                        double* memory) const {
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  const Sampler& sampler = *groups[element.group].sampler;
  const Index e = element.index, cell = sampler.cells[e], first = sampler.first_point[e] * lanes;
  const Index points = sampler.first_point[e + 1] * lanes - first;
  const Index count = (sampler.first_mode[cell + 1] - sampler.first_mode[cell]) * lanes;
  for (const Term& term : groups[element.group].terms) {
    double* weighted = memory + term.sampler->scratch(lanes);
    for (Index p = 0; p < points; ++p) weighted[p] = term.coefficients[first + p] * values[p];
    kernels.add_multiple(count, sampler.factor(e, term.orders),
                         term.sampler->product(e, term.orders, weighted, lanes, true, memory),
                         modes + term.field * stride);
  }
}

// Each term is an outer product, so those of a field add up to one product of matrices.
void Terms::add_row(Element element, Index point, double value, double* modes, Index stride,
                    double* memory) const {
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  const auto& [sampler, terms, weights, mortar] = groups[element.group];
  const Index e = element.index, cell = sampler->cells[e], most = Index(terms.size());
  const Index size = sampler->first_mode[cell + 1] - sampler->first_mode[cell];
  const Index n = sampler->sizes[(cell + 1) * sampler->dims - 1], rest = size / n;
  double *lasts = memory, *others = lasts + most * n, *sum = others + most * rest;
  for (Index field = 0; field < fields; ++field) {
    Index count = 0;
    for (const Term& term : terms) {
      if (term.field != field) continue;
      const double a = term.coefficients[sampler->first_point[e] + point];
      if (a == 0) continue;
      std::copy_n(term.sampler->row(e, term.orders, point, value * a, others + count * rest), n,
                  lasts + count * n);
      ++count;
    }
    if (!count) continue;
    kernels.contract_first(others, rest, {lasts, count, n, n}, sum);
    kernels.add_multiple(size, 1, sum, modes + field * stride);
  }
}

}  // namespace bwler::solver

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

}  // namespace

Terms::Terms(Index field_count, std::vector<Rows> all)
    : fields(field_count), groups(std::move(all)) {
  if (groups.empty()) throw std::invalid_argument("there are no rows");
  const auto& first = layout().first_mode;
  members.resize(first.size() - 1);
  for (size_t c = 0; c < members.size(); ++c) scratch = std::max(scratch, first[c + 1] - first[c]);
  for (Index g = 0; g < Index(groups.size()); ++g) {
    const auto& [sampler, terms, weights, mortar] = groups[g];
    const Index rows = Index(weights.size()), points = sampler->points();
    bool fits = sampler->sizes == layout().sizes;
    fits &= mortar ? is_valid(*mortar, rows, points) : rows == points;
    for (const Term& term : terms) {
      term.sampler->check(term.orders);
      fits &= term.sampler->cells == sampler->cells && term.sampler->sizes == sampler->sizes &&
              term.sampler->first_point == sampler->first_point;
      scratch = std::max(scratch, term.sampler->scratch() + term.sampler->room);
      fits &= term.field >= 0 && term.field < fields && Index(term.coefficients.size()) == points;
    }
    if (!fits) throw std::invalid_argument("the terms do not fit their rows");
    for (Index e = 0; e < sampler->elements() && !terms.empty(); ++e) {
      members[sampler->cells[e]].push_back({g, e});
    }
    height += rows, work_ += sampler->work * double(terms.size());
    scratch = std::max(scratch, sampler->scratch() + sampler->room);
  }
}

void Terms::apply(const double* x, double* y, int threads) const {
  std::vector<double> sums;
  for (const Rows& rows : groups) {
    const Sampler& sampler = *rows.sampler;
    const int team = cpu::useful_threads(sampler.work * double(rows.terms.size()), threads);
    const Numbers memory(team * scratch);
    sums.assign(sampler.points(), 0.0);
    cpu::parallel_for(sampler.elements(), team, [&](Index e, int worker) {
      const Index first = sampler.first_point[e], count = sampler.first_point[e + 1] - first;
      for (const Term& term : rows.terms) {
        const double* modes =
            x + term.field * sampler.size() + sampler.first_mode[sampler.cells[e]];
        const double* found =
            term.sampler->forward(e, term.orders, modes, memory.get() + worker * scratch);
        const double scale = sampler.factor(e, term.orders), *a = &term.coefficients[first];
        for (Index p = 0; p < count; ++p) sums[first + p] += scale * a[p] * found[p];
      }
    });
    const Mortar* mortar = rows.mortar.get();
    for (Index i = 0; i < Index(rows.weights.size()); ++i) {
      double sum = mortar ? 0 : sums[i];
      for (Index j = mortar ? mortar->starts[i] : 0; mortar && j < mortar->starts[i + 1]; ++j) {
        sum += mortar->values[j] * sums[mortar->points[j]];
      }
      *y++ = rows.weights[i] * sum;
    }
  }
}

// A thread takes whole cells, since many elements may add to the same one.
void Terms::adjoint(const double* y, double* x, int threads) const {
  std::vector<std::vector<double>> values;
  for (const auto& [sampler, terms, weights, mortar] : groups) {
    std::vector<double>& own = values.emplace_back(sampler->points(), 0.0);
    for (Index i = 0; i < Index(weights.size()); ++i) {
      const double value = weights[i] * *y++;
      if (!mortar) own[i] = value;
      for (Index j = mortar ? mortar->starts[i] : 0; mortar && j < mortar->starts[i + 1]; ++j) {
        own[mortar->points[j]] += mortar->values[j] * value;
      }
    }
  }
  const Index size = layout().size();
  const int team = cpu::useful_threads(work_, threads);
  const Numbers memory(team * scratch);
  std::fill_n(x, fields * size, 0.0);
  cpu::parallel_for(Index(members.size()), team, [&](Index cell, int worker) {
    for (const Element& element : members[cell]) {
      const Index first = groups[element.group].sampler->first_point[element.index];
      add_adjoint(element, &values[element.group][first], x + layout().first_mode[cell], size,
                  memory.get() + worker * scratch);
    }
  });
}

void Terms::add_adjoint(Element element, const double* values, double* modes, Index stride,
                        double* memory) const {
  const Sampler& sampler = *groups[element.group].sampler;
  const Index e = element.index, cell = sampler.cells[e], first = sampler.first_point[e];
  const Index points = sampler.first_point[e + 1] - first;
  const Index count = sampler.first_mode[cell + 1] - sampler.first_mode[cell];
  for (const Term& term : groups[element.group].terms) {
    double* weighted = memory + term.sampler->scratch();
    const double scale = sampler.factor(e, term.orders), *a = &term.coefficients[first];
    for (Index p = 0; p < points; ++p) weighted[p] = scale * a[p] * values[p];
    const double* found = term.sampler->backward(e, term.orders, weighted, memory);
    for (Index i = 0; i < count; ++i) modes[term.field * stride + i] += found[i];
  }
}

void Terms::add_row(Element element, Index point, double value, double* modes, Index stride,
                    double* memory) const {
  const Sampler& sampler = *groups[element.group].sampler;
  for (const Term& term : groups[element.group].terms) {
    const double a = term.coefficients[sampler.first_point[element.index] + point];
    if (a != 0) {
      term.sampler->add_row(element.index, term.orders, point, value * a,
                            modes + term.field * stride, memory);
    }
  }
}

}  // namespace bwler::solver

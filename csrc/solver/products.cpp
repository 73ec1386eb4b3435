#include "solver/products.hpp"

#include <stdexcept>

#include "cpu/threads.hpp"

namespace bwler::solver {

Products::Products(Index test_fields, Index trial_fields, std::vector<Group> groups)
    : fields_{test_fields, trial_fields}, groups_(std::move(groups)) {
  if (groups_.empty()) throw std::invalid_argument("the form is empty");
  members_.resize(layout().first_mode.size() - 1);
  for (Index g = 0; g < Index(groups_.size()); ++g) {
    const auto& [samplers, terms, parts] = groups_[g];
    const Sampler& tests = *samplers[kTest];
    for (const Role role : {kTest, kTrial}) {
      const Sampler& sampler = *samplers[role];
      const Index count = Index(terms[role].size());
      bool fits = sampler.sizes == layout().sizes && sampler.cells == tests.cells &&
                  sampler.first_point == tests.first_point;
      for (const auto& [field, orders] : terms[role]) {
        sampler.check(orders, 1);
        fits &= field >= 0 && field < fields_[role];
      }
      for (const Part& part : parts) fits &= part.terms[role] >= 0 && part.terms[role] < count;
      if (!fits) throw std::invalid_argument("a product does not fit its form");
      scratch_ = std::max(scratch_, sampler.scratch(1) + (count + 1) * sampler.room);
      work_ += sampler.work * double(count);
    }
    for (Index e = 0; e < tests.elements(); ++e) members_[tests.cells[e]].emplace_back(g, e);
  }
}

void Products::add(const Group& group, Index element, Index sample, const double* x, Role from,
                   double* y, double* scratch) const {
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  const Role to = from == kTest ? kTrial : kTest;
  const Sampler &source = *group.samplers[from], &target = *group.samplers[to];
  const Index cell = source.cells[element], first = source.first_point[element];
  const Index points = source.first_point[element + 1] - first, room = source.room;
  const Index offset = source.first_mode[cell], modes = source.first_mode[cell + 1] - offset;
  double *sum = scratch + source.scratch(1), *samples = sum + room;
  for (size_t i = 0; i < group.terms[from].size(); ++i) {
    const auto& [field, orders] = group.terms[from][i];
    const double* own = x + field * source.size() + offset;
    std::copy_n(source.product(element, orders, own, 1, false, scratch), points,
                samples + i * room);
  }
  for (Index i = 0; i < Index(group.terms[to].size()); ++i) {
    std::fill_n(sum, points, 0.0);
    for (const Part& part : group.parts) {
      if (part.terms[to] != i) continue;
      const Index j = part.terms[from];
      kernels.add_product(points, source.factor(element, group.terms[from][j].second),
                          part.factors + sample * part.step + first, samples + j * room, sum);
    }
    const auto& [field, orders] = group.terms[to][i];
    kernels.add_multiple(modes, target.factor(element, orders),
                         target.product(element, orders, sum, 1, true, scratch),
                         y + field * target.size() + offset);
  }
}

void Products::apply(const double* x, Index batch, Role from, double* y, int threads) const {
  const Role to = from == kTest ? kTrial : kTest;
  const Index cells = Index(members_.size()), in = size(from), out = size(to);
  const int team = cpu::useful_threads(work_ * double(batch), threads);
  const Numbers memory(team * scratch_);
  const std::vector<Index>& firsts = layout().first_mode;
  cpu::parallel_for(batch * cells, team, [&](Index task, int worker) {
    const Index sample = task % batch, cell = task / batch;
    double* own = y + sample * out;
    for (Index field = 0; field < fields_[to]; ++field) {
      double* of_field = own + field * layout().size();
      std::fill(of_field + firsts[cell], of_field + firsts[cell + 1], 0.0);
    }
    for (const auto& [g, e] : members_[cell]) {
      add(groups_[g], e, sample, x + sample * in, from, own, memory.get() + worker * scratch_);
    }
  });
}

}  // namespace bwler::solver

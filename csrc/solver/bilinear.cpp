#include "solver/bilinear.hpp"

#include <stdexcept>

namespace bwler::solver {
namespace {

// A kernel may read and write a vector's length past the end.
double* with_room(std::vector<double>& numbers, Index count) {
  if (Index(numbers.size()) < count + 8) numbers.resize(count + 8);
  return numbers.data();
}

}  // namespace

Bilinear::Bilinear(Index field_count, Index part_count, bool symmetric,
                   std::vector<Product> products)
    : fields(field_count),
      parts(part_count),
      is_symmetric(symmetric),
      products_(std::move(products)) {
  if (products_.empty()) throw std::invalid_argument("the form is empty");
  if (is_symmetric && fields * parts > 1) throw std::invalid_argument("it cannot be symmetric");
  members_.resize(layout().first_mode.size() - 1);
  const auto is_below = [](Index i, Index count) { return i >= 0 && i < count; };
  for (Index p = 0; p < Index(products_.size()); ++p) {
    const Product& product = products_[p];
    const Sampler& sampler = *product.sampler;
    sampler.check(product.test, 1);
    sampler.check(product.trial, 1);
    if (sampler.sizes != layout().sizes || Index(product.coefficients.size()) != sampler.points() ||
        !is_below(product.test_field, fields) || !is_below(product.trial_field, fields) ||
        !is_below(product.part, parts)) {
      throw std::invalid_argument("a product does not fit its form");
    }
    for (Index e = 0; e < sampler.elements(); ++e) members_[sampler.cells[e]].push_back({p, e});
  }
}

// It has a row for each point along axis k, with every test function times every trial function.
void Bilinear::append_table(const Product& product, Index element, Index k,
                            std::vector<double>& to) const {
  const Sampler& sampler = *product.sampler;
  const Index n = sampler.sizes[sampler.cells[element] * sampler.dims + k];
  const Index count = sampler.count(element, k), first = Index(to.size());
  to.resize(first + count * pairs(k, n));
  double* __restrict__ row = to.data() + first;
  for (Index q = 0; q < count; ++q) {
    const double* test = sampler.line(element, k, product.test[k], q);
    const double* trial = sampler.line(element, k, product.trial[k], q);
    for (Index i = 0; i < n; ++i) {
      for (Index j = is_halved(k) ? i : 0; j < n; ++j) *row++ = test[i] * trial[j];
    }
  }
}

// All the products share the last axis's contraction, which is most of the work.
const double* Bilinear::block(Index cell, Index part, Index test_field, Index trial_field,
                              Scratch& scratch) const {
  const auto contract = cpu::selected().solver.contract_first;
  const Index last = layout().dims - 1, *n = &layout().sizes[cell * layout().dims];
  Index rest = 1, depth = 0;
  for (Index k = 0; k < last; ++k) rest *= pairs(k, n[k]);
  scratch.lines.clear();
  scratch.stack.clear();
  for (const auto [p, e] : members_[cell]) {
    const Product& product = products_[p];
    if (product.part != part || product.test_field != test_field ||
        product.trial_field != trial_field) {
      continue;
    }
    const Sampler& sampler = *product.sampler;
    const double* x = &product.coefficients[sampler.first_point[e]];
    Index size = sampler.first_point[e + 1] - sampler.first_point[e];
    if (std::all_of(x, x + size, [](double a) { return a == 0; })) continue;
    for (Index k = 0; k < last; ++k) {
      const Index count = sampler.count(e, k), width = pairs(k, n[k]), others = size / count;
      scratch.table.clear();
      append_table(product, e, k, scratch.table);
      double* y = with_room(scratch.buffers[k % 2], size = others * width);
      contract(x, others, {with_room(scratch.table, count * width), count, width, width}, y);
      x = y;
    }
    const double factor = sampler.factor(e, product.test) * sampler.factor(e, product.trial);
    scratch.stack.resize(scratch.stack.size() + size);
    std::transform(x, x + size, scratch.stack.end() - size, [&](double a) { return factor * a; });
    append_table(product, e, last, scratch.lines);
    depth += sampler.count(e, last);
  }
  if (!depth) return nullptr;
  const Index width = pairs(last, n[last]);
  double* y = with_room(scratch.block, rest * width);
  contract(scratch.stack.data(), rest,
           {with_room(scratch.lines, depth * width), depth, width, width}, y);
  return y;
}

void Bilinear::offsets(Index cell, std::vector<Index>& tests, std::vector<Index>& trials) const {
  const Index size = layout().first_mode[cell + 1] - layout().first_mode[cell];
  tests.assign(size, 0);
  trials.assign(size, 0);
  for (Index k = layout().dims - 1, inner = 1; k >= 0; --k) {
    const Index n = layout().sizes[cell * layout().dims + k];
    for (Index i = 0; i < size; ++i) {
      const Index index = i / inner % n, lacking = is_halved(k) ? index * (index + 1) / 2 : 0;
      tests[i] += (index * n - lacking) * inner * inner;
      trials[i] += index * inner * inner;
    }
    inner *= n;
  }
}

}  // namespace bwler::solver

#include "solver/terms.hpp"

#include <algorithm>
#include <stdexcept>

#include "cpu/threads.hpp"

namespace bwler::solver {
namespace {

// The Kronecker product of a term's factors or of their transposes, with memory for each worker.
class Product {
 public:
  Product(const Term& term, const std::vector<Index>& sizes, bool transposed, int workers) {
    Index entries = 0;
    for (size_t k = 0; k < sizes.size(); ++k) {
      if (term.factors[k].listed) throw std::invalid_argument("listed points are not a product");
      const Index m = term.factors[k].points, n = sizes[k], columns = transposed ? n : m;
      factors_.push_back({nullptr, transposed ? m : n, columns, padded(columns)});
      entries += factors_[k].rows * factors_[k].stride, size_ *= factors_[k].rows;
      room_ *= std::max(m, n), work += double(std::max(m, n));
    }
    work *= double(room_), room_ = padded(room_) + 8;
    memory_ = Numbers(entries + 3 * room_ * workers);
    buffers_ = memory_.get() + entries;
    double* next = memory_.get();
    for (size_t k = 0; k < sizes.size(); ++k) {
      cpu::Padded& to = factors_[k];
      const Index down = transposed ? sizes[k] : 1, across = transposed ? 1 : sizes[k];
      to.entries = next;
      for (Index i = 0; i < to.rows; ++i) {
        for (Index j = 0; j < to.stride; ++j) {
          *next++ = j < to.columns ? term.factors[k].matrix[i * down + j * across] : 0;
        }
      }
    }
  }

  double* input(int worker) const { return buffers_ + (3 * worker + 2) * room_; }

  // Each factor takes the first axis and makes it the last, so all of them restore the order.
  const double* times(const double* x, int worker) const {
    Index size = size_;
    for (size_t k = 0; k < factors_.size(); ++k) {
      double* y = buffers_ + (3 * worker + k % 2) * room_;
      contract_(x, size / factors_[k].rows, factors_[k], y);
      x = y, size = size / factors_[k].rows * factors_[k].columns;
    }
    return x;
  }

  double work = 0;

 private:
  decltype(cpu::SolverKernels::contract_first) contract_ = cpu::selected().solver.contract_first;
  std::vector<cpu::Padded> factors_;
  Index size_ = 1, room_ = 1;
  Numbers memory_;
  double* buffers_;
};

}  // namespace

Terms::Terms(Index field_count, Index cell_count, std::vector<Index> node_counts,
             std::vector<Rows> all)
    : fields(field_count),
      cells(cell_count),
      sizes(std::move(node_counts)),
      groups(std::move(all)) {
  for (Index n : sizes) nodes *= n;
  for (const Rows& rows : groups) {
    height += rows.elements * rows.points;
    for (const Term& term : rows.terms) {
      Index gridded = 1, listed = 1;
      for (const Factor& f : term.factors) f.listed ? listed = f.points : gridded *= f.points;
      if (term.factors.size() != sizes.size() || gridded * listed != rows.points ||
          term.field >= fields || term.side >= Index(rows.cells.size())) {
        throw std::invalid_argument("a term does not fit its rows");
      }
    }
  }
}

// Calls visit(product, worker, slopes, rate, points, offset in x, offset in y).
template <class Visit>
void Terms::for_elements(bool transposed, Index batch, int threads, Visit visit) const {
  Index first = 0;
  for (const Rows& rows : groups) {
    const Index tasks = batch * rows.elements;
    const int most = int(std::clamp<Index>(tasks, 1, std::max(threads, 1)));
    for (const Term& term : rows.terms) {
      const Product product(term, sizes, transposed, most);
      const int team = cpu::useful_threads(product.work * double(tasks), most);
      cpu::parallel_for(tasks, team, [&](Index task, int worker) {
        const Index b = task / rows.elements, e = task % rows.elements;
        visit(product, worker, term.slopes ? term.slopes + e * rows.points : nullptr, term.rates[e],
              rows.points, ((b * fields + term.field) * cells + rows.cells[term.side][e]) * nodes,
              b * height + first + e * rows.points);
      });
    }
    first += rows.elements * rows.points;
  }
}

void Terms::apply(const double* x, double* y, Index batch, int threads) const {
  std::fill_n(y, batch * height, 0.0);
  for_elements(false, batch, threads,
               [&](const Product& product, int worker, const double* slopes, double rate,
                   Index points, Index in_x, Index in_y) {
                 const double* found = product.times(x + in_x, worker);
                 for (Index p = 0; p < points; ++p) {
                   y[in_y + p] += found[p] * rate * (slopes ? slopes[p] : 1);
                 }
               });
}

void Terms::adjoint(const double* y, double* x, Index batch, int threads) const {
  std::fill_n(x, batch * fields * cells * nodes, 0.0);
  for_elements(true, batch, threads,
               [&](const Product& product, int worker, const double* slopes, double rate,
                   Index points, Index in_x, Index in_y) {
                 double* weighted = product.input(worker);
                 for (Index p = 0; p < points; ++p) {
                   weighted[p] = y[in_y + p] * (slopes ? slopes[p] : 1) * rate;
                 }
                 const double* found = product.times(weighted, worker);
                 for (Index i = 0; i < nodes; ++i) x[in_x + i] += found[i];
               });
}

void Terms::add_row(const Rows& rows, Index side, Index element, Index point, double weight,
                    double* row, double* scratch) const {
  const int d = int(sizes.size());
  for (const Term& term : rows.terms) {
    if (term.side != side) continue;
    const double* lines[kMaxDims];
    Index rest = point;
    for (int k = d - 1; k >= 0; --k) {
      const Factor& f = term.factors[k];
      if (!f.listed) lines[k] = f.matrix + rest % f.points * sizes[k], rest /= f.points;
    }
    for (int k = 0; k < d; ++k) {
      const Factor& f = term.factors[k];
      if (f.listed) lines[k] = f.matrix + (element * f.points + rest) * sizes[k];
    }
    // The product of all lines but the last grows in place, from its end.
    scratch[0] = weight * term.rates[element];
    if (term.slopes) scratch[0] *= term.slopes[element * rows.points + point];
    Index count = 1;
    for (int k = 0; k < d - 1; count *= sizes[k++]) {
      for (Index i = count - 1; i >= 0; --i) {
        const double own = scratch[i];
        for (Index j = 0; j < sizes[k]; ++j) scratch[i * sizes[k] + j] = own * lines[k][j];
      }
    }
    const Index n = sizes[d - 1];
    const double* __restrict__ last = lines[d - 1];
    for (Index i = 0; i < count; ++i) {
      double* __restrict__ to = row + term.field * nodes + i * n;
      const double own = scratch[i];
      for (Index j = 0; j < n; ++j) to[j] += own * last[j];
    }
  }
}

}  // namespace bwler::solver

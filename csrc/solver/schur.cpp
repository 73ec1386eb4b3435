#include "solver/schur.hpp"

#include <algorithm>
#include <atomic>
#include <new>
#include <stdexcept>

#include "cpu/threads.hpp"

namespace bwler::solver {
namespace {

// Below this many operations, each thread takes whole factors.
constexpr double kSmall = 1e9;

// Without the first `count` fields.
Terms of_rates(const Terms& terms, Index count) {
  std::vector<Rows> rates;
  for (const Rows& rows : terms.groups) {
    rates.push_back({rows.sampler, {}, rows.weights, rows.mortar});
    for (const Term& term : rows.terms) {
      if (term.field >= count) rates.back().terms.emplace_back(term).field -= count;
    }
  }
  return {terms.fields - count, std::move(rates)};
}

}  // namespace

Schur::Twice::Twice(Terms all) : terms(std::move(all)) {
  if (Tabulated::pays_for(terms)) tabulated.emplace(terms);
}

void Schur::Twice::apply(const double* x, double* y, int threads) const {
  if (tabulated) return tabulated->apply(x, y);
  terms.apply(x, y, threads);
  terms.apply(x + terms.fields * terms.layout().size(), y + terms.height, threads);
}

void Schur::Twice::adjoint(const double* y, double* x, int threads) const {
  if (tabulated) return tabulated->adjoint(y, x);
  terms.adjoint(y, x, threads);
  terms.adjoint(y + terms.height, x + terms.fields * terms.layout().size(), threads);
}

Schur::Schur(const Terms& terms, Index count, Index m, const double* form, const double* basis,
             const bool* used, double least)
    : stages(m),
      height(terms.height),
      unknowns(count * terms.layout().size()),
      fields_(count),
      depth_(terms.fields / count - 1),
      least_(least),
      used_(used, used + terms.layout().size()),
      powers_((depth_ + 1) * m * m),
      basis_(basis, basis + m * m),
      transposed_basis_(m * m),
      whole_(terms),
      coupling_(of_rates(terms, count)),
      factors_(m / 2) {
  for (Index i = 0; i < m; ++i) {
    powers_[i * m + i] = 1;
    for (Index j = 0; j < m; ++j) transposed_basis_[i * m + j] = basis[j * m + i];
  }
  for (Index row = m; row < (depth_ + 1) * m; ++row) {
    for (Index k = 0; k < m; ++k) {
      cpu::selected().solver.add_multiple(m, powers_[(row - m) * m + k], form + k * m,
                                          &powers_[row * m]);
    }
  }
  for (const Rows& rows : terms.groups) {
    weights_.insert(weights_.end(), rows.weights.begin(), rows.weights.end());
  }
  flops = factor(0).flops * double(m / 2), bytes = factor(0).bytes * double(m / 2);
}

Frontal& Schur::factor(Index block) {
  if (!factors_[block]) {
    auto pair = std::make_shared<Terms>(2 * fields_, pair_rows(2 * block));
    factors_[block] = std::make_unique<Frontal>(std::move(pair), used_, 0.0, least_);
  }
  return *factors_[block];
}

std::vector<Rows> Schur::pair_rows(Index first) const {
  std::vector<Rows> found;
  for (Index i = first; i < first + 2; ++i) {
    for (const Rows& rows : whole_.terms.groups) {
      std::vector<Term> sums;
      for (const Term& term : rows.terms) {
        for (Index copy = 0; copy < 2; ++copy) {
          const double power = entry(term.field / fields_, i, first + copy);
          if (power == 0) continue;
          const Index field = copy * fields_ + term.field % fields_;
          auto sum = std::find_if(sums.begin(), sums.end(), [&](const Term& own) {
            return own.field == field && own.orders == term.orders && own.sampler == term.sampler;
          });
          const std::vector<double>& a = term.coefficients;
          if (sum == sums.end()) {
            sum =
                sums.insert(sum, {field, term.orders, std::vector<double>(a.size()), term.sampler});
          }
          for (size_t p = 0; p < a.size(); ++p) sum->coefficients[p] += power * a[p];
        }
      }
      found.push_back({rows.sampler, std::move(sums), rows.weights, rows.mortar});
    }
  }
  return found;
}

bool Schur::advance(int threads) {
  if (flops > kSmall) {
    if (next_ < factors_.size() && !factor(next_).advance(threads)) ++next_;
    return next_ < factors_.size();
  }
  std::atomic<bool> has_memory{true};
  cpu::parallel_for(stages / 2, cpu::useful_threads(flops, threads), [&](Index i, int) {
    try {
      while (factor(i).advance(1)) continue;
    } catch (const std::bad_alloc&) {
      has_memory = false;
    }
  });
  if (!has_memory) throw std::bad_alloc();
  return false;
}

template <class Visit>
void Schur::for_block(Index first, Visit visit) const {
  for (Index i = 0; i < 2; ++i) {
    for (Index q = 0; q <= depth_; ++q) {
      for (Index j = 0; j < 2; ++j) {
        const double own = entry(q, first + i, first + j);
        if (own != 0) visit(own, (i * (depth_ + 1) + q) * unknowns, j * unknowns);
      }
    }
  }
}

// `apply` and `adjoint` both begin with this.
Numbers Schur::rotated(const Numbers& x, Index count, bool transposed) const {
  if (!factors_.back()) throw std::logic_error("the factorisation is not complete");
  Numbers y(stages * padded(count));
  const cpu::Submatrix matrix{(transposed ? transposed_basis_ : basis_).data(), stages, stages,
                              stages};
  cpu::selected().solver.multiply_lines(matrix, x.get(), padded(count), y.get());
  return y;
}

void Schur::apply(const double* rows, double* x, int threads) const {
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  const Index high = padded(height), wide = padded(unknowns);
  Numbers right = zeros(stages * high), found = zeros(stages * wide);
  for (Index i = 0; i < stages; ++i) {
    kernels.add_product(height, 1, weights_.data(), rows + i * height, right.get() + i * high);
  }
  right = rotated(right, height, true);
  const Index orders = depth_ + 1;
  const Numbers rates(2 * orders * unknowns), own(2 * height), both(2 * unknowns);
  for (Index first = stages - 2; first >= 0; first -= 2) {
    const Index later = stages - first - 2;
    for (Index q = 0; q < depth_ && later; ++q) {
      const cpu::Submatrix block{&powers_[((q + 1) * stages + first) * stages + first + 2], 2,
                                 later, stages};
      kernels.multiply_lines(block, found.get() + (first + 2) * wide, wide,
                             found.get() + first * wide);
      for (Index c = 0; c < 2; ++c) {
        std::copy_n(found.get() + (first + c) * wide, unknowns,
                    rates.get() + (c * depth_ + q) * unknowns);
      }
    }
    later ? coupling_.apply(rates.get(), own.get(), threads)
          : void(std::fill_n(own.get(), 2 * height, 0.0));
    for (Index c = 0; c < 2; ++c) {  // the rows that are left, negated
      kernels.add_multiple(height, -1, right.get() + (first + c) * high, own.get() + c * height);
    }
    whole_.adjoint(own.get(), rates.get(), threads);
    std::fill_n(both.get(), 2 * unknowns, 0.0);
    for_block(first, [&](double power, Index rate, Index stage) {
      kernels.add_multiple(unknowns, -power, rates.get() + rate, both.get() + stage);
    });
    factors_[first / 2]->solve(both.get(), threads);
    for (Index c = 0; c < 2; ++c) {
      std::copy_n(both.get() + c * unknowns, unknowns, found.get() + (first + c) * wide);
    }
  }
  found = rotated(found, unknowns, false);
  for (Index i = 0; i < stages; ++i)
    std::copy_n(found.get() + i * wide, unknowns, x + i * unknowns);
}

void Schur::adjoint(const double* x, double* rows, int threads) const {
  const cpu::SolverKernels& kernels = cpu::selected().solver;
  const Index high = padded(height), wide = padded(unknowns);
  Numbers right = zeros(stages * wide), found = zeros(stages * high);
  for (Index i = 0; i < stages; ++i)
    std::copy_n(x + i * unknowns, unknowns, right.get() + i * wide);
  right = rotated(right, unknowns, true);
  const Index orders = depth_ + 1;
  const Numbers rates(2 * orders * unknowns), own(2 * height), both(2 * unknowns);
  for (Index first = 0; first < stages; first += 2) {
    for (Index c = 0; c < 2; ++c) {
      std::copy_n(right.get() + (first + c) * wide, unknowns, both.get() + c * unknowns);
    }
    factors_[first / 2]->solve(both.get(), threads);
    std::fill_n(rates.get(), 2 * orders * unknowns, 0.0);
    for_block(first, [&](double power, Index rate, Index stage) {
      kernels.add_multiple(unknowns, power, both.get() + stage, rates.get() + rate);
    });
    whole_.apply(rates.get(), own.get(), threads);
    coupling_.adjoint(own.get(), rates.get(), threads);
    for (Index c = 0; c < 2; ++c) {
      std::copy_n(own.get() + c * height, height, found.get() + (first + c) * high);
      for (Index q = 0; q < depth_; ++q) {
        for (Index j = first + 2; j < stages; ++j) {
          kernels.add_multiple(unknowns, -entry(q + 1, first + c, j),
                               rates.get() + (c * depth_ + q) * unknowns, right.get() + j * wide);
        }
      }
    }
  }
  found = rotated(found, height, false);
  std::fill_n(rows, stages * height, 0.0);
  for (Index i = 0; i < stages; ++i) {
    kernels.add_product(height, 1, weights_.data(), found.get() + i * high, rows + i * height);
  }
}

}  // namespace bwler::solver

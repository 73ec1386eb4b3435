#include "solver/schur.hpp"

#include <algorithm>
#include <atomic>
#include <new>

#include "cpu/threads.hpp"

namespace bwler::solver {
namespace {

// Below this many operations, each thread takes whole factors.
constexpr double kSmall = 1e9;

}  // namespace

Schur::Schur(const Terms& terms, Index count, Index m, const double* form, const double* basis,
             const bool* used, double least)
    : stages(m),
      height(terms.height),
      unknowns(count * terms.layout().size()),
      depth_(terms.fields / count - 1),
      powers_((depth_ + 1) * m * m),
      basis_(basis, basis + m * m),
      transposed_basis_(m * m) {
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
  std::vector<Rows> rates;
  for (const Rows& rows : terms.groups) {
    weights_.insert(weights_.end(), rows.weights.begin(), rows.weights.end());
    rates.push_back({rows.sampler, {}, rows.weights, rows.mortar});
    for (const Term& term : rows.terms) {
      if (term.field >= count) rates.back().terms.emplace_back(term).field -= count;
    }
  }
  coupling_ = std::make_unique<Terms>(depth_ * count, std::move(rates));
  for (Index first = 0; first < m; first += 2) {
    pairs_.push_back(std::make_shared<Terms>(2 * count, pair_rows(terms, count, first)));
    factors_.push_back(std::make_unique<Frontal>(pairs_.back(), used, 0.0, least));
    flops += factors_.back()->flops, bytes += factors_.back()->bytes;
  }
}

std::vector<Rows> Schur::pair_rows(const Terms& terms, Index fields, Index first) const {
  std::vector<Rows> found;
  for (Index i = first; i < first + 2; ++i) {
    for (const Rows& rows : terms.groups) {
      std::vector<Term> sums;
      for (const Term& term : rows.terms) {
        for (Index copy = 0; copy < 2; ++copy) {
          const double factor = entry(term.field / fields, i, first + copy);
          if (factor == 0) continue;
          const Index field = copy * fields + term.field % fields;
          auto sum = std::find_if(sums.begin(), sums.end(), [&](const Term& own) {
            return own.field == field && own.orders == term.orders && own.sampler == term.sampler;
          });
          const std::vector<double>& a = term.coefficients;
          if (sum == sums.end()) {
            sum =
                sums.insert(sum, {field, term.orders, std::vector<double>(a.size()), term.sampler});
          }
          for (size_t p = 0; p < a.size(); ++p) sum->coefficients[p] += factor * a[p];
        }
      }
      found.push_back({rows.sampler, std::move(sums), rows.weights, rows.mortar});
    }
  }
  return found;
}

bool Schur::advance(int threads) {
  if (flops > kSmall) {
    if (next_ < factors_.size() && !factors_[next_]->advance(threads)) ++next_;
    return next_ < factors_.size();
  }
  std::atomic<bool> has_memory{true};
  cpu::parallel_for(stages / 2, cpu::useful_threads(flops, threads), [&](Index i, int) {
    try {
      while (factors_[i]->advance(1)) continue;
    } catch (const std::bad_alloc&) {
      has_memory = false;
    }
  });
  if (!has_memory) throw std::bad_alloc();
  return false;
}

Numbers Schur::rotated(const Numbers& x, Index count, bool transposed) const {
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
  const Numbers rates(depth_ * unknowns), own(2 * height), both(2 * unknowns);
  for (Index first = stages - 2; first >= 0; first -= 2) {
    for (Index i = first; i < first + 2; ++i) {
      std::fill_n(rates.get(), depth_ * unknowns, 0.0);
      for (Index q = 0; q < depth_; ++q) {
        for (Index j = first + 2; j < stages; ++j) {
          kernels.add_multiple(unknowns, -entry(q + 1, i, j), found.get() + j * wide,
                               rates.get() + q * unknowns);
        }
      }
      double* half = own.get() + (i - first) * height;
      coupling_->apply(rates.get(), half, threads);
      kernels.add_multiple(height, 1, right.get() + i * high, half);
    }
    pairs_[first / 2]->adjoint(own.get(), both.get(), threads);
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
  const Numbers rates(depth_ * unknowns), own(2 * height), both(2 * unknowns);
  for (Index first = 0; first < stages; first += 2) {
    for (Index c = 0; c < 2; ++c) {
      std::copy_n(right.get() + (first + c) * wide, unknowns, both.get() + c * unknowns);
    }
    factors_[first / 2]->solve(both.get(), threads);
    pairs_[first / 2]->apply(both.get(), own.get(), threads);
    for (Index i = first; i < first + 2; ++i) {
      const double* half = own.get() + (i - first) * height;
      std::copy_n(half, height, found.get() + i * high);
      coupling_->adjoint(half, rates.get(), threads);
      for (Index q = 0; q < depth_; ++q) {
        for (Index j = first + 2; j < stages; ++j) {
          kernels.add_multiple(unknowns, -entry(q + 1, i, j), rates.get() + q * unknowns,
                               right.get() + j * wide);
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

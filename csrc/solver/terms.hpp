// A linear map from fields on cells to rows, as sums of terms diag(a) (B1 ⊗ ... ⊗ Bd) in each cell.
#pragma once

#include <memory>
#include <vector>

#include "solver/sampler.hpp"

namespace bwler::solver {

struct Term {
  Index field;
  Orders orders;
  std::vector<double> coefficients;  // (points, lanes)
  // It has the elements and counts of its rows' sampler, but may have other tables.
  std::shared_ptr<const Sampler> sampler;
};

// A sparse matrix in compressed rows, with a column for each point, in ascending order.
struct Mortar {
  std::vector<Index> starts, points;
  std::vector<double> values;
};

// The sum of some terms at each point. Those sums are the rows, or else a mortar combines them, in
// one cell or several, into the rows. Each row then has a weight.
struct Rows {
  std::shared_ptr<const Sampler> sampler;
  std::vector<Term> terms;
  std::vector<double> weights;
  std::shared_ptr<const Mortar> mortar;
};

// Calls visit(row, point, factor) for each entry of the map from the sums at points to the rows.
template <class Visit>
void for_entries(const Rows& rows, Visit visit) {
  const Mortar* mortar = rows.mortar.get();
  for (Index i = 0; i < Index(rows.weights.size()); ++i) {
    if (!mortar) visit(i, i, rows.weights[i]);
    for (Index j = mortar ? mortar->starts[i] : 0; mortar && j < mortar->starts[i + 1]; ++j) {
      visit(i, mortar->points[j], rows.weights[i] * mortar->values[j]);
    }
  }
}

class Terms {
 public:
  struct Element {
    Index group, index;
  };

  Terms(Index field_count, std::vector<Rows> all, Index stage_count = 1);

  // From x (fields, size, lanes) to y (height, lanes), or by the transpose from y to x. With
  // several stages, both start on multiples of 64 bytes.
  void apply(const double* x, double* y, int threads) const;
  void adjoint(const double* y, double* x, int threads) const;

  // Adds the transpose of one element's sums, applied to `values`, to its cell's coefficients. The
  // fields of those are `stride` apart.
  void add_adjoint(Element element, const double* values, double* modes, Index stride,
                   double* scratch) const;
  // The same for values that are zero but at one point.
  void add_row(Element element, Index point, double value, double* modes, Index stride,
               double* scratch) const;

  const Sampler& layout() const { return *groups[0].sampler; }

  const Index fields, stages, lanes;
  const std::vector<Rows> groups;
  std::vector<std::vector<Element>> members;  // of each cell
  Index height = 0, scratch = 0;

 private:
  double work_ = 0;
  std::vector<Index> first_point_{0};  // of each group
};

}  // namespace bwler::solver

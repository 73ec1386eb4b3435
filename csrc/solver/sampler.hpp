// Derivatives of fields at points in their cells, as Kronecker products of one matrix an axis.
//
// A field is the coefficients of each cell in turn. The points come in elements, each a grid within
// one cell. An element's matrix along an axis is a block of that axis's table: some rows, which are
// its points, and as many columns as its cell has coefficients.
#pragma once

#include <vector>

#include "cpu/kernels.hpp"
#include "solver/numbers.hpp"

namespace bwler::solver {

using Orders = std::vector<Index>;

// One derivative of each basis function at each point, held both ways round.
struct Table {
  Table(const double* entries, Index point_count, Index mode_count);

  Index points, modes;
  std::vector<double> by_point, by_mode;
};

class Sampler {
 public:
  // `mode_counts` is (cells, dims). `owners` has each element's cell. `starts`, `counts` and
  // `metric` are (elements, dims): its rows of each table, and the factor of a derivative there.
  Sampler(std::vector<Index> mode_counts, std::vector<Index> owners, std::vector<Index> starts,
          std::vector<Index> counts, std::vector<double> metric,
          std::vector<std::vector<Table>> tables_by_order);

  void check(const Orders& orders) const;

  // From x (fields, size) to y (terms, points), for terms that are each a field and its orders.
  void sample(const double* x, const std::vector<std::pair<Index, Orders>>& terms, double* y,
              int threads) const;

  // These take one element, and `scratch()` numbers that they may overwrite. The first two return
  // their result within those, and it lacks the element's `factor`.
  const double* forward(Index element, const Orders& orders, const double* modes,
                        double* scratch) const;
  const double* backward(Index element, const Orders& orders, const double* values,
                         double* scratch) const;
  // Adds `weight` times the row of one point to `row`.
  void add_row(Index element, const Orders& orders, Index point, double weight, double* row,
               double* scratch) const;

  double factor(Index element, const Orders& orders) const;
  Index scratch() const { return 2 * room; }
  Index elements() const { return Index(cells.size()); }
  Index points() const { return first_point.back(); }
  Index size() const { return first_mode.back(); }

  const Index dims;
  const std::vector<Index> sizes, cells;
  std::vector<Index> first_mode{0}, first_point{0};  // of each cell, and of each element
  Index room = 8;                                    // for any partial product
  double work = 0;                                   // the multiply-adds of one term

 private:
  const std::vector<Index> starts_, counts_;
  const std::vector<double> metric_;
  const std::vector<std::vector<Table>> tables_;
};

}  // namespace bwler::solver

// Derivatives of fields at points in their cells, as Kronecker products of one matrix an axis.
//
// A field is the coefficients of each cell in turn. The points come in elements, each a grid within
// one cell. An element's matrix along an axis is a block of that axis's table: some rows, which are
// its points, and as many columns as its cell has coefficients.
//
// The stages of a slab go through together. They are then the last dimension, of `lanes` numbers.
#pragma once

#include <vector>

#include "cpu/kernels.hpp"
#include "solver/numbers.hpp"

namespace bwler::solver {

using Orders = std::vector<Index>;

// One derivative of each basis function at each point, held both ways round.
struct Table {
  Table(const double* entries, Index point_count, Index mode_count);
  // Of n Fourier modes at their nodes, by the FFT with these roots. It serves only for stages.
  Table(std::vector<double> roots_of_unity, Index order);

  Index points, modes;
  std::vector<double> by_point, by_mode, roots, symbols;
};

class Sampler {
 public:
  // `mode_counts` is (cells, dims). `owners` has each element's cell. `starts`, `counts` and
  // `metric` are (elements, dims): its rows of each table, and the factor of a derivative there.
  Sampler(std::vector<Index> mode_counts, std::vector<Index> owners, std::vector<Index> starts,
          std::vector<Index> counts, std::vector<double> metric,
          std::vector<std::vector<Table>> tables_by_order);

  void check(const Orders& orders, Index lanes) const;

  // From x (stages, fields, size) to y (terms, stages, points), for terms that are each a field and
  // its orders.
  void sample(const double* x, Index stages, Index fields,
              const std::vector<std::pair<Index, Orders>>& terms, double* y, int threads) const;

  // From x (batch, size) to y of the same shape, if each cell is an element with a point a mode.
  void transform(const double* x, Index batch, bool transposed, double* y, int threads) const;

  // From one element's modes to its points, or by the transpose back. The result lies within
  // `scratch(lanes)` numbers that it may overwrite, and lacks the element's `factor`.
  const double* product(Index element, const Orders& orders, const double* x, Index lanes,
                        bool transposed, double* scratch) const;
  // The row of one point is an outer product. This returns its line along the last axis, and writes
  // `weight` times the product of the other lines.
  const double* row(Index element, const Orders& orders, Index point, double weight,
                    double* others) const;

  // The lengths of the rows of Σ diag(a) B, with `modes` (cells, dims) columns along each axis. Its
  // terms count as orthogonal. Along an axis, a row may have the mean or the most of its element's.
  enum Pooling : Index { kOwn, kMean, kMost };
  void lengths(const std::vector<std::pair<Orders, const double*>>& terms, const Index* modes,
               const Index* pooling, double* y) const;

  // An element's points along axis k, and a derivative of the modes at one of them.
  Index count(Index element, Index k) const { return counts_[element * dims + k]; }
  const double* line(Index element, Index k, Index order, Index point) const {
    const Table& table = tables_[k][order];
    return &table.by_point[(starts_[element * dims + k] + point) * table.modes];
  }

  double factor(Index element, const Orders& orders) const;
  Index scratch(Index lanes) const { return 2 * room * lanes + 32 * longest_fft_; }
  Index elements() const { return Index(cells.size()); }
  Index points() const { return first_point.back(); }
  Index size() const { return first_mode.back(); }

  const Index dims;
  const std::vector<Index> sizes, cells;
  std::vector<Index> first_mode{0}, first_point{0};  // of each cell, and of each element
  Index room = 8;                                    // for any partial product
  Index line_room = 0;                               // for both factors of a row
  double work = 0;                                   // the multiply-adds of one term

 private:
  const std::vector<Index> starts_, counts_;
  const std::vector<double> metric_;
  const std::vector<std::vector<Table>> tables_;
  Index longest_fft_ = 0;
};

}  // namespace bwler::solver

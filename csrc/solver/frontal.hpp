// A multifrontal QR factorisation of Terms.
//
// A row a + b with parts in two cells is the least value of √2 (a - λ) and √2 (b + λ) over a new
// interface unknown λ, and a row in S cells takes S - 1 of them. With those, cells are coupled only
// through the λs. Each cell is eliminated on its own, and then ever larger groups of cells
// eliminate the λs between them.
#pragma once

#include <memory>
#include <vector>

#include "solver/terms.hpp"

namespace bwler::solver {

class Frontal {
 public:
  // `used` (size) marks the coefficients that are unknowns; the others stay zero. A front with a
  // pivot below `least` is damped by that much, which keeps the inverse of a singular R bounded.
  Frontal(std::shared_ptr<const Terms> terms, const std::vector<bool>& used, double damping,
          double least);

  // Does about a second's work, and returns whether more is left.
  bool advance(int threads);

  // Overwrites x (fields, size) with the inverse of JᵀJ + damping² I times x.
  void solve(double* x, int threads) const;

  const Index unknowns;
  double flops = 0, bytes = 0;  // of the whole factorisation, known from the start

 private:
  // The part in one cell of a mortar's row, with its λs. The first part has all, with minus signs.
  struct Part {
    Index group, row, first, count;
    double sign, scale;
  };

  // A cell, or the union of two fronts. Its columns are the cell's unknowns and then its λs, in the
  // order of their elimination. It eliminates the first `pivots` of them.
  struct Front {
    Index cell = -1, children[2] = {}, level = 0, pivots = 0, height = 0, width = 0;
    Index start = 0;  // of its vector, in a solve
    std::vector<Index> modes, interface;
    std::vector<Part> parts;
    Numbers done, left;  // the rows of R, each from its diagonal on: the pivots', and the others
    Index others() const { return width - pivots; }
    Index rows_left() const { return std::min(height, width) - pivots; }
    double work() const { return double(height * width) * double(std::min(height, width)); }
  };

  Index split_mortars();
  void merge_fronts(Index interface_count);
  void set_height(Front& front) const;
  void assemble_part(const Front& front, const Part& part, double* modes, double* scratch) const;
  void assemble_cell(const Front& front, double* matrix, double* scratch) const;
  void assemble_union(const Front& front, double* matrix) const;
  void eliminate(Front& front, double* memory, int threads) const;
  Index memory_for(const Front& front, int threads) const;

  std::shared_ptr<const Terms> terms_;  // until the factorisation is complete
  const Index fields_, size_;
  const std::vector<Index> first_mode_;
  const double damping_, least_;
  std::vector<Front> fronts_;
  std::vector<Index> ranks_;                // each λ's place in the order of elimination
  std::vector<std::vector<Index>> levels_;  // fronts that depend only on those of earlier levels
  Index solve_room_ = 0;
  size_t level_ = 0, next_ = 0;
};

}  // namespace bwler::solver

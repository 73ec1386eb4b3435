// GMRES (Saad and Schultz, 1986), with no restart. The caller applies the operator.
#pragma once

#include <utility>
#include <vector>

#include "arguments.hpp"

namespace bwler::solver {

class Gmres {
 public:
  // The right side must not be zero.
  explicit Gmres(std::vector<double> b);

  // The vector to apply the operator to next.
  const std::vector<double>& last() const { return basis_.back(); }

  // Takes the result of that, and returns the norm of the residual. It is infinite at a breakdown.
  double extend(std::vector<double> image);

  std::vector<double> solution() const;

 private:
  std::vector<std::vector<double>> basis_, columns_;  // orthonormal, and of the triangle
  std::vector<std::pair<double, double>> rotations_;
  std::vector<double> right_;
};

}  // namespace bwler::solver

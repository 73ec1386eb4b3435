// Which cell a point is in, and the maps of a plane domain's blocks both ways.
#pragma once

#include <complex>
#include <vector>

#include "arguments.hpp"

namespace bwler::solver {

// A hierarchy of bounding boxes.
class BoxTree {
 public:
  // The corners are (boxes, dims).
  BoxTree(const double* lower, const double* upper, Index count, Index dims);

  // The nearest box. A point on a face between two belongs to the upper one.
  Index nearest(const double* x) const;

  // Calls visit(box) for each box within `reach` of x, until it returns true.
  template <class Visit>
  bool within(const double* x, double reach, Visit visit, Index node = 0) const {
    if (distance(node, x) > reach) return false;
    const Node& own = nodes_[node];
    if (own.box >= 0) return visit(own.box);
    return within(x, reach, visit, node + 1) || within(x, reach, visit, own.second);
  }

  const Index dims;

 private:
  struct Node {
    Index box = -1, second = -1;  // the first child follows its parent
  };

  void build(const double* lower, const double* upper, Index* begin, Index* end);
  double distance(Index node, const double* x) const;
  void search(Index node, const double* x, Index& best, double& least) const;

  std::vector<Node> nodes_;
  std::vector<double> lower_, upper_;
};

// A derivative of the line from a to b. From the nearer end, which keeps both ends exact.
std::complex<double> line(std::complex<double> a, std::complex<double> b, double s, int order);

// A Chebyshev series on [0, 1], by Clenshaw's recurrence.
std::complex<double> series(const std::complex<double>* coefficients, Index count, double s);

// Transfinite maps from the unit square: each is bilinear in its corners, plus for each curved side
// a Chebyshev series that fades linearly towards the opposite side.
class Maps {
 public:
  using Point = std::complex<double>;

  // `corners` is (blocks, 2, 2). `bulges` is (blocks, 2, 2, terms), by axis and by side.
  Maps(const Point* corners, const Point* bulges, Index count, Index terms);

  // The derivative of orders (i, j) at (s, t).
  Point at(Index block, double s, double t, int i, int j) const;

  // The same at `count` points (s, t). In a grid, each side is evaluated only once for each line.
  void at(const Index* block, const double* x, Index count, int i, int j, Point* z) const;

  // The block nearest to z, and its coordinates there.
  Index invert(Point z, double* found) const;

  Index blocks() const { return Index(corners_.size()) / 4; }

 private:
  static constexpr int kSamples = 7;

  Point bulge(Index side, double s, int order) const;
  template <class Bulge>
  Point blend(Index block, double s, double t, int i, int j, Bulge side) const;
  double invert_in(Index block, Point z, double* found) const;
  BoxTree bounds();

  std::vector<Point> corners_, samples_;
  // For each side, the series of each derivative until it vanishes.
  std::vector<std::vector<std::vector<Point>>> series_;
  BoxTree tree_;
};

}  // namespace bwler::solver

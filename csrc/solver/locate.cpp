#include "solver/locate.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <numeric>

namespace bwler::solver {
namespace {

using Point = Maps::Point;

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
// At a cusp the map is singular, and Newton's method only halves the error.
constexpr int kNewtonSteps = 60;

double cross(Point a, Point b) { return a.real() * b.imag() - a.imag() * b.real(); }
double length(Point z) { return std::abs(z.real()) + std::abs(z.imag()); }

std::vector<Point> differentiated(const std::vector<Point>& series) {
  std::vector<Point> slope(series.size() + 1);
  for (size_t j = series.size() - 1; j > 0; --j)
    slope[j - 1] = slope[j + 1] + 4.0 * double(j) * series[j];
  slope[0] /= 2, slope.resize(series.size() - 1);
  return slope;
}

std::vector<std::vector<std::vector<Point>>> all_series(const Point* bulges, Index sides,
                                                        Index terms) {
  std::vector<std::vector<std::vector<Point>>> found(sides);
  for (Index side = 0; side < sides; ++side) {
    std::vector<Point> series(bulges + side * terms, bulges + (side + 1) * terms);
    while (!series.empty() && series.back() == Point()) series.pop_back();
    for (; !series.empty(); series = differentiated(series)) found[side].push_back(series);
  }
  return found;
}

}  // namespace

Point line(Point a, Point b, double s, int order) {
  if (order) return order == 1 ? b - a : Point();
  return s < 0.5 ? a + s * (b - a) : b - (1 - s) * (b - a);
}

Point series(const Point* coefficients, Index count, double s) {
  Point b1, b2;
  for (Index j = count - 1; j > 0; --j) {
    const Point next = coefficients[j] - b2 + (4 * s - 2) * b1;
    b2 = b1, b1 = next;
  }
  return coefficients[0] + (2 * s - 1) * b1 - b2;
}

BoxTree::BoxTree(const double* lower, const double* upper, Index count, Index dimensions)
    : dims(dimensions) {
  std::vector<Index> order(count);
  std::iota(order.begin(), order.end(), 0);
  build(lower, upper, order.data(), order.data() + count);
}

// Halves the boxes along the axis on which the most of them would fit in a row.
void BoxTree::build(const double* lower, const double* upper, Index* begin, Index* end) {
  const Index node = Index(nodes_.size());
  Index axis = 0;
  double best = -1;
  nodes_.emplace_back();
  for (Index k = 0; k < dims; ++k) {
    double low = kInfinity, high = -kInfinity, widths = 0;
    for (const Index* box = begin; box != end; ++box) {
      const double a = lower[*box * dims + k], b = upper[*box * dims + k];
      low = std::min(low, a), high = std::max(high, b), widths += b - a;
    }
    lower_.push_back(low), upper_.push_back(high);
    if ((high - low) / widths > best) best = (high - low) / widths, axis = k;
  }
  if (end - begin == 1) {
    nodes_[node].box = *begin;
    return;
  }
  Index* middle = begin + (end - begin) / 2;
  std::nth_element(begin, middle, end, [&](Index a, Index b) {
    return lower[a * dims + axis] < lower[b * dims + axis];
  });
  build(lower, upper, begin, middle);
  nodes_[node].second = Index(nodes_.size());
  build(lower, upper, middle, end);
}

double BoxTree::distance(Index node, const double* x) const {
  double sum = 0;
  for (Index k = 0; k < dims; ++k) {
    const double low = lower_[node * dims + k], high = upper_[node * dims + k];
    if (x[k] < low) sum += low - x[k];
    if (x[k] >= high) sum += x[k] - high + std::numeric_limits<double>::min();
  }
  return sum;
}

void BoxTree::search(Index node, const double* x, Index& best, double& least) const {
  const Node& own = nodes_[node];
  if (own.box >= 0) {
    best = own.box, least = distance(node, x);
    return;
  }
  std::pair<double, Index> near{distance(node + 1, x), node + 1},
      far{distance(own.second, x), own.second};
  if (far < near) std::swap(near, far);
  if (near.first < least) search(near.second, x, best, least);
  if (far.first < least) search(far.second, x, best, least);
}

Index BoxTree::nearest(const double* x) const {
  Index best = 0;
  double least = kInfinity;
  search(0, x, best, least);
  return best;
}

Maps::Maps(const Point* corners, const Point* bulges, Index count, Index terms)
    : corners_(corners, corners + 4 * count),
      series_(all_series(bulges, 4 * count, terms)),
      tree_(bounds()) {}

BoxTree Maps::bounds() {
  std::vector<double> lower, upper;
  for (Index block = 0; block < blocks(); ++block) {
    double low[] = {kInfinity, kInfinity}, high[] = {-kInfinity, -kInfinity}, margin = 0;
    for (int n = 0; n < kSamples * kSamples; ++n) {
      const double s = n / kSamples / (kSamples - 1.0), t = n % kSamples / (kSamples - 1.0);
      const Point z = samples_.emplace_back(at(block, s, t, 0, 0));
      low[0] = std::min(low[0], z.real()), high[0] = std::max(high[0], z.real());
      low[1] = std::min(low[1], z.imag()), high[1] = std::max(high[1], z.imag());
      // Between samples h apart, a path strays by h² / 8 of its second derivative. This is twice
      // that.
      const double bend = std::max(length(at(block, s, t, 2, 0)), length(at(block, s, t, 0, 2)));
      margin = std::max(margin, bend / (4 * (kSamples - 1) * (kSamples - 1)));
    }
    for (int k = 0; k < 2; ++k) lower.push_back(low[k] - margin), upper.push_back(high[k] + margin);
  }
  return {lower.data(), upper.data(), blocks(), 2};
}

Point Maps::bulge(Index side, double s, int order) const {
  if (order >= int(series_[side].size()) || (order == 0 && (s <= 0 || s >= 1))) return {};
  return series(series_[side][order].data(), Index(series_[side][order].size()), s);
}

template <class Bulge>
Point Maps::blend(Index block, double s, double t, int i, int j, Bulge side) const {
  const Point* c = &corners_[4 * block];
  Point z = line(line(c[0], c[1], t, j), line(c[2], c[3], t, j), s, i);
  if (i < 2) z += line(side(4 * block, t, j), side(4 * block + 1, t, j), s, i);
  if (j < 2) z += line(side(4 * block + 2, s, i), side(4 * block + 3, s, i), t, j);
  return z;
}

Point Maps::at(Index block, double s, double t, int i, int j) const {
  return blend(block, s, t, i, j, [&](auto... where) { return bulge(where...); });
}

void Maps::at(const Index* block, const double* x, Index count, int i, int j, Point* z) const {
  struct {
    Index side = -1;
    double s = 0;
    Point value;
  } known[4][128];
  const auto remembered = [&](Index side, double s, int order) {
    if (order >= int(series_[side].size())) return Point();
    std::uint64_t bits;
    std::memcpy(&bits, &s, sizeof bits);
    auto& entry = known[side % 4][bits * 0x9e3779b97f4a7c15 >> 57];  // Fibonacci hashing
    if (entry.side != side || entry.s != s) entry = {side, s, bulge(side, s, order)};
    return entry.value;
  };
  for (Index p = 0; p < count; ++p)
    z[p] = blend(block[p], x[2 * p], x[2 * p + 1], i, j, remembered);
}

// Newton's method within the square. It returns the distance from z that is left.
double Maps::invert_in(Index block, Point z, double* found) const {
  const Point* first = &samples_[block * kSamples * kSamples];
  const auto is_nearer = [&](Point a, Point b) { return std::norm(a - z) < std::norm(b - z); };
  const Index n = std::min_element(first, first + kSamples * kSamples, is_nearer) - first;
  double s = (double(n / kSamples) + 0.5) / kSamples, t = (double(n % kSamples) + 0.5) / kSamples;
  double least = kInfinity;
  for (int step = 0, idle = 0; step < kNewtonSteps && idle < 3; ++step) {
    const Point gap = z - at(block, s, t, 0, 0);
    idle += !(length(gap) < 0.9 * least);
    if (length(gap) < least) least = length(gap), found[0] = s, found[1] = t;
    if (least <= kEpsilon * length(z) / 2) break;
    const Point a = at(block, s, t, 1, 0), b = at(block, s, t, 0, 1);
    const double ds = cross(gap, b) / cross(a, b), dt = cross(a, gap) / cross(a, b);
    if (!std::isfinite(ds + dt)) break;
    const double s1 = std::clamp(s + ds, 0.0, 1.0), t1 = std::clamp(t + dt, 0.0, 1.0);
    if (s1 == s && t1 == t) break;
    s = s1, t = t1;
  }
  return least;
}

Index Maps::invert(Point z, double* found) const {
  const double x[] = {z.real(), z.imag()};
  Index best = 0;
  double least = kInfinity;
  found[0] = found[1] = std::numeric_limits<double>::quiet_NaN();
  const auto consider = [&](Index block) {
    double own[] = {0, 0};
    const double left = invert_in(block, z, own);
    if (left < least) least = left, best = block, found[0] = own[0], found[1] = own[1];
    return std::min({own[0], own[1], 1 - own[0], 1 - own[1]}) > 0 &&
           left <= 8 * kEpsilon * (length(z) + length(corners_[4 * block]));
  };
  if (std::isfinite(x[0] + x[1]) && !tree_.within(x, 4 * kEpsilon * length(z), consider)) {
    if (least == kInfinity) consider(tree_.nearest(x));
    if (least > 8 * kEpsilon * length(z)) tree_.within(x, least, consider);
  }
  return best;
}

}  // namespace bwler::solver

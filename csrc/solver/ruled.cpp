#include "solver/ruled.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

namespace bwler::solver {
namespace {

using Vector = Ruled::Vector;

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
// Blocks follow their shapes to this share of the coordinates.
constexpr double kSnap = 1e-11;
// At a cusp the map is singular, and Newton's method only halves the error.
constexpr int kNewtonSteps = 60;
// Between its samples, a block strays from their box by less than this share of that box's size.
constexpr double kMargin = 0.1;

// A derivative of the first n of Chebyshev's polynomials on [0, 1].
void chebyshev(double s, Index n, int order, double* values) {
  const double x = 2 * s - 1;
  double lower[Ruled::kMostTerms];
  std::fill_n(values, n, 0.0);
  for (int m = 0; m <= order; ++m) {
    std::copy_n(values, n, lower);
    values[0] = m == 0;
    if (n > 1) values[1] = m == 0 ? x : 2.0 * (m == 1);
    for (Index i = 2; i < n; ++i) {
      values[i] = 2 * x * values[i - 1] + 4 * m * lower[i - 1] - values[i - 2];
    }
  }
}

// A derivative of the line between two surfaces. From the nearer end, which keeps both ends exact.
Vector between(const std::array<double, 6>& ends, double u, int order) {
  Vector y{};
  for (int k = 0; k < 3 && order < 2; ++k) {
    const double step = ends[3 + k] - ends[k];
    y[k] = order ? step : u < 0.5 ? ends[k] + u * step : ends[3 + k] - (1 - u) * step;
  }
  return y;
}

double determinant(const Vector& a, const Vector& b, const Vector& c) {
  return a[0] * (b[1] * c[2] - b[2] * c[1]) + a[1] * (b[2] * c[0] - b[0] * c[2]) +
         a[2] * (b[0] * c[1] - b[1] * c[0]);
}

double length(const double* x) { return std::abs(x[0]) + std::abs(x[1]) + std::abs(x[2]); }

// The places of a grid's points along each axis.
Vector indices(Index point, Index side) {
  return {double(point / side / side), double(point / side % side), double(point % side)};
}

std::vector<Index> starts_of(const std::vector<Index>& counts) {
  std::vector<Index> starts{0};
  for (size_t i = 0; i < counts.size(); i += 2) {
    starts.push_back(starts.back() + 6 * counts[i] * counts[i + 1]);
  }
  return starts;
}

}  // namespace

Ruled::Ruled(std::vector<Index> counts, std::vector<double> series)
    : counts_(std::move(counts)),
      starts_(starts_of(counts_)),
      series_(std::move(series)),
      samples_(sampled()),
      nearest_(samples_.data(), samples_.data(), blocks() * kPerBlock, 3),
      boxes_(bounds()) {}

void Ruled::first_sums(Index block, double s, int order, Pair* sums) const {
  const Index rows = counts_[2 * block], columns = counts_[2 * block + 1];
  double factors[kMostTerms];
  chebyshev(s, rows, order, factors);
  for (Index j = 0; j < columns; ++j) {
    Pair sum{};
    for (Index i = rows - 1; i >= 0; --i) {
      const double* term = &series_[starts_[block] + 6 * (i * columns + j)];
#pragma GCC unroll 6
      for (int k = 0; k < 6; ++k) sum[k] += factors[i] * term[k];
    }
    sums[j] = sum;
  }
}

Ruled::Pair Ruled::second_sum(Index block, const Pair* sums, double t, int order) const {
  const Index columns = counts_[2 * block + 1];
  double factors[kMostTerms];
  chebyshev(t, columns, order, factors);
  Pair sum{};
  for (Index j = columns - 1; j >= 0; --j) {
#pragma GCC unroll 6
    for (int k = 0; k < 6; ++k) sum[k] += factors[j] * sums[j][k];
  }
  return sum;
}

void Ruled::at(const Index* block, const double* x, Index count, std::array<int, 3> orders,
               double* y) const {
  Pair sums[kMostTerms], ends{};
  for (Index p = 0; p < count; ++p, x += 3, y += 3) {
    const bool is_new_row = p == 0 || block[p] != block[p - 1] || x[0] != x[-3];
    if (is_new_row) first_sums(block[p], x[0], orders[0], sums);
    if (is_new_row || x[1] != x[-2]) ends = second_sum(block[p], sums, x[1], orders[1]);
    std::copy_n(between(ends, x[2], orders[2]).begin(), 3, y);
  }
}

// Points within each block, from which Newton's method starts.
std::vector<double> Ruled::sampled() const {
  std::vector<Index> owners;
  std::vector<double> chart;
  for (Index n = 0; n < blocks() * kPerBlock; ++n) {
    owners.push_back(n / kPerBlock);
    for (double i : indices(n % kPerBlock, kSamples)) chart.push_back((i + 0.5) / kSamples);
  }
  std::vector<double> points(chart.size());
  at(owners.data(), chart.data(), Index(owners.size()), {0, 0, 0}, points.data());
  return points;
}

BoxTree Ruled::bounds() const {
  constexpr Index kSide = 2 * kSamples - 1, kCount = kSide * kSide * kSide;
  std::vector<double> chart, points(3 * kCount), lower, upper;
  for (Index n = 0; n < kCount; ++n) {
    for (double i : indices(n, kSide)) chart.push_back(i / (kSide - 1));
  }
  for (Index block = 0; block < blocks(); ++block) {
    at(std::vector<Index>(kCount, block).data(), chart.data(), kCount, {0, 0, 0}, points.data());
    for (int k = 0; k < 3; ++k) {
      double low = kInfinity, high = -kInfinity;
      for (Index n = 0; n < kCount; ++n) {
        low = std::min(low, points[3 * n + k]), high = std::max(high, points[3 * n + k]);
      }
      lower.push_back(low - kMargin * (high - low));
      upper.push_back(high + kMargin * (high - low));
    }
  }
  return {lower.data(), upper.data(), blocks(), 3};
}

// Newton's method within the cube. It returns the distance from the point that is left. A careful
// search takes short steps, and goes on for longer without a gain.
double Ruled::invert_in(Index block, Index sample, const double* point, bool is_careful,
                        double* found) const {
  Vector x = indices(sample, kSamples);
  for (double& coordinate : x) coordinate = (coordinate + 0.5) / kSamples;
  Pair sums[kMostTerms], slopes[kMostTerms];
  double least = kInfinity;
  for (int step = 0, idle = 0; step < kNewtonSteps && idle < (is_careful ? 2 * kSamples : 2);
       ++step) {
    first_sums(block, x[0], 0, sums);
    const Pair ends = second_sum(block, sums, x[1], 0);
    Vector gap = between(ends, x[2], 0);
    for (int k = 0; k < 3; ++k) gap[k] = point[k] - gap[k];
    const double left = length(gap.data());
    idle += !(left < 0.9 * least);
    if (left < least) least = left, std::copy_n(x.begin(), 3, found);
    if (least <= 2 * kEpsilon * length(point)) break;
    first_sums(block, x[0], 1, slopes);
    const Vector a = between(second_sum(block, slopes, x[1], 0), x[2], 0);
    const Vector b = between(second_sum(block, sums, x[1], 1), x[2], 0);
    const Vector c = between(ends, x[2], 1);
    const Vector parts{determinant(gap, b, c), determinant(a, gap, c), determinant(a, b, gap)};
    const double volume = determinant(a, b, c);
    if (!std::isfinite(length(parts.data()) / volume)) break;
    const Vector before = x;
    const double longest = is_careful ? 1.0 / kSamples : kInfinity;
    for (int k = 0; k < 3; ++k) {
      x[k] = std::clamp(x[k] + std::clamp(parts[k] / volume, -longest, longest), 0.0, 1.0);
    }
    if (x == before) break;
  }
  return least;
}

Index Ruled::invert(const double* point, double* found) const {
  std::fill_n(found, 3, std::numeric_limits<double>::quiet_NaN());
  if (!std::isfinite(length(point))) return 0;
  const Index first = nearest_.nearest(point);
  Index best = first / kPerBlock;
  double least = kInfinity;
  bool is_careful = false;
  const auto holds = [&](Index block, Index sample) {
    double own[] = {0, 0, 0};
    const double left = invert_in(block, sample, point, is_careful, own);
    if (left < least) least = left, best = block, std::copy_n(own, 3, found);
    const auto [low, high] = std::minmax({own[0], own[1], own[2]});
    const double size = length(point) + length(&samples_[3 * block * kPerBlock]);
    return low > 0 && high < 1 && left <= 16 * kEpsilon * size;
  };
  const auto consider = [&](Index block) {
    Index sample = 0;
    double closest = kInfinity;
    for (Index n = 0; n < kPerBlock; ++n) {
      const double* x = &samples_[3 * (block * kPerBlock + n)];
      const double gap[] = {x[0] - point[0], x[1] - point[1], x[2] - point[2]};
      if (length(gap) < closest) closest = length(gap), sample = n;
    }
    return (is_careful || block != first / kPerBlock) && holds(block, sample);
  };
  if (!holds(best, first % kPerBlock)) boxes_.within(point, 0, consider);
  is_careful = least > kSnap * (length(point) + length(&samples_[3 * first]));
  if (is_careful) boxes_.within(point, 0, consider);
  return best;
}

}  // namespace bwler::solver

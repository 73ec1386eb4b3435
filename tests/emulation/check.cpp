// Runs every CUDA kernel in the emulation, on awkward sizes and in each thread order, against
// formulas in long double. Every array has its exact size, so that a sanitiser sees any overrun.
//
//   check [evaluate | scatter | basis | differentiate | splines | limits]...
#include <cmath>
#include <complex>
#include <cstdio>
#include <limits>
#include <random>
#include <stdexcept>
#include <vector>

#include "cuda/cuda.hpp"
#include "cuda_runtime.h"
#include "window.hpp"

namespace {

using namespace bwler;
using Real = long double;

const Real kPi = std::acos(Real(-1));
constexpr cuda::Stream kStream{0, nullptr};
constexpr Basis kPolynomial = Basis::polynomial, kTrigonometric = Basis::trigonometric,
                kSpline = Basis::spline;
std::mt19937 generator;
int comparisons = 0;

template <class T>
std::vector<T> random_numbers(Index count) {
  std::vector<T> numbers(count);
  for (T& x : numbers) x = T(std::uniform_real_distribution<>(-1, 1)(generator));
  return numbers;
}

template <class T>
void compare(const char* what, const std::vector<T>& actual, const std::vector<Real>& expected) {
  Real size = 1;
  for (Real x : expected) size = std::max(size, std::abs(x));
  for (size_t i = 0; i < expected.size(); ++i) {
    if (!(std::abs(actual[i] - expected[i]) <= 2000 * std::numeric_limits<T>::epsilon() * size)) {
      throw std::runtime_error(std::string("a wrong result from ") + what);
    }
  }
  ++comparisons;
}

// An axis on [-1, 1].
struct Line {
  Basis basis;
  Index n;
  int panels = 1;  // of equal length, with n nodes in all
  int degree = 0;  // of splines

  Index cells() const { return degree ? n - 1 : n; }
  Real knot(Index i) const {
    return i <= degree ? -1 : i >= n ? 1 : 2 * Real(i - (degree + 1) / 2) / cells() - 1;
  }

  // Cox and de Boor's definition, or its first derivative.
  Real b_spline(Index i, int p, Real x, bool slope = false) const {
    if (p == 0) return !slope && knot(i) <= x && x < knot(i + 1);
    Real sum = 0;
    if (const Real width = knot(i + p) - knot(i); width > 0) {
      sum += (slope ? p : x - knot(i)) / width * b_spline(i, p - 1, x);
    }
    if (const Real width = knot(i + p + 1) - knot(i + 1); width > 0) {
      sum += (slope ? -p : knot(i + p + 1) - x) / width * b_spline(i + 1, p - 1, x);
    }
    return sum;
  }

  template <class T>
  Axis<T> axis(const std::vector<T>& table) const {
    const T scale = basis == kSpline ? T(cells()) / 2 : basis == kPolynomial ? 1 : 2;
    return {basis, n, table.data(), -1, 1, scale, 0, degree, 0};
  }

  Line one_panel() const { return {basis, n / panels}; }
  Real edge(Index p) const { return 2 * Real(p) / panels - 1; }

  Real node(Index j) const {
    if (basis == kSpline) return 2 * Real(j) / cells() - 1;
    if (panels > 1)
      return edge(j / (n / panels)) + (one_panel().node(j % (n / panels)) + 1) / panels;
    if (basis == kTrigonometric) return 2 * Real(j) / n - 1;
    return n == 1 ? 0 : -std::cos(kPi * j / (n - 1));
  }

  // Lagrange's product, or the Dirichlet kernel.
  Real cardinal(Index j, Real x) const {
    if (basis == kSpline) return b_spline(j, degree, x);
    if (panels > 1) {
      const Real y = (x - edge(j / (n / panels))) * panels - 1;
      return -1 <= y && y < 1 ? one_panel().cardinal(j % (n / panels), y) : 0;
    }
    Real result = 1;
    if (basis == kPolynomial) {
      for (Index k = 0; k < n; ++k) result *= k == j ? 1 : (x - node(k)) / (node(j) - node(k));
      return result;
    }
    for (Index k = 1; 2 * k <= n; ++k)
      result += (2 * k < n ? 2 : 1) * std::cos(k * kPi * (x - node(j)));
    return result / n;
  }

  template <class T>
  std::vector<T> table() const {
    if (basis == kSpline) {
      std::vector<T> edges(cells() + 1);
      for (Index j = 0; j <= cells(); ++j) edges[j] = T(node(j));
      return edges;
    }
    std::vector<T> rows(panels > 1 ? 2 * panels + 1 + 3 * n : 3 * n, 1);
    if (panels > 1) {
      const Index each = n / panels;
      for (int p = 0; p <= panels; ++p) rows[p] = T(edge(p));
      for (Index j = 0; j < n; ++j) {
        T* own = &rows[2 * panels + 1 + j / each * 3 * each + j % each];
        own[0] = T(node(j)), own[2 * each] = one_panel().table<T>()[2 * each + j % each];
      }
      return rows;
    }
    for (Index j = 0; j < n; ++j) {
      rows[j] = T(basis == kPolynomial ? node(j) : std::sin(kPi * j / n));
      rows[n + j] = T(std::cos(kPi * j / n));
      rows[2 * n + j] =
          T((j % 2 ? -1 : 1) * (basis == kPolynomial && (j == 0 || j == n - 1) ? 0.5 : 1));
    }
    return rows;
  }
};

struct Shape {
  std::vector<Line> lines;
  Index groups, batch, count;
  int taps = 0;  // unless 0, the lines are fine grids, and the window is a hat function
};

const Shape kShapes[] = {
    {{{kPolynomial, 1}}, 1, 1, 1},
    {{{kPolynomial, 19}}, 1, 1, 421},
    {{{kTrigonometric, 6}}, 19, 67, 3},
    {{{kPolynomial, 397}}, 1, 2, 2},
    {{{kPolynomial, 67}, {kTrigonometric, 17}}, 1, 2, 131},
    {{{kTrigonometric, 3}, {kPolynomial, 5}, {kPolynomial, 2}, {kTrigonometric, 4}}, 2, 3, 33},
    {std::vector<Line>(8, {kPolynomial, 2}), 1, 1, 5},
    {{{kPolynomial, 38, 2}}, 1, 1, 70},
    {{{kPolynomial, 6, 3}, {kTrigonometric, 4}, {kPolynomial, 15, 5}}, 2, 2, 35},
    {{{kSpline, 9, 1, 3}, {kSpline, 11, 1, 5}}, 2, 5, 67},
    {{{kSpline, 3, 1, 0}, {kSpline, 2, 1, 1}, {kPolynomial, 18, 2}}, 1, 2, 35},
    {{{kPolynomial, 21}}, 2, 2, 67, kNarrow},
    {{{kTrigonometric, 19}, {kPolynomial, 23}}, 1, 1, 19, kWide},
};

// Linear interpolation between the two middle taps.
template <class T>
std::vector<T> hat_table(int taps) {
  const int terms = taps == kWide ? kWindowTerms<kWide> : kWindowTerms<kNarrow>;
  std::vector<T> rows(taps / 2 * terms);
  rows[rows.size() - terms] = 0.5, rows[rows.size() - terms + 1] = -0.5;
  return rows;
}

Real hat(const Line& line, int taps, Index j, Real x) {
  const Real share = line.basis == kPolynomial ? std::acos(-x) / kPi : (x + 1) / 2;
  return std::max<Real>(1 - std::abs(share * (line.n - kMargin) + taps / 2 - 1 - j), 0);
}

template <class T>
void check_interpolation(const Shape& shape, bool adjoint) {
  const int taps = sizeof(T) == 4 ? std::min(shape.taps, kNarrow) : shape.taps;
  Interpolation<T> work{
      {}, int(shape.lines.size()), shape.groups, shape.batch, shape.count, 1, {}, {}, {}, taps};
  std::vector<std::vector<T>> tables;
  for (const Line& line : shape.lines) {
    tables.push_back(taps ? hat_table<T>(taps) : line.table<T>());
    work.axes[tables.size() - 1] = line.axis(tables.back());
    work.panels[tables.size() - 1] = line.panels;
    work.size *= line.n;
  }
  auto points = random_numbers<T>(work.groups * work.count * work.dims);
  points[0] = T(shape.lines[0].node(0));
  const Index values = work.groups * work.batch * work.size,
              samples = values / work.size * work.count;
  const auto input = random_numbers<T>(adjoint ? samples : values);

  std::vector<Real> expected(adjoint ? values : samples);
  for (Index m = 0; m < work.groups * work.count; ++m) {
    std::vector<Real> row{1};
    for (int k = 0; k < work.dims; ++k) {
      const Line& line = shape.lines[k];
      std::vector<Real> longer(row.size() * line.n);
      for (Index j = 0; j < line.n; ++j) {
        const Real x = points[m * work.dims + k],
                   factor = taps ? hat(line, taps, j, x) : line.cardinal(j, x);
        for (size_t i = 0; i < row.size(); ++i) longer[i * line.n + j] = row[i] * factor;
      }
      row = longer;
    }
    for (Index b = 0; b < work.batch; ++b) {
      const Index grid = m / work.count * work.batch + b,
                  sample = grid * work.count + m % work.count;
      for (Index i = 0; i < work.size; ++i) {
        const Index value = grid * work.size + i;
        expected[adjoint ? value : sample] += row[i] * input[adjoint ? sample : value];
      }
    }
  }

  work.points = points.data(), work.input = input.data();
  if (!adjoint) {
    std::vector<T> output(samples, NAN);
    std::vector<int> outside(1);
    work.output = output.data();
    cuda::evaluate(work, outside.data(), kStream);
    if (outside[0]) throw std::runtime_error("a wrong result from the check for points outside");
    return compare("evaluate", output, expected);
  }
  for (Index copies = 0; copies <= (taps ? 0 : 2); copies += 2) {
    std::vector<T> output(copies ? copies * values : values, 0);
    work.output = output.data();
    cuda::scatter(work, copies, kStream);
    for (Index i = values; i < Index(output.size()); ++i) output[i % values] += output[i];
    compare("scatter", output, expected);
  }
}

// The points are every other number of their array.
template <class T>
void check_basis(Line line, Index count) {
  const auto table = line.table<T>();
  auto points = random_numbers<T>(2 * count - 1);
  points[0] = T(line.node(0));
  std::vector<T> rows(count * line.n, NAN);
  std::vector<Real> expected;
  for (Index i = 0; i < count * line.n; ++i)
    expected.push_back(line.cardinal(i % line.n, points[i / line.n * 2]));
  const Axis<T> axis = line.axis(table);
  std::vector<int> outside(1);
  cuda::basis<T>({axis, line.panels, count, 2, points.data(), rows.data()}, outside.data(),
                 kStream);
  if (outside[0]) throw std::runtime_error("a wrong result from the check for points outside");
  compare("basis", rows, expected);
}

template <class T>
std::vector<T> chirp_table(Line line, Index length) {
  const Index period = line.basis == kPolynomial ? 2 * line.n - 2 : line.n;
  const auto turn = [](Index k, Index of) { return std::polar(Real(1), -2 * kPi * (k % of) / of); };
  std::vector<T> table;
  const auto append = [&](std::complex<Real> z) {
    table.insert(table.end(), {T(z.real()), T(z.imag())});
  };
  for (Index j = 0; j < line.n; ++j) append(turn(j * j, 2 * period));
  for (Index place = 0; place < length; ++place) {
    Index k = 0;
    for (Index bit = 1; bit < length; bit *= 2) k = 2 * k + (place & bit ? 1 : 0);
    std::complex<Real> sum;
    for (Index j = 0; j < length; ++j) {
      const Index distance = std::min(j, length - j);
      if (distance < line.n)
        sum += std::conj(turn(distance * distance, 2 * period)) * turn(j * k, length);
    }
    append(sum / Real(length));
  }
  for (Index k = 0; k < length / 2; ++k) append(turn(k, length));
  table.shrink_to_fit();
  return table;
}

// Each line holds one basis function, whose derivative is known at the nodes and in coefficients.
template <class T>
void check_derivative(Line line, Index outer, Index inner) {
  const Index n = line.n, total = outer * n * inner;
  const bool polynomial = line.basis == kPolynomial;
  std::vector<T> input(total), coefficients(total), output(total, NAN);
  std::vector<Real> slopes(total), derived(total);
  for (Index l = 0; l < outer * inner; ++l) {
    const Index k = polynomial ? n - 1 - l % n : (n - 1) / 2 - l % ((n + 1) / 2);
    for (Index j = 0; j < n; ++j) {
      const Index at = (l / inner * n + j) * inner + l % inner;
      const Real angle = polynomial ? kPi * (n - 1 - j) / (n - 1) : 2 * kPi * j / n;
      input[at] = T(std::cos(k * angle));
      if (!polynomial) slopes[at] = -k * kPi * std::sin(k * angle);
      for (Index i = k - 1; polynomial && i >= 0; i -= 2) {
        derived[l * n + i] = k * (i ? 2 : 1);
        slopes[at] += derived[l * n + i] * std::cos(i * angle);
      }
    }
    coefficients[l * n + (polynomial || k == 0 ? k : 2 * k - 1)] = 1;
    if (!polynomial) derived[l * n + 2 * k] = -k * kPi;
  }

  Index length = 2;
  while (length < 2 * n - 2) length *= 2;
  const auto table = chirp_table<T>(line, length);
  Derivative<T> first{line.basis, 1, T(polynomial ? 1 : kPi), false};
  cuda::differentiate<T>({outer, n, inner, input.data(), output.data()}, first,
                         {length, table.data()}, kStream);
  compare("differentiate", output, slopes);
  cuda::apply_recurrence<T>({outer * inner, n, 1, coefficients.data(), output.data()}, first,
                            kStream);
  compare("apply_recurrence", output, derived);

  // <u, D'w> = <Du, w>
  const auto weights = random_numbers<T>(total);
  first.transposed = true;
  cuda::differentiate<T>({outer, n, inner, weights.data(), output.data()}, first,
                         {length, table.data()}, kStream);
  Real left = 0, right = 0;
  for (Index i = 0; i < total; ++i) left += input[i] * output[i], right += slopes[i] * weights[i];
  compare("the transposed derivative", std::vector<T>{T(left / (n * n))}, {right / (n * n)});
}

// Each grid is a product of one function along each axis.
template <class T>
void check_gradient(Line down, Line across, Index groups, Index batch, Index count) {
  const auto first = down.table<T>(), second = across.table<T>();
  const auto points = random_numbers<T>(groups * count * 2);
  const auto samples = random_numbers<T>(groups * batch * count);
  const Index size = down.n * across.n;
  std::vector<T> values(groups * batch * size), output(points.size(), NAN);
  std::vector<Real> expected(points.size());
  for (Index grid = 0; grid < groups * batch; ++grid) {
    const Index i = grid % down.n, j = 2 * grid % across.n;
    values[grid * size + i * across.n + j] = 1;
    for (Index entry = 0; entry < 2 * count; ++entry) {
      const Index m = grid / batch * count + entry / 2, k = entry % 2;
      expected[2 * m + k] += samples[grid * count + entry / 2] *
                             down.b_spline(i, down.degree, points[2 * m], k == 0) *
                             across.b_spline(j, across.degree, points[2 * m + 1], k == 1);
    }
  }
  const Interpolation<T> work{{down.axis(first), across.axis(second)},
                              2,
                              groups,
                              batch,
                              count,
                              size,
                              points.data(),
                              values.data(),
                              output.data(),
                              0};
  cuda::gradient<T>({work, samples.data(), nullptr}, kStream);
  compare("gradient", output, expected);
}

// In place, against the same steps taken from the very start of each line.
template <class T>
void check_sweeps(Index outer, Index n, Index inner) {
  constexpr Index width = kSweepReach + 1;
  auto factors = random_numbers<T>(2 * n * width), lines = random_numbers<T>(outer * n * inner);
  for (Index i = 0; i < 2 * n * width; ++i) {
    factors[i] *= i % width > i / width % n ? 0 : T(std::pow(0.2, i % width));
  }
  std::vector<Real> expected(lines.begin(), lines.end());
  for (Index line = 0; line < outer * inner; ++line) {
    for (Index step = 0; step < 2 * n; ++step) {
      Real* entry =
          &expected[(line / inner * n + std::min(step, 2 * n - 1 - step)) * inner + line % inner];
      *entry *= factors[step * width];
      for (Index k = 1; k < width && k <= step % n; ++k) {
        *entry += factors[step * width + k] * entry[step < n ? -k * inner : k * inner];
      }
    }
  }
  std::vector<T> between(lines.size());
  cuda::apply_sweeps<T>({{outer, n, inner, lines.data(), lines.data()}, factors.data()},
                        between.data(), kStream);
  compare("apply_sweeps", lines, expected);
}

void expect_refusal(dim3 grid, dim3 block, size_t shared, void (*kernel)()) {
  const cudaLaunchConfig_t config{grid, block, shared, nullptr};
  if (cudaLaunchKernelEx(&config, kernel) == cudaSuccess)
    throw std::runtime_error("a bad launch ran");
  std::printf("refused: %s\n", cudaGetErrorString(cudaGetLastError()));
  ++comparisons;
}

void check_limits() {
  const auto nothing = [] {};
  expect_refusal(0, 32, 0, nothing);
  expect_refusal(0x80000000, 32, 0, nothing);
  expect_refusal(dim3(1, 65536), 32, 0, nothing);
  expect_refusal(1, 1025, 0, nothing);
  expect_refusal(1, 32, 48 * 1024 + 1, nothing);
  expect_refusal(1, 64, 0, [] {
    if (threadIdx.x < 40) __syncthreads();
  });
  expect_refusal(1, 32, 0, [] {
    if (threadIdx.x != 7) __shfl_sync(0xffffffff, 1, 0);
  });
}

template <class T>
void check(const std::string& part) {
  if (part == "basis") {
    check_basis<T>({kPolynomial, 1}, 1);
    check_basis<T>({kPolynomial, 7}, 300);
    check_basis<T>({kTrigonometric, 6}, 129);
    check_basis<T>({kPolynomial, 15, 5}, 35);
    check_basis<T>({kSpline, 13, 1, 5}, 131);
    return;
  }
  if (part == "splines") {
    check_gradient<T>({kSpline, 7, 1, 3}, {kSpline, 5, 1, 1}, 2, 5, 67);
    check_sweeps<T>(1, 4, 1);
    check_sweeps<T>(3, 131, 11);
    return;
  }
  if (part == "differentiate") {
    check_derivative<T>({kPolynomial, 2}, 1, 1);
    check_derivative<T>({kPolynomial, 5}, 3, 23);
    check_derivative<T>({kPolynomial, 67}, 9, 1);
    check_derivative<T>({kTrigonometric, 12}, 2, 3);
    check_derivative<T>({kTrigonometric, 67}, 1, 1);
    return;
  }
  for (const Shape& shape : kShapes) check_interpolation<T>(shape, part == "scatter");
}

}  // namespace

int main(int count, char** parts) try {
  for (int i = 1; i < count; ++i) {
    if (parts[i] == std::string("limits")) {
      check_limits();
      continue;
    }
    using emulation::Order;
    for (Order order : {Order::ascending, Order::descending, Order::shuffled}) {
      emulation::settings.order = order;
      check<double>(parts[i]);
    }
    check<float>(parts[i]);
  }
  std::printf("%d comparisons passed\n", comparisons);
} catch (const std::exception& error) {
  std::printf("%s\n", error.what());
  return 1;
}

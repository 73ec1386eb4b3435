// What the kernels are told about their work. All arrays are contiguous.
#pragma once

#include <cstdint>

namespace bwler {

using Index = std::int64_t;

constexpr int kMaxDims = 8, kMaxWindowedDims = 4;

enum class Basis : int { polynomial, trigonometric, spline };

// `table` has three rows of n numbers, the last of which holds the barycentric weights.
//   polynomial:    row 0 holds the nodes times `scale`, a power of two that undoes their unit.
//   trigonometric: rows 0 and 1 hold the sine and cosine of pi j / n; `scale` is the period.
// An axis of splines is as splines.hpp describes.
template <class T>
struct Axis {
  Basis basis;
  Index n;
  const T* table;
  T lower, upper, scale;
  T slack;                    // how far past an end a point may lie and still count as inside
  int degree = 0, order = 0;  // of splines, and of the derivative that is taken of them
};

// Evaluation maps values (groups, batch, n1..nd) at points (groups, count, dims) to samples
// (groups, batch, count). Its adjoint, the scatter, maps samples to values.
template <class T>
struct Interpolation {
  Axis<T> axes[kMaxDims];
  int dims;
  Index groups, batch, count;
  Index size;  // n1 * ... * nd
  const T* points;
  const T* input;
  T* output;
  int taps;  // unless 0, the values are on a fine grid (window.hpp) and each table is the window
  int panels[kMaxDims] = {};  // above 1, that axis is as panels.hpp describes
};

// The gradient in the points of <samples, evaluate(work)>, which goes to work.output with the shape
// of the points. It is for direct evaluation with no panels, on splines alone or on none. With
// `values` in place of `samples`, one channel's values go there, and its slopes to work.output.
template <class T>
struct PointsGradient {
  Interpolation<T> work;
  const T* samples;
  T* values;
};

// The cardinal functions of one axis at `count` points, which lie `stride` numbers apart. The
// output is (count, n), and the whole row of a NaN point is NaN.
template <class T>
struct BasisRows {
  Axis<T> axis;
  int panels;
  Index count, stride;
  const T* points;
  T* output;
};

// A linear map along the middle dimension of an (outer, n, inner) array.
template <class T>
struct Lines {
  Index outer, n, inner;
  const T* input;
  T* output;
};

// A banded solve, as a sweep up each line and then one down it. `factors` is (2, n, kSweepReach +
// 1), in the order of the steps. A step takes its first factor times its own entry, plus factor k
// times the result of k steps before. Where there is no such step, the factor is zero.
constexpr int kSweepReach = 4;
template <class T>
struct Sweeps {
  Lines<T> lines;
  const T* factors;
};

// An (m, n) matrix with D[m-1-i][n-1-j] = parity * D[i][j], as its action on the even and the odd
// part of a line: two blocks of shape ((m + 1) / 2, (n + 1) / 2), one after the other.
//
// A nested one maps k nodes to themselves and the k - 1 points between them, or is the transpose of
// that. Its blocks leave out the nodes, for which it only copies.
template <class T>
struct FoldedMatrix {
  const T* blocks;
  T parity;
  bool is_nested;
};

// From lines of n numbers to lines of m.
template <class T>
struct FoldedProduct {
  Lines<T> lines;
  FoldedMatrix<T> matrix;
  Index m;
  bool adds;  // to the output, instead of replacing it
};

// The numbers in a cache line, and in the widest vector.
template <class T>
constexpr Index kCoupledLines = 64 / sizeof(T);

// A folded (m, n) matrix and its transpose, with the lines that they read and write.
template <class T>
struct FormTerm {
  FoldedMatrix<T> matrix, transposed;
  const T* input;
  T* output;
  bool adds;
};

// output_a = A_aᵀ Σ_b couplings[a][b] ⊙ (A_b input_b), along the middle dimension of arrays
// (outer, n, inner). An output may be an input. A coupling is null for zero. Otherwise its lines
// are in whole groups, as (groups, m, kCoupledLines), so that it is read in order.
template <class T>
struct FoldedForm {
  Index outer, n, m, inner, count;
  const FormTerm<T>* terms;
  const T* const* couplings;
};

// output = input + vectorsᵀ diag(factors) vectors input, for `rank` rows of `size` numbers.
template <class T>
struct LowRank {
  Index rank, size;
  const T *vectors, *factors, *input;
  T* output;
};

// The vectors of conjugate gradients. `image` is the matrix times `direction`.
template <class T>
struct Iterate {
  Index size;
  const T* direction;
  T *image, *step, *residual;
};

struct Advance {
  double curvature, slope, residual_norm;
};

// The derivative in coefficient space. `scale` is the derivative of the basis's own variable.
template <class T>
struct Derivative {
  Basis basis;
  Index order;
  T scale;
  bool transposed;
};

// A discrete Fourier transform of n numbers. Its table has pairs (real, imaginary): `length` roots
// of unity and, if that is not n, Bluestein's chirp at n points and his filter's spectrum.
template <class T>
struct Dft {
  Index n, length;
  const T* table;
};

// The largest prime factor that a Dft's length may have.
constexpr int kLargestRadix = 101;

// Without `gains`, the derivative at the nodes. With them, one for each coefficient, the map to
// `count` values on the fine grid of window.hpp, of which `lead` lie before the lower end.
template <class T>
struct SpectralMap {
  Derivative<T> derivative;
  Dft<T> nodes, fine;
  const T* gains;
  Index count, lead;
  Index room;  // the longest of these lengths
};

}  // namespace bwler

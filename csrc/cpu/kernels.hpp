// The single-threaded kernels of one instruction set.
#pragma once

#include <type_traits>

#include "arguments.hpp"
#include "inline.hpp"

namespace bwler::cpu {

struct Range {
  Index begin, end;
};

// A part of an Interpolation.
struct Part {
  Index group;
  Range batch, points;
};

// Kernels take points and lines in blocks whose size divides this, on every instruction set.
constexpr Index kBlock = 192;

// The bytes of scratch, aligned to 64, that a kernel may use per node of each of its axes; it may
// also use those of kScratchPadding more nodes.
constexpr Index kScratchPerNode = 1024, kScratchPadding = 32;
// The gradient in the points holds this many channels of their samples at a time, in as much
// scratch as a quarter as many nodes have.
constexpr Index kGradientChannels = 256;
// A SpectralMap needs this many bytes for each entry of its `room`.
constexpr Index kScratchPerWave = 256;
// A windowed kernel sorts up to this many points at a time into this many tiles, with an int each
// for a point's tile, a point's place and a tile's count.
constexpr Index kSortedPoints = 340 * kBlock, kTiles = 1 << 14;
// Sweeps go along up to this many lines that lie side by side. Others are first copied to such an
// order, the second number at a time, unless there are too few for that to pay.
constexpr Index kSweptInPlace = 4096, kSweptLines = 32;

template <class T>
BWLER_INLINE bool needs_bundles(const Lines<T>& lines) {
  return lines.inner < kSweptLines && lines.outer > 2;
}

template <class T>
struct InterpolationKernels {
  bool (*evaluate)(const Interpolation<T>&, const Part&, void* scratch);
  // Adds to `values`, the first grid of the part.
  void (*scatter)(const Interpolation<T>&, const Part&, T* values, void* scratch);
};

template <class T>
struct Kernels {
  Index tile;  // the points that direct evaluation and the gradient take together
  InterpolationKernels<T> direct, narrow, wide, local;
  bool (*gradient)(const PointsGradient<T>&, const Part&, void* scratch);
  bool (*local_gradient)(const PointsGradient<T>&, const Part&, void* scratch);
  bool (*basis)(const BasisRows<T>&, Range points, void* scratch);
  void (*apply_folded)(const FoldedProduct<T>&, Range lines, void* scratch);
  void (*apply_form)(const FoldedForm<T>&, Range lines, void* scratch);
  void (*add_low_rank)(const LowRank<T>&, Range rows, T* sum);
  void (*conjugate)(Index size, T* descent, const T* direction, const T* image, double curvature);
  Advance (*advance)(const Iterate<T>&, double damping, double stiffness);
  void (*apply_spectral)(const Lines<T>&, const SpectralMap<T>&, Range lines, void* scratch);
  void (*apply_sweeps)(const Sweeps<T>&, Range lines, void* scratch);
};

// The columns that a factorisation eliminates together.
constexpr int kPanel = 24;

// A QR factorisation in progress. Rows start on multiples of 64 bytes. Only the upper triangle of
// the result has a meaning.
struct Sweep {
  double* matrix;
  Index height, width;
  double* scratch;  // kPanel numbers a row
  Index left = 0, bottom = 0;
  alignas(64) double mixing[kPanel][kPanel] = {};
};

// Part of a matrix. A kernel may read 7 numbers past the end of each row.
struct Submatrix {
  const double* entries;
  Index rows, columns, stride;
};

// A derivative at n nodes from an odd number n of Fourier coefficients, or the transpose of that.
// The arrays have pairs (real, imaginary): those of a Dft, and a factor for each wavenumber.
struct Waves {
  Index n;
  const double *roots, *symbols;
  bool transposed;
};

// A square front whose first `pivots` rows and columns are being eliminated. Its rows start on
// multiples of 64 bytes. `columns` follows the swaps, and a smaller pivot is raised to `least`.
struct Elimination {
  double* matrix;
  Index size, stride, pivots;
  Index* columns;
  double least;
  // If the front is symmetric, only its upper triangle counts, and nothing is swapped. Then this is
  // room for a panel's rows as they were.
  double* mirror;
};

// What is kept of that: the pivots' rows, and the pivots' columns of the other rows. A symmetric
// front keeps only the former, each from the first column of its panel.
struct Eliminated {
  const void* entries;  // doubles, or floats if they are rounded
  Index size, pivots;
};

struct EliminationKernels {
  // For the panel of kPanel rows from `first`. It fails if a symmetric one needs a swap.
  bool (*invert_panel)(const Elimination&, Index first);
  void (*update_rows)(const Elimination&, Index first, Range rows);
  // The steps of a solve on the way up the tree and on the way down, for each kind of solve.
  enum Kind { kPlain, kTransposed, kSymmetric, kRounded, kRoundedTransposed };
  void (*up[5])(const Eliminated&, double* x);
  void (*down[5])(const Eliminated&, double* x);
};

struct SolverKernels {
  // Finds the reflections for the kPanel columns from `left`.
  void (*eliminate_panel)(Sweep&);
  // Applies them to some later columns, which are given from row `left` on.
  void (*reflect_columns)(const Sweep&, double* block, Index columns, Index stride);
  // With the first `count` rows of R, each from its diagonal on: the steps of R⁻ᵀ x, and of R⁻¹ x.
  void (*substitute_forward)(const double* rows, Index count, Index width, double* x);
  void (*substitute_backward)(const double* rows, Index count, Index width, double* x);
  // y (rest, columns) = xᵀ matrix, for x (rows, rest). It may write 7 numbers past the end of y.
  void (*contract_first)(const double* x, Index rest, const Submatrix& matrix, double* y);
  // Both map the rows of x (n, width) to those of y, which start on multiples of 64 bytes. The
  // second takes 32 n numbers of scratch.
  void (*multiply_lines)(const Submatrix& matrix, const double* x, Index width, double* y);
  void (*sum_waves)(const Waves&, const double* x, Index width, double* y, double* scratch);
  // y += factor x, and y += factor a x.
  void (*add_multiple)(Index count, double factor, const double* x, double* y);
  void (*add_product)(Index count, double factor, const double* a, const double* x, double* y);
  double (*inner_product)(Index count, const double* x, const double* y);
};

struct InstructionSet {
  Kernels<float> float32;
  Kernels<double> float64;
  SolverKernels solver;
  EliminationKernels elimination;
};

extern const InstructionSet portable, avx2, avx512;

const InstructionSet& selected();

template <class T>
const Kernels<T>& kernels() {
  if constexpr (std::is_same_v<T, float>) {
    return selected().float32;
  } else {
    return selected().float64;
  }
}

}  // namespace bwler::cpu

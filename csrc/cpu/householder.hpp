// The triangular factor of a QR factorisation, by blocks of Householder reflections, and
// substitution with it.
//
// The solver factorises hundreds of matrices with a few hundred columns. LAPACK takes them one at a
// time and cannot thread one so small, so this gives each thread whole matrices instead.
#pragma once

#include <math.h>

#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

using Doubles = Vector<double>;
constexpr int kPanelVectors = kPanel / kLanes<double>;

// Factorises `height` rows of kPanel numbers. The reflections I - tau v v' are left in its columns,
// with R in `top`. Their product is I - V T V', and `mixing` is the transpose of T.
void reflect_panel(double* panel, Index height, Index count, double (&top)[kPanel][kPanel],
                   double (&mixing)[kPanel][kPanel]) {
  auto* rows = reinterpret_cast<Doubles(*)[kPanelVectors]>(panel);
  Doubles sums[kPanelVectors] = {};  // column j against every column, below row j
  for (Index i = 1; i < height; ++i) {
    for (int v = 0; v < kPanelVectors; ++v) sums[v] += panel[i * kPanel] * rows[i][v];
  }
  for (Index j = 0; j < count; ++j) {
    alignas(64) double dots[kPanel], steps[kPanel] = {};
    __builtin_memcpy(dots, sums, sizeof dots);
    double* row = panel + j * kPanel;
    const double alpha = row[j], beta = -copysign(sqrt(alpha * alpha + dots[j]), alpha);
    // A column this small is already eliminated, and its square would lose digits.
    const bool acts = dots[j] > 1e-280;
    const double tau = acts ? (beta - alpha) / beta : 0, scale = acts ? 1 / (alpha - beta) : 0;
    for (int c = 0; c < kPanel; ++c) dots[c] = tau * (row[c] + scale * dots[c]);
    for (Index c = 0; c < j; ++c) {
      mixing[j][c] = 0;
      for (Index k = c; k < j; ++k) mixing[j][c] -= mixing[k][c] * dots[k];
    }
    mixing[j][j] = tau, top[j][j] = acts ? beta : alpha, row[j] = 1;
    for (Index c = j + 1; c < kPanel; ++c) {
      top[j][c] = row[c] - dots[c], steps[c] = -scale * dots[c], row[c] = 0;
    }

    // One pass scales this column, updates the later ones, and gathers the next column's sums.
    alignas(64) double keeps[kPanel];
    for (int c = 0; c < kPanel; ++c) keeps[c] = c == j ? scale : 1;
    Doubles step[kPanelVectors], keep[kPanelVectors];
    __builtin_memcpy(step, steps, sizeof step), __builtin_memcpy(keep, keeps, sizeof keep);
    BWLER_UNROLL
    for (int v = 0; v < kPanelVectors; ++v) sums[v] = Doubles{};
    const Index next = least(j + 1, kPanel - 1);
    for (Index i = j + 1; i < height; ++i) {
      const double own = panel[i * kPanel + j];
      Doubles updated[kPanelVectors];
      BWLER_UNROLL
      for (int v = 0; v < kPanelVectors; ++v) {
        rows[i][v] = updated[v] = rows[i][v] * keep[v] + own * step[v];
      }
      // As it was stored. Where a column cancels, any other rounding of it would be all wrong.
      const double ahead = i > j + 1 ? panel[i * kPanel + next] : 0;
      BWLER_UNROLL
      for (int v = 0; v < kPanelVectors; ++v) sums[v] += ahead * updated[v];
    }
  }
}

// A -= V (T' (V' A)), for P vectors of columns.
template <int P>
void reflect_strip(const double* panel, const double* transposed, const double* mixing,
                   Index height, Doubles* strip, Index stride) {
  Doubles first[kPanel][P], second[kPanel][P];
  for (Index c = 0; c < kPanel; c += kRows) {
    multiply<kRows, P>(transposed + c * height, height, strip, stride, height,
                       [&](int r, int p, Doubles x) { first[c + r][p] = x; });
  }
  for (Index c = 0; c < kPanel; c += kRows) {
    multiply<kRows, P>(mixing + c * kPanel, kPanel, first[0], P, c + kRows,
                       [&](int r, int p, Doubles x) { second[c + r][p] = x; });
  }
  for_tiles<kRows>(0, height, [&](auto rows, Index i) {
    multiply<rows, P>(panel + i * kPanel, kPanel, second[0], P, kPanel,
                      [&](int r, int p, Doubles x) { strip[(i + r) * stride + p] -= x; });
  });
}

void eliminate_panel(Sweep& sweep) {
  static_assert(kPanel % kRows == 0 && kPanel % kLanes<double> == 0);
  const Index width = sweep.width, left = sweep.left, columns = least(kPanel, width - left);
  // Rows below the last one that these or earlier columns reach take no part yet.
  Index last = sweep.height;
  for (bool empty = true; empty && last > sweep.bottom && last > left + columns; last -= empty) {
    for (Index c = 0; c < columns; ++c) empty &= sweep.matrix[(last - 1) * width + left + c] == 0;
  }
  sweep.bottom = last;
  const Index rows = last - left, count = least(columns, rows);
  double *corner = sweep.matrix + left * width + left, *panel = sweep.scratch;
  for (Index i = 0; i < rows; ++i) {
    for (Index c = 0; c < kPanel; c += kLanes<double>) {
      store(panel + i * kPanel + c, c < columns ? load(corner + i * width + c) : Doubles{});
    }
  }
  double top[kPanel][kPanel] = {};
  __builtin_memset(sweep.mixing, 0, sizeof sweep.mixing);
  reflect_panel(panel, rows, count, top, sweep.mixing);
  for (Index i = 0; i < count; ++i) {
    for (Index c = 0; c < columns; ++c) corner[i * width + c] = top[i][c];
  }
  if (left + kPanel >= width) return;
  double* transposed = panel + rows * kPanel;
  for (Index i = 0; i < rows; ++i) {
    for (Index c = 0; c < kPanel; ++c) transposed[c * rows + i] = panel[i * kPanel + c];
  }
}

void reflect_columns(const Sweep& sweep, double* block, Index columns, Index stride) {
  constexpr int lanes = kLanes<double>;
  const Index rows = sweep.bottom - sweep.left;
  auto* vectors = reinterpret_cast<Doubles*>(block);
  for_tiles<kVectors>(0, columns / lanes, [&](auto size, Index v) {
    reflect_strip<size>(sweep.scratch, sweep.scratch + rows * kPanel, sweep.mixing[0], rows,
                        vectors + v, stride / lanes);
  });
}

// Substitution takes R rows at a time, since each row alone would wait for the one before it.
template <int R>
struct RowBlock {
  const double* rows[R];  // each indexed by its column

  RowBlock(const double* all, Index first, Index width) {
    for (Index r = 0, i = first; r < R; ++r, ++i) rows[r] = all + i * width - i * (i + 1) / 2;
  }
};

void substitute_forward(const double* all, Index count, Index width, double* x) {
  for_tiles<4>(0, count, [&](auto high, Index i) {
    constexpr int R = decltype(high)::value;
    const RowBlock<R> block(all, i, width);
    double solved[R];
    BWLER_UNROLL
    for (int r = 0; r < R; ++r) {
      double rest = x[i + r];
      BWLER_UNROLL
      for (int c = 0; c < r; ++c) rest -= solved[c] * block.rows[c][i + r];
      x[i + r] = solved[r] = rest * (1 / block.rows[r][i + r]);
    }
    Index j = i + R;
    for (; j + kLanes<double> <= width; j += kLanes<double>) {
      Doubles rest = load(x + j);
      BWLER_UNROLL
      for (int r = 0; r < R; ++r) rest -= solved[r] * load(block.rows[r] + j);
      store(x + j, rest);
    }
    for (; j < width; ++j) {
      BWLER_UNROLL
      for (int r = 0; r < R; ++r) x[j] -= solved[r] * block.rows[r][j];
    }
  });
}

void substitute_backward(const double* all, Index count, Index width, double* x) {
  constexpr int lanes = kLanes<double>;
  for_tiles<4>(0, count, [&](auto high, Index done) {
    constexpr int R = decltype(high)::value;
    const Index i = count - done - R;
    const RowBlock<R> block(all, i, width);
    // From the end, so that the numbers that were solved last are needed last.
    Doubles sums[R] = {};
    double rest[R];
    Index j = width;
    for (; j - lanes >= i + R; j -= lanes) {
      BWLER_UNROLL
      for (int r = 0; r < R; ++r) sums[r] += load(x + j - lanes) * load(block.rows[r] + j - lanes);
    }
    BWLER_UNROLL
    for (int r = 0; r < R; ++r) {
      rest[r] = x[i + r];
      BWLER_UNROLL
      for (int lane = 0; lane < lanes; ++lane) rest[r] -= sums[r][lane];
    }
    while (--j >= i + R) {
      BWLER_UNROLL
      for (int r = 0; r < R; ++r) rest[r] -= x[j] * block.rows[r][j];
    }
    BWLER_UNROLL
    for (int r = R - 1; r >= 0; --r) {
      const double solved = x[i + r] = rest[r] * (1 / block.rows[r][i + r]);
      BWLER_UNROLL
      for (int c = 0; c < r; ++c) rest[c] -= solved * block.rows[c][i + r];
    }
  });
}

}  // namespace
}  // namespace bwler::cpu

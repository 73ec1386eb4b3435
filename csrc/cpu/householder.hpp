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
// The tile of a strip. Where a panel is narrower than the usual one, it has more rows instead.
constexpr int kStripVectors = kVectors < kPanelVectors ? kVectors : kPanelVectors;
constexpr int kStripRows = kRows * kVectors / kStripVectors;

using PanelRow = Doubles[kPanelVectors];

// Reflects column j, which lies in vector J. `sums` has its products with every column below row j,
// and gets those of the next column.
template <int J>
BWLER_INLINE void reflect_column(double* panel, Index height, Index j, PanelRow& sums,
                                 PanelRow* top, PanelRow* mixing) {
  constexpr int lanes = kLanes<double>;
  auto* rows = reinterpret_cast<PanelRow*>(panel);
  Doubles columns = {};
  for (int lane = 0; lane < lanes; ++lane) columns[lane] = J * lanes + lane;
  const auto is_later = columns > double(j), is_own = columns == double(j);

  const double alpha = panel[j * kPanel + j], square = Doubles(sums[J])[j - J * lanes];
  // A column this small is already eliminated, and its square would lose digits.
  const bool acts = square > 1e-280;
  const double beta = acts ? -copysign(sqrt(alpha * alpha + square), alpha) : alpha;
  const double head = alpha - beta, tau = acts ? -1 / (beta * head) : 0;
  alignas(64) double dots[kPanel];
  PanelRow steps, mixture = {};
  BWLER_UNROLL
  for (int v = 0; v < kPanelVectors; ++v) {
    store(dots + v * lanes, steps[v] = -tau * (head * rows[j][v] + sums[v]));
    if (v == J) steps[v] = is_later ? steps[v] : 0;
    if (v >= J) top[j][v] = rows[j][v] + head * steps[v];
    if (v > J) rows[j][v] = Doubles{};
    sums[v] = Doubles{};
  }
  top[j][J] = is_own ? beta : top[j][J];
  rows[j][J] = is_own ? head : is_later ? 0 : rows[j][J];

  // One pass updates the later columns, and gathers the next column's sums.
  const auto update = [&](Index i) {
    const double own = panel[i * kPanel + j];
    BWLER_UNROLL
    for (int v = J; v < kPanelVectors; ++v) rows[i][v] += own * steps[v];
  };
  const Index next = least(j + 1, kPanel - 1);
  if (j + 1 < height) update(j + 1);
  for (Index i = j + 2; i < height; ++i) {
    update(i);
    // As it was stored. Where a column cancels, any other rounding of it would be all wrong.
    const double ahead = panel[i * kPanel + next];
    BWLER_UNROLL
    for (int v = 0; v < kPanelVectors; ++v) sums[v] += ahead * rows[i][v];
  }
  for (Index k = 0; k < j; ++k) {
    BWLER_UNROLL
    for (int v = 0; v <= J; ++v) mixture[v] += dots[k] * mixing[k][v];
  }
  mixture[J] = is_own ? tau : mixture[J];
  BWLER_UNROLL
  for (int v = 0; v < kPanelVectors; ++v) mixing[j][v] = mixture[v];
}

// Factorises `height` rows of kPanel numbers. The reflections I - tau v v' are left in its columns,
// with R in `top`. Their product is I - V T V', and `mixing` is the transpose of T.
template <int... J>
void reflect_panel(double* panel, Index height, Index count, PanelRow* top, PanelRow* mixing,
                   std::integer_sequence<int, J...>) {
  const auto* rows = reinterpret_cast<PanelRow*>(panel);
  PanelRow sums = {};
  for (Index i = 1; i < height; ++i) ((sums[J] += panel[i * kPanel] * rows[i][J]), ...);
  const auto reflect_vector = [&](auto v) {
    for (Index j = v * kLanes<double>; j < least((v + 1) * kLanes<double>, count); ++j) {
      reflect_column<v>(panel, height, j, sums, top, mixing);
    }
  };
  (reflect_vector(std::integral_constant<int, J>{}), ...);
}

// A -= V (T' (V' A)), for P vectors of columns.
template <int P>
void reflect_strip(const double* panel, const double* mixing, Index height, Doubles* strip,
                   Index stride) {
  constexpr int R = kStripRows;
  Doubles first[kPanel][P], second[kPanel][P];
  for (Index c = 0; c < kPanel; c += R) {
    const auto keep = [&](int r, int p, Doubles x) { first[c + r][p] = x; };
    const Index i = least(c, height - 1);  // V is zero above its diagonal
    multiply<R, P>(panel + i * kPanel + c, 1, strip + i * stride, stride, height - i, keep, kPanel);
  }
  for (Index c = 0; c < kPanel; c += R) {
    multiply<R, P>(mixing + c * kPanel, kPanel, first[0], P, c + R,
                   [&](int r, int p, Doubles x) { second[c + r][p] = x; });
  }
  for_tiles<R>(0, height, [&](auto rows, Index i) {
    multiply<rows, P>(panel + i * kPanel, kPanel, second[0], P, least(i + rows, kPanel),
                      [&](int r, int p, Doubles x) { strip[(i + r) * stride + p] -= x; });
  });
}

void eliminate_panel(Sweep& sweep) {
  static_assert(kPanel % kStripRows == 0 && kPanel % kLanes<double> == 0);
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
  PanelRow top[kPanel];
  __builtin_memset(sweep.mixing, 0, sizeof sweep.mixing);
  reflect_panel(panel, rows, count, top, reinterpret_cast<PanelRow*>(sweep.mixing),
                std::make_integer_sequence<int, kPanelVectors>{});
  for (Index i = 0; i < count; ++i) {
    for (Index v = i / kLanes<double>; v * kLanes<double> < columns; ++v) {
      store(corner + i * width + v * kLanes<double>, top[i][v]);
    }
  }
}

void reflect_columns(const Sweep& sweep, double* block, Index columns, Index stride) {
  constexpr int lanes = kLanes<double>;
  auto* vectors = reinterpret_cast<Doubles*>(block);
  for_tiles<kStripVectors>(0, columns / lanes, [&](auto size, Index v) {
    reflect_strip<size>(sweep.scratch, sweep.mixing[0], sweep.bottom - sweep.left, vectors + v,
                        stride / lanes);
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

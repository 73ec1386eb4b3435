// Gaussian elimination of a front by panels of rows, and substitution with the result.
//
// A row chooses its pivot among the columns, so the rows' scales do not matter. A panel's diagonal
// block is inverted in place, which leaves one product of matrices for the rows below it. A
// symmetric front takes half the work and the memory, as long as it needs no pivoting.
#pragma once

#include <math.h>

#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

// A vector of doubles, from as many numbers of either type.
template <class T>
BWLER_INLINE Vector<double> widened(const T* from) {
  typename VectorOf<T, kLanes<double> * sizeof(T)>::type x;
  __builtin_memcpy(&x, from, sizeof x);
#if defined(__AVX2__) && !defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) return _mm256_cvtps_pd(x);  // GCC would convert it in halves
#endif
  return __builtin_convertvector(x, Vector<double>);
}

template <class T>
BWLER_INLINE const T* upper_of(const Eliminated& front) {
  return static_cast<const T*>(front.entries);
}

template <class T>
BWLER_INLINE const T* lower_of(const Eliminated& front) {
  return upper_of<T>(front) + front.pivots * front.size;
}

template <class T>
BWLER_INLINE double dot(const T* x, const double* y, Index count) {
  constexpr int lanes = kLanes<double>;
  Vector<double> even = {}, odd = {};
  Index i = 0;
  for (; i + 2 * lanes <= count; i += 2 * lanes) {
    even += widened(x + i) * load(y + i);
    odd += widened(x + i + lanes) * load(y + i + lanes);
  }
  for (; i + lanes <= count; i += lanes) even += widened(x + i) * load(y + i);
  double sum = 0;
  for (; i < count; ++i) sum += x[i] * y[i];
  even += odd;
  for (int lane = 0; lane < lanes; ++lane) sum += even[lane];
  return sum;
}

template <class T>
BWLER_INLINE void subtract(double factor, const T* x, Index count, double* y) {
  Index i = 0;
  for (; i + kLanes<double> <= count; i += kLanes<double>) {
    store(y + i, load(y + i) - factor * widened(x + i));
  }
  for (; i < count; ++i) y[i] -= factor * x[i];
}

// The diagonal is kept unless another entry is over ten times as large, since a swap is slow.
BWLER_INLINE void choose_pivot(const Elimination& front, Index i) {
  const double* row = front.matrix + i * front.stride;
  const double bound = 10 * fabs(row[i]);
  int beyond = 0;
  for (Index j = i + 1; j < front.pivots; ++j) beyond |= fabs(row[j]) > bound;
  if (!beyond) return;
  Index best = i;
  for (Index j = i + 1; j < front.pivots; ++j) best = fabs(row[j]) > fabs(row[best]) ? j : best;
  for (Index r = 0; r < front.size; ++r) {
    double* other = front.matrix + r * front.stride;
    const double entry = other[i];
    other[i] = other[best];
    other[best] = entry;
  }
  const Index column = front.columns[i];
  front.columns[i] = front.columns[best];
  front.columns[best] = column;
}

// One step of Gauss-Jordan elimination in place, on a panel's rows up to the column `end`.
BWLER_INLINE void clear_column(const Elimination& front, Range panel, Index i, Index end) {
  using V = Vector<double>;
  constexpr int lanes = kLanes<double>;
  const Index first = panel.begin / lanes, last = vectors_for<double>(end);
  double* row = front.matrix + i * front.stride;
  const double pivot = fabs(row[i]) < front.least ? copysign(front.least, row[i]) : row[i];
  const double inverse = 1 / pivot;
  V* own = reinterpret_cast<V*>(row);
  V kept = {};  // it clears the pivot's column
  for (int lane = 0; lane < lanes; ++lane) kept[lane] = lane != i % lanes;
  own[i / lanes] = own[i / lanes] * kept + (1 - kept);
  for (Index v = first; v < last; ++v) own[v] *= inverse;
  for (Index r = panel.begin; r < panel.end; ++r) {
    const double factor = front.matrix[r * front.stride + i];
    if (r == i || factor == 0) continue;
    V* other = reinterpret_cast<V*>(front.matrix + r * front.stride);
    other[i / lanes] *= kept;
    for (Index v = first; v < last; ++v) other[v] -= factor * own[v];
  }
}

// With a diagonal of about 1, no entry of a definite matrix grows. Any other's may grow this far.
constexpr double kMostGrowth = 1e3;

// It inverts the diagonal block alone, and then multiplies the rest of the panel by that.
bool invert_symmetric_panel(const Elimination& front, Range panel) {
  using V = Vector<double>;
  const Index stride = front.stride, count = panel.end - panel.begin;
  double* top = front.matrix + panel.begin * stride;
  int has_grown = 0;
  for (Index i = 0; i < count; ++i) {
    double *row = top + i * stride, *copy = front.mirror + i * stride;
    for (Index j = 0; j < i; ++j) row[panel.begin + j] = top[j * stride + panel.begin + i];
    for (Index j = panel.begin; j < stride; ++j) has_grown |= fabs(copy[j] = row[j]) > kMostGrowth;
  }
  for (Index i = panel.begin; i < panel.end; ++i) {
    const double* row = front.matrix + i * stride;
    const double bound = kMostGrowth * (fabs(row[i]) + front.least);
    for (Index j = i + 1; j < panel.end; ++j) has_grown |= row[j] * row[j] > bound;
    clear_column(front, panel, i, panel.end);
  }
  const V* rows = reinterpret_cast<const V*>(front.mirror);
  const Index vectors = vectors_for<double>(front.size), step = stride / kLanes<double>;
  for_tiles<kVectors>(vectors_for<double>(panel.end), vectors, [&](auto wide, Index v) {
    for_tiles<kRows>(0, count, [&](auto high, Index i) {
      double* row = top + i * stride;
      multiply<high, wide>(
          row + panel.begin, stride, rows + v, step, count,
          [&](int r, int p, V x) { reinterpret_cast<V*>(row + r * stride)[v + p] = x; });
    });
  });
  return !has_grown;
}

bool invert_panel(const Elimination& front, Index first) {
  const Range panel{first, least(first + kPanel, front.pivots)};
  if (front.mirror) return invert_symmetric_panel(front, panel);
  for (Index i = panel.begin; i < panel.end; ++i) {
    choose_pivot(front, i);
    clear_column(front, panel, i, front.size);
  }
  return true;
}

void update_rows(const Elimination& front, Index first, Range rows) {
  using V = Vector<double>;
  constexpr int lanes = kLanes<double>;
  const Index last = least(first + kPanel, front.pivots), stride = front.stride;
  for_tiles<kVectors>(last / lanes, vectors_for<double>(front.size), [&](auto wide, Index v) {
    const Index end = front.mirror ? least(rows.end, (v + wide) * lanes) : rows.end;
    if (end <= rows.begin) return;
    V strip[kPanel * kVectors];
    for (Index k = first; k < last; ++k) {
      V* line = strip + (k - first) * wide;
      for (int p = 0; p < wide; ++p) line[p] = load(front.matrix + k * stride + (v + p) * lanes);
      for (Index j = v * lanes; j < last; ++j) line[0][j - v * lanes] = 0;
    }
    for_tiles<kRows>(rows.begin, end, [&](auto high, Index i) {
      double* top = front.matrix + i * stride;
      const auto use = [&](int r, int p, V x) {
        reinterpret_cast<V*>(top + r * stride)[v + p] -= x;
      };
      if (front.mirror) {
        multiply<high, wide>(front.mirror + i, 1, strip, wide, last - first, use, stride);
      } else {
        multiply<high, wide>(top + first, stride, strip, wide, last - first, use);
      }
    });
  });
}

template <class T>
void solve_lower(const Eliminated& front, double* x) {
  double panel[kPanel];
  for (Index first = 0; first < front.pivots; first += kPanel) {
    const Index count = least(kPanel, front.pivots - first);
    const T* rows = upper_of<T>(front) + first * front.size;
    for (Index i = 0; i < count; ++i) {
      panel[i] = x[first + i] - dot(rows + i * front.size, x, first);
    }
    for (Index i = 0; i < count; ++i) {
      x[first + i] = dot(rows + i * front.size + first, panel, count);
    }
  }
  for (Index i = front.pivots; i < front.size; ++i) {
    x[i] -= dot(lower_of<T>(front) + (i - front.pivots) * front.pivots, x, front.pivots);
  }
}

template <class T>
void solve_upper(const Eliminated& front, double* x) {
  for (Index i = front.pivots - 1; i >= 0; --i) {
    const Index last = least((i / kPanel + 1) * kPanel, front.pivots);
    x[i] -= dot(upper_of<T>(front) + i * front.size + last, x + last, front.size - last);
  }
}

template <class T>
void solve_upper_transposed(const Eliminated& front, double* x) {
  for (Index i = 0; i < front.pivots; ++i) {
    const Index last = least((i / kPanel + 1) * kPanel, front.pivots);
    subtract(x[i], upper_of<T>(front) + i * front.size + last, front.size - last, x + last);
  }
}

template <class T>
void solve_lower_transposed(const Eliminated& front, double* x) {
  for (Index i = front.pivots; i < front.size; ++i) {
    subtract(x[i], lower_of<T>(front) + (i - front.pivots) * front.pivots, front.pivots, x);
  }
  for (Index first = (front.pivots - 1) / kPanel * kPanel; first >= 0; first -= kPanel) {
    const Index count = least(kPanel, front.pivots - first);
    const T* rows = upper_of<T>(front) + first * front.size;
    double panel[kPanel] = {};
    for (Index i = 0; i < count; ++i) {
      subtract(-x[first + i], rows + i * front.size + first, count, panel);
    }
    for (Index i = 0; i < count; ++i) {
      x[first + i] = panel[i];
      subtract(panel[i], rows + i * front.size, first, x);
    }
  }
}

void solve_symmetric_up(const Eliminated& front, double* x) {
  const double* row = upper_of<double>(front);
  for (Index first = 0; first < front.pivots; first += kPanel) {
    const Index count = least(kPanel, front.pivots - first), width = front.size - first;
    double panel[kPanel];
    for (Index i = 0; i < count; ++i) panel[i] = x[first + i];
    for (Index i = 0; i < count; ++i, row += width) {
      x[first + i] = dot(row, panel, count);
      subtract(panel[i], row + count, width - count, x + first + count);
    }
  }
}

void solve_symmetric_down(const Eliminated& front, double* x) {
  for (Index first = (front.pivots - 1) / kPanel * kPanel; first >= 0; first -= kPanel) {
    const Index count = least(kPanel, front.pivots - first), width = front.size - first;
    const double* row = upper_of<double>(front) + first * front.size - first * (first - kPanel) / 2;
    for (Index i = 0; i < count; ++i, row += width) {
      x[first + i] -= dot(row + count, x + first + count, width - count);
    }
  }
}

}  // namespace
}  // namespace bwler::cpu

// Kernels for the stages of a slab, which take the vector lanes, and for long vectors.
#pragma once

#include "cpu/fft.hpp"
#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

void multiply_lines(const Submatrix& matrix, const double* x, Index width, double* y) {
  using V = Vector<double>;
  const Index vectors = width / kLanes<double>;
  const auto* in = reinterpret_cast<const V*>(x);
  auto* out = reinterpret_cast<V*>(y);
  for_tiles<2>(0, vectors, [&](auto wide, Index v) {
    for_tiles<kRows>(0, matrix.rows, [&](auto high, Index i) {
      multiply<high, wide>(matrix.entries + i * matrix.stride, matrix.stride, in + v, vectors,
                           matrix.columns,
                           [&](int r, int p, V sum) { out[(i + r) * vectors + v + p] = sum; });
    });
  });
}

// The derivative of a cos kθ + b sin kθ is the real part of symbol (a + ib) exp(-ikθ).
void sum_waves(const Waves& waves, const double* x, Index width, double* y, double* scratch) {
  using V = Vector<double>;
  const Index n = waves.n, vectors = width / kLanes<double>;
  auto *given = reinterpret_cast<Complex<double>*>(scratch), *found = given + n;
  for (Index v = 0; v < vectors; ++v) {
    const V* in = reinterpret_cast<const V*>(x) + v;
    V* out = reinterpret_cast<V*>(y) + v;
    for (Index j = 0; j < n; ++j) given[j] = {waves.transposed ? in[j * vectors] : V{}, V{}};
    if (waves.transposed) {
      decimate(waves.roots, given, 1, n, found);
      out[0] = found[0].re * waves.symbols[0];
      for (Index k = 1; 2 * k < n; ++k) {
        const Complex<double> z = found[k].times(waves.symbols + 2 * k);
        out[(2 * k - 1) * vectors] = z.re, out[2 * k * vectors] = -z.im;
      }
      continue;
    }
    given[0].re = in[0] * waves.symbols[0];
    for (Index k = 1; 2 * k < n; ++k) {
      const Complex<double> z{in[(2 * k - 1) * vectors], in[2 * k * vectors]};
      given[k] = z.times(waves.symbols + 2 * k);
    }
    decimate(waves.roots, given, 1, n, found);
    for (Index j = 0; j < n; ++j) out[j * vectors] = found[j].re;
  }
}

void add_multiple(Index count, double factor, const double* x, double* y) {
  Index i = 0;
  for (; i + kLanes<double> <= count; i += kLanes<double>) {
    store(y + i, load(y + i) + factor * load(x + i));
  }
  for (; i < count; ++i) y[i] += factor * x[i];
}

void add_product(Index count, double factor, const double* a, const double* x, double* y) {
  Index i = 0;
  for (; i + kLanes<double> <= count; i += kLanes<double>) {
    store(y + i, load(y + i) + factor * load(a + i) * load(x + i));
  }
  for (; i < count; ++i) y[i] += factor * a[i] * x[i];
}

double inner_product(Index count, const double* x, const double* y) {
  constexpr int lanes = kLanes<double>, kChains = 4;
  Vector<double> sums[kChains] = {};
  Index i = 0;
  for (; i + kChains * lanes <= count; i += kChains * lanes) {
    BWLER_UNROLL
    for (int c = 0; c < kChains; ++c) sums[c] += load(x + i + c * lanes) * load(y + i + c * lanes);
  }
  double sum = 0;
  for (int j = 0; j < kChains * lanes; ++j) sum += sums[j / lanes][j % lanes];
  for (; i < count; ++i) sum += x[i] * y[i];
  return sum;
}

}  // namespace
}  // namespace bwler::cpu

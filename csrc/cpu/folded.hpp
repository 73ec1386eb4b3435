// Differentiation and resampling of short lines, with independent lines in the vector lanes.
//
// Transform, recurrence and inverse transform collapse into one matrix. It commutes with reversal
// up to a sign, so it acts on a line's even and odd parts apart, in half the operations.
#pragma once

#include "cpu/bundle.hpp"
#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

// P vectors of consecutive lines. Entry j of vector p is kept at [j * P + p].
template <int P, class T>
struct LineBlock {
  using V = Vector<T>;
  Index inner, first, end;

  Bundle<T> bundle(Index n, int p) const { return {n, inner, first + p * kLanes<T>, end}; }
  // Whether every lane has a line, and they all lie side by side.
  bool is_solid() const {
    return first + P * kLanes<T> <= end && first % inner + P * kLanes<T> <= inner;
  }

  void read(const T* from, Index n, V* to) const {
    if (!is_solid()) {
      for (int p = 0; p < P; ++p) bundle(n, p).read(from, to + p, P);
      return;
    }
    from += bundle(n, 0).start[0];
    for (Index j = 0; j < n; ++j) {
      BWLER_UNROLL
      for (int p = 0; p < P; ++p) to[j * P + p] = load(from + j * inner + p * kLanes<T>);
    }
  }

  // `spare` has room for n entries.
  void write(V* from, Index n, T* to, bool adds, V* spare) const {
    if (is_solid()) {
      to += bundle(n, 0).start[0];
      for (Index j = 0; j < n; ++j) {
        BWLER_UNROLL
        for (int p = 0; p < P; ++p) {
          T* place = to + j * inner + p * kLanes<T>;
          store(place, adds ? load(place) + from[j * P + p] : from[j * P + p]);
        }
      }
      return;
    }
    if (adds) {
      read(to, n, spare);
      for (Index i = 0; i < n * P; ++i) from[i] += spare[i];
    }
    for (int p = 0; p < P; ++p) bundle(n, p).write(from + p, P, to);
  }

  // sum = coupling * entries, or sum += that, for a coupling of a FoldedForm.
  template <bool adds>
  void couple(const T* coupling, Index m, const V* entries, V* sum) const {
    const T* from[P];
    for (int p = 0; p < P; ++p) {
      const Index line = first + p * kLanes<T>, lane = line % kCoupledLines<T>;
      from[p] = coupling + (line - lane) * m + lane;
    }
    for (Index i = 0; i < m; ++i) {
      BWLER_UNROLL
      for (int p = 0; p < P; ++p) {
        const V product = load(from[p] + i * kCoupledLines<T>) * entries[i * P + p];
        sum[i * P + p] = adds ? sum[i * P + p] + product : product;
      }
    }
  }

  // Replaces the n entries in `whole` by the product's m. `spare` has room for max(m, n) + 2.
  static void apply(const FoldedMatrix<T>& matrix, Index m, Index n, V* whole, V* spare) {
    if (!matrix.is_nested) return by_halves(matrix.blocks, matrix.parity, m, n, whole, spare);
    const Index nodes = least(m, n);
    V* kept = spare + (nodes + 1) * P;
    const auto move = [](const V* from, Index i, V* to, Index j) {
      BWLER_UNROLL
      for (int p = 0; p < P; ++p) to[j * P + p] = from[i * P + p];
    };
    if (m > n) {
      for (Index i = 0; i < nodes; ++i) move(whole, i, kept, i);
      by_halves(matrix.blocks, matrix.parity, nodes - 1, nodes, whole, spare);
      for (Index i = nodes - 2; i >= 0; --i) move(whole, i, whole, 2 * i + 1);
      for (Index i = 0; i < nodes; ++i) move(kept, i, whole, 2 * i);
    } else {
      for (Index i = 0; i < nodes; ++i) move(whole, 2 * i, kept, i);
      for (Index i = 0; i < nodes - 1; ++i) move(whole, 2 * i + 1, whole, i);
      by_halves(matrix.blocks, matrix.parity, nodes, nodes - 1, whole, spare);
      for (Index i = 0; i < nodes * P; ++i) whole[i] += kept[i];
    }
  }

  static void by_halves(const T* blocks, T parity, Index m, Index n, V* whole, V* spare) {
    const Index half = (n + 1) / 2, height = (m + 1) / 2;
    V *even = spare, *odd = even + half * P;
    for (Index j = 0; j < half; ++j) {
      BWLER_UNROLL
      for (int p = 0; p < P; ++p) {
        const V left = whole[j * P + p], right = whole[(n - 1 - j) * P + p];
        even[j * P + p] = left + right;
        odd[j * P + p] = left - right;
      }
    }
    for_even_tiles<kRows>(height, [&](auto rows, Index i) {
      multiply<rows, P>(blocks + i * half, half, even, P, half,
                        [&](int r, int p, V c) { whole[(i + r) * P + p] = c; });
      multiply<rows, P>(blocks + (height + i) * half, half, odd, P, half, [&](int r, int p, V c) {
        const V from_even = whole[(i + r) * P + p];
        whole[(m - 1 - i - r) * P + p] = (from_even - c) * parity;
        whole[(i + r) * P + p] = from_even + c;
      });
    });
  }
};

// Covers the range by calls of visit(block, width), where the block has `width` vectors.
template <class T, class Visit>
void for_line_blocks(Index inner, Range range, Visit visit) {
  Index first = range.begin;
  for (; vectors_for<T>(range.end - first) >= kVectors; first += kVectors * kLanes<T>) {
    visit(LineBlock<kVectors, T>{inner, first, range.end}, kVectors);
  }
  for (; first < range.end; first += kLanes<T>) visit(LineBlock<1, T>{inner, first, range.end}, 1);
}

template <class T>
void apply_folded_part(const FoldedProduct<T>& work, Range range, void* memory) {
  static_assert(2 * kVectors * kBytes <= kScratchPerNode);
  const Lines<T>& lines = work.lines;
  const Index n = lines.n, m = work.m;
  for_line_blocks<T>(lines.inner, range, [&](auto block, Index width) {
    Vector<T>*whole = static_cast<Vector<T>*>(memory), *spare = whole + (m > n ? m : n) * width;
    block.read(lines.input, n, whole);
    block.apply(work.matrix, m, n, whole, spare);
    block.write(whole, m, lines.output, work.adds, spare);
  });
}

// The terms at the m points never leave the scratch, which stays in the cache.
template <class T>
void apply_form_part(const FoldedForm<T>& form, Range range, void* memory) {
  static_assert(4 * kVectors * kBytes <= kScratchPerNode);
  const Index n = form.n, m = form.m;
  for_line_blocks<T>(form.inner, range, [&](auto block, Index width) {
    const Index room = (m > n ? m : n) * width;
    Vector<T>*samples = static_cast<Vector<T>*>(memory), *sum = samples + form.count * room;
    Vector<T>* spare = sum + room;
    for (Index b = 0; b < form.count; ++b) {
      const FormTerm<T>& term = form.terms[b];
      block.read(term.input, n, samples + b * room);
      block.apply(term.matrix, m, n, samples + b * room, spare);
    }
    for (Index a = 0; a < form.count; ++a) {
      bool adds = false;
      for (Index b = 0; b < form.count; ++b) {
        const T* coupling = form.couplings[a * form.count + b];
        if (coupling == nullptr) continue;
        adds ? block.template couple<true>(coupling, m, samples + b * room, sum)
             : block.template couple<false>(coupling, m, samples + b * room, sum);
        adds = true;
      }
      for (Index i = 0; !adds && i < m * width; ++i) sum[i] = Vector<T>{};
      const FormTerm<T>& term = form.terms[a];
      block.apply(term.transposed, n, m, sum, spare);
      block.write(sum, n, term.output, term.adds, spare);
    }
  });
}

}  // namespace
}  // namespace bwler::cpu

// Tensor-product evaluation, with the points in the vector lanes.
#pragma once

#include "cpu/basis.hpp"
#include "cpu/kernels.hpp"
#include "cpu/tile.hpp"

namespace bwler::cpu {
namespace {

// sum = the contraction of `values` with the bases of axes k and up, of which there are at least
// two. basis[k][j * P + p] is cardinal function j of axis k, at vector p of the points.
template <int P, class T>
void contract(const Interpolation<T>& work, Vector<T>* const* basis, int k, const T* values,
              Index size, Vector<T> (&sum)[P]) {
  const Index n = work.axes[k].n, stride = size / n;
  for (int p = 0; p < P; ++p) sum[p] = Vector<T>{};
  if (k == work.dims - 2) {
    for_even_tiles<kRows>(n, [&](auto rows, Index i) {
      const Vector<T>* weights = basis[k] + i * P;
      multiply<rows, P>(values + i * stride, stride, basis[k + 1], P, stride,
                        [&](int r, int p, Vector<T> c) { sum[p] += c * weights[r * P + p]; });
    });
    return;
  }
  for (Index i = 0; i < n; ++i) {
    Vector<T> inner[P];
    contract(work, basis, k + 1, values + i * stride, stride, inner);
    for (int p = 0; p < P; ++p) sum[p] += inner[p] * basis[k][i * P + p];
  }
}

// For a point on its own, the lanes hold nodes. The result's lanes add up to the contraction of
// `values` with one `lane` of the bases of axes k and up. `row` is that of the last axis.
template <class T>
Vector<T> contract_alone(const Interpolation<T>& work, Vector<T>* const* basis, int lane,
                         const T* row, int k, const T* values, Index size) {
  constexpr int L = kLanes<T>;
  const Index n = work.axes[k].n, last = work.axes[work.dims - 1].n;
  const auto line = [&](const T* from) __attribute__((always_inline)) {
    Vector<T> sums[2] = {};
    Index j = 0;
    for (; j + 2 * L <= last; j += 2 * L) {
      sums[0] += load(from + j) * load(row + j), sums[1] += load(from + j + L) * load(row + j + L);
    }
    if (j + L <= last) sums[0] += load(from + j) * load(row + j), j += L;
    for (; j < last; ++j) sums[1][0] += from[j] * row[j];
    return sums[0] + sums[1];
  };
  if (k == work.dims - 1) return line(values);
  Vector<T> sum = {};
  for (Index i = 0, stride = size / n; i < n; ++i, values += stride) {
    sum += basis[k][i][lane] *
           (k == work.dims - 2 ? line(values)
                               : contract_alone(work, basis, lane, row, k + 1, values, stride));
  }
  return sum;
}

// Whether that is faster than leaving all but `count` lanes idle.
template <class T>
bool goes_alone(const Interpolation<T>& work, Index count) {
  const Index n = work.axes[work.dims - 1].n;
  return count * (2 * (n / kLanes<T>)+3 * (n % kLanes<T>)+4) < n;
}

// Evaluates P vectors of points from `first` on. Only the last vector may be partly filled.
template <int P, class T>
bool evaluate_block(const Interpolation<T>& work, const Part& part, Index first,
                    Vector<T>* scratch) {
  using V = Vector<T>;
  V *basis[kMaxDims], factor[P];
  for (int p = 0; p < P; ++p) factor[p] = V{} + T(1);
  decltype(V{} < V{}) outside = {};
  for (int k = 0; k < work.dims; ++k) {
    basis[k] = scratch;
    scratch += work.axes[k].n * P;
    V x[P];  // loaded together, since each takes long to arrive
    for (int p = 0; p < P; ++p) {
      x[p] = load_coordinate(work, part.group, first + p * kLanes<T>, part.points.end, k);
      outside |= is_outside(work.axes[k], x[p]);
    }
    for (int p = 0; p < P; ++p) {
      factor[p] *= cardinal_functions(work.axes[k], x[p], basis[k] + p, P, k >= 2);
    }
  }

  const T* values = work.input + part.group * work.batch * work.size;
  T* samples = work.output + part.group * work.batch * work.count;
  const auto write = [&](Index b, int p, V sample) {
    const Index at = first + p * kLanes<T>;
    if (part.points.end - at >= kLanes<T>) return store(samples + b * work.count + at, sample);
    store(samples + b * work.count + at, sample, part.points.end - at);
  };
  if (const Index count = part.points.end - first;
      P == 1 && first == 0 && goes_alone(work, count)) {
    T* row = reinterpret_cast<T*>(scratch);
    const int last = work.dims - 1;
    for (int lane = 0; lane < count; ++lane) {
      for (Index j = 0; j < work.axes[last].n; ++j) row[j] = basis[last][j][lane];
      for (Index b = part.batch.begin; b < part.batch.end; ++b) {
        const V parts =
            contract_alone(work, basis, lane, row, 0, values + b * work.size, work.size);
        T sum = 0;
        for (int i = 0; i < kLanes<T>; ++i) sum += parts[i];
        samples[b * work.count + first + lane] = sum * factor[0][lane];
      }
    }
  } else if (work.dims == 1) {
    for_tiles<kRows>(part.batch.begin, part.batch.end, [&](auto rows, Index b) {
      multiply<rows, P>(values + b * work.size, work.size, basis[0], P, work.size,
                        [&](int r, int p, V c) { write(b + r, p, c * factor[p]); });
    });
  } else {
    for (Index b = part.batch.begin; b < part.batch.end; ++b) {
      V sum[P];
      contract(work, basis, 0, values + b * work.size, work.size, sum);
      for (int p = 0; p < P; ++p) write(b, p, sum[p] * factor[p]);
    }
  }
  return any(outside);
}

template <class T>
bool evaluate_part(const Interpolation<T>& work, const Part& part, void* memory) {
  static_assert(kVectors * kBytes <= kScratchPerNode && kBlock % (kVectors * kLanes<T>) == 0);
  auto* scratch = static_cast<Vector<T>*>(memory);
  bool outside = false;
  Index first = part.points.begin;
  for (; vectors_for<T>(part.points.end - first) >= kVectors; first += kVectors * kLanes<T>) {
    outside |= evaluate_block<kVectors>(work, part, first, scratch);
  }
  for (; first < part.points.end; first += kLanes<T>) {
    outside |= evaluate_block<1>(work, part, first, scratch);
  }
  return outside;
}

}  // namespace
}  // namespace bwler::cpu

// The cardinal functions themselves, as one row for each point.
#pragma once

#include "cpu/bundle.hpp"
#include "cpu/kernels.hpp"
#include "cpu/taps.hpp"

namespace bwler::cpu {
namespace {

// The rows of up to a vector of points, on an axis where most functions vanish at each.
template <class T>
void write_sparse_rows(const BasisRows<T>& work, Vector<T> x, Index count, Vector<T>* weights,
                       T* rows) {
  const Index taps = taps_of(work.axis, work.panels);
  Integers<T> first = {};
  with_taps(work.axis, work.panels, weights + taps,
            [&](auto find) { first = find(x, weights, nullptr, 1); });
  for (int lane = 0; lane < count; ++lane) {
    T* row = rows + lane * work.axis.n;
    const bool is_lost = x[lane] != x[lane];
    for (Index j = 0; j < work.axis.n; ++j) row[j] = is_lost ? x[lane] : T(0);
    for (Index j = 0; j < taps && !is_lost; ++j) row[first[lane] + j] = weights[j][lane];
  }
}

template <class T>
bool basis_part(const BasisRows<T>& work, Range points, void* memory) {
  using V = Vector<T>;
  V* scratch = static_cast<V*>(memory);
  decltype(V{} < V{}) outside = {};
  for (Index first = points.begin; first < points.end; first += kLanes<T>) {
    const Index count = least(kLanes<T>, points.end - first);
    const V x = gather(work.points + first * work.stride, count, work.stride);
    outside |= is_outside(work.axis, x);
    T* rows = work.output + first * work.axis.n;
    if (work.panels > 1 || work.axis.basis == Basis::spline) {
      write_sparse_rows(work, x, count, scratch, rows);
    } else {
      cardinal_functions(work.axis, x, scratch, 1, true);
      Bundle<T>(work.axis.n, 1, 0, count).write(scratch, 1, rows);
    }
  }
  return any(outside);
}

}  // namespace
}  // namespace bwler::cpu

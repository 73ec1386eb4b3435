// The cardinal functions themselves, as one row for each point.
#pragma once

#include "cpu/basis.hpp"
#include "cpu/bundle.hpp"
#include "cpu/kernels.hpp"
#include "panels.hpp"

namespace bwler::cpu {
namespace {

// The rows of up to a vector of points. Each panel that holds one of them takes one pass.
template <class T>
void write_panel_rows(const BasisRows<T>& work, Vector<T> x, Index count, Vector<T>* scratch,
                      T* rows) {
  int panel[kLanes<T>];
  for (int lane = 0; lane < count; ++lane) {
    panel[lane] = find_panel(work.axis, work.panels, T(x[lane]));
    const T blank = x[lane] == x[lane] ? T(0) : x[lane];
    for (Index j = 0; j < work.axis.n; ++j) rows[lane * work.axis.n + j] = blank;
  }
  for (int first = 0; first < count; ++first) {
    const int current = panel[first];
    if (current < 0) continue;
    const Axis<T> axis = panel_axis(work.axis, work.panels, current);
    cardinal_functions(axis, x, scratch, 1, true);
    for (int lane = first; lane < count; ++lane) {
      if (panel[lane] != current) continue;
      T* row = rows + lane * work.axis.n + current * axis.n;
      for (Index j = 0; j < axis.n; ++j) row[j] = scratch[j][lane];
      panel[lane] = -1;
    }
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
    if (work.panels > 1) {
      write_panel_rows(work, x, count, scratch, rows);
    } else {
      cardinal_functions(work.axis, x, scratch, 1, true);
      Bundle<T>(work.axis.n, 1, 0, count).write(scratch, 1, rows);
    }
  }
  return any(outside);
}

}  // namespace
}  // namespace bwler::cpu

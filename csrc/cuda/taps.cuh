// The functions of one axis that do not vanish at a point, on any kind of axis.
#pragma once

#include "cuda/basis.cuh"
#include "panels.hpp"
#include "splines.hpp"

namespace bwler::cuda {

template <class T>
struct Taps {
  union {
    Cardinal<T> cardinal;
    T splines[kHighestDegree + 1];
  };
  int first;  // the index on the axis of the first one
  int panel;

  // On an axis of splines, `more` raises the order of their derivative.
  BWLER_INLINE void place(const Axis<T>& axis, int panels, T x, int more = 0) {
    if (axis.basis == Basis::spline) {
      Span<T> at;
      first = find_span(axis, x, at);
      with_degree(axis, [&](auto degree) {
        b_splines<decltype(degree)::value>(at, axis.order + more, axis.scale, splines, 1);
      });
      return;
    }
    panel = find_panel(axis, panels, x);
    const Axis<T> own = panel_axis(axis, panels, panel);
    first = panel * int(own.n);
    cardinal.template place<1>(own, x);
  }

  // Function first + j.
  BWLER_INLINE T one(const Axis<T>& axis, int panels, int j) const {
    if (axis.basis == Basis::spline) return splines[j];
    return cardinal.one(panel_axis(axis, panels, panel), j);
  }
};

}  // namespace bwler::cuda

// Axes that are cut into panels, each with a polynomial of its own.
//
// With P > 1 panels, `n` counts the nodes of them all. The table then holds the P + 1 breaks, the P
// scales, and the P tables of arguments.hpp. A point on a break belongs to the panel above it.
#pragma once

#include "arguments.hpp"
#include "inline.hpp"

namespace bwler {

template <class T>
bool has_panels(const Interpolation<T>& work) {
  for (int k = 0; k < work.dims; ++k) {
    if (work.panels[k] > 1) return true;
  }
  return false;
}

// A point outside gets the nearest panel, and NaN the first.
template <class T>
BWLER_INLINE int find_panel(const Axis<T>& axis, int panels, T x) {
  int first = 0;
  for (int left = panels; left > 1; left -= left / 2) {
    first += axis.table[first + left / 2] <= x ? left / 2 : 0;
  }
  return first;
}

template <class T>
BWLER_INLINE Axis<T> panel_axis(Axis<T> axis, int panels, int panel) {
  if (panels <= 1) return axis;
  const T* breaks = axis.table;
  axis.n = int(axis.n) / panels;
  axis.lower = breaks[panel], axis.upper = breaks[panel + 1];
  axis.scale = breaks[panels + 1 + panel];
  axis.table += 2 * panels + 1 + 3 * axis.n * panel;
  return axis;
}

}  // namespace bwler

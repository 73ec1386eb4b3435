// NumPy arrays, and loops over them that let go of the GIL.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>

#include "binding.hpp"
#include "cpu/threads.hpp"

namespace bwler::binding {

template <class T>
using Array = pybind11::array_t<T, pybind11::array::c_style | pybind11::array::forcecast>;
using Doubles = Array<double>;
using Indices = Array<Index>;

template <class T>
std::vector<T> copied(const Array<T>& array) {
  return std::vector<T>(array.data(), array.data() + array.size());
}

template <class T>
Array<T> as_array(const std::vector<T>& x) {
  return Array<T>(x.size(), x.data());
}

inline void require(bool condition) {
  if (!condition) throw std::invalid_argument("an array has the wrong shape");
}

inline bool all_within(const Indices& x, Index lowest, Index end) {
  return std::all_of(x.data(), x.data() + x.size(),
                     [&](Index i) { return lowest <= i && i < end; });
}

// Maps each row of x (batch, in) to one of the result (batch, out), without the GIL.
template <class Map>
Doubles for_rows(const Doubles& x, Index in, Index out, Map map) {
  require(x.ndim() == 2 && x.shape(1) == in);
  const Index batch = x.shape(0);
  Doubles y({batch, out});
  const double* from = x.data();
  double* to = y.mutable_data();
  const pybind11::gil_scoped_release no_gil;
  for (Index b = 0; b < batch; ++b) map(from + b * in, to + b * out);
  return y;
}

// The same for a map that takes all the rows at once.
template <class Map>
Doubles at_once(const Doubles& x, Index rows, Index in, Index out, Map map) {
  require(x.ndim() == 2 && x.shape(0) == rows && x.shape(1) == in);
  Doubles y({rows, out});
  double* to = y.mutable_data();
  const pybind11::gil_scoped_release no_gil;
  map(x.data(), to);
  return y;
}

// Calls visit(first, last) for runs of many points, on several threads and without the GIL.
template <class Visit>
void for_runs(Index count, int threads, Visit visit) {
  constexpr Index kRun = 1024;
  const pybind11::gil_scoped_release no_gil;
  const int team = cpu::useful_threads(200.0 * double(count), threads);
  cpu::parallel_for((count + kRun - 1) / kRun, team,
                    [&](Index run, int) { visit(run * kRun, std::min(count, (run + 1) * kRun)); });
}

template <class Visit>
void for_points(Index count, int threads, Visit visit) {
  for_runs(count, threads, [&](Index first, Index last) {
    for (Index i = first; i < last; ++i) visit(i);
  });
}

}  // namespace bwler::binding

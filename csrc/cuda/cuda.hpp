// The CUDA back end. Each call queues its kernels and returns; none allocates or synchronises.
#pragma once

#include "arguments.hpp"

namespace bwler::cuda {

struct Stream {
  int device;
  void* handle;
};

// Sets *outside, unless it is null, to 1 if a point lies outside its axis.
template <class T>
void evaluate(const Interpolation<T>& work, int* outside, Stream stream);

// The output must hold zeros. With copies == 0, it is added to atomically. Otherwise it is that
// many outputs, one after the other, whose sum is the result and the same on every run.
template <class T>
void scatter(const Interpolation<T>& work, Index copies, Stream stream);

// The same two for a grid with panels or splines. `evaluate` and `scatter` pass such work on.
template <class T>
void evaluate_cells(const Interpolation<T>& work, int* outside, Stream stream);
template <class T>
void scatter_cells(const Interpolation<T>& work, Index copies, Stream stream);

// And for a fine grid. This scatter needs copies == 0.
template <class T>
void evaluate_windowed(const Interpolation<T>& work, int* outside, Stream stream);
template <class T>
void scatter_windowed(const Interpolation<T>& work, Index copies, Stream stream);

// For a grid whose axes are all splines.
template <class T>
void gradient(const PointsGradient<T>& job, Stream stream);

// `between` has room for all the lines.
template <class T>
void apply_sweeps(const Sweeps<T>& work, T* between, Stream stream);

// Sets *outside as `evaluate` does.
template <class T>
void basis(const BasisRows<T>& work, int* outside, Stream stream);

// Bluestein's tables for a line of n nodes, as pairs (real, imaginary): the chirp at n points, then
// its filter's spectrum in bit-reversed order at `length` points, then length / 2 roots of unity.
template <class T>
struct Chirp {
  Index length;  // a power of two, at least 2n - 2
  const T* table;
};

// The bytes of shared memory that hold the complex transforms of a block.
constexpr Index kTransformBytes = 32768;

// Differentiates values at the nodes. Needs n >= 2, and one transform within kTransformBytes.
template <class T>
void differentiate(const Lines<T>& lines, const Derivative<T>& derivative, const Chirp<T>& chirp,
                   Stream stream);

// Differentiates coefficients. Needs inner == 1.
template <class T>
void apply_recurrence(const Lines<T>& lines, const Derivative<T>& derivative, Stream stream);

}  // namespace bwler::cuda

// The work on vectors in an iteration of conjugate gradients; bwler/ops/_cg.py has the mathematics.
#pragma once

#include "cpu/kernels.hpp"
#include "cpu/simd.hpp"

namespace bwler::cpu {
namespace {

// A vector's worth of an array, or what is left of it.
template <class T, bool is_whole>
struct Stretch {
  Index first, count;
  Vector<T> operator()(const T* x) const {
    return is_whole ? load(x + first) : load(x + first, count);
  }
  void put(T* x, Vector<T> v) const { is_whole ? store(x + first, v) : store(x + first, v, count); }
};

// The sum of all that visit(stretch) returns. Four partial sums keep the additions from waiting.
template <class T, class Visit>
BWLER_INLINE double sum_over(Index size, Visit visit) {
  constexpr int lanes = kLanes<T>;
  Vector<T> sums[4] = {};
  Index j = 0;
  for (; j + 4 * lanes <= size; j += 4 * lanes) {
    BWLER_UNROLL
    for (int k = 0; k < 4; ++k) sums[k] += visit(Stretch<T, true>{j + k * lanes, lanes});
  }
  for (; j < size; j += lanes) sums[0] += visit(Stretch<T, false>{j, size - j});
  const Vector<T> all = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  double total = 0;
  for (int lane = 0; lane < lanes; ++lane) total += double(all[lane]);
  return total;
}

template <class T>
void conjugate(Index size, T* descent, const T* direction, const T* image, double curvature) {
  const auto overlap = [&](auto at) { return at(descent) * at(image); };
  const T share = curvature > 0 ? T(sum_over<T>(size, overlap) / curvature) : T(0);
  const double square = sum_over<T>(size, [&](auto at) {
    const Vector<T> x = curvature > 0 ? at(descent) - share * at(direction) : at(descent);
    at.put(descent, x);
    return x * x;
  });
  const T scale = T(1 / __builtin_sqrt(square));
  sum_over<T>(size, [&](auto at) { return at.put(descent, at(descent) * scale), Vector<T>{}; });
}

template <class T>
Advance advance(const Iterate<T>& it, double damping, double stiffness) {
  const double curvature = sum_over<T>(it.size, [&](auto at) {
    const Vector<T> x = (at(it.image) + T(damping) * at(it.direction)) / T(stiffness);
    at.put(it.image, x);
    return x * at(it.direction);
  });
  const double slope =
      sum_over<T>(it.size, [&](auto at) { return at(it.direction) * at(it.residual); });
  if (!(curvature > 0)) return {curvature, slope, 0};
  const T length = T(slope / curvature);
  const double square = sum_over<T>(it.size, [&](auto at) {
    const Vector<T> x = at(it.residual) - length * at(it.image);
    at.put(it.step, at(it.step) + length * at(it.direction));
    at.put(it.residual, x);
    return x * x;
  });
  return {curvature, slope, __builtin_sqrt(square)};
}

}  // namespace
}  // namespace bwler::cpu

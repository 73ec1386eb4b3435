#pragma once

#include <algorithm>
#include <memory>

#include "arguments.hpp"

namespace bwler::solver {

// Uninitialised numbers that start on a multiple of 64 bytes.
class Numbers {
 public:
  Numbers() = default;
  explicit Numbers(Index count) : lines_(new Line[(count + 7) / 8]) {}
  double* get() const { return reinterpret_cast<double*>(lines_.get()); }

 private:
  struct alignas(64) Line {
    double numbers[8];
  };
  std::unique_ptr<Line[]> lines_;
};

inline Index padded(Index count) { return (count + 7) / 8 * 8; }

inline Numbers zeros(Index count) {
  Numbers found(count);
  std::fill_n(found.get(), count, 0.0);
  return found;
}

// Several stages are held side by side, in whole vectors.
inline Index lanes_for(Index stages) { return stages == 1 ? 1 : padded(stages); }

// From x (stages, count) to y (count, lanes).
inline void to_lanes(const double* x, Index stages, Index count, double* y) {
  const Index lanes = lanes_for(stages);
  if (lanes == 1) return void(std::copy_n(x, count, y));
  for (Index i = 0; i < count; ++i, y += lanes) {
    for (Index s = 0; s < stages; ++s) y[s] = x[s * count + i];
    std::fill(y + stages, y + lanes, 0.0);
  }
}

// From `count` of those times a factor, to the stages' rows of y, which are `stride` apart.
inline void from_lanes(const double* x, Index stages, Index count, double factor, double* y,
                       Index stride) {
  constexpr Index kBlock = 64;
  const Index lanes = lanes_for(stages);
  for (Index first = 0; first < count; first += kBlock) {
    for (Index s = 0; s < stages; ++s) {
      for (Index i = first, end = std::min(first + kBlock, count); i < end; ++i) {
        y[s * stride + i] = factor * x[i * lanes + s];
      }
    }
  }
}

}  // namespace bwler::solver

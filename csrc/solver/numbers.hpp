#pragma once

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

}  // namespace bwler::solver

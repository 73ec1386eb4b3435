// The single-threaded kernels of one instruction set.
#pragma once

#include "arguments.hpp"

namespace bwler::cpu {

struct Range {
  Index begin, end;
};

// A part of an Interpolation.
struct Part {
  Index group;
  Range batch, points;
};

// Kernels take points and lines in blocks whose size divides this, on every instruction set.
constexpr Index kBlock = 192;

// The bytes of scratch, aligned to 64, that a kernel may use per node of each of its axes; it may
// also use those of kScratchPadding more nodes.
constexpr Index kScratchPerNode = 1024, kScratchPadding = 32;

template <class T>
struct InterpolationKernels {
  bool (*evaluate)(const Interpolation<T>&, const Part&, void* scratch);
  // Adds to `values`, the first grid of the part.
  void (*scatter)(const Interpolation<T>&, const Part&, T* values, void* scratch);
};

template <class T>
struct Kernels {
  InterpolationKernels<T> direct, narrow, wide;
  void (*apply_folded)(const Lines<T>&, const FoldedMatrix<T>&, Range lines, void* scratch);
};

struct InstructionSet {
  Kernels<float> float32;
  Kernels<double> float64;
};

extern const InstructionSet portable, avx2, avx512;

const InstructionSet& selected();

}  // namespace bwler::cpu

// Finds data races in kernels that were compiled with -fsanitize=thread. That makes the compiler
// report every memory access, and races.cpp takes those reports in place of the usual library.
#pragma once

#include <cstddef>

namespace emulation::races {

enum class Access { read, write, atomic };

struct Region {
  const void* start;
  std::size_t bytes;
};

void begin_launch(Region shared, Region stacks);
// Called at the start of a block, and after each of its barriers.
void next_interval();
void note(const void* address, std::size_t bytes, Access access);
// The first race of the launch, if there was one.
const char* end_launch();

}  // namespace emulation::races

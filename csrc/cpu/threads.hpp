#pragma once

#include <algorithm>
#include <functional>

#include "arguments.hpp"

namespace bwler::cpu {

// Calls task(i, worker) once for each i < tasks, with worker < threads, and waits. No two calls
// with the same worker overlap. A task must not throw.
void parallel_for(Index tasks, int threads, const std::function<void(Index, int)>& task);

// Fewer multiply-adds than this do not pay for waking a thread.
constexpr double kWorkPerThread = 2e5;

inline int useful_threads(double work, int threads) {
  return int(std::clamp(work / kWorkPerThread, 1.0, double(std::max(threads, 1))));
}

// Whether parallel_for runs on the OpenMP pool that torch has loaded, or starts its own threads.
bool shares_openmp();

}  // namespace bwler::cpu

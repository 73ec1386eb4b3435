#pragma once

#include <functional>

#include "arguments.hpp"

namespace bwler::cpu {

// Calls task(i, worker) once for each i < tasks, with worker < threads, and waits. No two calls
// with the same worker overlap. A task must not throw.
void parallel_for(Index tasks, int threads, const std::function<void(Index, int)>& task);

// Whether parallel_for runs on the OpenMP pool that torch has loaded, or starts its own threads.
bool shares_openmp();

}  // namespace bwler::cpu

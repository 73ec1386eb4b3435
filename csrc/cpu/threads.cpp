// OpenMP is looked up at run time and never linked. So a second runtime cannot be loaded, and the
// kernels run on torch's threads instead of competing with them while they spin.
#include "cpu/threads.hpp"

#include <dlfcn.h>

#include <atomic>
#include <system_error>
#include <thread>
#include <vector>

namespace bwler::cpu {
namespace {

// The entry point behind `#pragma omp parallel` in GCC's ABI, which LLVM and Intel provide too.
using Parallel = void (*)(void (*body)(void*), void* data, unsigned threads, unsigned flags);

Parallel openmp() {
  static const auto found = reinterpret_cast<Parallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  return found;
}

struct Queue {
  const std::function<void(Index, int)>& task;
  const Index tasks;
  const int threads;
  std::atomic<Index> next{0};
  std::atomic<int> workers{0};
};

void drain(void* data) {
  Queue& queue = *static_cast<Queue*>(data);
  const int worker = queue.workers++;
  if (worker >= queue.threads) return;
  for (Index i = queue.next++; i < queue.tasks; i = queue.next++) queue.task(i, worker);
}

}  // namespace

bool shares_openmp() { return openmp() != nullptr; }

void parallel_for(Index tasks, int threads, const std::function<void(Index, int)>& task) {
  Queue queue{task, tasks, threads};
  if (threads <= 1 || tasks <= 1) return drain(&queue);
  // The whole team starts even if fewer are needed: a smaller one makes OpenMP end the others.
  if (shares_openmp()) return openmp()(drain, &queue, 0, 0);

  std::vector<std::thread> helpers;
  helpers.reserve(threads);
  try {
    for (int i = 1; i < threads; ++i) helpers.emplace_back(drain, &queue);
  } catch (const std::system_error&) {
    // The threads that did start take the rest of the queue.
  }
  drain(&queue);
  for (auto& helper : helpers) helper.join();
}

}  // namespace bwler::cpu

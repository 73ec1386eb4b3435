// Runs a grid on the host. Each thread of a block is a fiber, which runs until it reaches a barrier
// or a shuffle. Blocks run one after the other.
#undef _FORTIFY_SOURCE  // its longjmp refuses to change stacks
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#include "cuda_runtime.h"
#include "races.hpp"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/common_interface_defs.h>
#endif

dim3 threadIdx, blockIdx, blockDim, gridDim;
unsigned char (*emulated_shared_memory)[];

namespace emulation {

Settings settings;

namespace {

constexpr unsigned kMostThreads = 1024, kWarp = 32;
constexpr size_t kStackBytes = 64 << 10;

enum class State { ready, at_barrier, at_shuffle, finished };

struct Fiber {
  jmp_buf context;
  const void* stack = nullptr;
  size_t stack_bytes = 0;
  bool started = false;
  State state = State::finished;
  int line = 0, source = 0;
  unsigned mask = 0;
  std::uint64_t offered = 0, received = 0;
};

Fiber scheduler, fibers[kMostThreads];
alignas(64) char stacks[kMostThreads][kStackBytes];
const std::function<void()>* body;
std::mt19937 generator;
int current_device = 0;
cudaError_t last_error = cudaSuccess;
std::string explanation;

cudaError_t fail(cudaError_t error, const std::string& why) {
  explanation = "emulation: " + why;
  return last_error = error;
}

void leave_for([[maybe_unused]] const Fiber& to) {
#if defined(__SANITIZE_ADDRESS__)
  __sanitizer_start_switch_fiber(nullptr, to.stack, to.stack_bytes);
#endif
}

void arrive_from([[maybe_unused]] Fiber& from) {
#if defined(__SANITIZE_ADDRESS__)
  __sanitizer_finish_switch_fiber(nullptr, &from.stack, &from.stack_bytes);
#endif
}

// longjmp changes fibers without the system call that swapcontext makes.
void yield(State state) {
  Fiber& self = fibers[threadIdx.x];
  self.state = state;
  if (_setjmp(self.context) == 0) {
    leave_for(scheduler);
    _longjmp(scheduler.context, 1);
  }
  arrive_from(scheduler);
}

void fiber_main() {
  arrive_from(scheduler);
  for (;; yield(State::finished)) (*body)();
}

void resume(unsigned thread) {
  threadIdx = dim3(thread, 0, 0);
  Fiber& fiber = fibers[thread];
  if (_setjmp(scheduler.context) != 0) return arrive_from(fibers[threadIdx.x]);
  fiber.stack = stacks[thread], fiber.stack_bytes = kStackBytes;
  leave_for(fiber);
  if (std::exchange(fiber.started, true)) _longjmp(fiber.context, 1);
  static ucontext_t start;
  getcontext(&start);
  start.uc_stack.ss_sp = stacks[thread];
  start.uc_stack.ss_size = kStackBytes;
  makecontext(&start, fiber_main, 0);
  setcontext(&start);
}

std::vector<unsigned> in_order(unsigned count) {
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (settings.order == Order::descending) std::reverse(order.begin(), order.end());
  if (settings.order == Order::shuffled) std::shuffle(order.begin(), order.end(), generator);
  return order;
}

// Runs one warp until it waits for the block. Returns what went wrong, if anything.
const char* run_warp(unsigned first) {
  const unsigned lanes = std::min(kWarp, blockDim.x - first);
  Fiber* warp = fibers + first;
  while (true) {
    for (unsigned lane : in_order(lanes)) resume(first + lane);
    const auto shuffling = [](const Fiber& fiber) { return fiber.state == State::at_shuffle; };
    if (std::none_of(warp, warp + lanes, shuffling)) return nullptr;
    for (unsigned lane = 0; lane < kWarp; ++lane) {
      if (lane >= lanes || !shuffling(warp[lane]) || warp[lane].mask != 0xffffffff) {
        return "a shuffle that not every lane of the warp reached";
      }
    }
    for (unsigned lane = 0; lane < kWarp; ++lane) {
      warp[lane].received = warp[warp[lane].source].offered;
    }
  }
}

const char* run_block() {
  while (true) {
    races::next_interval();
    for (unsigned warp : in_order((blockDim.x + kWarp - 1) / kWarp)) {
      if (const char* fault = run_warp(warp * kWarp)) return fault;
    }
    for (unsigned thread = 1; thread < blockDim.x; ++thread) {
      const Fiber &fiber = fibers[thread], &lead = fibers[0];
      if (fiber.state != lead.state ||
          (lead.state == State::at_barrier && fiber.line != lead.line)) {
        return "a barrier that not every thread of the block reached";
      }
    }
    if (fibers[0].state == State::finished) return nullptr;
  }
}

// The limits that CUDA's programming guide gives for every compute capability since 3.0.
const char* broken_limit(const cudaLaunchConfig_t& config, size_t parameter_bytes) {
  const dim3 grid = config.gridDim, block = config.blockDim;
  if (grid.x == 0 || grid.x > 0x7fffffff) return "a grid needs 1 to 2^31 - 1 blocks along x";
  if (block.x == 0 || block.x > kMostThreads) return "a block needs 1 to 1024 threads";
  if (grid.y != 1 || grid.z != 1 || block.y != 1 || block.z != 1) return "only x is emulated";
  if (config.dynamicSmemBytes > 48 << 10) return "a block has at most 48 KB of shared memory";
  if (parameter_bytes > 4096) return "a kernel takes at most 4 KB of parameters";
  return nullptr;
}

template <class T>
T update(T* address, T value) {
  races::note(address, sizeof(T), races::Access::atomic);
  return std::exchange(*address, value);
}

}  // namespace

void barrier(int line) {
  fibers[threadIdx.x].line = line;
  yield(State::at_barrier);
}

std::uint64_t exchange(unsigned mask, std::uint64_t value, int source) {
  Fiber& self = fibers[threadIdx.x];
  self.mask = mask, self.offered = value, self.source = source;
  yield(State::at_shuffle);
  return self.received;
}

cudaError_t launch(const cudaLaunchConfig_t& config, size_t parameter_bytes,
                   const std::function<void()>& thread) {
  if (const int error = std::exchange(settings.next_error, 0)) {
    return fail(cudaError_t(error), "error " + std::to_string(error));
  }
  if (const char* limit = broken_limit(config, parameter_bytes)) {
    return fail(cudaErrorInvalidConfiguration, limit);
  }
  settings.launches += 1;
  settings.device = current_device;
  settings.stream = reinterpret_cast<std::uintptr_t>(config.stream);
  gridDim = config.gridDim, blockDim = config.blockDim, body = &thread;

  // Exactly as long as asked for, so that the address sanitiser sees an overrun.
  std::vector<unsigned char> shared(config.dynamicSmemBytes);
  emulated_shared_memory = reinterpret_cast<unsigned char (*)[]>(shared.data());
  races::begin_launch({shared.data(), shared.size()}, {stacks, sizeof stacks});
  const char* fault = nullptr;
  for (unsigned block : in_order(gridDim.x)) {
    blockIdx = dim3(block, 0, 0);
    std::fill(shared.begin(), shared.end(), 0xff);  // NaN, until the kernel writes it
    if ((fault = run_block())) break;
  }
  const char* race = races::end_launch();
  if (fault != nullptr) {
    for (Fiber& fiber : fibers) fiber.started = false;
  }
  return fault || race ? fail(cudaErrorLaunchFailure, fault ? fault : race) : cudaSuccess;
}

}  // namespace emulation

float atomicAdd(float* address, float value) {
  return emulation::update(address, *address + value);
}
double atomicAdd(double* address, double value) {
  return emulation::update(address, *address + value);
}
int atomicOr(int* address, int value) { return emulation::update(address, *address | value); }

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device > 7) return emulation::fail(cudaErrorInvalidDevice, "no such device");
  emulation::current_device = device;
  return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int) {
  *value = emulation::settings.multiprocessors;
  return cudaSuccess;
}

cudaError_t cudaGetLastError() { return std::exchange(emulation::last_error, cudaSuccess); }

const char* cudaGetErrorString(cudaError_t) { return emulation::explanation.c_str(); }

// Stands in for CUDA's header, so that a host compiler builds csrc/cuda/*.cu unchanged.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <string>
#include <tuple>

#define CUDART_VERSION 13000
#define __global__
#define __device__
#define __host__
#define __shared__
#define __align__(bytes)
#define __launch_bounds__(...)
// Turns `extern __shared__ unsigned char dynamic_shared_memory[];` into a pointer's declaration.
#define dynamic_shared_memory (*emulated_shared_memory)
#define __syncthreads() emulation::barrier(__LINE__)

struct dim3 {
  unsigned x, y, z;
  constexpr dim3(unsigned x_ = 1, unsigned y_ = 1, unsigned z_ = 1) : x(x_), y(y_), z(z_) {}
};
extern dim3 threadIdx, blockIdx, blockDim, gridDim;

// The numbers are CUDA's.
enum cudaError_t {
  cudaSuccess = 0,
  cudaErrorInvalidValue = 1,
  cudaErrorInvalidConfiguration = 9,
  cudaErrorInsufficientDriver = 35,
  cudaErrorCallRequiresNewerDriver = 36,
  cudaErrorInvalidDeviceFunction = 98,
  cudaErrorInvalidDevice = 101,
  cudaErrorInvalidKernelImage = 200,
  cudaErrorNoKernelImageForDevice = 209,
  cudaErrorInvalidPtx = 218,
  cudaErrorUnsupportedPtxVersion = 222,
  cudaErrorLaunchFailure = 719,
};
enum cudaDeviceAttr { cudaDevAttrMultiProcessorCount = 16 };
using cudaStream_t = struct CUstream_st*;

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  size_t dynamicSmemBytes;
  cudaStream_t stream;
};

cudaError_t cudaSetDevice(int device);
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device);
cudaError_t cudaGetLastError();
const char* cudaGetErrorString(cudaError_t error);

namespace emulation {

enum class Order { ascending, descending, shuffled };

struct Settings {
  Order order = Order::ascending;  // of the blocks, and of the threads between two barriers
  int multiprocessors = 1;
  int next_error = 0;  // what the next launch returns, without running
  // Of the launches so far, and of the last one.
  long launches = 0;
  int device = -1;
  std::uintptr_t stream = 0;
};
extern Settings settings;

cudaError_t launch(const cudaLaunchConfig_t& config, size_t parameter_bytes,
                   const std::function<void()>& thread);
void barrier(int line);
// Waits for the warp, and returns the `value` of lane `source`.
std::uint64_t exchange(unsigned mask, std::uint64_t value, int source);

template <class T>
T shuffle(unsigned mask, T value, int source) {
  union {
    std::uint64_t bits;
    T number;
  } both = {};
  both.number = value;
  both.bits = exchange(mask, both.bits, source);
  return both.number;
}

}  // namespace emulation

template <class T>
T __shfl_sync(unsigned mask, T value, int lane) {
  return emulation::shuffle(mask, value, lane & 31);
}
template <class T>
T __shfl_xor_sync(unsigned mask, T value, int lanes) {
  return emulation::shuffle(mask, value, int(threadIdx.x % 32) ^ lanes);
}
template <class T>
T __shfl_up_sync(unsigned mask, T value, unsigned delta) {
  const unsigned lane = threadIdx.x % 32;
  return emulation::shuffle(mask, value, int(lane < delta ? lane : lane - delta));
}

float atomicAdd(float* address, float value);
double atomicAdd(double* address, double value);
int atomicOr(int* address, int value);

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments&&... arguments) {
  const std::tuple<Parameters...> copied(arguments...);
  return emulation::launch(*config, sizeof copied, [&] { std::apply(kernel, copied); });
}

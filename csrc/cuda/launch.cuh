// Launching a kernel within CUDA's limits, and explaining a launch that fails.
#pragma once

#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "cuda/cuda.hpp"
#include "inline.hpp"

extern __shared__ __align__(16) unsigned char dynamic_shared_memory[];

namespace bwler::cuda {

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = 0xffffffff;
// What every GPU gives a block without being asked for more.
constexpr Index kSharedBytes = 48 * 1024;

template <class Layout>
BWLER_INLINE Layout& shared() {
  static_assert(sizeof(Layout) <= kSharedBytes && alignof(Layout) <= 16);
  unsigned char* bytes = dynamic_shared_memory;
  return *reinterpret_cast<Layout*>(bytes);
}

__host__ __device__ constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
__host__ __device__ constexpr Index least(Index a, Index b) { return a < b ? a : b; }

inline void check(cudaError_t error) {
  if (error == cudaSuccess) return;
  cudaGetLastError();  // so that a later call does not report it again
  const std::string rebuild = "`pip install --force-reinstall --no-deps --no-cache-dir .`";
  const std::string toolkit =
      std::to_string(CUDART_VERSION / 1000) + "." + std::to_string(CUDART_VERSION % 1000 / 10);
  std::string message =
      std::string("bwler's CUDA kernel failed: ") + cudaGetErrorString(error) + ".";
  switch (error) {
    case cudaErrorInsufficientDriver:
    case cudaErrorCallRequiresNewerDriver:
    case cudaErrorUnsupportedPtxVersion:
      message += " It was built with CUDA " + toolkit +
                 ", and the NVIDIA driver is missing or older. Update the driver, or set CUDACXX "
                 "to the nvcc of an older toolkit and rebuild with " +
                 rebuild + ".";
      break;
    case cudaErrorNoKernelImageForDevice:
    case cudaErrorInvalidDeviceFunction:
    case cudaErrorInvalidKernelImage:
    case cudaErrorInvalidPtx:
      message +=
          " It was not built for this GPU (see `bwler info`). Rebuild on this machine with " +
          rebuild + ", or set CMAKE_CUDA_ARCHITECTURES to the GPU's, such as 86.";
      break;
    default:
      break;
  }
  throw std::runtime_error(message);
}

// Makes the stream's device current, and returns how many blocks keep it busy.
inline Index select_device(Stream stream) {
  int multiprocessors = 0;
  check(cudaSetDevice(stream.device));
  check(cudaDeviceGetAttribute(&multiprocessors, cudaDevAttrMultiProcessorCount, stream.device));
  return 4 * Index(multiprocessors);
}

// A kernel loops over its tasks in steps of gridDim.x, so any number of them fits one grid.
template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), Index tasks, int threads, Index shared_bytes,
            Stream stream, const Arguments&... arguments) {
  if (tasks == 0) return;
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(unsigned(least(tasks, 4 * select_device(stream))));
  config.blockDim = dim3(unsigned(threads));
  config.dynamicSmemBytes = size_t(shared_bytes);
  config.stream = static_cast<cudaStream_t>(stream.handle);
  check(cudaLaunchKernelEx(&config, kernel, arguments...));
}

}  // namespace bwler::cuda

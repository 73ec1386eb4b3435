// Shared headers are compiled for the GPU and for several instruction sets. Were one of their
// functions emitted out of line, the linker could hand the AVX-512 copy to every caller; so all are
// inlined.
#pragma once

#if defined(__CUDACC__)
#define BWLER_INLINE __device__ __forceinline__
#define BWLER_ROLLED _Pragma("unroll 1")
#define BWLER_UNROLL _Pragma("unroll")
#else
#define BWLER_INLINE inline __attribute__((always_inline))
#define BWLER_ROLLED _Pragma("GCC unroll 1")
#define BWLER_UNROLL _Pragma("GCC unroll 32")
#endif

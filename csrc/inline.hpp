// Shared headers are compiled for several instruction sets. Were one of their functions emitted
// out of line, the linker could hand the AVX-512 copy to every caller; so all are inlined.
#pragma once

#define BWLER_INLINE inline __attribute__((always_inline))
#define BWLER_ROLLED _Pragma("GCC unroll 1")
#define BWLER_UNROLL _Pragma("GCC unroll 32")

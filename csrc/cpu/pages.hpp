#pragma once

#include <sys/mman.h>

#include <cstdint>

#include "arguments.hpp"

namespace bwler::cpu {

// Asks Linux to back a large, new array with huge pages, as NumPy does. Touching it in pages of 4
// KB takes longer than the work on splines that fills it. This is only advice, and may be refused.
template <class T>
void prefer_huge_pages([[maybe_unused]] T* array, [[maybe_unused]] Index count) {
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t kHuge = 2 << 20;
  const auto begin = (reinterpret_cast<std::uintptr_t>(array) + kHuge - 1) / kHuge * kHuge;
  const auto end = reinterpret_cast<std::uintptr_t>(array + count) / kHuge * kHuge;
  if (end >= begin + 2 * kHuge) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

}  // namespace bwler::cpu

#pragma once

#include <memory>

#include "cpu/kernels.hpp"

namespace bwler::cpu {

inline Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

// Uninitialised and page-aligned per worker: no core prefetches lines that another is writing.
class Scratch {
 public:
  Scratch(Index nodes, int workers)
      : pages_(pages_for(nodes)), workers_(workers), memory_(new Page[pages_ * workers]) {}

  // The same, from the calling thread's last call if that will do. New pages cost a fault each.
  static std::shared_ptr<Scratch> reused(Index nodes, int workers) {
    constexpr Index kMostKeptPages = 4096;
    thread_local std::shared_ptr<Scratch> kept;
    if (kept && kept->pages_ >= pages_for(nodes) && kept->workers_ >= workers) return kept;
    const auto made = std::make_shared<Scratch>(nodes, workers);
    if (workers > 0 && made->pages_ * workers <= kMostKeptPages) kept = made;
    return made;
  }

  void* of(int worker) const { return memory_.get() + pages_ * worker; }

 private:
  struct alignas(4096) Page {
    char bytes[4096];
  };
  static Index pages_for(Index nodes) {
    return ceil_div((nodes + kScratchPadding) * kScratchPerNode, sizeof(Page));
  }

  Index pages_;
  int workers_;
  std::unique_ptr<Page[]> memory_;
};

}  // namespace bwler::cpu

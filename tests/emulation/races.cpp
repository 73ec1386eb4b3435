// Two accesses to a word race if they come from different threads, are not both reads or both
// atomic, and no barrier lies between them. That does not depend on the order that they ran in.
#include "races.hpp"

#include <unordered_map>

#include "cuda_runtime.h"

namespace emulation::races {
namespace {

constexpr unsigned kSeveral = ~0u;

// Who has accessed a word in one way: the blocks so far, and the threads of the latest interval.
struct Visitors {
  long interval = 0;  // 0 for nobody
  unsigned block = 0, thread = 0;
};

struct Word {
  Visitors by[3];
};

std::unordered_map<std::uintptr_t, Word> words;
Region shared_memory, private_memory;
long interval = 0;
bool running = false;
const char* found = nullptr;

bool contains(Region region, const void* address) {
  return std::uintptr_t(address) - std::uintptr_t(region.start) < region.bytes;
}

void visit(Word& word, Access access, bool shared) {
  for (Access other : {Access::read, Access::write, Access::atomic}) {
    const Visitors& before = word.by[int(other)];
    if (before.interval == 0 || (other == access && access != Access::write) || found) continue;
    if (!shared && before.block != blockIdx.x) {
      found = "a race between blocks in global memory";
    } else if (before.interval == interval && before.thread != threadIdx.x) {
      found = shared ? "a race in shared memory" : "a race within a block in global memory";
    }
  }
  Visitors& same = word.by[int(access)];
  same.thread = same.interval == interval && same.thread != threadIdx.x ? kSeveral : threadIdx.x;
  same.block = same.interval != 0 && same.block != blockIdx.x ? kSeveral : blockIdx.x;
  same.interval = interval;
}

}  // namespace

void begin_launch(Region shared, Region stacks) {
  words.clear();
  shared_memory = shared, private_memory = stacks, found = nullptr, running = true;
}

void next_interval() { ++interval; }

void note(const void* address, std::size_t bytes, Access access) {
  if (!running || contains(private_memory, address)) return;
  for (std::size_t offset = 0; offset < bytes; offset += 4) {
    visit(words[(std::uintptr_t(address) + offset) / 4], access, contains(shared_memory, address));
  }
}

const char* end_launch() {
  running = false;
  return found;
}

}  // namespace emulation::races

using emulation::races::Access;
using emulation::races::note;

#define HOOKS(bytes)                                                             \
  void __tsan_read##bytes(void* at) { note(at, bytes, Access::read); }           \
  void __tsan_write##bytes(void* at) { note(at, bytes, Access::write); }         \
  void __tsan_unaligned_read##bytes(void* at) { note(at, bytes, Access::read); } \
  void __tsan_unaligned_write##bytes(void* at) { note(at, bytes, Access::write); }

extern "C" {
HOOKS(1)
HOOKS(2)
HOOKS(4)
HOOKS(8)
HOOKS(16)
void __tsan_read_range(void* at, std::size_t bytes) { note(at, bytes, Access::read); }
void __tsan_write_range(void* at, std::size_t bytes) { note(at, bytes, Access::write); }
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
void __tsan_vptr_update(void*, void*) {}
void __tsan_vptr_read(void*) {}
}

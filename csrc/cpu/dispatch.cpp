// The choice of instruction set.
#include <atomic>
#include <stdexcept>

#include "cpu/cpu.hpp"
#include "cpu/kernels.hpp"

namespace bwler::cpu {
namespace {

struct Choice {
  const char* name;
  const InstructionSet* kernels;
};

const std::vector<Choice>& choices() {
  static const std::vector<Choice> found = [] {
    std::vector<Choice> list;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
      if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
        list.push_back({"avx512", &avx512});
      }
      list.push_back({"avx2", &avx2});
    }
#endif
    list.push_back({"portable", &portable});
    return list;
  }();
  return found;
}

std::atomic<std::size_t> chosen{0};

}  // namespace

const InstructionSet& selected() { return *choices()[chosen].kernels; }

std::string current_isa() { return choices()[chosen].name; }

std::vector<std::string> supported_isas() {
  std::vector<std::string> names;
  for (const Choice& choice : choices()) names.push_back(choice.name);
  return names;
}

void select_isa(const std::string& name) {
  std::string known;
  for (std::size_t i = 0; i < choices().size(); ++i) {
    if (name == choices()[i].name) {
      chosen = i;
      return;
    }
    known += (i ? ", " : "") + std::string(choices()[i].name);
  }
  throw std::invalid_argument("this processor has no instruction set '" + name +
                              "'; choose one of: " + known);
}

}  // namespace bwler::cpu

// The emulated kernels behind the very bindings that the real ones have, and the emulation's knobs.
#include "cuda/binding.hpp"
#include "cuda_runtime.h"

PYBIND11_MODULE(_bwler_emulated, module) {
  bwler::binding::bind_cuda(module);
  module.def("set_order", [](int order) { emulation::settings.order = emulation::Order(order); });
  module.def("set_multiprocessors", [](int count) { emulation::settings.multiprocessors = count; });
  module.def("fail_next_launch", [](int error) { emulation::settings.next_error = error; });
  module.def("launches", [] { return emulation::settings.launches; });
  module.def("last_stream",
             [] { return std::make_pair(emulation::settings.device, emulation::settings.stream); });
}

// The module _bwler_native. Each back end has one submodule per dtype.
#include "binding.hpp"
#include "cpu/cpu.hpp"
#include "cpu/kernels.hpp"
#include "cpu/threads.hpp"
#include "solver/module.hpp"
#include "window.hpp"

#if defined(BWLER_CUDA_ARCHITECTURES)
#include "cuda/binding.hpp"
#endif

namespace py = pybind11;

namespace bwler::binding {
namespace {

template <class T>
void bind_cpu(py::module_ module) {
  const py::call_guard<py::gil_scoped_release> no_gil;
  module.def(
      "evaluate",
      [](const InterpolationTuple& work, int threads) {
        return cpu::evaluate(interpolation<T>(work, false), threads);
      },
      no_gil);
  module.def(
      "scatter",
      [](const InterpolationTuple& work, int threads) {
        cpu::scatter(interpolation<T>(work, true), threads);
      },
      no_gil);
  module.def(
      "gradient",
      [](const InterpolationTuple& work, Address samples, bool is_output, int threads) {
        return cpu::gradient(points_gradient<T>(work, samples, is_output), threads);
      },
      no_gil);
  module.def(
      "basis",
      [](const BasisTuple& work, int threads) { return cpu::basis(basis_rows<T>(work), threads); },
      no_gil);
  module.def(
      "apply_folded",
      [](const LinesTuple& work, const FoldedTuple& matrix, Index m, bool adds, int threads) {
        cpu::apply_folded<T>({lines<T>(work), folded<T>(matrix), m, adds}, threads);
      },
      no_gil);
  module.def(
      "apply_form",
      [](Index outer, Index n, Index m, Index inner, const std::vector<FormTermTuple>& given,
         const std::vector<Address>& addresses, int threads) {
        if (addresses.size() != given.size() * given.size()) {
          throw std::invalid_argument("each pair of terms needs a coupling");
        }
        std::vector<FormTerm<T>> terms;
        std::vector<const T*> couplings;
        for (const auto& term : given) terms.push_back(form_term<T>(term));
        for (const Address address : addresses) couplings.push_back(pointer<T>(address, 0));
        cpu::apply_form<T>(
            {outer, n, m, inner, Index(terms.size()), terms.data(), couplings.data()}, threads);
      },
      no_gil);
  module.def(
      "apply_low_rank",
      [](Index rank, Index size, Address vectors, Address factors, Address input, Address output,
         int threads) {
        cpu::apply_low_rank<T>(
            {rank, size, pointer<T>(vectors, rank * size), pointer<T>(factors, rank),
             pointer<T>(input, size), pointer<T>(output, size)},
            threads);
      },
      no_gil);
  module.def(
      "conjugate",
      [](Index n, Address descent, Address direction, Address image, double curvature) {
        cpu::kernels<T>().conjugate(n, pointer<T>(descent, n), pointer<T>(direction, n),
                                    pointer<T>(image, n), curvature);
      },
      no_gil);
  module.def(
      "advance",
      [](Index n, Address direction, Address image, Address step, Address residual, double damping,
         double stiffness) {
        const Iterate<T> iterate{n, pointer<T>(direction, n), pointer<T>(image, n),
                                 pointer<T>(step, n), pointer<T>(residual, n)};
        const Advance found = cpu::kernels<T>().advance(iterate, damping, stiffness);
        return std::tuple(found.curvature, found.slope, found.residual_norm);
      },
      no_gil);
  module.def(
      "apply_spectral",
      [](const LinesTuple& work, const SpectralTuple& map, int threads) {
        cpu::apply_spectral(lines<T>(work), spectral_map<T>(map), threads);
      },
      no_gil);
  module.def(
      "apply_sweeps",
      [](const LinesTuple& work, Address factors, int threads) {
        cpu::apply_sweeps(sweeps<T>(work, factors), threads);
      },
      no_gil);
  module.def(
      "apply_recurrence",
      [](const LinesTuple& work, const DerivativeTuple& which, int threads) {
        cpu::apply_recurrence(lines<T>(work), derivative<T>(which), threads);
      },
      no_gil);
}

}  // namespace
}  // namespace bwler::binding

PYBIND11_MODULE(_bwler_native, module) {
  using namespace bwler;
  module.attr("digest") = BWLER_DIGEST;
  module.attr("version") = BWLER_VERSION;
  module.attr("margin") = kMargin;
  module.def("window_terms",
             [](int taps) { return taps == kWide ? kWindowTerms<kWide> : kWindowTerms<kNarrow>; });
  module.attr("max_dims") = kMaxDims;
  module.attr("max_windowed_dims") = kMaxWindowedDims;
  module.attr("largest_radix") = kLargestRadix;

  py::module_ on_cpu = module.def_submodule("cpu");
  on_cpu.def("supported_isas", cpu::supported_isas);
  on_cpu.def("current_isa", cpu::current_isa);
  on_cpu.def("select_isa", cpu::select_isa);
  on_cpu.def("shares_openmp", cpu::shares_openmp);
  binding::bind_cpu<float>(on_cpu.def_submodule("float32"));
  binding::bind_cpu<double>(on_cpu.def_submodule("float64"));
  binding::bind_solver(module.def_submodule("solver"));

#if defined(BWLER_CUDA_ARCHITECTURES)
  py::module_ on_gpu = module.def_submodule("cuda");
  on_gpu.attr("architectures") = BWLER_CUDA_ARCHITECTURES;
  binding::bind_cuda(on_gpu);
#else
  module.attr("cuda") = py::none();
#endif
  module.attr("cuda_note") = BWLER_CUDA_NOTE;
}

// The CUDA back end as a Python module, with one submodule per dtype.
#pragma once

#include "../binding.hpp"
#include "cuda/cuda.hpp"

namespace bwler::binding {

// device, handle
using StreamTuple = std::tuple<int, Address>;

inline cuda::Stream stream(const StreamTuple& from) {
  return {std::get<0>(from), reinterpret_cast<void*>(std::get<1>(from))};
}

template <class T>
void bind_cuda_kernels(pybind11::module_ module) {
  const pybind11::call_guard<pybind11::gil_scoped_release> no_gil;
  module.def(
      "evaluate",
      [](const InterpolationTuple& work, Address outside, const StreamTuple& on) {
        cuda::evaluate(interpolation<T>(work, false), pointer<int>(outside, 0), stream(on));
      },
      no_gil);
  module.def(
      "scatter",
      [](const InterpolationTuple& work, Index copies, const StreamTuple& on) {
        cuda::scatter(interpolation<T>(work, true), copies, stream(on));
      },
      no_gil);
  module.def(
      "gradient",
      [](const InterpolationTuple& work, Address samples, const StreamTuple& on) {
        cuda::gradient(points_gradient<T>(work, samples, false), stream(on));
      },
      no_gil);
  module.def(
      "basis",
      [](const BasisTuple& work, Address outside, const StreamTuple& on) {
        cuda::basis(basis_rows<T>(work), pointer<int>(outside, 0), stream(on));
      },
      no_gil);
  module.def(
      "differentiate",
      [](const LinesTuple& work, const DerivativeTuple& which, Index length, Address table,
         const StreamTuple& on) {
        const cuda::Chirp<T> chirp{length, pointer<T>(table, length)};
        cuda::differentiate(lines<T>(work), derivative<T>(which), chirp, stream(on));
      },
      no_gil);
  module.def(
      "apply_sweeps",
      [](const LinesTuple& work, Address factors, Address between, const StreamTuple& on) {
        cuda::apply_sweeps(sweeps<T>(work, factors), pointer<T>(between, 1), stream(on));
      },
      no_gil);
  module.def(
      "apply_recurrence",
      [](const LinesTuple& work, const DerivativeTuple& which, const StreamTuple& on) {
        cuda::apply_recurrence(lines<T>(work), derivative<T>(which), stream(on));
      },
      no_gil);
}

inline void bind_cuda(pybind11::module_ module) {
  module.attr("transform_bytes") = cuda::kTransformBytes;
  bind_cuda_kernels<float>(module.def_submodule("float32"));
  bind_cuda_kernels<double>(module.def_submodule("float64"));
}

}  // namespace bwler::binding

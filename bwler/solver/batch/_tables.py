"""Smooth stand-ins for the splines among the parameters.

A cubic spline through smooth data has a faint ripple from knot to knot. That hardly changes the
solution, but a single solve follows it with many small cells, and a coarser quadrature aliases it.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from bwler import ops
from bwler.axes import Axis, Chebyshev, Fourier, Uniform
from bwler.axes._axis import gauss_rule
from bwler.geometry._domain import Domain
from bwler.pde._parameters import Parameter
from bwler.solver._thresholds import ROUGH
from bwler.solver.batch._samples import Samples
from bwler.solver.mesh._bases import multiply


def _is_spline(axis: Axis) -> bool:
    return isinstance(axis, Uniform) and axis.degree > 1 and axis.n > 12


def _as_polynomial(parameter: Parameter, domain: Domain) -> Parameter:
    axes = {
        k: (Fourier if k in domain.periodic else Chebyshev)(axis.n // 2 + 1, *domain.ends[k])
        if _is_spline(axis)
        else axis
        for k, axis in parameter.axes.items()
    }
    if axes == parameter.axes:
        return parameter

    def on_nodes(of: Parameter, like: Mapping[int, Axis]) -> Tensor:
        lines = [axis.nodes(device=of.value.device) for axis in like.values()]
        return of.on_grid(lines, (0,) * len(domain.names))

    smooth = Parameter(parameter.name, on_nodes(parameter, axes), axes)
    misfit = (on_nodes(smooth, parameter.axes) - parameter.value).abs().max()
    return smooth if misfit <= ROUGH * parameter.value.abs().max() else parameter


def as_polynomials(parameters: Mapping[str, Parameter], domain: Domain) -> dict[str, Parameter]:
    """Puts a polynomial in the place of each spline of one sample that is close to one."""
    with torch.no_grad():
        return {name: _as_polynomial(x, domain) for name, x in parameters.items()}


@functools.lru_cache(maxsize=8)
def _projection(axis: Uniform, device: torch.device) -> Tensor:
    """From a spline's values to those of the quintic on its nodes that is nearest in L2."""
    x, weights = map(torch.from_numpy, gauss_rule(6, axis.nodes(device="cpu").numpy()))
    own, quintic = (ops.bary_basis(x, along) for along in (axis, replace(axis, degree=5)))
    tests = quintic.T * weights
    return torch.linalg.solve(tests @ quintic, tests @ own).to(device)


def _as_quintic(parameter: Parameter) -> Parameter:
    axes = dict(parameter.axes)
    matrices: list[Tensor | None] = []
    for k, axis in parameter.axes.items():
        if isinstance(axis, Uniform) and _is_spline(axis) and axis.degree < 5:
            axes[k] = replace(axis, degree=5)
            matrices.append(_projection(axis, parameter.value.device).to(parameter.value))
        else:
            matrices.append(None)
    return Parameter(parameter.name, multiply(parameter.value, matrices), axes)


def as_quintics(samples: Samples, names: Collection[str]) -> Samples:
    """Takes the ripple out of some parameters, and keeps their means against smooth functions."""
    changed = {name: _as_quintic(samples.parameters[name]) for name in names}
    return replace(samples, parameters={**samples.parameters, **changed}, tables={})

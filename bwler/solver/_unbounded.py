"""Fits the maps of unbounded axes to a problem: their scales, and the growth of its fields."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import Face, fixed
from bwler.geometry._stretch import Stretches
from bwler.pde._jumps import CONSTANTS, constant_terms
from bwler.pde._parts import shared
from bwler.pde._residual import Residual, differentiable
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver.discretise._rows import linearised

# The distances at which an equation's terms are weighed against each other.
_DISTANCES = np.logspace(-15, 15, 241)
# The scale is this many times the distance over which its solutions change.
_SCALES = 3


def _linearised(
    system: System, residual: Residual, face: Face, x: np.ndarray, size: float
) -> list[tuple[Tensor, dict[Term, Tensor]]]:
    """Linearises a residual in the axes' original coordinates, where every term is `size`."""
    domain = replace(system.domain, stretches=Stretches())
    points = torch.from_numpy(x).to(residual.device)
    terms = constant_terms(points, size)
    state = replace(system, domain=domain).state(face, points, lambda t: terms(t).requires_grad_())
    with differentiable():
        return linearised(replace(residual, has_data=False), state)


def _anywhere(system: System, count: int) -> np.ndarray:
    lower, upper = np.array(system.domain.ends).T
    shares = np.random.default_rng(0).uniform(0.2, 0.7, (count, len(lower)))
    return lower + shares * (upper - lower)


def _distances(system: System, equation: Residual, k: int) -> Iterator[float]:
    """Yields the distances at which a field's lower derivatives begin to outweigh a higher one."""
    domain = system.domain
    stretch = system.domain.stretches[k]
    x = domain.stretches.to_axes(_anywhere(system, 1)).repeat(len(_DISTANCES), 0)
    x[:, k] = stretch.origin + _DISTANCES * (1 if stretch.ends[1] else -1)
    rates = np.array([2 / (upper - lower) for lower, upper in domain.bounds.values()])
    rates[k] = 1
    for _, coefficients in _linearised(system, equation, (), x, CONSTANTS[1]):
        sizes: dict[int, dict[int, Any]] = defaultdict(lambda: defaultdict(float))
        for (field, orders), a in coefficients.items():
            size = a.abs().cpu().numpy() * np.prod(rates**orders)
            sizes[field >> system.is_complex][orders[k]] += size
        for by_order, order in ((x, order) for x in sizes.values() for order in x):
            with np.errstate(all="ignore"):
                lower = [
                    (a / by_order[order]) ** (1 / (order - n))
                    for n, a in by_order.items()
                    if n < order
                ]
                ratio = _DISTANCES * np.nan_to_num(np.max([0 * _DISTANCES, *lower], 0), posinf=0)
            yield from _DISTANCES[ratio > _SCALES + 2 * ratio[0]][:1].tolist()


def _orders_with_limits(system: System, k: int, chart: np.ndarray) -> np.ndarray:
    """For each field, the derivative that has a limit other than zero along axis k, or -1."""
    domain = system.domain
    orders = np.full(len(system.fields), -1)
    for condition in system.conditions:
        for face in condition.faces:
            if (end := dict(fixed(face)).get(k)) is None or not domain.ends[k][end]:
                continue
            at_end = np.where(np.arange(chart.shape[1]) == k, domain.ends[k][end], chart)
            x = domain.stretches.to_axes(at_end)
            for values, coefficients in _linearised(system, condition, face, x, 0.0):
                for field, _ in coefficients if values.any() else ():
                    lowest = min(term[1][k] for term in coefficients if term[0] == field)
                    orders[field] = max(orders[field], lowest)
    return orders


def _growth(system: System, k: int) -> tuple[int, ...]:
    """Gives the power of the coordinate by which each field grows along axis k.

    A field whose derivative of some order has a limit other than zero grows as that power.

    An equation such as f′ = u hands the limit of one field on to the other's derivative.
    """
    chart = _anywhere(system, 5)
    powers = _orders_with_limits(system, k, chart)
    x = system.domain.stretches.to_axes(chart)
    pairs = [
        sorted(coefficients, key=lambda term: term[1][k])
        for equation in system.equations
        for _, coefficients in _linearised(system, equation, (), x, CONSTANTS[1])
        if len(coefficients) == 2
    ]
    for (given, its_orders), (field, orders) in pairs * len(powers):
        if powers[field] < 0 <= powers[given] and not any(its_orders):
            powers[field] = powers[given] + orders[k]
    return tuple(shared(powers.clip(0), system.fields).tolist())


def with_stretches(system: System) -> System:
    domain = system.domain
    stretches = Stretches()
    for k, stretch in domain.stretches.items():
        distances = [x for equation in system.equations for x in _distances(system, equation, k)]
        scale = max(distances, default=abs(stretch.origin) or 1.0)
        stretches[k] = replace(stretch, scale=scale, growth=_growth(system, k))
    return replace(system, domain=replace(domain, stretches=stretches))

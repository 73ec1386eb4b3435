"""The sites of a training loss whose rows join several points: fluxes' jumps, and integrals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.axes import Axis
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import fixed, lattice
from bwler.pde._chain import shifted
from bwler.pde._fluxes import Fluxes, off_face
from bwler.pde._jumps import flux_jumps, on_shapes, planes, unmatched_jump
from bwler.pde._residual import Residual
from bwler.pde._sites import Site
from bwler.pde._system import System

# Points on one side of an interface, those on the other, and the normal along each axis across it.
_Interface = tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]
# A jump lies on a plane if it is within this share of the box.
_ON_PLANE = 1e-8


def _across_axes(
    system: System, axes: Sequence[Axis], wraps: Sequence[bool], own: Sequence[Axis], epsilon: float
) -> Iterator[_Interface]:
    """Where a flux jumps, and at the model's breaks and seams."""
    box = system.domain
    for k, jumps in enumerate(flux_jumps(system)):
        (lower, upper), jumps = box.ends[k], jumps[~on_shapes(system, jumps)]
        marks = planes(box, k, jumps[:, k], jumps.shape[1]) if k in box.space else []
        gaps = np.abs(jumps[:, k, None] - marks).min(1, initial=math.inf)
        if len(missed := jumps[gaps > _ON_PLANE * (upper - lower)]):
            raise unmatched_jump(box, k, missed[0], "Write the jump with s.inside(shape)")
        if k not in box.space or not system.fluxes:
            continue
        pairs = [(x, x) for x in (*marks, *(own[k]._breaks[1:-1] if own else ()))]
        gap, lines = off_face(box, [k], epsilon), [axis._gauss_rule()[0] for axis in axes]
        for below, above in pairs + [(upper, lower)] * (k in box.periodic and not wraps[k]):
            one, other = (
                lattice([*lines[:k], np.array([x]), *lines[k + 1 :]])
                for x in (below - gap, above + gap)
            )
            yield one, other, {k: np.ones(len(one))}


def _across_shapes(system: System, axes: Sequence[Axis], epsilon: float) -> Iterator[_Interface]:
    box, space = system.domain, list(system.domain.space)
    lower, upper = np.array(box.ends)[space].T
    count = max((axes[k].n for k in space), default=0)
    for shape in system.outlines:
        surface, normals = shape._surface(lower, upper, count)
        lines = [np.zeros(1) if k in space else x._gauss_rule()[0] for k, x in enumerate(axes)]
        times = lattice(lines)
        x, normals = times.repeat(len(surface), 0), np.tile(normals, (len(times), 1))
        x[:, space], step = np.tile(surface, (len(times), 1)), np.zeros_like(x)
        step[:, space] = off_face(box, space, epsilon) * normals
        yield x - step, x + step, dict(zip(space, normals.T, strict=True))


def _is_within(box: Domain, x: np.ndarray) -> np.ndarray:
    lower, upper = np.array(box.ends).T
    found = ((lower < x) & (x < upper)).all(1)
    return found & (box.region.depth(x[:, box.space]) > 0) if box.region else found


def _flux_site(system: System, interface: _Interface, device: torch.device) -> Site | None:
    one, other, normals = interface
    kept = _is_within(system.domain, one) & _is_within(system.domain, other)
    if not (count := int(kept.sum())):
        return None
    both = {k: torch.from_numpy(np.tile(x[kept], 2)).to(device) for k, x in normals.items()}
    opposite = torch.arange(2 * count, device=device).roll(count)
    orders = (
        system.space_orders if len(both) > 1 else [own[next(iter(both))] for own in system.orders]
    )
    residual = Fluxes(system, both, opposite, orders).residual("the flux's continuity")
    terms = {term for equation in system.fluxes for term in equation.terms}
    for _ in range(system.flux_depth):
        terms |= {shifted(term, k, -1) for term in terms for k in both if term[1][k]}
    points = torch.from_numpy(np.concatenate([one[kept], other[kept]])).to(device)
    return Site(
        replace(residual, terms=frozenset(terms)),
        (),
        points,
        combine=lambda _, output: math.sqrt(2) * (output[:count] - output[count:]),
    )


def _integral_site(
    system: System, integral: Residual, axes: Sequence[Axis], device: torch.device
) -> Site:
    """By Gauss's rule. Its row is the mean misfit, and counts as much as a condition."""
    box, time, parts = system.domain, system.free_time(integral), []
    if box.region is not None:
        raise NotImplementedError(
            f"a training loss takes {integral.label} only in a box, not on {box}. Use solve, or "
            "fix the value at a point"
        )
    rules = [
        (np.zeros(1), np.ones(1)) if k == time else x._gauss_rule() for k, x in enumerate(axes)
    ]
    for walls in (dict(fixed(face)) for face in integral.faces):
        own = [
            (np.array([box.ends[k][walls[k]]]), np.ones(1)) if k in walls else rule
            for k, rule in enumerate(rules)
        ]
        x, weights = (lattice(list(lines)) for lines in zip(*own, strict=True))
        normal = [2.0 * walls[k] - 1 if k in walls else 0.0 for k in box.space]
        parts.append((x, weights.prod(1), np.tile(normal, (len(x), 1))))
    times = np.zeros(1) if time is None else axes[time]._gauss_rule()[0]
    points, shares, outward = (
        torch.from_numpy(np.concatenate(column * len(times))).to(device)
        for column in zip(*parts, strict=True)
    )
    shares = shares[: len(points) // len(times)]
    if time is not None:
        points[:, time] = points.new_tensor(times).repeat_interleave(len(shares))
    scale = math.sqrt(len(shares)) / shares.sum()

    def combine(i: int, output: Tensor) -> Tensor:
        return scale * (output.view(len(times), -1) @ shares - integral.total(i, output))

    return Site(integral, (), points, outward, combine=combine)


def coupled_sites(
    system: System,
    axes: Sequence[Axis],
    wraps: Sequence[bool],
    own: Sequence[Axis] | None,
    like: Tensor,
) -> list[Site]:
    """They have about as many points as the grid of `axes`. `own` are the model's axes."""
    epsilon = torch.finfo(like.dtype).eps
    interfaces = [*_across_axes(system, axes, wraps, own or (), epsilon)]
    interfaces += _across_shapes(system, axes, epsilon) if system.fluxes else ()
    found = [site for x in interfaces if (site := _flux_site(system, x, like.device))]
    return found + [_integral_site(system, x, own or axes, like.device) for x in system.integrals]

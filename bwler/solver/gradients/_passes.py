"""One backward pass on a trace, and how far its gradient is from another's."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import Gradients, filled, leaf, pulled, pushed
from bwler.pde._substitutes import changing
from bwler.solver._thresholds import CLEARLY, MARGIN, NEGLIGIBLE, NO_DIGIT, ROUGH, TINY
from bwler.solver.gradients._gauges import Gauge
from bwler.solver.gradients._traces import NoTraceError, Trace
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._readings import Load


def seeds_of(fields: Fields, loads: Sequence[Load]) -> tuple[Gradients, list[Tensor]]:
    """Gives the gradient of the loss in the fields' tensors, and the values of its readings."""
    with torch.enable_grad(), changing(None):
        copies = [x.clone() if x.requires_grad else leaf(x) for x in fields.tensors]
        values = [load.reading(fields.with_tensors(copies)) for load in loads]
    seeds = pulled(values, copies, [load.weights for load in loads])
    return seeds, [value.detach() for value in values]


def _low_modes(function: GridFunction, seed: Tensor) -> Tensor:
    """What a change of a given size in each cell could do to the loss, however it is shaped."""
    mesh = function.mesh
    axes = [*range(2, 2 + len(mesh.bases))]
    is_low = seed.new_tensor(mesh.within(mesh.counts.clip(max=3)))
    smooth = (mesh.padded(seed).abs() * is_low).amax(axes)
    return (smooth * mesh.padded(function.coeffs).abs().amax(axes)).sum(1)


class Pass:
    """
    Attributes:
        seeds: The gradient of the loss in each tensor of the trace's fields.
        gradients: Its gradient in each handle.
    """

    def __init__(self, trace: Trace, seeds: Gradients) -> None:
        self.trace = trace
        self.seeds = filled(seeds, trace.fields.tensors)
        handles = trace.setup.inputs.handles
        self.gradients = filled(pulled(trace.fields.tensors, handles, seeds), handles)

    @classmethod
    def of(cls, trace: Trace, loads: Sequence[Load], error: float) -> "Pass":
        """`error` is that of the solution which was read."""
        seeds, values = seeds_of(trace.fields, loads)
        found = cls(trace, seeds)
        gap = sum(
            ((x - y.value) * y.weights).abs().sum() for x, y in zip(values, loads, strict=True)
        )
        allowed = max(MARGIN * error, ROUGH) * found.reach(trace.fields).sum()
        if gap > allowed and any(load.has_changed() for load in loads):
            raise NoTraceError(
                "An integrand has changed since it was read. Call backward() earlier"
            )
        return found

    @functools.cached_property
    def _linear(self) -> tuple[Gradients, list[Tensor]]:
        tensors = self.trace.fields.tensors
        zeros = [leaf(torch.zeros_like(x)) for x in tensors]
        return pulled(tensors, self.trace.setup.inputs.handles, zeros, with_graph=True), zeros

    def tangent(self, directions: Gradients) -> Fields:
        """The change of the fields for some change of the handles."""
        return self.trace.fields.with_tensors(pushed(*self._linear, directions))

    def of_coefficients(self, fields: Fields) -> Tensor:
        """The part of its `reach` that comes through the coefficients."""
        pairs = zip(fields.detached().patches, self.seeds, strict=False)
        parts = ((x.coeffs * seed).abs().sum(1) + _low_modes(x, seed) for x, seed in pairs)
        by_field = functools.reduce(torch.add, parts)
        return by_field.view(self.trace.setup.samples, -1).sum(1)

    def reach(self, change: Fields) -> Tensor:
        """For each sample, what a change could do to the loss if none of its parts cancelled."""
        count = len(change.patches)
        pairs = zip(change.tensors[count:], self.seeds[count:], strict=True)
        others = sum((x.detach() * seed).abs().sum().item() for x, seed in pairs)
        return self.of_coefficients(change) + others

    def scale(self, tangent: Fields) -> Tensor:
        """Its `reach`. Whatever moves the mesh or the fields may change an unknown by as much."""
        fields = self.trace.fields
        share = 0.0
        if tangent.motion is not None:
            moved = max(x.abs().max().item() for x in tangent.motion.tensors)
            share = moved / max(upper - lower for lower, upper in fields.domain.ends)
        if fields.unknowns:
            change, size = (max(x.abs().max().item() for x in y.coeffs) for y in (tangent, fields))
            share = max(share, change / (size or 1))
        return self.reach(tangent) + share * self.reach(fields)


class Gap(NamedTuple):
    """The relative error of a gradient, and a change of the fields that shows where it arises."""

    error: float
    tangent: Fields | None = None
    tails: float = 0.0  # what its coefficients alone showed, if that was more


def _lengths(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1)


def _by_row(by_sample: Tensor, like: Tensor) -> Tensor:
    return (by_sample if len(like) > 1 else by_sample.sum(0, keepdim=True)).to(like)


def gap_to(best: Pass, others: Sequence[Tensor], gauges: Sequence[Gauge], allowed: float) -> Gap:
    """How far some other gradients are from the best, in the worst handle and sample.

    Where the parts of a gradient cancel, as at an optimum, it is measured by a share of their size.
    """
    found = []
    differences = [*map(torch.sub, best.gradients, others)]
    for i, gauge in enumerate(gauges):
        gaps = gauge.vectors(differences)
        errors, sizes = _lengths(gaps), _lengths(gauge.vectors(best.gradients))
        found.append(((errors / sizes.clamp(TINY)).nan_to_num(np.inf).max().item(), i, gaps, sizes))
    worst = Gap(0.0)
    for ratio, i, gaps, sizes in sorted(found, key=lambda x: -x[0]):
        if ratio <= max(allowed, worst.error) or not gaps.isfinite().all():
            return Gap(ratio) if ratio > worst.error else worst
        errors = _lengths(gaps)
        is_open = errors > allowed * sizes
        units = gaps * (is_open / errors.clamp(TINY))[:, None]
        tangent = best.tangent(gauges[i].directions(units))
        floors = _by_row(best.scale(tangent), errors) / CLEARLY
        is_rounding = errors * gauges[i].size < NEGLIGIBLE * _by_row(
            best.reach(best.trace.fields), errors
        )
        is_lost = errors > NO_DIGIT * sizes
        ratios = errors / sizes.maximum(floors).clamp(TINY) * ~(is_rounding & is_lost)
        worst = max(worst, Gap(ratios.max().item(), tangent), key=lambda gap: gap.error)
    return worst


def mixed_directions(
    now: Pass, gauges: Sequence[Gauge], most_random: float = np.inf
) -> list[Tensor]:
    """Every handle counts alike. One of at most so many numbers also changes at random."""
    draw = np.random.default_rng(0)
    directions = [*map(torch.zeros_like, now.gradients)]
    for gauge in gauges:
        vectors = gauge.vectors(now.gradients).nan_to_num(0, 0, 0)
        sizes = _lengths(vectors)[:, None]
        noise = vectors.new_tensor(draw.normal(size=vectors.shape))
        is_random = vectors.shape[1] <= most_random
        aim = vectors / sizes.clamp(TINY) + is_random * noise / _lengths(noise)[:, None] / 2
        more = filled(gauge.directions(aim / sizes.where(sizes > TINY, 1)), directions)
        directions = [*map(torch.add, directions, more)]
    return directions


def probe(now: Pass, gauges: Sequence[Gauge]) -> tuple[Fields, float]:
    """A tangent in mixed directions, and how much the loss magnifies its error."""
    tangent = now.tangent(mixed_directions(now, gauges))
    scale = now.scale(tangent).max()
    # Fields that just go along with the mesh have a tangent that is all noise.
    share = (now.of_coefficients(tangent).max() / (ROUGH * scale + TINY)).clamp(max=1)
    return tangent, float(share * (scale / len(gauges)).clamp(1, CLEARLY))

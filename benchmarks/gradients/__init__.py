"""A seeded family of losses that go through a solve, and how true their gradients are."""

import math
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from . import coefficients, jumps, layers, shapes, unknowns
from .case import Case, Draw

Variant = Callable[[Draw, bool], Case]

KINDS: dict[str, list[Variant]] = {
    "coefficients": [
        coefficients.oscillator,
        coefficients.narrow_source,
        coefficients.bump,
        coefficients.factor_outside,
        coefficients.conductivity_on_nodes,
        coefficients.source_on_nodes,
        coefficients.heated_rod,
        coefficients.logistic,
        coefficients.front,
    ],
    "geometry": [
        shapes.interval,
        shapes.cooling_plate,
        shapes.disc,
        shapes.hole,
        shapes.cut_corner,
        shapes.polygon,
        shapes.ellipse,
        shapes.wavy_disc,
        shapes.inclusion,
        shapes.contour,
    ],
    "jumps": [
        jumps.source,
        jumps.layers,
        jumps.patch,
        jumps.kick,
        jumps.heater,
        jumps.threshold,
        jumps.ignition,
        jumps.window,
        jumps.part_of_an_integral,
    ],
    "eigenvalues": [unknowns.string, unknowns.well, unknowns.membrane],
    "fits": [unknowns.decay, unknowns.hidden_edge],
    "batches": [layers.sources, layers.discs, layers.rods],
    "frozen": [layers.curvature],
}

# Their count has no factor of three, so each is at zero for a third of its seeds.
_SLOTS = [(kind, variant) for kind, variants in KINDS.items() for variant in variants]


def variant_of(seed: int) -> tuple[str, Variant]:
    return _SLOTS[seed % len(_SLOTS)]


class Outcome(NamedTuple):
    """What became of one seed. `remark` is the first warning or the exception, if any."""

    seed: int
    kind: str
    name: str
    is_zero: bool
    tol: float
    error: float = math.nan
    forward: float = math.nan
    backward: float = math.nan
    remark: str = ""

    @property
    def seconds(self) -> float:
        return self.forward + self.backward

    @property
    def is_wrong(self) -> bool:
        return not self.remark and not self.error <= 10 * self.tol

    @property
    def is_good(self) -> bool:
        return not (self.remark or self.is_wrong)

    def __str__(self) -> str:
        return (
            f"seed {self.seed}, {self.name}{' at zero' * self.is_zero}: tol {self.tol:.0e}, error "
            f"{self.error:.1e}, in {self.forward:.2f} + {self.backward:.2f} s"
            f"{'; WRONG' * self.is_wrong} {self.remark}"
        )


def measured(result: Outcome, case: Case) -> Outcome:
    p = case.at_start()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)  # from within torch
        begun = time.perf_counter()
        loss = case.loss(p, result.tol)
        between = time.perf_counter()
        (found,) = torch.autograd.grad(loss, p)
        result = result._replace(forward=between - begun, backward=time.perf_counter() - between)
    reference = case.reference()
    error = ((found - reference).norm() / reference.norm()).item()
    return result._replace(error=error, remark=str(caught[0].message) if caught else "")


def outcome(seed: int) -> Outcome:
    kind, variant = variant_of(seed)
    draw = np.random.default_rng([seed, 3])
    case = variant(draw, is_zero := seed % 3 == 0)
    tol = 10.0 ** -int(draw.integers(3, case.digits + 1))
    result = Outcome(seed, kind, variant.__name__, is_zero, tol)
    try:
        return measured(result, case)
    except Exception as exception:
        return result._replace(remark=f"{type(exception).__name__}: {exception}")


def _row(label: str, outcomes: Sequence[Outcome]) -> str:
    silent = [x for x in outcomes if not x.remark]
    cells = [
        label,
        len(outcomes),
        sum(x.is_zero for x in outcomes),
        len(outcomes) - len(silent),
        sum(x.is_wrong for x in outcomes),
        f"{max((x.error / x.tol for x in silent), default=math.nan):.2g}",
        f"{statistics.median([x.backward / x.forward for x in silent] or [math.nan]):.2f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def report(outcomes: Sequence[Outcome]) -> str:
    by_kind = {kind: [x for x in outcomes if x.kind == kind] for kind in KINDS}
    return "\n".join(
        [
            "| Kind | Cases | At zero | Warn | Over 10× tol | Worst, in tol | Backward / forward |",
            "|---|--:|--:|--:|--:|--:|--:|",
            *(_row(kind, members) for kind, members in by_kind.items() if members),
            _row("all", outcomes),
        ]
    )

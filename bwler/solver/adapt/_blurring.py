"""Widens a narrow feature in the fields' values, such as a peak in a conductivity.

The residual is averaged over shifts of the field, which keeps the feature's place and its area.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bwler.axes._axis import EXACT
from bwler.pde._jumps import constant_terms
from bwler.pde._random_points import random_points
from bwler.pde._residual import Residual
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._monitor import OverBudgetError, Work
from bwler.solver._thresholds import MARGIN, MOST_EVALUATIONS
from bwler.solver.mesh._grid_function import GridFunction

# The values of a field at which an equation is sampled.
_SAMPLES = 2**14


def _width(system: System, equation: Residual, field: int, values: Tensor) -> float:
    """Gives the width of the equation's most abrupt change, as a share of the field's `values`."""
    assert equation.example is not None
    face, points, _ = equation.example
    points = points[:1].to(values).expand(len(values), -1)
    others = constant_terms(points, 1.0)
    field_term = (field, (0,) * points.shape[1])
    state = system.state(face, points, lambda term: values if term == field_term else others(term))
    outputs = torch.stack(equation(state))
    spans = outputs.amax(1) - outputs.amin(1)
    bends = outputs.diff(2).abs().amax(1)
    return (spans / bends).nan_to_num(math.inf).min().sqrt().item() / len(values)


@dataclass(frozen=True)
class Blurring:
    """A path of easier problems. The first widens the feature by the factor 10 ** `power`."""

    field: int
    width: float
    power: float
    work: Work

    @classmethod
    def of(cls, system: System, rough: GridFunction, work: Work) -> "Blurring | None":
        """Finds the narrowest feature within the values of a failed solve, if there is one."""
        domain = system.domain
        blurrings = []
        points = random_points(domain, (), _SAMPLES, torch.Generator().manual_seed(0))[0]
        sampled = rough(points.to(rough.coeffs.device), (0,) * len(domain.names))
        for equation in (equation for equation in system.equations if equation.field_triggers):
            for field, column in enumerate(sampled.T):
                lower, upper = column.min().item(), column.max().item()
                values = torch.linspace(lower, upper, _SAMPLES, **EXACT).to(column.device)
                # The first average spans the whole range. A feature that three samples do not
                # resolve may be a pole, and one that it would not widen tenfold needs no help.
                share = _width(system, equation, field, values)
                if 3 / _SAMPLES < share < 1 / (2 * MARGIN):
                    power = -math.log10(2 * share)
                    blurrings.append(cls(field, share * (upper - lower), power, work))
        return max(blurrings, key=lambda blurring: blurring.power, default=None)

    def _averaged(self, residual: Residual, factor: float) -> Residual:
        def function(s: State) -> list[Tensor]:
            steps = torch.arange(1 - math.ceil(factor), math.ceil(factor)).to(s._points)
            weights = torch.cos(math.pi / 2 * steps / factor) ** 8
            count = len(steps)
            field_term = (self.field, (0,) * s._points.shape[1])
            if count * len(s._points) > MOST_EVALUATIONS:
                raise OverBudgetError
            self.work.spend(_cost.sampling(count * len(s._points)))

            def shifted(term: Term) -> Tensor:
                return (
                    s._term(term) + (term == field_term) * self.width * steps[:, None]
                ).flatten()

            normals = None if s._normals is None else s._normals.repeat(count, 1)
            outputs = residual(s._with(s._points.repeat(count, 1), shifted, normals))
            return [weights @ output.view(count, -1) / weights.sum() for output in outputs]

        if not residual.field_triggers:
            return residual
        # The solution of an eased problem is only a guess, so its data need no oversampled check.
        return replace(residual, function=function, has_data=False, divides=False)

    def __call__(self, system: System, factor: float) -> System:
        return replace(
            system,
            equations=tuple(self._averaged(equation, factor) for equation in system.equations),
            conditions=tuple(self._averaged(condition, factor) for condition in system.conditions),
        )

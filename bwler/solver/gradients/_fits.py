"""The gradient through a fit of unknowns.

The best unknowns q keep Jᵀm at zero, for the misfits m and their Jacobian J in q. The derivative of
that has a part JᵀJ, and a part m · ∂²m which is as small as the noise. The first comes from the
tangents of the solve, and the second from differences of its gradients.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import Gradients, filled, leaf, pulled
from bwler.pde._inputs import Inputs
from bwler.pde._system import System
from bwler.solver._forward import forward
from bwler.solver._thresholds import MARGIN, NEGLIGIBLE, TINY
from bwler.solver.gradients._checking import Checked, Route
from bwler.solver.gradients._routes import route_for
from bwler.solver.gradients._traces import NoTraceError, Setup, as_guess, solved
from bwler.solver.inverse._reduced import at_unknowns
from bwler.solver.inverse._slopes import at_data, slopes_of
from bwler.solver.nonlinear._given_grids import GridSpec
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._readings import Load
from bwler.solver.solution._refusals import refused

_NOT_NOTED = (
    "through a fit, once its residuals have changed, or if it is read in another solve or in a "
    "transform. Call backward() on what it gives, before you change what they use"
)


def misfits_of(system: System, fields: Fields) -> Tensor:
    """As the fit weighs them, with the graphs of the data and of their points."""
    parts = []
    for observed in system.observations:
        kind = system.data_like(observed).square().mean()
        found = fields(observed.points, observed.term[1])[:, observed.term[0]]
        parts.append((found - observed.values.to(found)) / kind.where(kind > 0, 1).sqrt().to(found))
    return torch.cat(parts)


class _Nearby:
    """The solve at some unknowns. Its gradients are in those, and then in the fit's handles."""

    def __init__(self, fit: "Fitted", unknowns: np.ndarray) -> None:
        setup = fit.setup.anew()
        leaves = {
            name: leaf(torch.tensor(x, dtype=torch.float64, device="cpu"))
            for name, x in zip(fit.names, unknowns, strict=True)
        }
        with torch.no_grad():
            system = at_unknowns(setup.task.system, leaves)
            self.task = replace(setup.task, system=system, tol=fit.accuracy)
            result = forward(self.task, fit.grid, fit.accuracy, as_guess(fit.values))
        self.values = solved(result)
        self._observed = fit.observed
        self._unknowns = {name: leaves[name] for name in fit.values.unknowns}
        self._handles = [*leaves.values(), *setup.inputs.handles]
        inputs = Inputs(setup.inputs.substitutes, self._handles)
        view = functools.partial(_with_unknowns, self._unknowns)
        setup = replace(setup, task=self.task, inputs=inputs, tol=fit.accuracy, view=view, memo={})
        self._route = route_for(setup, result)[0]

    def gradient(self, weights: Tensor, tol: float, loads: Sequence[Load] = ()) -> Checked:
        """That of some loads, and of the misfits times the weights."""
        with torch.enable_grad():
            misfits = misfits_of(self._observed, self.values.detached())
        explicit = filled(pulled([misfits], self._handles, [weights]), self._handles)
        reading = functools.partial(at_data, self._observed)
        load = Load(reading, reading(self.values).detach(), weights)
        self._route.setup = replace(self._route.setup, tol=tol)
        found = self._route.gradient([load, *loads])
        return found._replace(gradients=[*map(torch.add, found.gradients, explicit)])


def _with_unknowns(unknowns: dict[str, Tensor], fields: Fields) -> Fields:
    return fields.with_graphs(fields.motion, {name: x.clone() for name, x in unknowns.items()})


class Fitted(Route):
    """
    Args:
        setup: Its system has no observations, and has all the unknowns at their best values.
        observed: A system with the observations.
    """

    def __init__(
        self, setup: Setup, error: float, values: Fields, observed: System, grid: GridSpec | None
    ) -> None:
        super().__init__(setup, error)
        self.values = values
        self.observed = observed
        self.grid = grid
        self.names = [*setup.task.system.unknowns]
        self._best = np.array([x.item() for x in setup.task.system.unknowns.values()])
        self.accuracy = max(self.aim / MARGIN**2, NEGLIGIBLE)

    def without_loads(self, seeds: Gradients, can_run: bool) -> Checked:
        raise refused(_NOT_NOTED)

    def _curvature(self, centre: _Nearby, jacobian: np.ndarray) -> tuple[list[list[Tensor]], float]:
        """For each unknown, the change of the gradient of m · m(q) with it. And their error."""
        misfits = misfits_of(self.observed, centre.values).detach()
        noise = misfits.square().mean().sqrt().item()
        if noise < self.aim / MARGIN:
            return [], 0.0
        share = self.accuracy ** (1 / 3)
        effects = np.sqrt(np.square(jacobian).mean(0))
        steps = share * np.minimum(1 / effects, np.maximum(np.abs(self._best), noise / effects))
        columns = []
        error = 0.0
        for step in np.diag(steps):
            above, below = (
                _Nearby(self, self._best + x).gradient(
                    misfits, max(self.aim * share / noise, self.accuracy)
                )
                for x in (step, -step)
            )
            pairs = zip(above.gradients, below.gradients, strict=True)
            columns.append([(a - b) / (2 * step.sum()) for a, b in pairs])
            error = max(
                error, noise * share**2, noise * min(above.error, below.error) / share / MARGIN
            )
        return columns, error

    @functools.cached_property
    def _linearised(self) -> tuple[_Nearby, np.ndarray, list[list[Tensor]], float]:
        centre = _Nearby(self, self._best)
        with torch.no_grad():
            jacobian = slopes_of(centre.task, centre.values, self.observed, self.accuracy).at_data
        return centre, jacobian, *self._curvature(centre, jacobian)

    def gradient(self, loads: Sequence[Load], seeds: Gradients | None = None) -> Checked:
        try:
            centre, jacobian, curvature, error = self._linearised
        except NoTraceError as failure:
            raise refused(f"through this fit. {failure}") from None
        count = len(self.names)
        like = centre.values.coeffs[0]
        direct = centre.gradient(like.new_zeros(len(jacobian)), self.aim, loads)
        wanted = np.array([x.item() for x in direct.gradients[:count]])
        hessian = jacobian.T @ jacobian
        if curvature:
            hessian = hessian + np.array(
                [[x.item() for x in column[:count]] for column in curvature]
            )
        lengths = np.sqrt(np.diag(hessian).clip(TINY))
        steps = np.linalg.solve(hessian / np.outer(lengths, lengths), wanted / lengths) / lengths
        through = centre.gradient(like.new_tensor(jacobian @ steps), self.aim / MARGIN)
        gradients = [a - b for a, b in zip(direct.gradients, through.gradients, strict=True)]
        for step, column in zip(steps, curvature, strict=False):
            gradients = [x - step * change for x, change in zip(gradients, column, strict=True)]
        # What is left in the unknowns shows the error of the tangents.
        left = math.hypot(*([x.item() for x in gradients[:count]] / lengths))
        error = max(
            error, direct.error, through.error, left / (math.hypot(*(wanted / lengths)) or 1)
        )
        return Checked(gradients[count:], error, max(direct, through, key=lambda x: x.error).limit)

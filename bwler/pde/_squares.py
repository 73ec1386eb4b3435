"""A problem's loss as a sum of squares, for Gauss-Newton."""

import functools
import math
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from bwler._torch_internals import in_transform
from bwler.models import BWLer, BWLerHat
from bwler.models._autograd import Term
from bwler.models._point_gradients import NoWayError
from bwler.models._sampling import like
from bwler.optim._columns import Columns
from bwler.optim._separable import LONGEST_AXIS
from bwler.optim._squares import ALONE, Group, Squares, note_structure
from bwler.pde import _loss
from bwler.pde._jacobian import Jacobian, Terms
from bwler.pde._sites import Site
from bwler.pde._system import System


def annotated_residuals(system: System, model: Any, sites: dict[Site, float]) -> Tensor:
    """The vector whose squared norm is the loss. Its node in the graph tells how it was made."""
    vector = _loss.residual_vector(system, model, sites).to(like(model).dtype)
    if not torch.compiler.is_compiling() and not in_transform():
        note_structure(vector, functools.partial(ProblemSquares, system, model, sites))
    return vector


class ProblemSquares(Squares):
    """The residuals at some weighted sites. A call gives this process's part of the loss."""

    def __init__(
        self,
        system: System,
        model: Any,
        sites: dict[Site, float],
        params: Sequence[Tensor],
        group: Group = ALONE,
    ) -> None:
        super().__init__(
            functools.partial(_loss.residual_vector, system, model, sites), params, group
        )
        self._system = system
        self._model = model
        self._sites = sites
        self._jacobian = Jacobian(system, model, params)
        self._terms: Terms = {}
        # Each output's site, its place among that site's outputs, and its rows.
        self._outputs: list[tuple[Site, int, int]] = []
        if isinstance(model, BWLer | BWLerHat):
            self.scratch_rows = 2 * len(system.fields) * math.prod(axis.n for axis in model.axes)
        is_grid = isinstance(model, BWLer) and params[0] is model.values
        if (
            is_grid
            and max(params[0].shape) <= LONGEST_AXIS
            and all(p.ndim == 0 for p in params[1:])
        ):
            self.grid = params[0].shape

    def __call__(self) -> Tensor:
        return _loss.loss(self._system, self._model, self._sites)

    def _runs(self) -> list[list[Site]]:
        """The sites of each run of the model. A network is spared derivatives that few need."""
        if isinstance(self._model, BWLer | BWLerHat):
            return [list(self._sites)]
        runs: dict[bool, list[Site]] = {}
        for site in self._sites:
            runs.setdefault(site.residual.is_equation, []).append(site)
        return list(runs.values())

    def residuals(self) -> Tensor:
        self._terms = {site: {} for site in self._sites}
        outputs: dict[Site, list[Tensor]] = {}

        def noted(sample: _loss.Probe, site: Site, term: Term) -> Tensor:
            self._terms[site][term] = sample(site, term).detach()
            return self._terms[site][term]

        for run in self._runs():
            with torch.no_grad():
                sample = _loss.sampler(self._system, self._model, run)
            for site in run:
                with torch.enable_grad():  # which a residual may need for itself
                    found = _loss.residuals(
                        self._system, site, functools.partial(noted, sample, site)
                    )
                outputs[site] = [x.detach() * math.sqrt(self._sites[site]) for x in found]
        self._outputs = [
            (site, k, len(output)) for site in self._sites for k, output in enumerate(outputs[site])
        ]
        return torch.cat([output for site in self._sites for output in outputs[site]])

    def jacobian(self, columns: Columns) -> Tensor:
        try:
            return self._jacobian(columns, self._terms, self._sites)
        except NoWayError as error:
            warnings.warn(
                "Gauss-Newton takes a pass of autograd for each point or each parameter of this "
                f"model, which is far slower, since {error}.",
                stacklevel=2,
            )
        return super().jacobian(columns)


class BalancedSquares(ProblemSquares):
    """Each equation and condition is scaled so that its rows of the Jacobian have the same norm.

    That makes their units irrelevant. It is the weighting of Wang, Yu and Perdikaris (2022).
    """

    def _part(self, site: Site, output: int) -> tuple[Hashable, float]:
        """What an output is scaled with, and the weight that the user has given to that."""
        penalties = self._system.penalties
        if penalties and (site.data is not None or site.residual in penalties):
            return "the data and their penalties", 1.0
        return (site.residual, output), site.residual.weight or 1.0

    def row_scales(self, squared_norms: Tensor) -> Tensor:
        counts = [count for _, _, count in self._outputs]
        sums = torch.stack([rows.sum() for rows in squared_norms.split(counts)])
        parts = [self._part(site, k) for site, k, _ in self._outputs]
        sizes = dict.fromkeys(parts, 0.0)
        for part, size in zip(parts, self.group.total(sums).tolist(), strict=True):
            sizes[part] += size
        # One that no parameter moves has no say in the step, so it is left out.
        scales = [math.sqrt(part[1] / sizes[part]) if sizes[part] else 0.0 for part in parts]
        return torch.cat(
            [squared_norms.new_full((n,), x) for n, x in zip(counts, scales, strict=True)]
        )

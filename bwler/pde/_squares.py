"""A problem's loss as a sum of squares, for Gauss-Newton."""

import functools
import math
import warnings
from collections.abc import Sequence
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
from bwler.pde._batches import detached_sampler
from bwler.pde._jacobian import Jacobian, Terms
from bwler.pde._probes import Probe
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
        return self.residuals().square().sum()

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

        def noted(sample: Probe, site: Site, term: Term) -> Tensor:
            self._terms[site][term] = sample(site, term)
            return self._terms[site][term]

        for run in self._runs():
            sample = detached_sampler(self._system, self._model, run)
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

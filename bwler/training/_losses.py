"""The closure that an optimizer gets for each step's collocation points."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from bwler.optim._hessian import Closure
from bwler.pde import Problem, _loss, _probes
from bwler.pde._sites import Site
from bwler.pde._squares import ProblemSquares
from bwler.training._explicit import ExplicitLoss
from bwler.training._ranks import Ranks


@dataclass
class Losses:
    """They are of the class `squares` if there is one, and with `lays_out` `ExplicitLoss`es.

    `is_fixed` and `moves` are as for the latter.
    """

    problem: Problem
    model: Any
    params: list[Tensor]
    condition_weight: float
    ranks: Ranks
    squares: type[ProblemSquares] | None
    lays_out: bool
    is_fixed: bool
    moves: bool
    _last: tuple[list[Site], Closure] | None = None

    def _explicit(self, weights: dict[Site, float]) -> ExplicitLoss | None:
        last = self._last and self._last[1]
        if self.moves and isinstance(last, ExplicitLoss) and last.move_to(weights):
            return last
        _probes.check_outputs(len(self.model.values), self.problem._system.fields)
        loss = ExplicitLoss(
            self.problem._system, self.model, weights, self.params, self.is_fixed, self.moves
        )
        if self._last is not None or not self.ranks.any(not loss.sees_terms_alone()):
            return loss
        self.lays_out = False
        warnings.warn(
            "a residual calls the model itself, or picks its terms by their values, so training "
            "takes every derivative by autograd, which is several times slower. Read the fields "
            "through s alone, and the same ones at every call.",
            stacklevel=6,
        )
        return None

    def _closure(self, weights: dict[Site, float]) -> Any:
        system = self.problem._system
        if self.squares is not None:
            return self.squares(system, self.model, weights, self.params, self.ranks)
        explicit = self._explicit(weights) if self.lays_out else None
        return explicit or functools.partial(_loss.loss, system, self.model, weights)

    def at(self, sites: list[Site]) -> Closure:
        if self._last is None or self._last[0] is not sites:
            shard = self.ranks.rank, self.ranks.count
            closure = self._closure(_loss.weighted_sites(sites, self.condition_weight, shard))
            if self.ranks.count > 1:
                closure.total = self.ranks.total
            closure.identity = object() if self.is_fixed else None
            self._last = sites, closure
        return self._last[1]

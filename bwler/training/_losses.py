"""The closure that an optimizer gets for each step's collocation points."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from bwler.optim._hessian import Closure
from bwler.pde import Problem, _loss, _probes
from bwler.pde._sites import Site
from bwler.training._explicit import ExplicitLoss
from bwler.training._ranks import Ranks


@dataclass
class Losses:
    """With `lays_out` they are `ExplicitLoss`es, and `is_fixed` and `moves` are as for those."""

    problem: Problem
    model: Any
    params: list[Tensor]
    condition_weight: float
    ranks: Ranks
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

    def at(self, sites: list[Site]) -> Closure:
        if self._last is None or self._last[0] is not sites:
            shard = self.ranks.rank, self.ranks.count
            weights = _loss.weighted_sites(sites, self.condition_weight, shard)
            closure: Any = self._explicit(weights) if self.lays_out else None
            closure = closure or functools.partial(
                _loss.loss, self.problem._system, self.model, weights
            )
            if self.ranks.count > 1:
                closure.total = self.ranks.total
            self._last = sites, closure
        return self._last[1]

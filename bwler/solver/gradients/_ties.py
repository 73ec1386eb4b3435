"""Ties a solution's tensors to its inputs, by one node of autograd that takes a route."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bwler._implicit import Gradients, filled, pulled
from bwler.pde._inputs import run_examples
from bwler.pde._system import System
from bwler.solver._thresholds import NEGLIGIBLE
from bwler.solver.gradients._checking import Checked, Route
from bwler.solver.linear._factor import SlowConvergenceError
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._readings import Loads, Reader
from bwler.solver.solution._refusals import Refusal, refused, refusing
from bwler.solver.solution._result import Result

_CHANGED = (
    "The residuals have changed since the solve, so it cannot be checked. Call backward() before "
    "you change what they use"
)
_SECOND_TIME = (
    "a second time, as create_graph=True asks, while it chooses its mesh. Use a Solver, call it "
    "once, and then freeze() it"
)


@torch.no_grad()
def _fingerprint(system: System) -> list[Tensor]:
    return [x.detach().nan_to_num(0, 0, 0) for x in run_examples(system)]


class _Tie:
    def __init__(self, route: Route, fields: Fields) -> None:
        self.route = route
        self.loads = Loads()
        self.fields = fields
        with route.setup.inputs.in_use():
            self._fingerprint = _fingerprint(route.setup.task.system)

    def _is_unchanged(self) -> bool:
        try:
            now = _fingerprint(self.route.setup.task.system)
        except (RuntimeError, ValueError, TypeError, NameError, LookupError):
            return False
        pairs = zip(now, self._fingerprint, strict=False)
        return all(((x - y).abs() <= NEGLIGIBLE * y.abs().max()).all() for x, y in pairs)

    def _checked(self, seeds: Gradients) -> Checked:
        route = self.route
        loads = [load._replace(source=self.fields) for load in self.loads.taken()]
        handles = route.setup.inputs.handles
        if not loads and (motion := self.fields.motion) is not None:
            of_motion = seeds[len(self.fields.patches) :][: len(motion.tensors)]
            if sum(x is not None for x in seeds) == sum(x is not None for x in of_motion):
                return Checked(filled(pulled(motion.tensors, handles, of_motion), handles), 0.0)
        if not self._is_unchanged():
            return route.without_loads(seeds, can_run=False)._replace(limit=_CHANGED)
        if not (loads and self.loads.are_all):
            return route.without_loads(seeds, can_run=True)
        return route.gradient(loads, seeds)

    def gradients(self, seeds: Gradients) -> Sequence[Tensor]:
        route = self.route
        try:
            with route.setup.inputs.in_use():
                gradients, error, limit = self._checked(seeds)
        except SlowConvergenceError:
            raise refused("on so many nodes, since its adjoint does not converge") from None
        if not error <= route.most_error:
            size = f"is estimated at {error:.1e}" if error < torch.inf else "is unknown"
            warnings.warn(
                f"the relative error of a solve's gradient {size}. {limit}.", stacklevel=1
            )
        return gradients


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tie: _Tie, *handles: Tensor) -> Any:
        ctx.tie = tie
        ctx.set_materialize_grads(False)
        return tuple(x.detach() for x in tie.fields.tensors)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> Any:
        if torch.is_grad_enabled():
            raise refused(_SECOND_TIME)
        return None, *ctx.tie.gradients(seeds)


@torch.enable_grad()
def refusing_in(fields: Fields, refusals: Sequence[Refusal]) -> Fields:
    zero = refusing(fields.coeffs[0].new_zeros(()), refusals)
    return (
        fields.with_tensors([x + zero.to(x.device) for x in fields.tensors])
        if zero.requires_grad
        else fields
    )


@torch.enable_grad()
def tied(result: Result, fields: Fields, route: Route, refusals: Sequence[Refusal]) -> Result:
    """The fields have the solution's values, and the motion of its meshes with its own graph."""
    tie = _Tie(route, fields)
    fields = fields.with_tensors(_Solved.apply(tie, *route.setup.inputs.handles))
    return result._replace(values=refusing_in(fields, refusals), reader=Reader(tie.loads))

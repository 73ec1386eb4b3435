"""Splits equations that are linear in their second derivatives into sources and fluxes.

Such an equation is S + Σ c D, where each D is the derivative of some G along an axis: a field's
second derivative, or the derivative of an expression. The flux along that axis is the sum of the
c G. If every slope c is constant, the equation is S plus the divergence of its flux.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.models._autograd import Term
from bwler.pde._chain import Chain, shifted, slopes
from bwler.pde._residual import Residual
from bwler.pde._state import State
from bwler.solver.galerkin._unsuited import UnsuitedError


def order_in(space: Sequence[int], term: Term) -> int:
    return sum(term[1][k] for k in space)


def chain_of(state: State) -> Chain:
    assert state._chain is not None
    return state._chain


class Divergence(NamedTuple):
    """`value` is the sum of the derivatives of the `fluxes`, each along its own axis."""

    value: Tensor
    fluxes: dict[int, Tensor]


def divergences(chain: Chain, space: Sequence[int], steps: Collection[int]) -> list[Divergence]:
    """Lists some of a run's steps, and then the second derivatives that it has asked for."""
    found = [Divergence(x.result, {x.k: x.flux}) for x in map(chain.steps.__getitem__, steps)]
    for term, value in list(chain.given.items()):
        if not isinstance(term, int) and order_in(space, term) == 2:
            axes = [k for k in space if term[1][k]]
            fluxes = {k: chain.give(shifted(term, k, -1)) for k in axes}
            halves = {k: flux / 2 for k, flux in fluxes.items()} if len(axes) > 1 else fluxes
            found.append(Divergence(value, halves))
    return found


class Diffusion(NamedTuple):
    """An output diffuses a field, so its flux must have slopes of this sign in the gradient."""

    output: int
    field: int
    sign: int


def _forward(state: State, diffusion: Diffusion, k: int, flux: Tensor) -> Tensor:
    """Turns round a negative diffusivity, at which a front's least undershoot would blow up."""
    chain = chain_of(state)
    zero = (0,) * len(state._domain.names)
    gradient = chain.variable(shifted((diffusion.field, zero), k))
    (slope,) = slopes(flux, [gradient])
    if slope is None or not (is_backward := slope * diffusion.sign < 0).any():
        return flux
    return flux - 2 * is_backward * slope * gradient


def _varies(rows: Tensor) -> bool:
    return bool(((rows - rows[:, :1]).abs() > 0).any())


class Split(NamedTuple):
    """An equation, and how it splits.

    Attributes:
        steps: Which of its derivatives of expressions go into the flux, in the order of its run.
        is_constant: Whether the slopes are taken to be constant, which each run then checks.
        diffusions: The outputs whose diffusivity would change its sign if the fields overshot.
    """

    equation: Residual
    steps: tuple[int, ...]
    is_constant: bool
    diffusions: tuple[Diffusion, ...] = ()

    def __call__(self, state: State) -> tuple[Sequence[Tensor], list[list[Tensor]]]:
        """Gives each output's source, and its flux along each space axis."""
        chain = chain_of(state)
        space = state._domain.space
        steps = [len(chain.steps) + i for i in self.steps]
        chain.leave_out(steps, order=2)
        sources = self.equation(state)
        parts = divergences(chain, space, steps)
        fluxes = [self._flux(source, parts, state) for source in sources]
        for diffusion in self.diffusions:
            along = zip(space, fluxes[diffusion.output], strict=True)
            fluxes[diffusion.output] = [_forward(state, diffusion, *pair) for pair in along]
        return sources, fluxes

    def _flux(self, output: Tensor, parts: list[Divergence], state: State) -> list[Tensor]:
        flux: dict[int, Tensor] = {}
        for slope, part in zip(slopes(output, [x.value for x in parts]), parts, strict=True):
            if slope is None:
                continue
            if self.is_constant and _varies(slope.reshape(state._copies, -1)):
                raise UnsuitedError(
                    f"in {self.equation.label}, a factor outside a derivative changes abruptly"
                )
            for k, inner in part.fluxes.items():
                flux[k] = flux[k] + slope * inner if k in flux else slope * inner
        return [flux[k] if k in flux else torch.zeros_like(output) for k in state._domain.space]

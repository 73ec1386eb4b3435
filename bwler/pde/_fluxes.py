"""What the equations demand across a face on which their coefficients may jump.

The derivative of a flux F along axis k has the singular part nₖ [F] there, for the normal n and the
jump [F]. So an equation holds across the face if Σ c nₖ [F] = 0, over its derivatives and its mean
slopes c in those. That sum may have derivatives in it too, which give the next demand.
"""

import sys
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from bwler.geometry._domain import Domain
from bwler.pde._chain import Chain, shifted, slopes
from bwler.pde._residual import Residual
from bwler.pde._state import State, Term
from bwler.pde._system import System

# A jump is taken to be within this many floats of the face that follows it.
_FLOATS = 32


def off_face(box: Domain, axes: Sequence[int], epsilon: float = sys.float_info.epsilon) -> float:
    """How far from a face across some axes its two sides read the coefficients."""
    return _FLOATS * epsilon * max(abs(x) for k in axes for x in box.ends[k])


class Fluxes:
    """The function of a residual whose outputs are to be the same on both sides of some faces.

    It has `system.flux_depth` groups of them, each with one for every output of an equation. A
    state may have the points several times in a row.

    Args:
        normals: At each point, their components along the axes that cross the faces.
        opposite: Each point's partner on the other side.
        orders: Each field's order along those axes.
    """

    def __init__(
        self,
        system: System,
        normals: Mapping[int, Tensor],
        opposite: Tensor,
        orders: Sequence[int],
    ) -> None:
        self._system, self._normals = system, normals
        self._opposite, self._orders = opposite, orders

    def residual(self, label: str) -> Residual:
        equations = self._system.fluxes
        return Residual(
            self,
            label,
            is_pointwise=False,
            outputs=self._system.flux_depth * sum(e.outputs for e in equations),
            has_data=False,  # so that no point is ever left out
            differentiates=True,
            chained=frozenset(term for e in equations for term in e.chained or ()),
        )

    def _order(self, term: Term) -> int:
        return sum(term[1][k] for k in self._normals)

    def _leads(self, term: Term, level: int) -> bool:
        return self._order(term) >= max(self._orders[term[0]] - level, 1)

    def _normals_in(self, state: State) -> Mapping[int, Tensor]:
        """Those at all of a state's points."""
        copies = len(state._points) // len(self._opposite)
        normals = {k: x.repeat(copies) for k, x in self._normals.items()}
        if state._moved is None:
            return normals
        space = state._domain.space
        zeros = torch.zeros_like(state._points[:, 0])
        moved = state._moved.normals(torch.stack([normals.get(k, zeros) for k in space], 1))
        return {k: moved[:, space.index(k)] for k in normals}

    def _across(self, x: Tensor) -> Tensor:
        return x.detach().view(-1, len(self._opposite))[:, self._opposite].flatten()

    def _term_fluxes(self, chain: Chain, term: Term, normals: Mapping[int, Tensor]) -> list[Tensor]:
        """Lists the nₖ F of a field's derivative, which the axes share by their orders in it."""
        shares = {k: term[1][k] / self._order(term) for k in self._normals if term[1][k]}
        return [
            normals[k] * chain.give(shifted(term, k, -1)) * share for k, share in shares.items()
        ]

    def _leading_terms(self, chain: Chain, level: int) -> list[Term]:
        return [x for x in chain.given if not isinstance(x, int) and self._leads(x, level)]

    def _parts(self, state: State, output: Tensor, level: int) -> list[tuple[Tensor, Tensor]]:
        """Pairs each slope c with its nₖ F. An output with no leading derivative has none."""
        chain = state._chain
        assert chain is not None
        steps = [step for step in chain.steps if step.k in self._normals]
        terms = self._leading_terms(chain, level)
        derivatives = [*(step.result for step in steps), *(chain.given[x] for x in terms)]
        coefficients = slopes(output, derivatives)
        normals = self._normals_in(state)
        parts, leads = [], False
        for step, slope in zip(steps, coefficients, strict=False):
            if slope is not None:
                parts.append((slope, normals[step.k] * step.flux))
                leads |= any(self._leads(term, level) for term in step.terms)
        for term, slope in zip(terms, coefficients[len(steps) :], strict=True):
            if slope is not None:
                parts += [(slope, flux) for flux in self._term_fluxes(chain, term, normals)]
                leads = True
        return parts if leads else []

    def __call__(self, state: State) -> list[Tensor]:
        outputs = [output for equation in self._system.fluxes for output in equation(state)]
        found, zero = [], torch.zeros_like(outputs[0])
        for level in range(self._system.flux_depth):
            parts = [self._parts(state, output, level) for output in outputs]
            outputs = [
                sum(((c.detach() + self._across(c)) / 2 * flux for c, flux in own), zero)
                for own in parts
            ]
            for output, own in zip(outputs, parts, strict=True):
                # These are zero. They put each side's share of the slopes' change at its own point.
                changes = (
                    (c - c.detach()) / 2 * (flux.detach() - self._across(flux))
                    for c, flux in own
                    if c.requires_grad
                )
                found.append(sum(changes, output))
        return found

"""The weights that Gauss-Newton gives to a problem's equations, conditions and data."""

import math
from collections.abc import Hashable

import torch
from torch import Tensor

from bwler.models._autograd import Term
from bwler.pde import _loss
from bwler.pde._jacobian import slopes_in
from bwler.pde._sites import Site
from bwler.pde._squares import ProblemSquares

# To the smoothest change of a field, its data are at most this share as stiff as the equations.
_DATA_SHARE = 0.1


class BalancedSquares(ProblemSquares):
    """Each equation and condition is scaled so that its rows of the Jacobian have the same norm.

    That makes their units irrelevant. It is the weighting of Wang, Yu and Perdikaris (2022).

    Data may be noisy, so they must not be able to bend the equations. The norm of an equation's
    rows comes from the model's roughest changes, and says little about the smooth ones that noise
    would bring about. So data are held to a share of the equations' stiffness to those.
    """

    def _part(self, site: Site, output: int) -> tuple[Hashable, float]:
        """What an output is scaled with, and the weight that the user has given to that."""
        penalties = self._system.penalties
        if penalties and (site.data is not None or site.residual in penalties):
            return "the data and their penalties", 1.0
        return (site.residual, output), site.residual.weight or 1.0

    def _smooth_size(self, term: Term) -> float:
        """The square of a term, for a field that changes by 1 across the box."""
        pairs = zip(self._system.domain.ends, term[1], strict=True)
        return math.prod((upper - lower) ** (-2 * order) for (lower, upper), order in pairs)

    def _stiffnesses(self, weights: dict[Hashable, float]) -> list[float]:
        """For each field, the equations' weighted loss from such a change."""
        sums = self.params[0].new_zeros(len(self._system.fields), dtype=torch.float64)
        for site in (site for site in self._sites if site.residual.is_equation):
            leaves = {term: z.detach().requires_grad_() for term, z in self._terms[site].items()}
            with torch.enable_grad():
                outputs = _loss.outputs(self._system, site, leaves.__getitem__)
            for k, output in enumerate(outputs):
                weight = weights[self._part(site, k)] * self._sites[site]
                for term, slope in slopes_in(output, leaves).items():
                    sums[term[0]] += weight * self._smooth_size(term) * slope.dot(slope)
        return self.group.total(sums).tolist()

    def _soften_data(self, weights: dict[Hashable, float], counts: list[float]) -> None:
        stiffnesses = self._stiffnesses(weights)
        for (site, k, _), count in zip(self._outputs, counts, strict=True):
            if site.data is not None:
                (term,) = site.residual.terms
                own = self._sites[site] * count * self._smooth_size(term)
                part = self._part(site, k)
                if stiffness := stiffnesses[term[0]]:  # or else no equation holds that field
                    weights[part] = min(weights[part], _DATA_SHARE * stiffness / own)

    def row_scales(self, squared_norms: Tensor) -> Tensor:
        lengths = [length for _, _, length in self._outputs]
        own = [
            torch.stack([rows.sum(), rows.new_full((), len(rows))])
            for rows in squared_norms.split(lengths)
        ]
        sums, counts = self.group.total(torch.stack(own)).T.tolist()
        parts = [self._part(site, k) for site, k, _ in self._outputs]
        sizes = dict.fromkeys(parts, 0.0)
        for part, size in zip(parts, sums, strict=True):
            sizes[part] += size
        # One that no parameter moves has no say in the step, so it is left out.
        weights: dict[Hashable, float] = {
            part: part[1] / size if size else 0.0 for part, size in sizes.items()
        }
        if self._system.observations:
            self._soften_data(weights, counts)
        pairs = zip(lengths, parts, strict=True)
        return torch.cat(
            [squared_norms.new_full((n,), math.sqrt(weights[part])) for n, part in pairs]
        )

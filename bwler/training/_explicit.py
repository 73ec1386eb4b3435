"""The loss of an explicit BWLer and its derivatives, with autograd for the residuals alone.

The terms z = S v are linear in the values, and the loss is a sum over points of functions of the
terms there. So its gradient is Sᵀ ∂L/∂z, and its Hessian is Sᵀ Φ S, where Φ = ∂²L/∂z² couples only
the terms at one point. Stored once, Φ makes a Hessian product a few small matrix products.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from bwler._replay import Replayed, Results
from bwler.models import BWLer
from bwler.models._autograd import Term
from bwler.optim._hessian import Hessian, Objective, flatten, total
from bwler.pde import _loss
from bwler.pde._kronecker import Couplings
from bwler.pde._sampler import Sampler
from bwler.pde._sites import Site
from bwler.pde._system import System


def _gradients(output: Tensor | None, inputs: Sequence[Tensor], **options: Any) -> Sequence[Any]:
    if output is None or not output.requires_grad:
        return [None] * len(inputs)
    return torch.autograd.grad(output, inputs, retain_graph=True, allow_unused=True, **options)


class ExplicitLoss(Objective):
    """`params` are the model's values, and then unknowns.

    `is_fixed` says that nothing else which the residuals read will change between calls, and
    `moves` that `move_to` will be called.
    """

    def __init__(
        self,
        system: System,
        model: BWLer,
        sites: dict[Site, float],
        params: list[Tensor],
        is_fixed: bool,
        moves: bool = False,
    ) -> None:
        self.system, self.model, self.sites, self.params = system, model, sites, params
        self._kinds = [(site.kind(), weight) for site, weight in sites.items()]
        wanted = {site: set(site.residual.terms) for site in sites}
        self.sampler = Sampler(model.values.detach(), model.axes, wanted)
        # They share the sampler's memory, so each holds a term as it was last computed.
        self.terms = {
            site: {
                t: z.detach().requires_grad_()
                for t, z in zip(rows.terms, rows.samples, strict=True)
            }
            for site, rows in self.sampler.rows.items()
        }
        self.leaves = [z for terms in self.terms.values() for z in terms.values()]
        self._weights = [row for rows in self.sampler.rows.values() for row in rows.weights]
        self._slopes: Callable[[], Results] = self._pointwise_gradients
        if is_fixed:
            scattered = [x for site in sites if site.coords is None for x in site.tensors()]
            inputs = [*self.leaves, *params[1:], *(scattered if moves else ())]
            self._slopes = functools.partial(
                Replayed(lambda *_: self._pointwise_gradients()), *inputs
            )

    def __call__(self) -> Tensor:
        return _loss.loss(self.system, self.model, self.sites)

    def move_to(self, sites: dict[Site, float]) -> bool:
        """Takes on newly drawn points, if they are as many as before."""
        if [(s.kind(), w) for s, w in sites.items()] != self._kinds:
            return False
        for own, site in zip(self.sites, sites, strict=True):
            for target, given in zip(own.tensors(), site.tensors(), strict=True):
                target.detach().copy_(given.detach())
        self.sampler.read_points()
        return True

    def _term(self, site: Site, term: Term) -> Tensor:
        z, kept = self.terms[site][term], self.sampler.rows[site].kept
        z = z if kept is None else z.index_select(0, kept)
        return z if z.dtype == torch.float64 else z.double()

    def _sample(self) -> None:
        self.sampler.values.copy_(self.params[0].detach())
        self.sampler.forward()

    def _residuals(self) -> list[tuple[Tensor, float]]:
        return [
            (output, weight)
            for site, weight in self.sites.items()
            for output in _loss.residuals(self.system, site, functools.partial(self._term, site))
        ]

    def own_part(self) -> Tensor:
        """This rank's part of the loss, as a function of the terms."""
        self._sample()
        return torch.stack([r.dot(r) * weight for r, weight in self._residuals()]).sum()

    def sees_terms_alone(self) -> bool:
        """False if a residual reaches the model by another way, or asks for an unforeseen term."""
        try:
            with torch.enable_grad():
                return _gradients(self.own_part(), self.params[:1])[0] is None
        except KeyError:
            return False

    def pulled_back(self, gradients: Sequence[Tensor | None]) -> list[Tensor]:
        """From gradients in the terms and the unknowns, to those in the parameters."""
        for row, gradient in zip(self._weights, gradients, strict=False):
            row.zero_() if gradient is None else row.copy_(gradient)
        self.sampler.backward()
        others = zip(self.params[1:], gradients[len(self.leaves) :], strict=True)
        return [
            self.sampler.sums.clone(),
            *(torch.zeros_like(p) if g is None else g for p, g in others),
        ]

    def value(self) -> float:
        with torch.enable_grad():  # which a residual may need for itself
            return total(self, self.own_part().detach().to(self.params[0].dtype)).item()

    def _pointwise_gradients(self) -> Results:
        """The loss, and its gradients in the terms and the unknowns."""
        with torch.enable_grad():
            parts = [(r, weight) for r, weight in self._residuals() if weight]
        # Starting from the residuals spares autograd the squares and their sum.
        pulls = [r.detach() * (2 * weight) for r, weight in parts]
        loss = pulls[0].dot(pulls[0]) / (4 * parts[0][1]) if parts else self.leaves[0].new_zeros(())
        for pull, (_, weight) in zip(pulls[1:], parts[1:], strict=True):
            loss = loss.add(pull.dot(pull), alpha=1 / (4 * weight))
        live = [k for k, (r, _) in enumerate(parts) if r.requires_grad]
        outputs, pulls = [parts[k][0] for k in live], [pulls[k] for k in live]
        inputs = [*self.leaves, *self.params[1:]]
        return loss, *torch.autograd.grad(outputs, inputs, pulls, allow_unused=True)

    def loss_and_gradients(self) -> tuple[Tensor, list[Tensor]]:
        self._sample()
        loss, *gradients = self._slopes()
        assert loss is not None
        return loss.to(self.params[0].dtype), self.pulled_back(gradients)

    def hessian(self) -> "StoredHessian | Hessian":
        is_pointwise = all(site.combine is None for site in self.sites)
        return StoredHessian(self) if is_pointwise else Hessian(self, self.params)


class StoredHessian:
    """As `optim._hessian.Hessian`. It uses its loss's sampler, but keeps nothing there."""

    def __init__(self, objective: ExplicitLoss) -> None:
        self._objective, self._sampler = objective, objective.sampler
        leaves, unknowns = objective.leaves, objective.params[1:]
        with torch.enable_grad():
            loss = objective.own_part()
            first = _gradients(loss, [*leaves, *unknowns], create_graph=True)
            couplings = self._pointwise(first)
            # An unknown meets every point, so its column of the Hessian is stored whole.
            second = [_gradients(g, [*leaves, *unknowns]) for g in first[len(leaves) :]]
        self.loss = total(objective, loss.detach().to(self._sampler.values.dtype))
        self.gradient = total(
            objective,
            flatten(objective.pulled_back([g if g is None else g.detach() for g in first])),
        )
        columns = [flatten(objective.pulled_back(column)) for column in second]
        self._columns = torch.stack(columns) if columns else None
        self._product = self._sampler.form(couplings)

    def _pointwise(self, first: Sequence[Tensor | None]) -> dict[Site, Couplings]:
        """Each site's Φ, without the entries that are zero everywhere."""
        terms, leaves = self._objective.terms, self._objective.leaves
        places = [(site, a) for site in terms for a in range(len(terms[site]))]
        found: dict[Site, Couplings] = {site: {} for site in terms}
        for a in range(max(map(len, terms.values()))):
            # The sites are independent, so one pass gives a row of each one's Φ.
            sums = [
                g.sum()
                for g, place in zip(first, places, strict=False)
                if place[1] == a and g is not None
            ]
            row = _gradients(torch.stack(sums).sum() if sums else None, leaves)
            for (site, b), entry in zip(places, row, strict=True):
                if entry is not None and b >= a and entry.any():
                    found[site][a, b] = found[site][b, a] = entry.contiguous()
        return found

    def _part(self, vector: Tensor) -> Tensor:
        sampler, size = self._sampler, self._sampler.values.numel()
        sampler.flat_values.copy_(vector if self._columns is None else vector[:size])
        self._product()
        if self._columns is None:
            return sampler.flat_sums.clone()
        columns = self._columns.to(vector)  # unknowns are float64, whatever the values are
        moved = torch.addmv(sampler.flat_sums.to(vector), columns[:, :size].T, vector[size:])
        return torch.cat([moved, columns @ vector])

    def __call__(self, vector: Tensor) -> Tensor:
        return total(self._objective, self._part(vector))

    def batch(self, vectors: Tensor) -> Tensor:
        return total(self._objective, torch.stack([self._part(vector) for vector in vectors]))

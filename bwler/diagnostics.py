"""Why training is slow: the Hessian's spectrum, and the conditioning of a grid's matrices."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler import ops
from bwler._calls import as_axes
from bwler.axes import Axis
from bwler.axes._axis import EXACT
from bwler.models import BWLer
from bwler.models._sampling import check_count
from bwler.optim._hessian import Hessian
from bwler.pde import Problem, _collocation, _loss
from bwler.pde._residual import differentiable

__all__ = ["collocation_condition", "hessian_spectrum", "interpolation_condition"]

# A dense matrix of more entries takes minutes and gigabytes.
_MOST_ENTRIES = 2e8


class Spectrum(NamedTuple):
    """A quadrature rule for the distribution of the eigenvalues, in ascending order.

    The weights sum to 1. The mean of any smooth f over the spectrum is about `weights @ f(values)`.
    """

    values: Tensor
    weights: Tensor

    @property
    def largest(self) -> float:
        return self.values[-1].item()

    @property
    def mean(self) -> float:
        return (self.weights @ self.values).item()

    def density(self, x: Any, width: float = 0.1) -> Tensor:
        """The share of eigenvalues per decade at x, smoothed over `width` decades.

        Positive and negative x count the eigenvalues of their own sign.
        """
        x = torch.as_tensor(x, **EXACT).unsqueeze(-1)
        peaks = torch.exp(-(((x / self.values).log10() / width) ** 2) / 2).nan_to_num(0)
        return peaks @ self.weights / (width * math.sqrt(2 * math.pi))


def _lanczos(hessian: Hessian, vector: Tensor, steps: int) -> Tensor:
    """The Hessian in an orthonormal basis of the Krylov space of a vector."""
    basis = vector.new_zeros(steps, len(vector))
    projected = torch.zeros(steps, steps, **EXACT)
    for j in range(steps):
        basis[j], known = vector / vector.norm(), basis[: j + 1]
        image = hessian(basis[j])
        size = image.abs().max()
        if not size.isfinite():
            raise FloatingPointError("the Hessian is not finite at the present parameters")
        parts = known @ image
        projected[j, : j + 1] = parts.cpu()
        vector = (image - parts @ known) / (size or 1)
        # Twice, since rounding would otherwise bring back eigenvalues that were already found.
        vector = vector - known @ vector @ known
        if vector.abs().max() <= 100 * torch.finfo(vector.dtype).eps:
            return projected[: j + 1, : j + 1]
    return projected


def hessian_spectrum(
    closure: Callable[[], Tensor],
    params: Iterable[Tensor],
    *,
    steps: int = 100,
    probes: int = 8,
    seed: int = 0,
) -> Spectrum:
    """The spectral density of a loss's Hessian, by stochastic Lanczos quadrature.

    Args:
        closure: Returns the loss, as `lambda: problem.loss(model)` does.
        steps: The Hessian products for each probe. More of them resolve smaller eigenvalues.
        probes: The random vectors to average over.
    """
    check_count("steps", steps)
    check_count("probes", probes)
    with differentiable():
        hessian = Hessian(closure, [p for p in params if p.requires_grad])
    like, generator, rules = hessian.gradient, torch.Generator().manual_seed(seed), []
    for _ in range(probes):
        signs = 2 * torch.randint(2, like.shape, generator=generator, device="cpu") - 1
        rules.append(torch.linalg.eigh(_lanczos(hessian, signs.to(like), min(steps, len(like)))))
    values, order = torch.cat([values for values, _ in rules]).sort()
    return Spectrum(values, torch.cat([vectors[0] ** 2 for _, vectors in rules])[order] / probes)


def _check_size(rows: int, columns: int) -> None:
    if max(rows, columns) * columns > _MOST_ENTRIES:
        raise MemoryError(
            f"the {rows:,} x {columns:,} matrix is too large for a dense SVD; use fewer nodes or "
            "points, or hessian_spectrum"
        )


def _condition(transposed: Tensor) -> float:
    if transposed.shape[1] < transposed.shape[0]:
        return math.inf
    singular_values = torch.linalg.svdvals(transposed)
    return (singular_values[0] / singular_values[-1]).nan_to_num(math.inf, math.inf).item()


def interpolation_condition(axes: Axis | Sequence[Axis], points: Any) -> float:
    """The 2-norm condition number of the matrix from values at the nodes to values at `points`."""
    shape = [axis.n for axis in as_axes(axes)]
    points = torch.as_tensor(points, **EXACT)
    _check_size(len(points), math.prod(shape))
    identity = torch.eye(math.prod(shape), **EXACT).unflatten(1, shape)
    return _condition(ops.bary_interp(identity, points, axes))


def collocation_condition(
    problem: Problem,
    model: BWLer | Axis | Sequence[Axis],
    collocation: _collocation.Scheme = "nodes",
    *,
    points: _collocation.Points = None,
    condition_weight: float = 100.0,
    generator: torch.Generator | None = None,
) -> float:
    """The 2-norm condition number of A, where `problem.loss` is |A values - b|².

    A nonlinear problem is linearised at a BWLer's values, or at zero if only axes are given. The
    other arguments are those of `Problem.loss`.
    """
    with differentiable():
        if isinstance(model, BWLer):
            model = BWLer._holding(model.values.detach().double(), model.axes)
        else:
            model = BWLer(model, len(problem._system.fields), device="cpu")
        sites = _collocation.choose_sites(problem._system, model, collocation, points, generator)
        weights = _loss.weighted_sites(sites, condition_weight)
        residual, columns = (
            _loss.residual_vector(problem._system, model, weights),
            model.values.numel(),
        )
        _check_size(len(residual), columns)
        # Aᵀy is linear in y, so its own pullback applies A.
        y = torch.zeros_like(residual, requires_grad=True)
        pulled = torch.autograd.grad(residual, model.values, y, create_graph=True)[0].flatten()
        column = torch.vmap(
            lambda e: torch.autograd.grad(pulled, y, e, retain_graph=True)[0], chunk_size=64
        )
        return _condition(column(torch.eye(columns, dtype=y.dtype, device=y.device)))

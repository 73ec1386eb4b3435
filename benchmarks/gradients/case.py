"""A loss that goes through a solve, with an independent way to its gradient."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

import bwler

Draw = np.random.Generator


class Case(NamedTuple):
    """
    Attributes:
        start: The numbers in which the gradient is taken.
        loss: From those and a tolerance, by a solve.
        exact: The same in closed form. Without it, the reference is Richardson's differences.
        digits: The most that a tolerance may ask for.
    """

    start: Any
    loss: Callable[[Tensor, float], Tensor]
    exact: Callable[[Tensor], Tensor] | None = None
    digits: int = 9

    def at_start(self) -> Tensor:
        return torch.tensor(self.start, dtype=torch.float64, requires_grad=True)

    def reference(self, step: float = 4e-3) -> Tensor:
        p = self.at_start()
        if self.exact is not None:
            return torch.autograd.grad(self.exact(p), p)[0]
        tol = 10.0 ** -(self.digits + 4)
        with torch.no_grad():
            slopes = [
                [
                    (self.loss(p + h * unit, tol) - self.loss(p - h * unit, tol)).item() / (2 * h)
                    for unit in torch.eye(len(p), dtype=p.dtype)
                ]
                for h in (step, step / 2)
            ]
        wide, narrow = p.new_tensor(slopes)
        return (4 * narrow - wide) / 3


def posed(domain: bwler.Box, equation: Callable[[Any], Any], *conditions: Any) -> bwler.Problem:
    """Each condition is a function and a place. With none, u is zero on the boundary."""
    problem = bwler.Problem(domain)
    problem.equation(equation)
    for function, place in conditions or [(lambda s: s.u, domain.boundary)]:
        problem.condition(function, on=place)
    return problem


def solved(problem: bwler.Problem, tol: float) -> bwler.Solution:
    return bwler.solve(problem, tol=tol, progress=False)


def integral(f: Callable[[Tensor], Tensor], breaks: Sequence[Any], count: int = 60) -> Tensor:
    """Gauss's rule between some breaks, which may have a graph."""
    nodes, weights = map(torch.from_numpy, roots_legendre(count))
    ends = torch.stack([torch.as_tensor(x, dtype=torch.float64) for x in breaks])
    halves = ends.diff()[:, None] / 2
    x = ends[:-1, None] + halves * (1 + nodes)
    return (f(x.flatten()).view(x.shape) * halves * weights).sum()


def green(x: Tensor, at: Any) -> Tensor:
    """That of -u″ on [0, 1], with u = 0 at both ends."""
    return torch.where(x < at, x * (1 - at), at * (1 - x))

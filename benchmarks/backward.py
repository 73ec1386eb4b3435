"""The time of a backward pass beside that of its solve, and of a Hessian product beside that."""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from math import pi
from typing import NamedTuple

import batch_problems
import torch
from timing import machine
from torch import Tensor

import bwler
from bwler import Ball, Box, Curve, Problem, Solver

SQUARE = Box(x=(-1, 1), y=(-1, 1))


class Work(NamedTuple):
    """A loss that solves a problem, and the tensors that its gradient reaches."""

    loss: Callable[[], Tensor]
    tensors: Sequence[Tensor]


def _numbers(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def _points(box: Box) -> Tensor:
    lower, upper = torch.tensor([*box.bounds.values()], dtype=torch.float64).T
    shares = torch.rand(100, len(lower), generator=torch.Generator().manual_seed(0))
    return lower + (upper - lower) * shares


def _held(domain: Box, equation: Callable[..., Tensor]) -> Problem:
    problem = Problem(domain)
    problem.equation(equation)
    problem.condition(lambda s: s.u, on=domain.boundary)
    return problem


def _misfit(solver: Solver, box: Box, **values: Tensor) -> Tensor:
    return (solver(**values)(_points(box)) - 0.01).square().sum()


def hole() -> Work:
    """The centre and the radius of a hole."""
    p = _numbers(0.2, 0.1, 0.3)

    def loss() -> Tensor:
        problem = _held(SQUARE - Ball(p[:2], p[2]), lambda s: s.lap(s.u) + 1)
        return bwler.solve(problem, tol=1e-6).integrate(lambda s: s.u)

    return Work(loss, [p])


def outline() -> Work:
    """The lowest eigenvalue, in the Fourier coefficients of a curve."""
    n = torch.arange(1.0, 33, dtype=torch.float64)
    p = (0.05 * 0.3**n * n.cos()).requires_grad_()

    def curve(s: Tensor) -> tuple[Tensor, Tensor]:
        radius = 0.8 + torch.cos(2 * pi * torch.outer(s, n)) @ p
        return radius * torch.cos(2 * pi * s), radius * torch.sin(2 * pi * s)

    def loss() -> Tensor:
        domain = SQUARE & Curve(curve)
        problem = Problem(domain)
        problem.unknown("lam", 0.0)
        problem.equation(lambda s: s.lap(s.u) + s.lam * s.u)
        problem.condition(lambda s: s.u, on=domain.boundary)
        return bwler.eigensolve(problem, tol=1e-6)[0].unknown("lam")

    return Work(loss, [p])


def pixels() -> Work:
    """The conductivity in each of 64 × 64 pixels."""
    batch = batch_problems.pixel_darcy(1)
    image = batch.values[0].requires_grad_()
    solver = Solver(batch.problem, tol=1e-2, progress=False)
    return Work(lambda: solver(a=image).integrate(lambda s: s.u), [image])


def network() -> Work:
    """The weights of a network that gives a conductivity."""
    problem, module = batch_problems.with_a_network()

    def loss() -> Tensor:
        return bwler.solve(problem, tol=1e-6).integrate(lambda s: s.u**2)

    return Work(loss, [*module.parameters()])


def burgers() -> Work:
    """A viscosity and the time at which a force stops."""
    p, box = _numbers(0.02, 0.4), Box(t=(0, 1), x=(-1, 1))

    def loss() -> Tensor:
        problem = _held(
            box, lambda s: s.u_t + s.u * s.u_x - p[0] * s.u_xx - (s.t < p[1]) * (1 - s.x**2)
        )
        problem.condition(lambda s: s.u + torch.sin(pi * s.x), on=box.face(t=0))
        return _misfit(Solver(problem, tol=1e-6, progress=False), box)

    return Work(loss, [p])


def fit() -> Work:
    """A fitted rate, in the noisy data that it is fitted to."""
    box = Box(t=(0, 1), x=(0, 1))
    t, x = (points := _points(box)).T
    data = (torch.exp(-2 * t) * torch.sin(pi * x) + 0.01 * torch.sin(1e3 * x)).requires_grad_()

    def loss() -> Tensor:
        problem = Problem(box)
        problem.unknown("rate", 0.1)
        problem.equation(lambda s: s.u_t - s.rate * s.u_xx)
        problem.condition(lambda s: s.u, on=box.boundary)
        problem.condition(lambda s: s.u - torch.sin(pi * s.x), on=box.face(t=0))
        problem.observe(points, data)
        return bwler.solve(problem, tol=1e-6, progress=False).unknown("rate")

    return Work(loss, [data])


def _batch(batch: batch_problems.Batch) -> Work:
    values = batch.values.requires_grad_()

    def loss() -> Tensor:
        solver = Solver(batch.problem, tol=batch.tol, progress=False)
        return solver(a=values)(_inner(batch)).square().sum()

    return Work(loss, [values])


def _inner(batch: batch_problems.Batch) -> Tensor:
    points = _points(batch.problem.domain)
    return points[batch.problem.domain.contains(points)]


def batch_of_sources() -> Work:
    """100 sources round four holes, each on 32 × 32 nodes."""
    return _batch(batch_problems.sources(100)._replace(tol=1e-4))


def batch_of_burgers() -> Work:
    """100 starts of Burgers' equation, each on 64 nodes."""
    return _batch(batch_problems.burgers(100))


WORKS = [hole, outline, pixels, network, burgers, fit, batch_of_sources, batch_of_burgers]


def _timed(run: Callable[[], Sequence[Tensor]]) -> tuple[Sequence[Tensor], float]:
    begun = time.perf_counter()
    return run(), time.perf_counter() - begun


def row(make: Callable[[], Work], rounds: int) -> str:
    loss, tensors = make()

    def once() -> tuple[float, float, float]:
        with torch.no_grad():
            plain = _timed(lambda: [loss()])[1]
        found, forward = _timed(lambda: [loss()])
        return plain, forward, _timed(lambda: torch.autograd.grad(found, tensors))[1]

    plain, forward, backward = map(
        statistics.median, zip(*(once() for _ in range(rounds)), strict=True)
    )
    count = sum(x.numel() for x in tensors)
    times = f"{plain:.2f} | {forward:.2f} | {backward:.2f}"
    return f"| {make.__doc__} | {count:,} | {times} | {backward / forward:.2f} |"


def _frozen(problem: Problem, tol: float) -> Solver:
    solver = Solver(problem, tol=tol, progress=False)
    solver()
    return solver.freeze()


def frozen_pixels() -> Work:
    """The conductivity in each of 64 × 64 pixels."""
    batch = batch_problems.pixel_darcy(1)
    solver = _frozen(batch.problem, 1e-2)
    image = (batch.values[0] + 0.1).requires_grad_()
    return Work(lambda: _misfit(solver, batch.problem.domain, a=image), [image])


def frozen_network() -> Work:
    """The weights of a network that gives a conductivity."""
    problem, module = batch_problems.with_a_network()
    solver = _frozen(problem, 1e-6)
    return Work(lambda: _misfit(solver, problem.domain), [*module.parameters()])


def hessian_row(make: Callable[[], Work], rounds: int) -> str:
    """The product is the second backward pass, after one with `create_graph=True`."""
    loss, tensors = make()

    def once() -> tuple[float, float, float]:
        found, forward = _timed(lambda: [loss()])
        backward = _timed(lambda: torch.autograd.grad(found, tensors, retain_graph=True))[1]
        total = sum(x.sum() for x in torch.autograd.grad(found, tensors, create_graph=True))
        return forward, backward, _timed(lambda: torch.autograd.grad(total, tensors))[1]

    times = [*map(statistics.median, zip(*(once() for _ in range(5 * rounds)), strict=True))]
    cells = " | ".join(f"{1e3 * x:.1f}" for x in times)
    return f"| {make.__doc__} | {cells} | {times[2] / times[1]:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [make.__name__ for make in WORKS]
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    print(f"{machine()}\n")
    print("| Gradient in | Numbers | With no graph, s | Forward, s | Backward, s | Ratio |")
    print("|---|--:|--:|--:|--:|--:|")
    for make in (x for x in WORKS if x.__name__ in args.only):
        print(row(make, args.rounds), flush=True)
    print(
        "\n| Frozen, in | Forward, ms | Backward, ms | Hessian product, ms | In backward passes |"
    )
    print("|---|--:|--:|--:|--:|")
    for make in frozen_pixels, frozen_network:
        print(hessian_row(make, args.rounds), flush=True)


if __name__ == "__main__":
    main()

"""A hidden disc of k = 5, found from 48 noisy temperatures on the wall, with its covariance."""

from collections.abc import Callable
from math import pi

import torch

import bwler

domain = bwler.Box(x=(-1, 1), y=(-1, 1)) & bwler.Ball((0, 0), 1)


def posed(disc: Callable[..., bwler.Ball], **guesses: float) -> bwler.Problem:
    problem = bwler.Problem(domain)
    for name, guess in guesses.items():
        problem.unknown(name, guess)
    problem.equation(lambda s: s.div((1 + 4 * s.inside(disc(s))) * s.grad(s.u)))
    problem.condition(lambda s: s.u_n + s.u - s.x - s.x * s.y, on=domain.boundary)
    return problem


truth = torch.tensor([0.35, -0.25, 0.25], dtype=torch.float64)
angles = 2 * pi / 48 * torch.arange(48, dtype=torch.float64)
sensors = torch.stack([angles.cos(), angles.sin()], 1)
exact = bwler.solve(posed(lambda _: bwler.Ball(truth[:2], truth[2])), tol=1e-8)
data = exact(sensors)[:, 0] + 3e-3 * torch.randn(48, generator=torch.Generator().manual_seed(0))

problem = posed(lambda s: bwler.Ball((s.a, s.b), s.r), a=0.0, b=0.0, r=0.4)
problem.observe(sensors, data)
solution = bwler.solve(problem, tol=1e-5, progress=False)

gaps = torch.tensor([*solution.unknowns.values()]) - truth
sigmas = (gaps @ solution.covariance.inverse() @ gaps).sqrt().item()
errors = {"centre and radius, absolute": gaps.abs().max().item(), "in standard errors": sigmas}
print(solution.unknowns, solution.covariance, errors, sep="\n")

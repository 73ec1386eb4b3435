"""A heat sink on 64 × 64 pixels. Metal in 30% of a heated plate leads the heat to a cold patch."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import bwler

box, pixels = bwler.Box(x=(0, 1), y=(0, 1)), bwler.Uniform(64, degree=0)
problem = bwler.Problem(box)
problem.parameter("k", torch.ones(64, 64), x=pixels, y=pixels)
problem.equation(lambda s: s.div(s.k * s.grad(s.u)) + 1)
problem.condition(lambda s: s.k * s.u_n + 1e3 * ((s.y - 0.5).abs() < 1 / 16) * s.u, box.face(x=0))
for wall in box.face(x=1), box.face(y=0), box.face(y=1):
    problem.condition(lambda s: s.u_n, on=wall)
solver = bwler.Solver(problem, tol=1e-2, progress=False)


def improved(density: Tensor, gains: Tensor) -> Tensor:
    """Bendsøe's optimality criterion, at the lowest price of metal that keeps its share."""
    prices = gains.mean() * torch.logspace(-3, 3, 2000)[:, None, None]
    tries = (density * (gains / prices).clamp(0).sqrt()).clamp(density - 0.2, density + 0.2)
    tries = tries.clamp(0.01, 1)
    return tries[(tries.mean((1, 2)) <= 0.3).int().argmax()]


density, temperatures = torch.full((64, 64), 0.3, dtype=torch.float64), []
for _ in range(24):
    image = avg_pool2d(density.requires_grad_()[None], 3, 1, 1, count_include_pad=False)[0]
    solution = solver(k=1 + 99 * image**3)
    temperatures.append(solution.integrate(lambda s: s.u))
    (gains,) = torch.autograd.grad(-temperatures[-1], density)
    density = improved(density.detach(), gains)

errors = {"mean temperature, over the first": (temperatures[-1] / temperatures[0]).item()}
print(errors)

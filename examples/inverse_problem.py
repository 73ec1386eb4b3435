"""Finds the viscosity in Burgers' equation from noisy samples of its solution."""

from math import pi

import torch

import bwler

torch.manual_seed(0)
points = torch.rand(500, 2, dtype=torch.float64) * torch.tensor([1, 2]) - torch.tensor([0, 1])
measured = bwler.problems.burgers(nu=0.2).exact(points) + 0.01 * torch.randn(500, 1)

box = bwler.Box(t=(0, 1), x=(-1, 1))
problem = bwler.Problem(box)
problem.unknown("nu", guess=0.5)
problem.equation(lambda s: s.u_t + s.u * s.u_x - s.nu * s.u_xx)
problem.condition(lambda s: s.u + torch.sin(pi * s.x), on=box.face(t=0))
problem.condition(lambda s: s.u, on=box.boundary)
problem.observe(points, measured)

solution = bwler.solve(problem, tol=1e-6)
print(f"nu = {solution.unknowns['nu']:.5f} ± {solution.standard_errors['nu']:.5f}")

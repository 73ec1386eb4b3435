"""Learns a conductivity from the temperatures that 12 heaters cause, through a frozen solver."""

import torch

import bwler

torch.manual_seed(0)
square, axis = bwler.Box(x=(0, 1), y=(0, 1)), bwler.Chebyshev(6, 0, 1)
nodes = axis.nodes(dtype=torch.float64)
truth = torch.sin(3 * nodes[:, None]) * torch.cos(2 * nodes)

problem = bwler.Problem(square, fields="T")
problem.parameter("log_k", truth, x=axis, y=axis)
problem.parameter("heat", torch.ones(6, 6), x=axis, y=axis)
problem.equation(lambda s: s.div(s.log_k.exp() * s.grad(s.T)) + s.heat)
problem.condition(lambda s: s.T, on=square.boundary)

heaters = 20 * torch.randn(12, 6, 6, dtype=torch.float64)
sensors = torch.rand(60, 2, dtype=torch.float64)
measured = bwler.Solver(problem, tol=1e-7)(heat=heaters)(sensors)

log_k = torch.zeros_like(truth, requires_grad=True)
solver = bwler.Solver(problem, tol=1e-4)
solver(log_k=log_k, heat=heaters)  # which chooses the mesh
solver.freeze()
optimizer = torch.optim.LBFGS([log_k], max_iter=60, line_search_fn="strong_wolfe")


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = 1e3 * (solver(log_k=log_k, heat=heaters)(sensors) - measured).square().sum()
    loss.backward()
    return loss


optimizer.step(closure)

# A frozen solver estimates nothing, so the result is checked by one that does.
checked = solver.freeze(False)(log_k=log_k.detach(), heat=heaters)
misfit = ((checked(sensors) - measured).norm() / measured.norm()).item()
error = bwler.ops.bary_interp(log_k - truth, sensors, (axis, axis)).square().mean().sqrt().item()
print(f"the sensors are met to {misfit:.1e}, and the conductivity there to {error:.1%}")

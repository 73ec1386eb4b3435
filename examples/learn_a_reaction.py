"""Learns the reaction term in u'' = f(u) with a small network, by differentiating the solve."""

import torch

import bwler

torch.manual_seed(0)
box, x = bwler.Box(x=(0, 1)), torch.linspace(0, 1, 40, dtype=torch.float64)
measured = 2 / (1 + x[:, None]) ** 2  # which solves u'' = 3 u²

net = bwler.MLP(1, width=8, depth=1)
problem = bwler.Problem(box)
problem.equation(lambda s: s.u_xx - 5 * net(s.u)[:, 0])
problem.condition(lambda s: s.u - 2 / (1 + s.x) ** 2, on=box.boundary)

optimizer = torch.optim.LBFGS(net.parameters(), max_iter=60, line_search_fn="strong_wolfe")


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = 1e6 * (bwler.solve(problem, grid=24, strict=False)(x) - measured).square().mean()
    loss.backward()
    return loss


optimizer.step(closure)
u = torch.linspace(0.6, 1.6, 20, dtype=torch.float64)
error = ((5 * net(u)[:, 0] - 3 * u**2).norm() / (3 * u**2).norm()).item()
print(f"the learnt term is within {error:.1%} of 3 u²")

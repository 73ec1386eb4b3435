"""A neural field: features on uniform grids, decoded by a small network.

It is fitted to samples of a function and of its gradient, which takes second derivatives of the
lookup. Cubic splines make those continuous.
"""

from collections.abc import Callable

import torch

import bwler


class NeuralField(torch.nn.Module):
    def __init__(self, sizes: tuple[int, ...] = (8, 24), features: int = 4) -> None:
        super().__init__()
        self.grids = torch.nn.ModuleList(
            bwler.BWLer([bwler.Uniform(n, -1, 1)] * 2, features, dtype=torch.float32) for n in sizes
        )
        self.decoder = bwler.MLP(features * len(sizes), width=32, depth=1, dtype=torch.float32)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        return self.decoder(torch.cat([grid(points) for grid in self.grids], 1))[:, 0]


def ripples(points: torch.Tensor) -> torch.Tensor:
    square = points.square().sum(1)
    return torch.cos(9 * square) * torch.exp(-2 * square)


def with_gradient(
    field: Callable[[torch.Tensor], torch.Tensor], points: torch.Tensor
) -> torch.Tensor:
    values = field(points.requires_grad_())
    (slopes,) = torch.autograd.grad(values.sum(), points, create_graph=True)
    return torch.cat([values[:, None], slopes / 10], 1)


torch.manual_seed(0)
model, steps = NeuralField(), 400
optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for _ in range(steps):
    points = torch.rand(2000, 2) * 2 - 1
    loss = (with_gradient(model, points) - with_gradient(ripples, points).detach()).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

points = torch.rand(10_000, 2) * 2 - 1
error = ((model(points) - ripples(points)).norm() / ripples(points).norm()).item()
print(f"relative error {error:.1e}")

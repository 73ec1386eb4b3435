"""A learnable image, read at points that a network bends: gradients reach both."""

import torch

import bwler


class Warped(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.warp = torch.nn.Linear(2, 2)
        self.values = torch.nn.Parameter(torch.zeros(12, 12))

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        return bwler.ops.bary_interp(self.values, torch.tanh(self.warp(points)))


torch.manual_seed(0)
points = torch.rand(2000, 2) * 4 - 2
target = torch.exp(-points.square().sum(1)) * torch.sin(3 * points[:, 0])
model = Warped()
optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
for _ in range(300):
    optimizer.zero_grad()
    loss = (model(points) - target).square().mean()
    loss.backward()
    optimizer.step()
print(f"mean squared error {loss.item():.1e}")

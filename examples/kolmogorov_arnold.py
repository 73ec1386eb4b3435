"""A Kolmogorov-Arnold network: each edge is a learnable polynomial, held by its node values."""

import torch

import bwler


class KolmogorovArnold(torch.nn.Module):
    """y_o = Σ_i f_oi(tanh x_i). All the edges that leave one input share its basis."""

    def __init__(self, inputs: int, outputs: int, nodes: int = 8) -> None:
        super().__init__()
        self.axis = bwler.Chebyshev(nodes)
        slopes = torch.randn(outputs, inputs, 1) / inputs**0.5  # so it starts as a linear layer
        self.values = torch.nn.Parameter(slopes * self.axis.nodes(torch.float32))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        basis = bwler.ops.bary_basis(torch.tanh(x), self.axis)  # (..., inputs, nodes)
        return basis.flatten(-2) @ self.values.flatten(1).T


def target(x: torch.Tensor) -> torch.Tensor:
    return torch.exp(torch.sin(torch.pi * x[:, :1]) + x[:, 1:] ** 2)


torch.manual_seed(0)
points, unseen = torch.rand(2, 1000, 2) * 2 - 1
model = torch.nn.Sequential(KolmogorovArnold(2, 8), KolmogorovArnold(8, 1))
optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
for _ in range(600):
    optimizer.zero_grad()
    (model(points) - target(points)).square().mean().backward()
    optimizer.step()
error = ((model(unseen) - target(unseen)).norm() / target(unseen).norm()).item()
print(f"relative error at unseen points {error:.1e}")

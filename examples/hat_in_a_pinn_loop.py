"""An ordinary PINN loop for -u'' = f with u = sin 6x. The hat changes one line."""

import math

import torch

import bwler

torch.manual_seed(0)
net = torch.nn.Sequential(
    torch.nn.Linear(1, 32),
    torch.nn.Tanh(),
    torch.nn.Linear(32, 32),
    torch.nn.Tanh(),
    torch.nn.Linear(32, 1),
)
model = bwler.BWLerHat(net, bwler.Chebyshev(20))  # was: model = net

ends = torch.tensor([[-1.0], [1.0]])
optimizer = torch.optim.Adam(model.parameters(), 1e-2)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800)
for _ in range(800):
    x = torch.cos(math.pi * torch.rand(128, 1)).requires_grad_()
    u = model(x)
    (u_x,) = torch.autograd.grad(u, x, torch.ones_like(u), create_graph=True)
    (u_xx,) = torch.autograd.grad(u_x, x, torch.ones_like(u), create_graph=True)
    loss = (u_xx + 36 * torch.sin(6 * x)).square().mean()
    loss = loss + 100 * (model(ends) - torch.sin(6 * ends)).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

x = torch.linspace(-1, 1, 200)[:, None]
error = ((model(x) - torch.sin(6 * x)).norm() / torch.sin(6 * x).norm()).item()
print(f"relative L2 error {error:.1e}")

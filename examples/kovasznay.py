"""Steady Navier-Stokes flow behind a grid: `bwler solve examples/kovasznay.py --grid 18x32`."""

from math import pi, sqrt

import torch

import bwler

REYNOLDS = 40
RATE = REYNOLDS / 2 - sqrt(REYNOLDS**2 / 4 + 4 * pi**2)


def flow(x: torch.Tensor, y: torch.Tensor) -> tuple[torch.Tensor, ...]:
    decay = torch.exp(RATE * x)
    u, v = 1 - decay * torch.cos(2 * pi * y), RATE / (2 * pi) * decay * torch.sin(2 * pi * y)
    return u, v, (1 - decay**2) / 2


box = bwler.Box(x=(-0.5, 1), y=(-0.5, 1.5))
problem = bwler.Problem(box, fields=("u", "v", "p"))
problem.equation(lambda s: s.u * s.u_x + s.v * s.u_y + s.p_x - (s.u_xx + s.u_yy) / REYNOLDS)
problem.equation(lambda s: s.u * s.v_x + s.v * s.v_y + s.p_y - (s.v_xx + s.v_yy) / REYNOLDS)
problem.equation(lambda s: s.u_x + s.v_y)
problem.condition(lambda s: (s.u - flow(s.x, s.y)[0], s.v - flow(s.x, s.y)[1]), on=box.boundary)
# Only the gradient of the pressure appears above, so one point fixes its level.
problem.condition(lambda s: s.p - flow(s.x, s.y)[2], on=box.face(x=1, y=1.5))
problem.exact = lambda points: torch.stack(flow(*points.T), 1)

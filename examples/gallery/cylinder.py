"""Flow past a cylinder. This is Schäfer and Turek's 2D-1, with the forces from Nabh (1998)."""

from typing import Any

from torch import Tensor

import bwler

NU, HEIGHT = 0.001, 0.41


def navier_stokes(s: Any) -> tuple[Tensor, Tensor]:
    velocity = s.u, s.v
    advection = s.u * s.d(velocity, x=1) + s.v * s.d(velocity, y=1)
    return advection + s.grad(s.p) - NU * s.lap(velocity), s.div(velocity)


def traction(s: Any) -> tuple[Tensor, Tensor]:
    return NU * s.u_n - s.p * s.normal[0], NU * s.v_n - s.p * s.normal[1]


box, cylinder = bwler.Box(x=(0, 2.2), y=(0, HEIGHT)), bwler.Ball((0.2, 0.2), 0.05)
problem = bwler.Problem(box - cylinder, fields=("u", "v", "p"))
problem.equation(navier_stokes)
problem.condition(lambda s: (s.u - 1.2 * s.y * (HEIGHT - s.y) / HEIGHT**2, s.v), on=box.face(x=0))
for wall in box.face(y=0), box.face(y=HEIGHT), cylinder.boundary:
    problem.condition(lambda s: (s.u, s.v), on=wall)
problem.condition(traction, on=box.face(x=2.2))
solution = bwler.solve(problem, tol={"u": 1e-6, "v": 1e-6})

drag, lift = (-500 * solution.integrate(traction, on=cylinder.boundary)).tolist()
errors = {"drag": abs(drag / 5.57953523384 - 1), "lift": abs(lift / 0.010618948146 - 1)}
print(errors)

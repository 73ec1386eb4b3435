"""The lid-driven cavity at Re = 1000. The centre line is from Botella and Peyret (1998)."""

from typing import Any

from torch import Tensor

import bwler

REYNOLDS = 1000


def navier_stokes(s: Any) -> tuple[Tensor, Tensor]:
    velocity = s.u, s.v
    advection = s.u * s.d(velocity, x=1) + s.v * s.d(velocity, y=1)
    return advection + s.grad(s.p) - s.lap(velocity) / REYNOLDS, s.div(velocity)


box = bwler.Box(x=(0, 1), y=(0, 1))
problem = bwler.Problem(box, fields=("u", "v", "p"))
problem.equation(navier_stokes)
problem.condition(lambda s: (s.u - 1, s.v), on=box.face(y=1))
for wall in box.face(x=0), box.face(x=1), box.face(y=0):
    problem.condition(lambda s: (s.u, s.v), on=wall)
problem.integral(lambda s: s.p)
# The pressure is infinite at the lid's corners, so only the velocity is judged.
solution = bwler.solve(problem, tol={"u": 1e-4, "v": 1e-4})

known = {
    0.0547: -0.1812881,
    0.1719: -0.3885691,
    0.5: -0.0620561,
    0.8516: 0.3372212,
    0.9609: 0.5169277,
}
gaps = [abs(solution([[0.5, y]])[0, 0].item() - u) for y, u in known.items()]
errors = {"u(0.5, y), absolute": max(gaps)}
print(errors)

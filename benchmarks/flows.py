"""Flows in time: convection between two plates, and the vortices behind a cylinder."""

import argparse
import math
import statistics
from collections.abc import Callable
from typing import Any

import torch
from integrators import burgers_by_etdrk4
from memory import peak_bytes
from scipy.optimize import minimize_scalar
from timing import machine, race, seconds
from torch import Tensor

import bwler

NU = 1e-3
HEIGHT = 0.41
CYLINDER = bwler.Ball((0.2, 0.2), 0.05)
# The largest drag and lift of Schäfer and Turek's 2D-3, with their times, from John (2004).
PEAKS = {"drag": (2.950921575, 3.93625), "lift": (0.47795, 5.693125)}


def momentum(s: Any, viscosity: float) -> Tensor:
    velocity = s.u, s.v
    advection = s.u * s.d(velocity, x=1) + s.v * s.d(velocity, y=1)
    return s.d(velocity, t=1) + advection + s.grad(s.p) - viscosity * s.lap(velocity)


def convection(rayleigh: float = 1e4, end: float = 40, seed: float = 0.01) -> bwler.Problem:
    """Rayleigh and Bénard's, at a Prandtl number of 1, with time in units of a free fall."""
    nu = rayleigh**-0.5
    box = bwler.Box(t=(0, end), x=(0, 2), y=(0, 1), periodic="x")

    def boussinesq(s: Any) -> tuple[Tensor, ...]:
        across, up = momentum(s, nu)
        heat = s.T_t + s.u * s.T_x + s.v * s.T_y - nu * s.lap(s.T)
        return across, up - s.T, s.u_x + s.v_y, heat

    def start(s: Any) -> tuple[Tensor, ...]:
        roll = torch.cos(math.pi * s.x) * torch.sin(math.pi * s.y)
        return s.u, s.v, s.T - (1 - s.y) - seed * roll

    problem = bwler.Problem(box, fields=("u", "v", "p", "T"))
    problem.equation(boussinesq)
    problem.condition(lambda s: (s.u, s.v, s.T - (1 - s.y)), on=box.boundary)
    problem.condition(start, on=box.face(t=0))
    problem.integral(lambda s: s.p)
    return problem


def traction(s: Any) -> tuple[Tensor, Tensor]:
    return NU * s.u_n - s.p * s.normal[0], NU * s.v_n - s.p * s.normal[1]


def vortex_street() -> bwler.Problem:
    def inflow(s: Any) -> tuple[Tensor, Tensor]:
        return s.u - 6 * torch.sin(math.pi * s.t / 8) * s.y * (HEIGHT - s.y) / HEIGHT**2, s.v

    box = bwler.Box(t=(0, 8), x=(0, 2.2), y=(0, HEIGHT))
    problem = bwler.Problem(box - CYLINDER, fields=("u", "v", "p"))
    problem.equation(lambda s: (momentum(s, NU), s.u_x + s.v_y))
    problem.condition(inflow, on=box.face(x=0))
    for place in box.face(y=0), box.face(y=HEIGHT), CYLINDER.boundary, box.face(t=0):
        problem.condition(lambda s: (s.u, s.v), on=place)
    problem.condition(traction, on=box.face(x=2.2))
    return problem


def _largest(f: Callable[[float], float]) -> tuple[float, float]:
    """The largest value up to t = 8, and its time."""
    near = max((step / 40 for step in range(1, 320)), key=f)
    found = minimize_scalar(lambda t: -f(t), bounds=(near - 1 / 40, near + 1 / 40))
    return -found.fun, found.x


def _time_convection(tol: float) -> str:
    found = []
    ours, unit = race(
        [
            lambda: found.append(bwler.solve(convection(), tol=tol, progress=False)),
            burgers_by_etdrk4,
        ],
        "cpu",
        3,
    )
    # The heat through a plate, over that by conduction alone.
    nusselt = -found[0].integrate(lambda s: s.T_y, at={"t": 40, "y": 0}).item() / 2
    return f"Convection to {tol:.0e}: {ours:.1f} s, {ours / unit:.1f} Y, Nusselt {nusselt:.5f}"


def _time_street(tol: float, budget: float, path: str | None) -> str:
    found, units = [], [seconds(burgers_by_etdrk4) for _ in range(3)]
    options = {"tol": tol, "budget": budget, "strict": False}
    ours = seconds(lambda: found.append(bwler.solve(vortex_street(), **options)))
    unit = statistics.median([*units, *(seconds(burgers_by_etdrk4) for _ in range(3))])
    (solution,) = found
    if path:
        solution.save(path)
    lines = [
        f"Cylinder to {tol:.0e}: {ours:.0f} s, {ours / unit:.0f} Y, {peak_bytes() / 1e9:.1f} GB",
        f"It is {solution.status}, with an estimate of {solution.error_estimate:.2g}",
    ]
    for j, (name, (value, time)) in enumerate(PEAKS.items()):
        peak, at = _largest(
            lambda t, j=j: (
                -20 * solution.integrate(traction, CYLINDER.boundary, at={"t": t})[j].item()
            )
        )
        lines.append(f"Largest {name}: {peak:.5f} at {at:.4f}, for {value:.5f} at {time:.4f}")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flow", choices=["convection", "cylinder"])
    parser.add_argument("--tol", type=float, nargs="+")
    parser.add_argument("--budget", type=float, default=400, help="for the cylinder")
    parser.add_argument("--save", help="a file for the cylinder's solution")
    args = parser.parse_args()
    print(f"{machine()}\n")
    if args.flow == "convection":
        for tol in args.tol or (1e-4, 1e-5, 1e-6):
            print(_time_convection(tol), flush=True)
    else:
        for tol in args.tol or (0.1,):
            print(_time_street(tol, args.budget, args.save), flush=True)


if __name__ == "__main__":
    main()

"""Networks of reactions in which most species start at zero."""

from collections.abc import Callable, Sequence
from math import pi, prod
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

import bwler
from bwler import Box

from .errors import Focus, against
from .trial import Draw, Trial, log_uniform, pick, tolerance, unit


class Reaction(NamedTuple):
    """A reaction by mass action. It lists a species once for each of its molecules."""

    reactants: tuple[int, ...]
    products: tuple[int, ...]
    rate: float


def _production(reactions: Sequence[Reaction], amounts: Sequence[Any]) -> list[Any]:
    """Returns the rate at which each species is made, from numbers or from tensors."""
    made = [0 * amount for amount in amounts]
    for reactants, products, rate in reactions:
        speed = rate * prod(amounts[species] for species in reactants)
        for species in {*reactants, *products}:
            if change := products.count(species) - reactants.count(species):
                made[species] = made[species] + change * speed
    return made


def _network(draw: Draw, size: float, fastest: float) -> tuple[list[Reaction], list[float]]:
    """Draws reactions and a first state. Each new species is made from earlier ones.

    No reaction makes mass, so the solution is bounded, and every species does appear.
    """
    start = [size, size * log_uniform(draw, 0.01, 1)][: draw.integers(1, 3)]
    reactions = []

    def add(reactants: tuple[int, ...], products: tuple[int, ...], boost: float = 1) -> None:
        rate = boost * log_uniform(draw, 0.1, fastest) / size ** (len(reactants) - 1)
        reactions.append(Reaction(reactants, products, rate))

    species_count = draw.integers(3, 7)
    substrates = list(range(len(start)))
    while len(start) < species_count:
        new = len(start)
        first = pick(draw, substrates)
        second = pick(draw, substrates)
        step = pick(draw, ("conversion", "binding", "catalysis", "enzyme"))
        substrates.append(new)
        start.append(0.0)
        if step == "enzyme":
            share = log_uniform(draw, 1e-3, 0.1)
            enzyme = new + 1
            bound = new + 2
            start += [share * size, 0.0]
            add((first, enzyme), (bound,), boost=share**-0.5)
            add((bound,), (first, enzyme))
            add((bound,), (new, enzyme))
            continue
        reactants = (first,) if step == "conversion" else (first, second)
        products = (new, second) if step == "catalysis" else (new,)
        add(reactants, products)
        if draw.random() < 0.4:
            add(products, reactants)
    if draw.random() < 0.3:
        add((pick(draw, substrates),), ())
    return reactions, start


def integrate(
    reactions: Sequence[Reaction], start: Sequence[float], end: float, method: str = "LSODA"
) -> Callable[[np.ndarray], np.ndarray]:
    """Returns SciPy's solution, with an absolute tolerance far below even a trace species."""
    return solve_ivp(
        lambda _, amounts: _production(reactions, amounts.tolist()),
        (0, end),
        start,
        method,
        dense_output=True,
        rtol=1e-13,
        atol=1e-24 * max(start),
    ).sol


def well_mixed(draw: Draw) -> Trial:
    """Draws up to eight species, with rates that differ by a factor of up to 10⁵."""
    reactions, start = _network(draw, unit(draw, 1e-9, 1e3), log_uniform(draw, 3, 1e4))
    end = log_uniform(draw, 1, 1e3)
    names = list("abcefghk"[: len(start)])
    problem = bwler.Problem(line := Box(t=(0, end)), names)

    def equation(s: Any) -> list[Tensor]:
        made = _production(reactions, [getattr(s, name) for name in names])
        return [s.d(name, t=1) - rate for name, rate in zip(names, made, strict=True)]

    def condition(s: Any) -> list[Tensor]:
        return [getattr(s, name) - amount for name, amount in zip(names, start, strict=True)]

    problem.equation(equation)
    problem.condition(condition, on=line.face(t=0))
    measure = against(
        problem, lambda t: integrate(reactions, start, end)(t.numpy()), Focus({"t": 0})
    )
    name = f"{len(names)} species, {start.count(0)} from zero"
    return Trial(name, problem, tolerance(draw, 9), measure, reference_error=1e-10)


def diffusing_chain(draw: Draw) -> Trial:
    """Draws a → b → c on a closed rectangle, where each diffuses at a rate of its own."""
    width = log_uniform(draw, 0.5, 2)
    kx = int(draw.integers(1, 4)) * pi / width
    ky = int(draw.integers(1, 3)) * pi
    diffusivities = [log_uniform(draw, 1e-3, 0.3) for _ in range(3)]
    first = log_uniform(draw, 0.01, 100)
    second = log_uniform(draw, 0.01, 100)
    size = unit(draw, 1e-9, 1e3)
    problem = bwler.Problem(box := Box(t=(0, 1), x=(0, width), y=(0, 1)), ("a", "b", "c"))

    def pattern(x: Tensor, y: Tensor) -> Tensor:
        return 0.8 * (kx * x).cos() * (ky * y).cos()

    problem.equation(lambda s: s.a_t - diffusivities[0] * s.lap(s.a) + first * s.a)
    problem.equation(lambda s: s.b_t - diffusivities[1] * s.lap(s.b) - first * s.a + second * s.b)
    problem.equation(lambda s: s.c_t - diffusivities[2] * s.lap(s.c) - second * s.b)
    problem.condition(lambda s: (s.a - size * (1 + pattern(s.x, s.y)), s.b, s.c), on=box.face(t=0))
    problem.condition(lambda s: (s.a_n, s.b_n, s.c_n), on=box.boundary)

    def exact(t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        kinetics = t.new_tensor([[-first, 0, 0], [first, -second, 0], [0, second, 0]])
        damping = (kx**2 + ky**2) * t.new_tensor(diffusivities).diag()
        mean = torch.matrix_exp(t[:, None, None] * kinetics)[..., 0].T
        mode = torch.matrix_exp(t[:, None, None] * (kinetics - damping))[..., 0].T
        return size * (mean + mode * pattern(x, y))

    measure = against(problem, exact, Focus({"t": 0}))
    return Trial("diffusing chain", problem, tolerance(draw, 8), measure, reference_error=1e-11)

"""A seeded family of problems of every kind, with manufactured solutions, often in SI units.

Each is drawn on the unit interval, square or cube with fields of size 1, and then scaled.
"""

import functools
from collections.abc import Callable, Sequence
from math import pi
from typing import Any, NamedTuple

import numpy as np
import torch
from adaptive_problems import Case
from random_problems import random_case
from torch import Tensor

import bwler
from bwler import Ball, Box

Draw = np.random.Generator
Formula = Callable[..., Tensor]
# A derivative on the unit box, by its field and its order along each axis.
Derivative = Callable[..., Tensor]

FIELDS = "u", "v", "w"


class Recipe(NamedTuple):
    """Each condition is a face, or None for all the walls, and the terms that are given there."""

    name: str
    axes: str
    operator: Callable[..., Sequence[Tensor]]  # of a `Derivative` and the coordinates
    formulas: Sequence[Formula]
    conditions: Sequence[tuple[dict[str, int] | None, Sequence[tuple[int, ...]]]]
    most_digits: int = 12
    periodic: str = ""
    hole: Ball | None = None
    # Where the solution may be narrow, by the coordinates of some axes on the unit box.
    features: Sequence[dict[str, float]] = ()


class Drawn(NamedTuple):
    """A problem, with the places around which its error must be sampled at every scale."""

    name: str
    case: Case
    features: Sequence[dict[str, float]]


def wave(draw: Draw, d: int, fastest: float = 8) -> Formula:
    rates, phase = draw.uniform(-fastest, fastest, d).tolist(), draw.uniform(0, pi)
    return lambda *x: (phase + sum(a * own for a, own in zip(rates, x, strict=True))).sin() + 0.3


def rough(draw: Draw, order: int) -> tuple[str, Formula, int, float]:
    """Draws a function of one variable.

    It comes with the digits that rounding its source's argument leaves, and its feature's place.
    """
    at, kind = draw.uniform(0.1, 0.9), draw.integers(6)
    if kind == 0:
        width = 10 ** -draw.uniform(1, 3 if order < 3 else 1.7)
        return "layer", lambda x: ((x - at) / width).tanh(), 11 - order // 2, at
    if kind == 1:
        width = 10 ** -draw.uniform(1, 4 if order < 3 else 2)
        return "wall layer", lambda x: (-x / width).exp(), 11 - order // 2, 0.0
    if kind == 2 and order <= 2:
        width = 10 ** -draw.uniform(3, 6)

        def step(x: Tensor) -> Tensor:
            z = (x - at) / width
            return z.erf() if order == 1 else width * (z * z.erf() + (-z * z).exp() / pi**0.5)

        return "spike", step, int(14 + np.log10(width)), at
    if kind in (3, 4):
        power = order + kind - 3
        return ("jump", "kink")[kind - 3], lambda x: (x - at).relu() ** power * 2**power, 12, at
    return "smooth", lambda x: (x - at).exp(), 12, at


def on_a_line(draw: Draw) -> Recipe:
    order, (a, b, c) = int(draw.integers(1, 5)), draw.uniform(0.2, 3, 3).tolist()
    (name, shape, digits, at), smooth, is_nonlinear = (
        rough(draw, order),
        wave(draw, 1, 20),
        draw.integers(2),
    )

    def operator(d: Derivative, x: Tensor) -> list[Tensor]:
        leading = (2 + (a * x).sin()) * d(0, order) * (-1) ** (order // 2)
        return [leading + b * d(0, 0) + c * is_nonlinear * d(0, 0) ** 3]

    first, second = [(0, 0)], [(0, int(draw.integers(1, 3)))]
    conditions = {
        1: [({"x": 0}, first)],
        2: [({"x": 0}, first), ({"x": 1}, [(0, int(draw.integers(2)))])],
        3: [(None, first), ({"x": 0}, [(0, 1)])],
        4: [(None, first + second)],
    }[order]
    formulas = [lambda x: smooth(x) + shape(x)]
    title = f"order {order}, {name}"
    digits = min(digits, 14 - order)
    return Recipe(title, "x", operator, formulas, conditions, digits, features=[{"x": at}])


def system_on_a_line(draw: Draw) -> Recipe:
    (name, shape, digits, at), waves = rough(draw, 2), [wave(draw, 1, 15) for _ in range(2)]
    a, b = draw.uniform(-3, 3, 2).tolist()

    def operator(d: Derivative, x: Tensor) -> list[Tensor]:
        return [
            -d(0, 2) + d(0, 0) + a * d(1, 0),
            -d(1, 2) + b * d(1, 1) - a * d(0, 0) + d(1, 0) ** 3,
        ]

    formulas = [lambda x: waves[0](x) + shape(x), waves[1]]
    walls = [(None, [(0, 0), (1, 0)])]
    return Recipe(f"system, {name}", "x", operator, formulas, walls, digits, features=[{"x": at}])


def ode(draw: Draw) -> Recipe:
    kind, stiffness = draw.integers(4), 10 ** draw.uniform(0, 7)
    (name, shape, digits, at), waves = (
        rough(draw, 1 + (kind == 1)),
        [wave(draw, 1, 100) for _ in range(2)],
    )
    operators = {
        "stiff": lambda d, t: [d(0, 1) + stiffness * (d(0, 0) + d(0, 0) ** 3)],
        "oscillator": lambda d, t: [d(0, 2) + d(0, 1) + stiffness**0.5 * d(0, 0) + d(0, 0) ** 3],
        "rotation": lambda d, t: [d(0, 1) + 30 * d(1, 0), d(1, 1) - 30 * d(0, 0) + d(1, 0) ** 3],
        "constrained": lambda d, t: [d(0, 1) + d(1, 0), d(1, 0) + d(1, 0) ** 3 - 2 * d(0, 0)],
    }
    given = [[(0, 0)], [(0, 0), (0, 1)], [(0, 0), (1, 0)], [(0, 0)]][kind]
    formulas, title = (
        [lambda t: waves[0](t) + shape(t), waves[1]][: 1 + (kind > 1)],
        [*operators][kind],
    )
    return Recipe(
        f"{title}, {name}",
        "t",
        operators[title],
        formulas,
        [({"t": 0}, given)],
        min(digits, 11),
        features=[{"t": at}],
    )


def evolution_on_a_line(draw: Draw) -> Recipe:
    nu, a = 10 ** draw.uniform(-2.5, 0.5), draw.uniform(0.3, 2)
    start, rest, values = (
        ({"t": 0}, [(0, 0, 0)]),
        ({"t": 0}, [(0, 0, 0), (0, 1, 0)]),
        (None, [(0, 0, 0)]),
    )
    kinds: dict[str, tuple[Any, ...]] = {
        "heat": (2, lambda d, t, x: [d(0, 1, 0) - nu * (1 + x) * d(0, 0, 2)], start, values),
        "backward heat": (
            2,
            lambda d, t, x: [d(0, 1, 0) + nu * d(0, 0, 2)],
            ({"t": 1}, [(0, 0, 0)]),
            values,
        ),
        "Burgers": (
            2,
            lambda d, t, x: [d(0, 1, 0) + 0.1 * d(0, 0, 0) * d(0, 0, 1) - nu * d(0, 0, 2)],
            start,
            values,
        ),
        "reaction": (
            2,
            lambda d, t, x: [d(0, 1, 0) - nu * d(0, 0, 2) + 5 * d(0, 0, 0) ** 3],
            start,
            (None, [(0, 0, 1)]),
        ),
        "transport": (
            1,
            lambda d, t, x: [d(0, 1, 0) + a * d(0, 0, 1)],
            start,
            ({"x": 0}, [(0, 0, 0)]),
        ),
        "wave": (2, lambda d, t, x: [d(0, 2, 0) - a * d(0, 0, 2)], rest, values),
        "beam": (
            4,
            lambda d, t, x: [d(0, 2, 0) + nu / 10 * d(0, 0, 4)],
            rest,
            (None, [(0, 0, 0), (0, 0, 2)]),
        ),
        "thin film": (
            4,
            lambda d, t, x: [d(0, 1, 0) + nu / 10 * d(0, 0, 4)],
            start,
            (None, [(0, 0, 0), (0, 0, 1)]),
        ),
    }
    order, operator, *conditions = kinds[title := [*kinds][draw.integers(len(kinds))]]
    smooth, beat, where = wave(draw, 2, 15), wave(draw, 1), draw.integers(3)
    name, shape, digits, at = rough(draw, 1 + (rest in conditions) if where == 0 else order)
    speed, width = draw.uniform(-0.6, 0.6), 10 ** -draw.uniform(0.7, 1.8 if order < 3 else 1.2)
    formula = [
        lambda t, x: smooth(t, x) + shape(t) * beat(x),
        lambda t, x: smooth(t, x) + shape(x) * beat(t),
        lambda t, x: smooth(t, x) + ((x - 0.5 - speed * (t - 0.5)) / width).tanh(),
    ][where]
    name = (f"{name} in time", name, "moving front")[where]
    features = ([{"t": at}], [{"x": at}], [])[where]
    return Recipe(
        f"{title}, {name}",
        "tx",
        operator,
        [formula],
        conditions,
        min(digits, 13 - order),
        features=features,
    )


def periodic_evolution(draw: Draw) -> Recipe:
    order, nu = int(draw.integers(2, 5)), 10 ** draw.uniform(-1, 0.5)
    speed, sharpness = draw.uniform(-10, 10), 10 ** draw.uniform(0, 1.5)

    def operator(d: Derivative, t: Tensor, x: Tensor) -> list[Tensor]:
        highest = nu * 30.0 ** (1 - order) * (1 if order == 4 else -1) * d(0, 0, order)
        return [d(0, 1, 0) + 0.05 * d(0, 0, 0) * d(0, 0, 1) + highest]

    formulas = [lambda t, x: (sharpness * ((2 * pi * x - speed * t).cos() - 1)).exp()]
    return Recipe(
        f"periodic, order {order}", "tx", operator, formulas, [({"t": 0}, [(0, 0, 0)])], 11, "x"
    )


def in_a_square(draw: Draw) -> Recipe:
    (name, shape, digits, at), waves = rough(draw, 2), [wave(draw, 2), wave(draw, 1)]
    a, b, c = draw.uniform(0, 3, 3).tolist()
    centre, width = draw.uniform(0.1, 0.9, 2).tolist(), 10 ** -draw.uniform(1, 5)

    def operator(d: Derivative, x: Tensor, y: Tensor) -> list[Tensor]:
        return [-d(0, 2, 0) - (1 + a * x) * d(0, 0, 2) + b * d(0, 1, 0) + (c > 2) * d(0, 0, 0) ** 3]

    def formula(x: Tensor, y: Tensor) -> Tensor:
        if name != "smooth":
            return waves[0](x, y) + shape(x) * waves[1](y)
        return waves[0](x, y) + ((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + width**2).log() / 9

    title = f"square, {'point source' if name == 'smooth' else name}"
    feature = {"x": centre[0], "y": centre[1]} if name == "smooth" else {"x": at}
    walls = [(None, [(0, 0, 0)])]
    return Recipe(title, "xy", operator, [formula], walls, min(digits, 9), features=[feature])


def evolution_in_the_plane(draw: Draw) -> Recipe:
    nu, rate, cubic = 10 ** draw.uniform(-1.5, 0), int(draw.integers(1, 3)), draw.integers(2)
    hole = (
        Ball(draw.uniform(0.35, 0.65, 2).tolist(), draw.uniform(0.05, 0.25))
        if draw.integers(2)
        else None
    )

    def operator(d: Derivative, *_: Tensor) -> list[Tensor]:
        return [
            d(0, rate, 0, 0) - nu * (d(0, 0, 2, 0) + d(0, 0, 0, 2)) + cubic * d(0, 0, 0, 0) ** 3
        ]

    conditions = [({"t": 0}, [(0, q, 0, 0) for q in range(rate)]), (None, [(0, 0, 0, 0)])]
    name = f"{('heat', 'wave')[rate - 1]} in the plane{', with a hole' * bool(hole)}"
    return Recipe(
        name, "txy", operator, [wave(draw, 3, 6)], conditions, 7 if hole else 10, hole=hole
    )


def in_a_cube(draw: Draw) -> Recipe:
    a = draw.uniform(0, 3)

    def operator(d: Derivative, x: Tensor, y: Tensor, z: Tensor) -> list[Tensor]:
        return [d(0, 2, 0, 0) + d(0, 0, 2, 0) + (1 + x * y) * d(0, 0, 0, 2) - a * d(0, 0, 0, 0)]

    return Recipe("cube", "xyz", operator, [wave(draw, 3)], [(None, [(0, 0, 0, 0)])])


def _by_autograd(formulas: Sequence[Formula], coordinates: Sequence[Tensor]) -> Derivative:
    @functools.cache
    def derivative(field: int, *orders: int) -> Tensor:
        with torch.enable_grad():
            x = [own.detach().requires_grad_() for own in coordinates]
            found = formulas[field](*x)
            for variable in (own for own, n in zip(x, orders, strict=True) for _ in range(n)):
                (found,) = torch.autograd.grad(found.sum(), variable, create_graph=True)
        return found.detach()

    return derivative


def _posed(
    recipe: Recipe, lengths: list[float], sizes: list[float], factor: float
) -> bwler.Problem:
    names = list(recipe.axes)
    box = Box(
        periodic=list(recipe.periodic), **{n: (0, x) for n, x in zip(names, lengths, strict=True)}
    )
    domain = box - recipe.hole if recipe.hole else box
    problem = bwler.Problem(domain, FIELDS[: len(recipe.formulas)])

    def both(s: Any) -> tuple[Derivative, Derivative, list[Tensor]]:
        def own(field: int, *orders: int) -> Tensor:
            unit = sizes[field] / np.prod(np.power(lengths, orders))
            return s.d(FIELDS[field], **dict(zip(names, orders, strict=True))) / unit

        x = [getattr(s, name) / length for name, length in zip(names, lengths, strict=True)]
        return own, _by_autograd(recipe.formulas, x), x

    def equation(s: Any) -> list[Tensor]:
        own, exact, x = both(s)
        pairs = zip(recipe.operator(own, *x), recipe.operator(exact, *x), strict=True)
        return [factor * (a - b) for a, b in pairs]

    def condition(terms: Sequence[tuple[int, ...]], s: Any) -> list[Tensor]:
        own, exact, _ = both(s)
        return [sizes[term[0]] * (own(*term) - exact(*term)) for term in terms]

    problem.equation(equation)
    for face, terms in recipe.conditions:
        ends = {name: side * lengths[names.index(name)] for name, side in (face or {}).items()}
        problem.condition(
            functools.partial(condition, terms), on=box.face(**ends) if ends else domain.boundary
        )
    problem.exact = lambda points: torch.stack(
        [
            size * f(*(points / points.new_tensor(lengths)).T)
            for f, size in zip(recipe.formulas, sizes, strict=True)
        ],
        1,
    )
    return problem


# Each kind, and how often it is drawn. None is `random_problems`, which has the shapes.
KINDS: dict[Callable[[Draw], Recipe] | None, int] = {
    on_a_line: 28,
    system_on_a_line: 8,
    ode: 16,
    evolution_on_a_line: 22,
    periodic_evolution: 5,
    in_a_square: 8,
    evolution_in_the_plane: 4,
    in_a_cube: 2,
    None: 7,
}


def drawn_case(seed: int) -> Drawn:
    """Returns a seed's problem, with its name and its features."""
    draw, often = np.random.default_rng([seed, 1]), np.array([*KINDS.values()])
    if (kind := [*KINDS][draw.choice(len(KINDS), p=often / often.sum())]) is None:
        name, case = random_case(1000 + seed)
        features = [{"x": case.focus[0], "y": case.focus[1]}] if case.focus else []
        return Drawn(f"shape, {name}", case, features)
    recipe, in_si = kind(draw), draw.integers(2)
    lengths = (10 ** (in_si * draw.uniform(-7, 5, len(recipe.axes)))).tolist()
    lengths = [lengths[0], 1.0, 1.0] if recipe.hole else lengths
    sizes = (10 ** (in_si * draw.uniform(-9, 9, len(recipe.formulas)))).tolist()
    problem = _posed(recipe, lengths, sizes, 10 ** (in_si * draw.uniform(-12, 12)))
    tol = 10.0 ** -draw.integers(3, recipe.most_digits + 1)
    features = [
        {axis: at * lengths[recipe.axes.index(axis)] for axis, at in feature.items()}
        for feature in recipe.features
    ]
    return Drawn(f"{recipe.name}{', in SI units' * in_si}", Case(problem, tol), features)


def broad_case(seed: int) -> tuple[str, Case]:
    """Returns what kind of problem a seed has, and the problem."""
    name, case, _ = drawn_case(seed)
    return name, case

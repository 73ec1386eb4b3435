"""Eigenproblems that ask for the modes nearest to a guess, anywhere in the spectrum."""

import functools
from collections.abc import Callable
from math import cos, inf, log, log10, pi, sin
from typing import Any

import numpy as np
from scipy import special
from torch import Tensor

import bwler
from bwler import Ball, Box, Polygon

from . import spectra
from .errors import Focus, sample
from .spectra import Mode
from .trial import Draw, Trial, log_uniform, pick, tolerance, unit

# Eigenvalues that agree to this relative distance are one multiple eigenvalue.
SAME = 1e-13
MOST_MODES = 4


def _scales(eigenvalues: np.ndarray) -> np.ndarray:
    """Returns each eigenvalue's size, which for zero is its distance from the next."""
    return np.maximum(eigenvalues, eigenvalues[eigenvalues > 0].min())


def _error(
    domain: Box, spectrum: list[Mode], wanted: list[int], foci: list[Focus], *modes: bwler.Solution
) -> float:
    """Returns the worst error of an eigenvalue, or of a mode as its distance from its eigenspace.

    It is infinite if a mode is missing or comes twice.
    """
    if len(modes) != len(wanted):
        return inf
    eigenvalues = np.array([mode.eigenvalue for mode in spectrum])
    scales = _scales(eigenvalues)
    points, weights = sample(domain, foci, 10_000)
    errors = []
    directions = []
    ordered = sorted(modes, key=lambda mode: mode.unknowns["lam"])
    for index, mode in zip(sorted(wanted), ordered, strict=True):
        errors.append(abs(mode.unknowns["lam"] - eigenvalues[index]) / scales[index])
        equals = np.flatnonzero(np.abs(eigenvalues - eigenvalues[index]) <= SAME * scales[index])
        shapes = np.stack([spectrum[equal].shape(*points.numpy().T) for equal in equals], 1)
        basis = np.linalg.qr(weights.numpy() * shapes).Q
        values = (weights * mode(points)).numpy()[:, 0]
        values /= np.linalg.norm(values)
        errors.append(np.linalg.norm(values - basis @ (basis.T @ values)))
        directions.append(values)
    worst = float(np.max(errors))
    return inf if worst < 1 and np.linalg.matrix_rank(directions, tol=0.5) < len(modes) else worst


def _question(draw: Draw, eigenvalues: np.ndarray) -> tuple[float, list[int]]:
    """Draws a guess, and returns it with the indices of the nearest few eigenvalues.

    The guess is low enough for the list to hold all that are near, and no tie decides the answer.
    """
    while True:
        count = int(draw.integers(1, MOST_MODES + 1))
        position = draw.random() ** 2 * 0.7 * len(eigenvalues) - 1
        guess = float(np.interp(position, np.arange(-1, len(eigenvalues)), [0, *eigenvalues]))
        distances = np.abs(eigenvalues - guess)
        order = np.argsort(distances, kind="stable")
        last = order[count - 1]
        is_other = np.abs(eigenvalues - eigenvalues[last]) > SAME * eigenvalues[last]
        margin = np.abs(distances[is_other] - distances[last]).min()
        if margin > 0.01 * distances[last] and guess + distances[last] < eigenvalues[-1]:
            return guess, order[:count].tolist()


def _trial(
    draw: Draw,
    name: str,
    problem: bwler.Problem,
    operator: Callable[[Any], Tensor],
    spectrum: list[Mode],
    most_digits: int,
    *foci: Focus,
) -> Trial:
    """Adds `operator(s) = lam * u` to a problem that has its conditions already."""
    spectrum = sorted(spectrum, key=lambda mode: mode.eigenvalue)
    eigenvalues = np.array([mode.eigenvalue for mode in spectrum])
    guess, wanted = _question(draw, eigenvalues)
    problem.unknown("lam", guess=guess)
    problem.equation(lambda s: operator(s) - s.lam * s.u)
    # Rounding mixes a mode with its neighbour, by the reciprocal of their relative gap.
    gaps = np.abs(eigenvalues[:, None] - eigenvalues[wanted]) / _scales(eigenvalues)[wanted]
    tol = tolerance(draw, min(most_digits, 12 + log10(gaps[gaps > SAME].min())))
    measure = functools.partial(_error, problem.domain, spectrum, wanted, list(foci))
    return Trial(
        f"{name}, {len(wanted)} near {guess:.4g}", problem, tol, measure, len(wanted), 1e-12
    )


def _minus_laplacian(s: Any) -> Tensor:
    return -s.lap(s.u)


def _wall(draw: Draw, length: float) -> float:
    """Draws the h of u_n + h u = 0."""
    return pick(draw, (inf, inf, 0, log_uniform(draw, 0.1, 100) / length))


def _add_wall(problem: bwler.Problem, place: Any, wall: float) -> None:
    problem.condition(lambda s: s.u if wall == inf else s.u_n + wall * s.u, on=place)


def _on_a_box(draw: Draw, counts: list[int], **lengths: float) -> tuple[Any, list[list[Mode]]]:
    """Returns a problem with random walls, and as many modes along each axis as `counts` has."""
    walls = {
        axis: None if draw.random() < 0.15 else (_wall(draw, length), _wall(draw, length))
        for axis, length in lengths.items()
    }
    periodic = [axis for axis in lengths if walls[axis] is None]
    box = Box(periodic=periodic, **{axis: (0, length) for axis, length in lengths.items()})
    problem = bwler.Problem(box)
    for axis, length in lengths.items():
        for end, wall in zip((0, length), walls[axis] or (), strict=False):
            _add_wall(problem, box.face(**{axis: end}), wall)
    return problem, [
        spectra.of_interval(length, walls[axis], count)
        for (axis, length), count in zip(lengths.items(), counts, strict=True)
    ]


def interval(draw: Draw) -> Trial:
    """Draws a string with any walls, at up to its hundredth mode."""
    problem, (spectrum,) = _on_a_box(draw, [150], x=log_uniform(draw, 1e-3, 1e3))
    return _trial(draw, "interval", problem, _minus_laplacian, spectrum, 11)


def tapered_string(draw: Draw) -> Trial:
    """Draws -(x² u')' = λu, whose modes are sines of ln x."""
    end = log_uniform(draw, 1.5, 300)
    problem = bwler.Problem(line := Box(x=(1, end)))
    problem.condition(lambda s: s.u, on=line.boundary)
    spectrum = [
        Mode(0.25 + k**2, lambda x, k=k: np.sin(k * np.log(x)) / np.sqrt(x))
        for k in np.arange(1, 40) * pi / log(end)
    ]
    return _trial(draw, "tapered", problem, lambda s: -s.d(s.x**2 * s.u_x, x=1), spectrum, 10)


def hinged_beam(draw: Draw) -> Trial:
    """Draws a beam under tension, of fourth order."""
    length = unit(draw, 1e-3, 1e2)
    tension = log_uniform(draw, 0.1, 1e3) / length**2
    problem = bwler.Problem(line := Box(x=(0, length)))
    problem.condition(lambda s: (s.u, s.u_xx), on=line.boundary)
    spectrum = [
        Mode(mode.eigenvalue * (mode.eigenvalue + tension), mode.shape)
        for mode in spectra.of_interval(length, (inf, inf), 30)
    ]
    return _trial(draw, "beam", problem, lambda s: s.u_xxxx - tension * s.u_xx, spectrum, 9)


def potential_well(draw: Draw) -> Trial:
    """Draws a harmonic oscillator, between walls so distant that they change no digit."""
    width = unit(draw, 1e-9, 1e2)
    line = Box(x=(-width * log_uniform(draw, 13, 100), width * log_uniform(draw, 13, 100)))
    problem = bwler.Problem(line)
    problem.condition(lambda s: s.u, on=line.boundary)

    def hermite(n: int, x: np.ndarray) -> np.ndarray:
        return special.eval_hermite(n, x / width) * np.exp(-((x / width) ** 2) / 2)

    def operator(s: Any) -> Tensor:
        return -(width**2) * s.u_xx + (s.x / width) ** 2 * s.u

    spectrum = [Mode(2.0 * n + 1, functools.partial(hermite, n)) for n in range(25)]
    return _trial(draw, "well", problem, operator, spectrum, 10, Focus({"x": 0}))


def rectangle(draw: Draw) -> Trial:
    """Draws a rectangle with any walls. A square has multiple eigenvalues, a long one clusters."""
    height = unit(draw, 1e-4, 1e3)
    aspect = pick(draw, (1.0, log_uniform(draw, 1, 4), log_uniform(draw, 4, 25)))
    across = 8 if aspect < 4 else 5
    counts = [int(across * aspect), across]
    problem, sides = _on_a_box(draw, counts, x=aspect * height, y=height)
    spectrum = spectra.product(*sides)
    return _trial(draw, f"{aspect:.3g} × 1 rectangle", problem, _minus_laplacian, spectrum, 10)


def disc(draw: Draw) -> Trial:
    """Draws a disc with any wall, or an annulus."""
    inner = pick(draw, (0, 0, draw.uniform(0.1, 0.7)))
    wall = inf if inner else _wall(draw, 1)
    domain = Box(x=(-1, 1), y=(-1, 1)) & Ball((0, 0), 1)
    problem = bwler.Problem(domain - Ball((0, 0), inner) if inner else domain)
    _add_wall(problem, problem.domain.boundary, wall)
    spectrum = spectra.of_disc(inner, wall, 15)
    return _trial(draw, "annulus" if inner else "disc", problem, _minus_laplacian, spectrum, 9)


def sector(draw: Draw) -> Trial:
    """Draws a sector of any angle, whose modes are singular at its tip."""
    angle = draw.uniform(0.3, 1.9) * pi
    fan = Polygon([(0, 0), *((3 * cos(a), 3 * sin(a)) for a in np.linspace(0, angle, 5))])
    problem = bwler.Problem(Box(x=(-1, 1), y=(-1, 1)) & (Ball((0, 0), 1) & fan))
    _add_wall(problem, problem.domain.boundary, inf)
    spectrum = spectra.of_sector(angle, 10 + 10 / angle)
    name = f"sector of {angle / pi:.2f}π"
    return _trial(draw, name, problem, _minus_laplacian, spectrum, 7, Focus({"x": 0, "y": 0}))


def triangle(draw: Draw) -> Trial:
    """Draws half of a square."""
    problem = bwler.Problem(Box(x=(0, 1), y=(0, 1)) & Polygon([(0, 0), (1, 0), (1, 1)]))
    _add_wall(problem, problem.domain.boundary, inf)
    return _trial(draw, "triangle", problem, _minus_laplacian, spectra.of_triangle(10), 9)

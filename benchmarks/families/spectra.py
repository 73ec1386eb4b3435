"""Eigenvalues and modes of the Laplacian, by separation of variables."""

import functools
from collections.abc import Callable
from math import atan2, inf, pi
from typing import NamedTuple

import numpy as np
from scipy import optimize, special


class Mode(NamedTuple):
    """An eigenvalue, and its eigenfunction of an array for each axis."""

    eigenvalue: float
    shape: Callable[..., np.ndarray]


def roots(function: Callable[..., np.ndarray], grid: np.ndarray) -> list[float]:
    """Returns the root in each interval of the grid over which the function changes sign."""
    signs = np.sign(function(grid))
    return [
        optimize.brentq(function, grid[index], grid[index + 1], xtol=1e-300, rtol=1e-15)
        for index in np.flatnonzero(signs[:-1] * signs[1:] < 0)
    ]


def _sine(wavenumber: float, phase: float) -> Mode:
    return Mode(wavenumber**2, lambda x: np.sin(wavenumber * x + phase))


def of_interval(length: float, walls: tuple[float, float] | None, count: int) -> list[Mode]:
    """Returns the lowest modes on [0, length], which is periodic if it has no walls.

    A wall is the h of u_n + h u = 0, so that zero is Neumann's and infinity is Dirichlet's.
    """
    if walls is None:
        return [_sine(2 * pi * ((n + 1) // 2) / length, pi / 2 * (1 - n % 2)) for n in range(count)]

    def phase(wavenumber: float, wall: float) -> float:
        return atan2(wavenumber, wall) if wall else pi / 2

    def excess(turn: float, n: int) -> float:
        return turn + sum(phase(turn / length, wall) for wall in walls) - n * pi

    modes = []
    for n in range(1, count + 1):
        if set(walls) <= {0, inf}:
            turn = (n - walls.count(0) / 2) * pi
        else:
            turn = optimize.brentq(excess, (n - 1) * pi, n * pi, (n,), xtol=1e-300, rtol=1e-15)
        modes.append(_sine(turn / length, phase(turn / length, walls[0])))
    return modes


def product(along_x: list[Mode], along_y: list[Mode]) -> list[Mode]:
    """Returns a rectangle's modes, as far up as those of its sides leave none out."""

    def combined(first: Mode, second: Mode) -> Mode:
        eigenvalue = first.eigenvalue + second.eigenvalue
        return Mode(eigenvalue, lambda x, y: first.shape(x) * second.shape(y))

    ceiling = min(along_x[-1].eigenvalue, along_y[-1].eigenvalue)
    return [
        combined(first, second)
        for first in along_x
        for second in along_y
        if first.eigenvalue + second.eigenvalue < ceiling
    ]


def _radial(order: float, inner: float, wavenumber: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Evaluates the solution of Bessel's equation that is zero at `inner`, or regular at 0."""
    if not inner:
        return special.jv(order, wavenumber * r)
    first = special.jv(order, wavenumber * inner)
    second = special.yv(order, wavenumber * inner)
    mixed = second * special.jv(order, wavenumber * r) - first * special.yv(order, wavenumber * r)
    return mixed / np.hypot(first, second)


def _polar(order: float, inner: float, wavenumber: float, phase: float) -> Mode:
    def shape(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        angle = np.arctan2(y, x) % (2 * pi)
        return _radial(order, inner, wavenumber, np.hypot(x, y)) * np.sin(order * angle + phase)

    return Mode(wavenumber**2, shape)


def _wavenumbers(order: float, inner: float, wall: float, highest: float) -> list[float]:
    """Returns the wavenumbers of one order, for a wall at r = 1."""
    grid = np.arange(max(order, 0.01), highest + 0.1, 0.1)
    if wall == inf:
        condition = functools.partial(_radial, order, inner, r=1.0)
    else:

        def condition(k: np.ndarray) -> np.ndarray:
            return k * special.jvp(order, k) + wall * special.jv(order, k)

    return [root for root in roots(condition, grid) if root < highest]


def of_disc(inner: float, wall: float, highest: float) -> list[Mode]:
    """Returns the unit disc's modes up to a wavenumber. With a hole, both walls are Dirichlet's."""
    modes = [_polar(0, 0, 0, pi / 2)] if wall == 0 else []
    for order in range(int(highest) + 1):
        for wavenumber in _wavenumbers(order, inner, wall, highest):
            phases = (0, pi / 2) if order else (pi / 2,)
            modes += [_polar(order, inner, wavenumber, phase) for phase in phases]
    return modes


def of_sector(angle: float, highest: float) -> list[Mode]:
    """Returns the modes of a sector of the unit disc with Dirichlet's walls, up to a wavenumber."""
    return [
        _polar(order, 0, wavenumber, 0)
        for order in np.arange(pi / angle, highest, pi / angle)
        for wavenumber in _wavenumbers(order, 0, inf, highest)
    ]


def of_triangle(highest: int) -> list[Mode]:
    """Returns the modes of 0 < y < x < 1 with Dirichlet's walls, up to π times `highest`."""

    def antisymmetric(m: int, n: int) -> Mode:
        def shape(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return np.sin(m * pi * x) * np.sin(n * pi * y) - np.sin(n * pi * x) * np.sin(m * pi * y)

        return Mode(pi**2 * (m**2 + n**2), shape)

    return [
        antisymmetric(m, n) for m in range(highest) for n in range(1, m) if m**2 + n**2 < highest**2
    ]

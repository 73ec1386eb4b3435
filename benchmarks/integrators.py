"""Classical codes for evolution problems and for a layer, in NumPy and SciPy.

Each returns the solution, at the final time, as a function of x. Their grids and steps were chosen
with the exact solution in view, and that search is not counted.
"""

import functools
from collections import deque
from collections.abc import Callable, Iterator
from math import pi

import numpy as np
from scipy.integrate import solve_bvp, solve_ivp
from scipy.interpolate import BarycentricInterpolator, make_interp_spline

Profile = Callable[[np.ndarray], np.ndarray]


def _series(values: np.ndarray, lower: float, period: float) -> Profile:
    coeffs = np.fft.rfft(values, norm="forward")[: (len(values) + 1) // 2]
    coeffs[1:] *= 2
    rates = np.arange(len(coeffs)) * (2 * pi / period)
    return lambda x: (np.exp(1j * np.outer(x - lower, rates)) @ coeffs).real


def _etdrk4(
    start: np.ndarray, linear: np.ndarray, slope: np.ndarray, steps: int
) -> Iterator[np.ndarray]:
    """Cox and Matthews' scheme on a Fourier grid, with Kassam and Trefethen's contour means.

    It gives the modes of u after each step to t = 1, for û′ = linear û + slope (u²)^.
    """
    h, n = 1 / steps, len(start)
    z = h * linear[:, None] + np.exp(1j * pi * (np.arange(32) + 0.5) / 32)
    grown, whole, half = np.exp(z), np.exp(h * linear), np.exp(h * linear / 2)
    stage, first, middle, last = (
        h * slope * f.mean(1).real
        for f in (
            (np.exp(z / 2) - 1) / z,
            (grown * (4 - 3 * z + z**2) - 4 - z) / z**3,
            2 * (2 + z + grown * (z - 2)) / z**3,
            (grown * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )

    def square(v: np.ndarray) -> np.ndarray:
        return np.fft.rfft(np.fft.irfft(v, n) ** 2)

    v = np.fft.rfft(start)
    for _ in range(steps):
        at_v, decayed = square(v), half * v
        a = decayed + stage * at_v
        at_a = square(a)
        at_b = square(decayed + stage * at_a)
        at_c = square(half * a + stage * (2 * at_b - at_v))
        yield (v := whole * v + first * at_v + middle * (at_a + at_b) + last * at_c)


def burgers_by_etdrk4(n: int = 3072, steps: int = 6000, nu: float = 0.01 / pi) -> Profile:
    k, start = pi * np.arange(n // 2 + 1), -np.sin(pi * (2 * np.arange(n) / n - 1))
    (v,) = deque(_etdrk4(start, -nu * k**2, -0.5j * k, steps), maxlen=1)
    return _series(np.fft.irfft(v, n), -1, 2)


def _kuramoto_sivashinsky(n: int, steps: int) -> Iterator[np.ndarray]:
    k, x = np.arange(n // 2 + 1), 2 * pi * np.arange(n) / n
    start, linear = np.cos(x) * (1 + np.sin(x)), 100 * ((k / 16) ** 2 - (k / 16) ** 4)
    yield np.fft.rfft(start)
    yield from _etdrk4(start, linear, -50j / 16 * k, steps)


def kuramoto_sivashinsky_by_etdrk4(n: int = 256, steps: int = 15_000) -> Profile:
    (v,) = deque(_kuramoto_sivashinsky(n, steps), maxlen=1)
    return _series(np.fft.irfft(v, n), 0, 2 * pi)


@functools.cache
def kuramoto_sivashinsky_reference(
    n: int = 384, steps: int = 40_000
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """As a function of t and x, by a spline through the steps."""
    k, modes = np.arange(n // 2 + 1), [*_kuramoto_sivashinsky(n, steps)][::10]
    spline = make_interp_spline(
        np.linspace(0, 1, len(modes)), np.array(modes) * (1 + (k > 0)) / n, 7
    )
    return lambda t, x: (spline(t) * np.exp(1j * np.outer(x, k))).real.sum(1)


def _dop853(rate: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tol: float) -> np.ndarray:
    return solve_ivp(lambda _, u: rate(u), (0, 1), start, "DOP853", rtol=tol, atol=tol / 10).y[
        :, -1
    ]


def convection_by_dop853(tol: float = 3e-14, c: float = 80, n: int = 8) -> Profile:
    matrix = np.fft.irfft(-1j * c * np.arange(n // 2 + 1) * np.fft.rfft(np.eye(n)), n).T
    start = np.sin(2 * pi * np.arange(n) / n)
    return _series(_dop853(matrix.dot, start, tol), 0, 2 * pi)


def wave_by_dop853(tol: float = 3e-14, beta: int = 5, n: int = 16) -> Profile:
    """On the odd extension, which is periodic."""
    x, k = 2 * np.arange(n) / n, pi * np.arange(n // 2 + 1)
    second = np.fft.irfft(-4 * k**2 * np.fft.rfft(np.eye(n)), n).T
    matrix = np.block([[np.zeros((n, n)), np.eye(n)], [second, np.zeros((n, n))]])
    start = np.concatenate([np.sin(pi * x) + np.sin(beta * pi * x) / 2, np.zeros(n)])
    return _series(_dop853(matrix.dot, start, tol)[:n], 0, 2)


def reaction_by_dop853(tol: float = 1e-13, rho: float = 5, n: int = 128) -> Profile:
    x = pi * (1 - np.cos(pi * np.arange(n) / (n - 1)))
    end = _dop853(lambda u: rho * u * (1 - u), np.exp(-8 * (x / pi - 1) ** 2), tol)
    return BarycentricInterpolator(x, end)


def layer_by_solve_bvp(tol: float = 1e-7, eps: float = 1e-4) -> Profile:
    def rate(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        source = eps * pi**2 * np.cos(pi * x) + pi * x * np.sin(pi * x)
        return np.stack([y[1], -(x * y[1] + source) / eps])

    def ends(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.array([left[0] + 2, right[0]])

    mesh = np.linspace(-1, 1, 101)
    found = solve_bvp(rate, ends, mesh, np.zeros((2, len(mesh))), tol=tol, max_nodes=10**6)
    return lambda x: found.sol(x)[0]

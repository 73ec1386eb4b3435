"""Problems that need Galerkin's form: rough coefficients, slender parts, fronts and solids."""

import functools
from collections.abc import Callable
from math import pi
from typing import Any

import numpy as np
import torch
from adaptive_problems import UNIT, Case, poisson
from scipy import integrate, optimize, sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import spsolve
from torch import Tensor

import bwler
from bwler import Box, Problem

# The terms of a series in the modes of an interval.
_MODES = 400
# The displacement of the middle of the cantilever's free end, to seven digits.
SAG = -5287.205


def cantilever() -> Case:
    """Plane strain with μ = 1 and λ = 1.5, under a unit weight. Only `SAG` is known."""
    box = Box(x=(0, 10), y=(0, 1))
    problem = Problem(box, fields=("u", "v"))

    def stress(s: Any) -> Tensor:
        slopes = torch.stack([s.grad(s.u), s.grad(s.v)])
        volume = (s.u_x + s.v_y) * torch.eye(2, dtype=slopes.dtype)[..., None]
        return slopes + slopes.transpose(0, 1) + 1.5 * volume

    problem.equation(lambda s: (s.div(stress(s)[0]), s.div(stress(s)[1]) - 1))
    problem.condition(lambda s: (s.u, s.v), on=box.face(x=0))
    for wall in box.face(x=10), box.face(y=0), box.face(y=1):
        problem.condition(lambda s: tuple((stress(s) * s.normal).sum(1)), on=wall)
    return Case(problem, 1e-6)


def two_valued(n: int, seed: int = 0) -> np.ndarray:
    """A Gaussian field with the covariance (9 - Δ)⁻², made 12 where it is positive and else 3."""
    k = np.arange(n)
    sizes = 1 / (9 + pi**2 * (k[:, None] ** 2 + k**2))
    sizes[0, 0] = 0
    waves = np.cos(pi * np.outer((k + 0.5) / n, k))
    field = waves @ (sizes * np.random.default_rng(seed).normal(size=(n, n))) @ waves.T
    return np.where(field > 0, 12.0, 3.0)


def darcy_by_bilinear_elements(pixels: np.ndarray, parts: int) -> RegularGridInterpolator:
    """Solves -div(a ∇u) = 1 on the unit square, with each pixel cut into parts² elements."""
    a = np.kron(pixels, np.ones((parts, parts)))
    n = len(a)
    nodes = np.arange((n + 1) ** 2).reshape(n + 1, -1)
    corners = np.stack([nodes[i : n + i, j : n + j].ravel() for i in (0, 1) for j in (0, 1)], 1)
    mass, stiffness = np.array([[2, 1], [1, 2]]) / 6, np.array([[1, -1], [-1, 1]])
    element = np.kron(mass, stiffness) + np.kron(stiffness, mass)
    places = corners.repeat(4, 1).ravel(), np.tile(corners, 4).ravel()
    matrix = sparse.csc_array((np.outer(a, element).ravel(), places))
    inner = nodes[1:-1, 1:-1].ravel()
    u = np.zeros(nodes.size)
    u[inner] = spsolve(matrix[inner][:, inner], np.full(len(inner), n**-2), "MMD_AT_PLUS_A")
    return RegularGridInterpolator([np.linspace(0, 1, n + 1)] * 2, u.reshape(nodes.shape))


def darcy(n: int = 64, tol: float = 1e-3) -> Case:
    pixels = torch.from_numpy(two_valued(n))
    axes = [bwler.Uniform(n, degree=0)] * 2
    problem = Problem(UNIT)

    def conductivity(s: Any) -> Tensor:
        return bwler.ops.bary_interp(pixels, torch.stack([s.x, s.y], -1), axes)

    problem.equation(lambda s: s.div(conductivity(s) * s.grad(s.u)) + 1)
    problem.condition(lambda s: s.u, on=UNIT.boundary)
    reference = functools.cache(lambda: darcy_by_bilinear_elements(pixels.numpy(), 768 // n))
    problem.exact = lambda points: torch.from_numpy(reference()(points.numpy()))[:, None]
    return Case(problem, tol)


def _cooled(axes: str, wall: Callable[[Any], Tensor], roots: np.ndarray) -> Case:
    """Heat in [-1, 1]ᵈ from u = 1. Along each axis it is a series of cos(root x)."""
    box = Box(t=(0, 0.1), **dict.fromkeys(axes, (-1, 1)))
    problem = Problem(box)
    problem.equation(lambda s: s.u_t - s.lap(s.u))
    problem.condition(lambda s: s.u - 1, on=box.face(t=0))
    problem.condition(wall, on=box.boundary)
    k = torch.from_numpy(roots)
    sizes = 2 * k.sin() / (k + k.sin() * k.cos())

    def exact(points: Tensor) -> Tensor:
        decayed = sizes * (-points[:, :1] * k**2).exp()
        along = [(decayed * (x[:, None] * k).cos()).sum(1) for x in points[:, 1:].T]
        return torch.stack(along).prod(0)[:, None]

    problem.exact = exact
    return Case(problem, 1e-6)


def cooled_cube() -> Case:
    def equation(k: float) -> float:
        return k * np.sin(k) - np.cos(k)

    roots = [optimize.brentq(equation, j * pi, (j + 0.5) * pi, xtol=1e-15) for j in range(_MODES)]
    return _cooled("xyz", lambda s: s.u_n + s.u, np.array(roots))


def quenched_square() -> Case:
    return _cooled("xy", lambda s: s.u, (np.arange(5 * _MODES) + 0.5) * pi)


@functools.cache
def _steep_profile() -> Callable[[np.ndarray], np.ndarray]:
    """u and its flux as functions of x / √t, by shooting on the flux at the wall."""

    def rates(z: float, state: np.ndarray) -> list[float]:
        slope = state[1] * np.exp(4 * (1 - max(state[0], -1)))
        return [slope, -z * slope / 2]

    def shot(flux: float) -> Callable[[np.ndarray], np.ndarray]:
        options = {"rtol": 1e-12, "atol": 1e-14, "dense_output": True}
        return integrate.solve_ivp(rates, (0, 4), [1, flux], "DOP853", **options).sol

    return shot(optimize.brentq(lambda flux: shot(flux)(4)[0], -0.4, -0.2, xtol=1e-15))


def steep_diffusivity() -> Case:
    box = Box(t=(0, 0.1), x=(0, 1))
    problem = Problem(box)
    problem.equation(lambda s: s.u_t - s.d((4 * (s.u - 1)).exp() * s.u_x, x=1))
    problem.condition(lambda s: s.u, on=box.face(t=0))
    problem.condition(lambda s: s.u - 1, on=box.face(x=0))
    problem.condition(lambda s: s.u_x, on=box.face(x=1))

    def exact(points: Tensor) -> Tensor:
        z = (points[:, 1] / points[:, 0].sqrt()).clamp(max=4)
        return torch.from_numpy(_steep_profile()(z.numpy())[0])[:, None]

    problem.exact = exact
    return Case(problem, 1e-6)


def porous_medium() -> Case:
    """Barenblatt's solution, which has a kink at each of its two fronts."""

    def exact(t: Tensor, x: Tensor) -> Tensor:
        return (1 + t) ** (-1 / 3) * (1 - x**2 / (1 + t) ** (2 / 3)).clamp(min=0) / 6

    box = Box(t=(0, 1), x=(-3, 3))
    problem = Problem(box)
    problem.equation(lambda s: s.u_t - s.d(s.u * s.u_x, x=1))
    problem.condition(lambda s: s.u - exact(0 * s.t, s.x), on=box.face(t=0))
    problem.condition(lambda s: s.u, on=box.boundary)
    problem.exact = lambda points: exact(*points.T)[:, None]
    return Case(problem, 1e-4)


def five_axes() -> Case:
    def exact(*x: Tensor) -> Tensor:
        return sum((pi / 2 * own).sin() for own in x)

    box = Box(**dict.fromkeys("xyzvw", (0, 1)))
    return Case(poisson(box, exact, lambda *x: -(pi**2) / 4 * exact(*x)), 1e-8)


def cubic_reaction(steepness: float = 1e4) -> Case:
    """Δu - u³ = f in a cube, with a Gaussian peak for u."""
    box, centre = Box(x=(0, 1), y=(0, 1), z=(0, 1)), (0.51, 0.317, 0.643)

    def squared(*x: Tensor) -> Tensor:
        return steepness * sum((own - c) ** 2 for own, c in zip(x, centre, strict=True))

    def equation(s: Any) -> Tensor:
        u = (-squared(s.x, s.y, s.z)).exp()
        return s.lap(s.u) - s.u**3 - steepness * (4 * squared(s.x, s.y, s.z) - 6) * u + u**3

    problem = Problem(box)
    problem.equation(equation)
    problem.condition(lambda s: s.u - (-squared(s.x, s.y, s.z)).exp(), on=box.boundary)
    problem.exact = lambda points: (-squared(*points.T)).exp()[:, None]
    return Case(problem, 1e-6, centre)


CASES: dict[str, Callable[[], Case]] = {
    "cantilever": cantilever,
    "Darcy on pixels": darcy,
    "cooled cube": cooled_cube,
    "quenched square": quenched_square,
    "steep diffusivity": steep_diffusivity,
    "porous medium": porous_medium,
    "five axes": five_axes,
    "cubic reaction": cubic_reaction,
}

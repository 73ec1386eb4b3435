"""Conduction through several materials: layers, coated inclusions and corners."""

import cmath
from collections.abc import Sequence
from math import cos, log10, pi, tan
from typing import Any

import numpy as np
import torch
from torch import Tensor

import bwler
from bwler import Ball, Box, Polygon

from .errors import Focus, against
from .spectra import roots
from .trial import Draw, Trial, log_uniform, pick, signed, tolerance, unit


def _conductivities(draw: Draw, count: int) -> np.ndarray:
    """Draws conductivities that differ by a factor of up to a million."""
    spread = draw.uniform(0.5, 3)
    return unit(draw, 1e-12, 1e3) * 10 ** draw.uniform(-spread, spread, count)


def _edges(draw: Draw, length: float, most: int, thinnest: float) -> np.ndarray:
    """Draws the edges of the layers of [0, length]. Half of the time, one layer is a film."""
    widths = draw.uniform(0.2, 1, draw.integers(2, most + 1))
    widths[draw.integers(len(widths))] *= unit(draw, thinnest, 1)
    sums = np.cumsum([0, *widths])
    return sums / sums[-1] * length


def _by_layer(x: Tensor, edges: np.ndarray, values: Sequence[float]) -> Tensor:
    layered = torch.full_like(x, values[0])
    for edge, value in zip(edges[1:-1], values[1:], strict=True):
        layered = torch.where(x > float(edge), float(value), layered)
    return layered


def _contrast_digits(conductivities: np.ndarray) -> float:
    return 13 - log10(conductivities.max() / conductivities.min())


def wall(draw: Draw) -> Trial:
    """Draws a wall of up to eight layers, each with a source, and held or cooled on its right."""
    length = unit(draw, 1e-6, 1e3)
    edges = _edges(draw, length, 8, 1e-5)
    widths = np.diff(edges)
    k = _conductivities(draw, len(widths))
    resistance = (widths / k).sum()
    sources = draw.uniform(0, 5, len(k)) / (resistance * length)
    film = pick(draw, (0.0, resistance * log_uniform(draw, 0.1, 10)))
    outside = signed(draw, 0.5, 5)
    problem = bwler.Problem(line := Box(x=(0, length)))
    problem.equation(
        lambda s: s.d(_by_layer(s.x, edges, k) * s.u_x, x=1) + _by_layer(s.x, edges, sources)
    )
    problem.condition(lambda s: s.u - 1, on=line.face(x=0))
    problem.condition(lambda s: s.u - outside + film * k[-1] * s.u_x, on=line.face(x=length))

    released = np.cumsum([0, *(sources * widths)])

    def rise(flux: float, x: np.ndarray) -> np.ndarray:
        """Integrates u' from 0, where k u' is `flux`."""
        depths = np.clip(x[:, None] - edges[:-1], 0, widths)
        return (depths * (flux - released[:-1] - sources * depths / 2) / k).sum(1)

    flux = (outside - 1 - rise(0, edges[-1:])[0] + film * released[-1]) / (resistance + film)
    foci = [Focus({"x": edge}) for edge in edges[1:-1]]
    measure = against(problem, lambda x: 1 + rise(flux, x.numpy()), *foci)
    tol = tolerance(draw, min(11, _contrast_digits(k), 14 + log10(widths.min() / length)))
    return Trial(f"wall of {len(k)} layers", problem, tol, measure, reference_error=1e-11)


def laminate(draw: Draw) -> Trial:
    """Draws a rectangle of up to five layers, with a cosine on one side and zero opposite."""
    length = unit(draw, 1e-6, 1e3)
    height = length * log_uniform(draw, 0.5, 4)
    edges = _edges(draw, length, 5, 1e-3)
    k = _conductivities(draw, len(edges) - 1)
    wavenumber = int(draw.integers(1, 4)) * pi / height
    across, along = pick(draw, ("xy", "yx"))
    box = Box(**dict(sorted({across: (0, length), along: (0, height)}.items())))
    problem = bwler.Problem(box)
    problem.equation(lambda s: s.div(_by_layer(getattr(s, across), edges, k) * s.grad(s.u)))
    problem.condition(
        lambda s: s.u - (wavenumber * getattr(s, along)).cos(), on=box.face(**{across: length})
    )
    problem.condition(lambda s: s.u, on=box.face(**{across: 0}))
    for end in 0, height:
        problem.condition(lambda s: s.u_n, on=box.face(**{along: end}))

    def profile(x: Tensor) -> Tensor:
        """Carries the value and the flux through the layers. All terms are positive."""
        value = torch.zeros_like(x)
        flux = torch.ones_like(x)
        for start, end, conductivity in zip(edges[:-1], edges[1:], k.tolist(), strict=True):
            depth = wavenumber * (x.clamp(start, end) - start)
            value, flux = (
                value * depth.cosh() + flux / conductivity * depth.sinh(),
                flux * depth.cosh() + value * conductivity * depth.sinh(),
            )
        return value

    def exact(x: Tensor, y: Tensor) -> Tensor:
        depth, position = (x, y) if across == "x" else (y, x)
        return profile(depth) / profile(x.new_tensor(length)) * (wavenumber * position).cos()

    measure = against(problem, exact, *(Focus({across: edge}) for edge in edges[1:]))
    tol = tolerance(draw, min(10, _contrast_digits(k)))
    return Trial(f"laminate of {len(k)} layers", problem, tol, measure, reference_error=1e-12)


def inclusion(draw: Draw) -> Trial:
    """Draws a disc with up to two coatings, in a field that is a harmonic polynomial far away."""
    size = unit(draw, 1e-6, 1e3)
    centre = size * complex(*draw.uniform(-0.35, 0.35, 2))
    ratios = [1 - log_uniform(draw, 0.03, 0.7) for _ in range(draw.integers(3))]
    radii = (size * log_uniform(draw, 0.02, 0.55) * np.cumprod([1, *ratios]))[::-1].tolist()
    k = _conductivities(draw, len(radii) + 1)
    order = int(draw.integers(1, 4))
    turn = cmath.exp(2j * pi * draw.random())
    discs = [Ball((centre.real, centre.imag), radius) for radius in radii]

    # In each material, u is the real part of a w + b / w, where w = turn · z^order.
    terms = [(1.0, 0.0)]
    for radius, ratio in zip(radii, (k[:-1] / k[1:]).tolist(), strict=True):
        a, b = terms[-1]
        power = (radius / size) ** (2 * order)
        value = a + b / power
        slope = ratio * (a - b / power)
        terms.append(((value + slope) / 2, (value - slope) / 2 * power))

    def harmonic(material: int, x: Tensor, y: Tensor) -> Tensor:
        z = turn * ((torch.complex(x, y) - centre) / size) ** order
        a, b = terms[material]
        return (a * z + b / z).real / terms[-1][0]

    def exact(x: Tensor, y: Tensor) -> Tensor:
        r = (torch.complex(x, y) - centre).abs()
        values = torch.stack([harmonic(material, x, y) for material in range(len(k))])
        return values.gather(0, torch.bucketize(r, r.new_tensor(radii))[None])

    def equation(s: Any) -> Tensor:
        conductivity = torch.full_like(s.x, k[-1])
        for disc, value in zip(discs[::-1], k[-2::-1].tolist(), strict=True):
            conductivity = torch.where(s.inside(disc), value, conductivity)
        return s.div(conductivity * s.grad(s.u))

    problem = bwler.Problem(box := Box(x=(-size, size), y=(-size, size)))
    problem.equation(equation)
    problem.condition(lambda s: s.u - harmonic(-1, s.x, s.y), on=box.boundary)
    foci = [Focus({"x": centre.real, "y": centre.imag}, radius) for radius in radii]
    tol = tolerance(draw, min(9, _contrast_digits(k)))
    name = f"inclusion with {len(ratios)} coatings"
    return Trial(name, problem, tol, against(problem, exact, *foci), reference_error=1e-11)


def wedge(draw: Draw) -> Trial:
    """Draws a wedge of one material in another, where u is a power of the distance from the tip."""
    half = draw.uniform(0.1, 0.4) * pi
    k = log_uniform(draw, 1e-3, 1e3)
    tip = complex(*draw.uniform(-0.4, 0.4, 2))
    turn = cmath.exp(1j * pick(draw, (half, 2 * pi * draw.random())))
    corners = [tip + 3 * turn * z for z in (0, 1 - 1j * tan(half), 1 + 1j * tan(half))]
    shape = Polygon([(z.real, z.imag) for z in corners])

    def flux_mismatch(power: np.ndarray) -> np.ndarray:
        inner = power * half
        outer = power * (pi - half)
        return k * np.sin(inner) * np.cos(outer) + np.cos(inner) * np.sin(outer)

    power = roots(flux_mismatch, np.linspace(0.1, 3, 300))[0]
    outer_size = cos(power * half) / cos(power * (pi - half))

    def exact(x: Tensor, y: Tensor) -> Tensor:
        z = (torch.complex(x, y) - tip) / turn
        angle = torch.atan2(z.imag, z.real).abs()
        outer = outer_size * (power * (pi - angle)).cos()
        return z.abs() ** power * torch.where(angle < half, (power * angle).cos(), outer)

    problem = bwler.Problem(box := Box(x=(-1, 1), y=(-1, 1)))
    problem.equation(lambda s: s.div(torch.where(s.inside(shape), k, 1.0) * s.grad(s.u)))
    problem.condition(lambda s: s.u - exact(s.x, s.y), on=box.boundary)
    measure = against(problem, exact, Focus({"x": tip.real, "y": tip.imag}))
    name = f"wedge with r^{power:.2f}"
    return Trial(name, problem, tolerance(draw, 7), measure, reference_error=1e-11)

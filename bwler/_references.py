"""Reference solutions of the catalogue that have no closed form. None of them uses the solver."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.special
import torch
from torch import Tensor


def cole_hopf(t: Tensor, x: Tensor, nu: float) -> Tensor:
    """Burgers' solution from -sin πx: the mean of -sin πy under the weight

        exp(-cos(πy) / (2π nu) - z²),    y = x - sqrt(4 nu t) z.

    The weight is entire and decays like a Gaussian, so the trapezoid rule in z reaches rounding.
    """
    latest = float(t.detach().max()) if t.numel() else 0.0
    # Past `reach` the weight is below e^-40 of its peak. The step resolves its sharpest peak.
    reach = math.sqrt(1 / (math.pi * nu) + 40)
    step = 0.25 / math.sqrt(1 + math.pi * latest + math.pi**2 * nu * latest)
    count = math.ceil(reach / step)
    z = torch.arange(-count, count + 1, dtype=x.dtype, device=x.device) * step

    def mean(t: Tensor, x: Tensor) -> Tensor:
        angle = math.pi * (x[:, None] - (4 * nu * t).sqrt()[:, None] * z)
        weights = torch.softmax(-angle.cos() / (2 * math.pi * nu) - z * z, 1)
        return -(weights * angle.sin()).sum(1)

    pieces = zip(t.flatten().split(2048), x.flatten().split(2048), strict=True)
    return torch.cat([mean(*piece) for piece in pieces]).reshape(x.shape)


def _in_numpy(function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Callable[..., Tensor]:
    def of_tensors(a: Tensor, b: Tensor) -> Tensor:
        pieces = zip(*(x.detach().cpu().flatten().split(4096) for x in (a, b)), strict=True)
        found = np.concatenate([function(p.numpy(), q.numpy()) for p, q in pieces])
        return torch.from_numpy(found).to(a.device).reshape(a.shape)

    return of_tensors


def _harmonic_terms(z: np.ndarray) -> np.ndarray:
    """Harmonic functions with the square's symmetry: powers, and a logarithm and a Laurent series
    at each hole and at its mirror images in the sides."""
    images = np.stack([w * 1j**turn for w in (z, z.conj()) for turn in range(4)])
    columns = [np.vander((z / 0.7) ** 4, 16, increasing=True).real]
    for centre, radius, count in (
        (0.3 + 0.3j, 0.1, 26),
        (0.7 + 0.3j, 0.2, 16),
        (0.7 + 0.7j, 0.28, 12),
    ):
        ratios = radius / (images - centre)
        powers = np.repeat(ratios[..., None], count, -1).cumprod(-1).sum(0)
        columns += [np.log(np.abs(ratios)).sum(0)[:, None], powers.real, powers.imag]
    return np.hstack(columns)


@functools.cache
def _harmonic_series() -> np.ndarray:
    side = 0.5 + 0.5j * np.sin(np.linspace(0, math.pi / 2, 300))
    hole = 0.3 + 0.3j + 0.1 * np.exp(2j * math.pi * np.arange(300) / 300)
    terms, wanted = _harmonic_terms(np.concatenate([side, hole])), np.repeat([1.0, 0.0], 300)
    return np.linalg.lstsq(terms, wanted, rcond=1e-15)[0]


@_in_numpy
def four_holes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A harmonic series, fitted to the boundary values. Its error is largest on the boundary."""
    return _harmonic_terms(x + 1j * y) @ _harmonic_series()


_VISCOSITY, _CELLS, _STEPS, _KEPT_EVERY = 1e-4, 4096, 2000, 4


def _clock(s: np.ndarray) -> np.ndarray:
    """Equal steps in s are short at the start, where the solution changes like the root of t."""
    return 1.1 * s**2 / (s + 0.1)


def _phi(z: np.ndarray) -> list[np.ndarray]:
    """φ1, φ2 and φ3 of exponential integrators, by their series where the formula cancels."""
    is_small = z > -0.5
    small, large = z[is_small], np.where(is_small, -1, z)
    phis = [np.expm1(large) / large]
    phis += [(phis[0] - 1) / large, ((phis[0] - 1) / large - 0.5) / large]
    series = np.polyval(1 / scipy.special.factorial(np.arange(16, 2, -1)), small)
    phis[2][is_small], phis[1][is_small] = series, 0.5 + small * series
    phis[0][is_small] = 1 + small * phis[1][is_small]
    return phis


@functools.cache
def _allen_cahn_snapshots() -> np.ndarray:
    """ETDRK4 on the cosine series over [0, 1], less what diffusion alone makes of -x²."""
    k = np.arange(_CELLS + 1)
    rates = -_VISCOSITY * (math.pi * k) ** 2

    def square(k: np.ndarray) -> np.ndarray:  # the integral of x² cos kπx
        return np.where(k == 0, 1 / 3, 2 * (-1.0) ** k / (math.pi * k.clip(1)) ** 2)

    def reaction(coeffs: np.ndarray) -> np.ndarray:
        u = scipy.fft.dct(coeffs, 1)
        return scipy.fft.idct(5 * u * (1 - u * u), 1)

    v, times, snapshots = (
        (square(np.abs(k - 1)) + square(k + 1)) / 2,
        _clock(np.arange(_STEPS + 2) / _STEPS),
        [],
    )
    for step, h in enumerate(np.diff(times)):
        if step % _KEPT_EVERY == 0:
            snapshots.append(scipy.fft.dct(v + square(k) * np.exp(rates * times[step]), 1))
        (one, two, three), half = _phi(h * rates), np.exp(h / 2 * rates)
        push, at_v = h * one / (1 + half), reaction(v)
        at_a = reaction(a := half * v + push * at_v)
        at_b = reaction(half * v + push * at_a)
        at_c = reaction(half * a + push * (2 * at_b - at_v))
        middle = (2 * two - 4 * three) * (at_a + at_b)
        v = half**2 * v + h * (
            (one - 3 * two + 4 * three) * at_v + middle + (4 * three - two) * at_c
        )
    return np.stack(snapshots)


def _stencil(position: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ten whole positions from `first` on, and the weights that interpolate from them."""
    j = np.arange(10)
    gaps = (position - first)[:, None] - j
    weights = [np.delete(gaps, i, 1).prod(1) / np.delete(i - j, i).prod() for i in j]
    return first.astype(int)[:, None] + j, np.stack(weights, 1)


@_in_numpy
def allen_cahn(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The start has the kink of -x² at x = 1, whose diffusion is added in closed form."""
    snapshots, x = _allen_cahn_snapshots(), np.abs((x + 1) % 2 - 1)
    frame = (t + np.sqrt(t * t + 0.44 * t)) / 2.2 * (_STEPS / _KEPT_EVERY)
    rows, in_time = _stencil(frame, (np.floor(frame) - 4).clip(0, len(snapshots) - 10))
    columns, in_space = _stencil(x * _CELLS, np.floor(x * _CELLS) - 4)
    block = snapshots[rows[:, :, None], _CELLS - np.abs(_CELLS - np.abs(columns))[:, None]]
    width = 2 * np.sqrt(_VISCOSITY * t)
    z = (1 - x) / width.clip(1e-100)
    kink = 2 * width * (np.exp(-z * z) / math.sqrt(math.pi) - z * scipy.special.erfc(z))
    return np.einsum("mij,mi,mj->m", block, in_time, in_space) + kink - x * x - 2 * _VISCOSITY * t

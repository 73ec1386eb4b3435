"""Batched codes in plain PyTorch, each written for one problem. None estimates its error.

Each takes the parameter's values and its own sizes, and gives the solutions on a uniform grid.
"""

import math
from collections.abc import Callable
from math import pi

import numpy as np
import torch
from batch_problems import forcing
from scipy.interpolate import make_interp_spline
from torch import Tensor

SNAPSHOTS = 10


def _etdrk4(
    v: Tensor,
    linear: Tensor,
    factor: Tensor,
    sums: Callable[[Tensor], Tensor],
    h: float,
    steps: int,
) -> list[Tensor]:
    """Cox and Matthews' scheme for v′ = linear v + factor sums(v). It gives some snapshots."""
    circle = torch.exp(1j * pi * (torch.arange(32, dtype=torch.float64) + 0.5) / 32)
    z = h * linear[..., None] + circle
    grown, whole, half = z.exp(), torch.exp(h * linear) + 0j, torch.exp(h * linear / 2) + 0j
    stage, first, middle, last = (
        h * factor * f.mean(-1).real
        for f in (
            (torch.exp(z / 2) - 1) / z,
            (grown * (4 - 3 * z + z**2) - 4 - z) / z**3,
            2 * (2 + z + grown * (z - 2)) / z**3,
            (grown * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )
    snapshots = [v]
    for step in range(1, steps + 1):
        at_v, decayed = sums(v), half * v
        a = torch.addcmul(decayed, stage, at_v)
        at_a = sums(a)
        at_b = sums(decayed.addcmul_(stage, at_a))
        at_c = sums(a.mul_(half).addcmul_(stage, at_b.add(at_v, alpha=-0.5), value=2))
        v = (whole * v).addcmul_(first, at_v).addcmul_(middle, at_a.add_(at_b)).addcmul_(last, at_c)
        if step % (steps // SNAPSHOTS) == 0:
            snapshots.append(v)
    return snapshots


def _resized(spectrum: Tensor, n: int, dims: int) -> Tensor:
    """From `rfftn` on a square grid to that on one with n nodes along each axis."""
    half = min(n // 2, spectrum.shape[-1] - 1)
    found = spectrum.new_zeros(*spectrum.shape[:-dims], *[n] * (dims - 1), n // 2 + 1)
    rows = (np.r_[:half, 1 - half : 0],) * (dims - 1)
    found[(..., *rows, slice(half))] = spectrum[(..., *rows, slice(half))]
    return found


def _in_pieces(solve: Callable[[Tensor], Tensor], values: Tensor, nodes: int) -> Tensor:
    """Pieces that fit the cache are about twice as fast as the whole batch."""
    return torch.cat([solve(piece) for piece in values.split(max(2**16 // nodes, 1))])


def _burgers(starts: Tensor, n: int, steps: int) -> Tensor:
    k = 2 * pi * torch.arange(n // 2 + 1, dtype=torch.float64)
    factor = -0.5j * k * (k < pi * n) / n

    def sums(v: Tensor) -> Tensor:
        return torch.fft.rfft(torch.fft.irfft(v, n, norm="forward").square_())

    v = _resized(torch.fft.rfft(starts, norm="forward"), n, 1)
    snapshots = torch.stack(_etdrk4(v, -0.01 * k**2, factor, sums, 1 / steps, steps), 1)
    size = 256 * math.ceil(n / 256)
    return torch.fft.irfft(_resized(snapshots, size, 1), size, norm="forward")[..., :: size // 256]


def burgers(starts: Tensor, n: int, steps: int) -> Tensor:
    """Gives `(samples, 11, 256)`, at t = 0, 0.1 and so on.

    The sizes are those of the largest start. Smaller ones take fewer nodes and steps.
    """
    amplitudes, order = starts.abs().amax(1).sort()
    parts = []
    for piece in order.split(200):
        share = (amplitudes[sum(map(len, parts)) + len(piece) - 1] / amplitudes[-1]).item()
        own = 32 * math.ceil(n * (0.2 + 0.8 * share) / 32), 10 * math.ceil(steps * share / 10)
        parts.append(_burgers(starts[piece], *own))
    return torch.cat(parts)[order.argsort()]


def vorticity(starts: Tensor, n: int, steps: int) -> Tensor:
    """Gives the vorticity `(samples, 11, 64, 64)`, at t = 0, 1 and so on.

    Basdevant's form of the advection takes four FFTs, where the plain one takes five.
    """
    kx = 2 * pi * torch.fft.fftfreq(n, 1 / n, dtype=torch.float64)[:, None]
    ky = 2 * pi * torch.arange(n // 2 + 1, dtype=torch.float64)
    squares = kx**2 + ky**2
    to_velocity = torch.stack([1j * ky / squares, -1j * kx / squares]).nan_to_num(0)[:, None]
    mixed, plain = kx * ky + 0j, kx**2 - ky**2 + 0j
    x = torch.arange(n, dtype=torch.float64) / n
    source = torch.fft.rfft2(forcing(x[:, None], x))
    factor = ((kx.abs() < pi * n) & (ky < pi * n)).double() / n**2 + 0j

    def sums(w: Tensor) -> Tensor:
        u, v = torch.fft.irfft2(to_velocity * w, (n, n), norm="forward")
        product = torch.fft.rfft2(u * v)
        difference = torch.fft.rfft2(v.square_().addcmul_(u, u, value=-1))
        return torch.addcmul(source, mixed, difference).addcmul_(plain, product)

    def solve(piece: Tensor) -> Tensor:
        w = _resized(torch.fft.rfft2(piece, norm="forward"), n, 2)
        snapshots = torch.stack(_etdrk4(w, -1e-3 * squares, factor, sums, 10 / steps, steps), 1)
        size = 64 * math.ceil(n / 64)
        found = torch.fft.irfft2(_resized(snapshots, size, 2), (size, size), norm="forward")
        return found[..., :: size // 64, :: size // 64]

    return _in_pieces(solve, starts, 2 * n * n)


def _lobatto(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes on [-1, 1], the weights and the matrix of the derivative."""
    legendre = np.polynomial.Legendre.basis(n - 1)
    x = np.r_[-1, legendre.deriv().roots(), 1]
    p = legendre(x)
    slopes = p[:, None] / p / (x[:, None] - x + np.eye(n)) * (1 - np.eye(n))
    return x, 2 / (n * (n - 1) * p**2), slopes - np.diag(slopes.sum(1))


def _cardinal(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    table = np.polynomial.legendre.legvander
    return table(x, len(nodes) - 1) @ np.linalg.inv(table(nodes, len(nodes) - 1))


def _conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    r: Tensor,
    steps: int,
) -> Tensor:
    def dot(x: Tensor, y: Tensor) -> Tensor:
        return x.flatten(1)[:, None] @ y.flatten(1)[:, :, None]

    u, p = torch.zeros_like(r), precondition(r)
    before = dot(r, p)
    for _ in range(steps):
        image = apply(p)
        length = before / dot(p, image)
        u.addcmul_(length, p)
        z = precondition(r.addcmul_(length, image, value=-1))
        now = dot(r, z)
        p, before = z.addcmul_(now / before, p), now
    return u


def _laplace_inverse(stiffness: Tensor, mass: Tensor) -> Callable[[Tensor], Tensor]:
    """Fast diagonalisation, from the matrices along one axis."""
    root = torch.linalg.inv(torch.linalg.cholesky(mass))
    values, vectors = torch.linalg.eigh(root @ stiffness @ root.T)
    modes, divisors = root.T @ vectors, values[:, None] + values
    return lambda r: modes @ (modes.T @ r @ modes).div_(divisors) @ modes.T


def smooth_darcy(images: Tensor, n: int, steps: int) -> Tensor:
    """One spectral element, by conjugate gradients. Gives `(samples, 65, 65)`."""
    x, weights, slopes = _lobatto(n)
    spline = make_interp_spline(np.linspace(-1, 1, images.shape[1]), np.eye(images.shape[1]))
    to_nodes, w, d = map(torch.from_numpy, (spline(x), weights, slopes[:, 1:-1].copy()))
    to_grid = torch.from_numpy(_cardinal(x, np.linspace(-1, 1, 65))[:, 1:-1].copy())
    inverse = _laplace_inverse(d.T * w @ d, torch.diag(w[1:-1]))

    def solve(piece: Tensor) -> Tensor:
        a = to_nodes @ piece @ to_nodes.T
        scales = a[:, 1:-1, 1:-1].rsqrt()
        weighted = a * torch.outer(w, w)
        along_x, along_y = weighted[:, :, 1:-1].contiguous(), weighted[:, 1:-1].contiguous()
        u = _conjugate_gradients(
            lambda u: (d.T @ (d @ u).mul_(along_x)).add_((u @ d.T).mul_(along_y) @ d),
            lambda r: inverse(r * scales).mul_(scales),
            (torch.outer(w, w)[1:-1, 1:-1] / 4).repeat(len(a), 1, 1),
            steps,
        )
        return to_grid @ u @ to_grid.T

    return _in_pieces(solve, images, n * n)


def pixel_darcy(images: Tensor, parts: int, steps: int) -> Tensor:
    """Five points, with each pixel cut into parts². Gives `(samples, 65, 65)`, at their corners."""
    n = parts * images.shape[1]
    identity = torch.eye(n - 1, dtype=torch.float64)
    stiffness = 2 * identity - identity.roll(1, 1).triu() - identity.roll(1, 0).tril()
    inverse = _laplace_inverse(stiffness, identity)

    def solve(piece: Tensor) -> Tensor:
        a = piece.repeat_interleave(parts, 1).repeat_interleave(parts, 2)
        along_x, along_y = (a[:, :, 1:] + a[:, :, :-1]) / 2, (a[:, 1:] + a[:, :-1]) / 2

        def apply(u: Tensor) -> Tensor:
            u = torch.nn.functional.pad(u, (1, 1, 1, 1))
            across = u[:, :, 1:-1].diff(dim=1).mul_(along_x).diff(dim=1)
            return across.add_(u[:, 1:-1].diff(dim=2).mul_(along_y).diff(dim=2)).neg_()

        u = _conjugate_gradients(apply, inverse, a.new_full((len(a), n - 1, n - 1), n**-2), steps)
        return torch.nn.functional.pad(u, (1, 1, 1, 1))[:, ::parts, ::parts]

    return _in_pieces(solve, images, n * n)

"""Chebyshev interpolation and its adjoint, as a user of FINUFFT or of ducc0 would compute them.

In the angles arccos x the interpolant is a trigonometric polynomial. A DCT gives its coefficients,
and a non-uniform FFT sums their even extension. All of that is part of each call.
"""

import ducc0
import finufft
import numpy as np

EPSILON = 1e-12
LIBRARIES = ("finufft", "ducc0")


def _ends(shape: tuple[int, ...], factor: float, last: bool = True) -> np.ndarray:
    """Ones, times `factor` for each axis along which an entry is the first, or the last."""
    product = np.ones(())
    for n in shape:
        line = np.ones(n)
        line[[0, -1] if last else 0] = factor
        product = np.multiply.outer(product, line)
    return product


def _gains(shape: tuple[int, ...]) -> np.ndarray:
    """From the DCT-I to the coefficients of exp(ikθ), for k >= 0."""
    return _ends(shape, 0.5) * _ends(shape, 2, last=False) / np.prod([2 * n - 2 for n in shape])


def interpolate(library: str, values: np.ndarray, points: np.ndarray, threads: int) -> np.ndarray:
    angles, d = np.arccos(-points), values.ndim
    coeffs = ducc0.fft.dct(values, 1, nthreads=threads) * _gains(values.shape)
    modes = np.pad(coeffs, [(n - 1, 0) for n in values.shape], "reflect").astype(complex)
    if library == "ducc0":
        options = {"forward": False, "epsilon": EPSILON, "nthreads": threads}
        return ducc0.nufft.u2nu(grid=modes, coord=angles, **options).real
    transform = getattr(finufft, f"nufft{d}d2")
    return transform(*np.ascontiguousarray(angles.T), modes, eps=EPSILON, nthreads=threads).real


def adjoint(
    library: str, samples: np.ndarray, points: np.ndarray, shape: tuple[int, ...], threads: int
) -> np.ndarray:
    angles, extended = np.arccos(-points), tuple(2 * n - 1 for n in shape)
    if library == "ducc0":
        options = {"forward": True, "epsilon": EPSILON, "nthreads": threads}
        out = np.empty(extended, complex)
        modes = ducc0.nufft.nu2u(points=samples.astype(complex), coord=angles, out=out, **options)
    else:
        transform, columns = getattr(finufft, f"nufft{len(shape)}d1"), angles.T.copy()
        modes = transform(
            *columns, samples.astype(complex), extended, eps=EPSILON, nthreads=threads
        )
    modes = modes.real
    for k, n in enumerate(shape):
        modes = modes.take(range(n - 1, 2 * n - 1), k) + modes.take(range(n - 1, -1, -1), k)
    scale = _ends(shape, 0.5) / np.prod([2 * n - 2 for n in shape])
    return ducc0.fft.dct(modes, 1, nthreads=threads) * scale


def two_transforms(lines: np.ndarray, threads: int) -> np.ndarray:
    """The least that a derivative by DCTs must do."""
    coeffs = ducc0.fft.dct(lines, 1, axes=(-1,), nthreads=threads)
    return ducc0.fft.dct(coeffs, 1, axes=(-1,), out=coeffs, nthreads=threads)

"""The tables of the native discrete Fourier transforms, computed in the longest float there is."""

import functools

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from bwler._native import extension


def unity(powers: np.ndarray, period: int) -> np.ndarray:
    """Powers of the root of unity exp(-2πi / period)."""
    return np.exp(-4j * np.arcsin(np.longdouble(1)) * (powers % period) / period)


def _bluestein(n: int, period: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The chirp at n points, and the spectrum of the filter that is convolved with it."""
    chirp = unity(np.arange(n) ** 2, 2 * period)
    response = np.zeros(length, chirp.dtype)
    response[:n] = response[-np.arange(n)] = chirp.conj()
    return chirp, scipy.fft.fft(response, norm="forward")


def _pairs(*parts: np.ndarray) -> Tensor:
    return torch.from_numpy(np.concatenate(parts).astype(complex).view(float))


def _large_factors(n: int) -> list[int]:
    """The prime factors above 5. The last may be a product of those above the largest radix."""
    found = []
    for p in range(2, extension.largest_radix + 1):
        while n % p == 0:
            found.append(p)
            n //= p
    return [p for p in (*found, n) if p > 5]


@functools.lru_cache(maxsize=1024)
def cpu_plan(n: int) -> tuple[int, float]:
    """The length at which the CPU transforms n numbers, and the vector operations that takes."""
    factors, longer = _large_factors(n), scipy.fft.next_fast_len(2 * n - 1, real=True)
    direct = n * (4 * np.log2(n) + 1.5 * sum(factors))
    chirped = longer * (8 * np.log2(longer) + 12)
    fits = max(factors, default=0) <= extension.largest_radix
    return (n, direct) if fits and direct < chirped else (longer, chirped)


def cpu_table(n: int) -> Tensor:
    """That of `Dft` in csrc/arguments.hpp."""
    length = cpu_plan(n)[0]
    return _pairs(
        unity(np.arange(length), length), *(_bluestein(n, n, length) if length > n else ())
    )


def cuda_length(n: int) -> int:
    return 1 << (2 * n - 3).bit_length()


def cuda_table(n: int, period: int) -> Tensor:
    """That of `Chirp` in csrc/cuda/cuda.hpp."""
    length = cuda_length(n)
    chirp, spectrum = _bluestein(n, period, length)
    spectrum = spectrum.reshape((2,) * (length.bit_length() - 1)).T.ravel()
    return _pairs(chirp, spectrum, unity(np.arange(length // 2), length))

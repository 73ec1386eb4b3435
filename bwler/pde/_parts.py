"""A complex field or unknown is held as two real ones, named such as "u.real" and "u.imag"."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

REAL, IMAG = ".real", ".imag"


def parts_of(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(name + part for name in names for part in (REAL, IMAG))


def whole_of(part: str) -> str:
    """The user's name: "u" of "u.real", "u.imag" and "u"."""
    return part.removesuffix(REAL).removesuffix(IMAG)


@functools.lru_cache(maxsize=256)
def wholes(parts: tuple[str, ...]) -> dict[str, int]:
    """The user's names, each with the index of its first part."""
    return {whole_of(name): i for i, name in enumerate(parts) if not name.endswith(IMAG)}


def is_complex(parts: tuple[str, ...]) -> bool:
    return bool(parts) and parts[0].endswith(REAL)


def as_whole(values: Tensor, parts: tuple[str, ...], dim: int = -1) -> Tensor:
    """From an entry along `dim` for each part, to one for each of the user's fields."""
    if not is_complex(parts):
        return values
    last = values.movedim(dim, -1)
    return torch.complex(last[..., ::2], last[..., 1::2]).movedim(-1, dim)


def with_parts(
    function: Callable[[Tensor], Any], parts: tuple[str, ...]
) -> Callable[[Tensor], Any]:
    """From a function with a column for each of the user's fields, to one with a column a part."""

    def columns(points: Tensor) -> Tensor:
        found = function(points)
        found = torch.as_tensor(found, dtype=torch.complex128, device=points.device)
        return torch.view_as_real(found.resolve_conj()).flatten(1)

    return columns if is_complex(parts) else function


def split(values: Mapping[str, Any]) -> dict[str, Any]:
    """With the complex numbers, arrays or tensors among them as their parts."""
    found: dict[str, Any] = {}
    for name, x in values.items():
        has_parts = x.is_complex() if isinstance(x, Tensor) else np.iscomplexobj(x)
        found |= {name + REAL: x.real, name + IMAG: x.imag} if has_parts else {name: x}
    return found


def _complex(real: Any, imag: Any) -> Any:
    return complex(real, imag) if isinstance(real, float) else real + 1j * imag


def joined(values: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `split`."""
    return {
        name: values[name] if name in values else _complex(values[name + REAL], values[name + IMAG])
        for name in wholes(tuple(values))
    }


def shared(sizes: np.ndarray, parts: tuple[str, ...]) -> np.ndarray:
    """Both parts of a field get the larger of their sizes, since either may be nothing."""
    return sizes.reshape(-1, 2).max(1).repeat(2) if is_complex(parts) else sizes

"""Axes whose nodes are equally spaced in an angle, so that an FFT gives their coefficients."""

import operator
from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from bwler.axes._axis import Axis, is_whole


@dataclass(frozen=True, repr=False)
class Spectral(Axis):
    """The methods that take `lines` or `coeffs` act along the last dimension."""

    stencil: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stencil is None:
            return
        if not is_whole(self.stencil) or self.stencil % 2 == 0 or not 3 <= self.stencil <= self.n:
            raise ValueError(
                f"stencil must be an odd number from 3 to the node count {self.n}, or None for "
                f"spectral derivatives; got {self.stencil!r}"
            )
        object.__setattr__(self, "stencil", operator.index(self.stencil))

    def __repr__(self) -> str:
        stencil = f", stencil={self.stencil}" if self.stencil else ""
        return f"{type(self).__name__}(n={self.n}, lower={self.lower}, upper={self.upper}{stencil})"

    @property
    def _key(self) -> str:
        return f"{type(self).__name__} {self.n} {self.lower} {self.upper} {self.stencil or 0}"

    @classmethod
    def _from_words(cls, words: list[str]) -> "Spectral":
        n, lower, upper, stencil = words
        return cls(int(n), float(lower), float(upper), stencil=int(stencil) or None)

    def _constant(self) -> "Spectral":
        return replace(self)

    @property
    def _standard(self) -> "Spectral":
        return type(self)(self.n, stencil=self.stencil)  # type: ignore[call-arg]

    def _resized(self, n: int) -> "Spectral":
        """The same functions with `n` nodes. Their first coefficients mean the same."""
        return replace(self, n=n, stencil=None)

    @property
    def _has_stencil(self) -> bool:
        return self.stencil is not None

    def _derivative_axis(self, order: int) -> "Spectral":
        return self

    @abstractmethod
    def _transform_period(self) -> int:
        """The length of the DFT that gives the coefficients."""

    @abstractmethod
    def _to_coeffs(self, lines: Tensor) -> Tensor: ...

    @abstractmethod
    def _from_coeffs(self, coeffs: Tensor) -> Tensor: ...

    @abstractmethod
    def _orthogonality(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Vectors w and g with V' diag(w) V = diag(g), where V is the matrix of `_from_coeffs`."""

    @abstractmethod
    def _differentiate_coeffs(self, coeffs: Tensor, order: int) -> Tensor: ...

    @abstractmethod
    def _derivative_matrix(self, order: int) -> np.ndarray:
        """The derivative from nodes to nodes, in the platform's longest float."""

    @abstractmethod
    def _fine_grid(self, cells: int, positions: Tensor) -> tuple["Spectral", Tensor, Tensor]:
        """The axis whose nodes are `cells` equal steps of this axis's angle apart.

        Also gives each coefficient's frequency in radians a step, and the node that holds the
        value at each of the whole `positions`, which may lie past the ends.
        """

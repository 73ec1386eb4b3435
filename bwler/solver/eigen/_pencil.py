"""An eigenproblem on one mesh, shifted and inverted.

The rows are Σ μʲ Aⱼ x, for the eigenvalue's distance μ from a shift. Let zⱼ = Aⱼ x + μ zⱼ₊₁ for
j ≥ 1. Then T z = z / μ, where T applies the solver's own factor of A₀ to z₁, and so the largest
eigenvalues of T are wanted. Unlike x, the rows z show nothing of a cut cell beyond the domain.
"""

import numpy as np
import torch
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import PATIENCE
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._rows import Jumps, Rows
from bwler.solver.discretise._scaling import choose_scaling
from bwler.solver.eigen._checks import at_value
from bwler.solver.linear._factor import MatrixFreeFactor
from bwler.solver.nonlinear._gauss_newton import first_fault


def rows_at(discretisation: Discretisation, value: complex) -> list[Rows]:
    """Gives the rows at an eigenvalue. It overwrites the unknowns, which must not be shared."""
    for name, x in at_value(discretisation.system, value).unknowns.items():
        discretisation.system.unknowns[name].copy_(x)
    rows = discretisation.linearise(discretisation.zeros())
    if (fault := first_fault(rows)) is not None:
        raise ValueError(
            f"a coefficient of {fault.block.label} is not finite; remove the singularity"
        )
    return rows


def _combined(samples: list[list[Rows]], factors: np.ndarray) -> list[Rows]:
    """A sum over samples whose factors add up to zero, so what is the same in all drops out."""
    combined = []
    for first, *others in zip(*samples, strict=True):
        coefficients = {}
        for term in {term: None for rows in (first, *others) for term in rows.coefficients}:
            base = first.coefficients.get(term, 0)
            pairs = zip(others, factors[1:].tolist(), strict=True)
            total = sum(c * (rows.coefficients.get(term, 0) - base) for rows, c in pairs)
            if isinstance(total, Tensor) and total.any():
                coefficients[term] = total
        combined.append(first._replace(coefficients=coefficients))
    return combined


class Pencil:
    """The operator T. Its vectors are complex if the problem is, and μ is in units of `step`."""

    def __init__(
        self,
        discretisation: Discretisation,
        shift: complex,
        step: float,
        degree: int,
        monitor: Monitor,
    ) -> None:
        self.discretisation = discretisation
        self.shift = shift
        self.step = step
        self._monitor = monitor
        places = np.array([0.0, 1, -1, 2, -2])[: degree + 1]
        samples = [rows_at(discretisation, shift + step * x) for x in places[::-1]][::-1]
        scaling = choose_scaling(discretisation.constant(1), samples[0], discretisation, None)
        self.jacobian = discretisation.jacobian(samples[0], scaling)
        self.factor = discretisation.factorise(self.jacobian, 0.0, monitor)
        powers = np.linalg.inv(np.vander(places, increasing=True))[1:]
        self._others = [
            discretisation.jacobian(_combined(samples, factors), self.jacobian.scaling)
            for factors in powers
        ]
        self.dtype = complex if discretisation.system.is_complex else float
        # The rows that the eigenvalue enters: their real parts, and any imaginary ones.
        indices = self.jacobian.split(
            torch.arange(len(self.jacobian.weights), device=discretisation.device)
        )
        groups = [i for i, rows in enumerate(samples[0]) if not isinstance(rows.block, Jumps)]
        pairs = np.reshape(groups, (-1, 1 + discretisation.system.is_complex)).tolist()
        used = [
            pair
            for pair in pairs
            if any(x.rows[i].coefficients for x in self._others for i in pair)
        ]
        self._places = [torch.cat([indices[i] for i in part]) for part in zip(*used, strict=True)]
        self.size = degree * len(self._places[0])

    def _rows(self, x: Tensor) -> np.ndarray:
        """Gives each Aⱼ x, as `(degree, rows)`."""
        rows = torch.stack([operator.weighted_changes(x) for operator in self._others])
        parts = [rows[:, places].cpu().numpy() for places in self._places]
        return parts[0] + 1j * parts[1] if self.dtype is complex else parts[0]

    def vector(self, x: Tensor) -> np.ndarray:
        """Gives a vector that is close to the z of some scaled fields."""
        return self._rows(x).ravel()

    @property
    def iterates(self) -> bool:
        """Whether each digit of a solve has its cost."""
        return isinstance(self.factor, MatrixFreeFactor)

    def solve(self, z: np.ndarray, allowed: float = 0.0) -> tuple[Tensor, Tensor]:
        """The scaled fields x / μ, and what they leave of the rows, to a relative accuracy."""
        rows = torch.zeros_like(self.jacobian.weights)
        first = z[: len(self._places[0])]
        for places, part in zip(self._places, (first.real, first.imag), strict=False):
            rows[places] = rows.new_tensor(part)
        accuracy = max(self.factor.full_accuracy, allowed * self.iterates)
        return self.factor.least_squares(
            self.jacobian, self.jacobian.combined(rows), self._monitor, accuracy, 0.0, PATIENCE
        )[:2]

    def __call__(self, z: np.ndarray, allowed: float = 0.0) -> np.ndarray:
        image = self._rows(self.solve(z.ravel(), allowed)[0])
        image[:-1] += z.reshape(image.shape)[1:]
        return image.ravel()

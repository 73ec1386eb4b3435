"""Checks that a problem is an eigenproblem, and finds the degree to which its eigenvalue enters."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.pde._parts import IMAG, REAL, wholes
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver._thresholds import MARGIN, NEGLIGIBLE
from bwler.solver.discretise._rows import Block
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.schemes._choice import candidate

# The highest power of the eigenvalue, which is that of a plate or of spatial Orr-Sommerfeld.
MOST_DEGREE = 4


def at_value(system: System, value: complex) -> System:
    """Gives the system with its one unknown set to a value."""
    (name,) = wholes(tuple(system.unknowns))
    parts = (
        {name + REAL: value.real, name + IMAG: value.imag}
        if system.is_complex
        else {name: value.real}
    )
    return replace(
        system,
        unknowns={n: torch.tensor(x, dtype=torch.float64, device="cpu") for n, x in parts.items()},
    )


def check_form(system: System) -> None:
    names = [*wholes(tuple(system.unknowns))]
    if len(names) != 1:
        raise ValueError(
            "an eigenproblem has one unknown, its eigenvalue, as from problem.unknown('lam', 0); "
            f"this one has {', '.join(names) or 'none'}"
        )
    if system.observations:
        raise ValueError("an eigenproblem takes no observations; to fit data, use solve")
    for integral in system.integrals:
        if any(total != 0 for total in integral.equals):
            raise ValueError(
                f"{integral.label} is not homogeneous, since `equals` is not 0. Remove it: the "
                "modes come with unit norm"
            )


class _ResidualProbe:
    """A block's outputs for random terms, as complex numbers where the problem is complex."""

    def __init__(self, block: Block) -> None:
        self._block = block
        self._generator = np.random.default_rng(0)

    def draw(self) -> dict[Term, np.ndarray]:
        count = self._block.count
        shift = int(self._block.system.is_complex)
        wanted = sorted({(f >> shift, orders) for f, orders in self._block.residual.terms})
        return {t: self._generator.normal(size=(count, 2)) @ [1, 1j * shift] for t in wanted}

    def __call__(self, value: complex, terms: dict[Term, np.ndarray]) -> np.ndarray:
        block = self._block
        is_complex = self._block.system.is_complex

        def compute(term: Term) -> Tensor:
            z = terms.get((term[0] >> is_complex, term[1]), np.zeros(block.count, complex))
            return block.points.tensor(z.imag if is_complex and term[0] % 2 else z.real)

        system = at_value(block.system, value)
        state = system.state(block.face, block.coordinates, compute, block.normals, block.sides)
        outputs = iter(torch.stack(block.residual(state)).cpu().numpy())
        return np.array(
            [
                next(outputs) + (1j * next(outputs) if has_imag else 0)
                for has_imag in block.residual.are_complex
            ]
        )


def _cancel(parts: list[np.ndarray]) -> bool:
    """Whether the parts add up to zero but for rounding. Points that are not finite have no say."""
    with np.errstate(invalid="ignore"):
        total = sum(parts)
        sizes = np.abs(parts).sum(0).max(1, keepdims=True, initial=0, where=np.isfinite(total))
        return not (np.abs(total) > MARGIN**2 * NEGLIGIBLE * sizes).any()


def _degree(block: Block, guess: complex, scale: float) -> int:
    """Gives a block's degree in the eigenvalue.

    It raises if the block is no polynomial in the eigenvalue times the fields.
    """
    probe = _ResidualProbe(block)
    label = block.residual.label
    is_complex = block.system.is_complex
    first, second = probe.draw(), probe.draw()
    turn = 0.6 + 0.8j if is_complex else 1.0
    values = [guess + scale * turn * (0.37 + n) for n in range(MOST_DEGREE + 2)]
    at_zero = probe(values[0], {})
    at_first = probe(values[0], first)
    if (np.abs(at_zero) > 0).any() and not np.abs(at_zero).max() < NEGLIGIBLE / MARGIN * np.abs(
        at_first
    ).max():
        raise ValueError(
            f"{label} is not homogeneous: it is not zero where the fields are. An eigenproblem has "
            "no sources and no boundary values, so remove them"
        )
    mixture = {term: x - 2.3 * turn * second[term] for term, x in first.items()}
    parts = [at_first, -2.3 * turn * probe(values[0], second), -probe(values[0], mixture)]
    if not _cancel(parts) or not np.isfinite(sum(parts)).any():
        raise ValueError(
            f"{label} is not linear in the fields. Linearise it about the state whose modes are "
            "wanted, or use solve"
        )
    outputs = [probe(value, first) for value in values]
    for degree in range(MOST_DEGREE + 1):
        signs = [(-1) ** n * math.comb(degree + 1, n) for n in range(degree + 2)]
        if all(
            _cancel([c * x for c, x in zip(signs, outputs[start:], strict=False)])
            for start in (0, MOST_DEGREE - degree)
        ):
            return degree
    raise ValueError(
        f"{label} is no polynomial in the eigenvalue, of degree {MOST_DEGREE} or less. Multiply "
        "out any division by it, or make its root the unknown"
    )


def degree_of(
    system: System, mesh: Mesh, device: torch.device, guess: complex, scale: float
) -> int:
    """Gives the system's degree in the eigenvalue. `scale` is a change of that which matters."""
    discretisation = candidate(system, mesh, device)
    blocks = discretisation.placed(
        discretisation.layout, (*system.equations, *system.conditions, *system.integrals)
    )
    if not (degree := max(_degree(block, guess, scale) for block in blocks)):
        raise ValueError(
            f"no residual uses the eigenvalue, s.{next(iter(wholes(tuple(system.unknowns))))}"
        )
    return degree

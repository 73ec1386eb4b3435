"""Chooses how the linearised problem is solved."""

from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.linear._banded import BandedFactor
from bwler.solver.linear._frontal import SparseQR
from bwler.solver.linear._modal import ModalFactor
from bwler.solver.linear._normal import NormalFactor
from bwler.solver.linear._protocol import Factor, Split
from bwler.solver.linear._separable import SeparableFactor
from bwler.solver.linear._wavenumbers import WavenumberFactor

# The first that takes a grid gets it.
_SOLVERS: tuple[type[Factor], ...] = (
    SeparableFactor,
    WavenumberFactor,
    BandedFactor,
    ModalFactor,
    NormalFactor,
    SparseQR,
)


def solver_for(grid: Collocation) -> type[Factor]:
    return next(solver for solver in _SOLVERS if solver.takes(grid))


def can_solve(grid: Collocation) -> bool:
    return any(solver.takes(grid) for solver in _SOLVERS)


def cost_of(grid: Collocation, split: Split) -> Cost:
    return solver_for(grid).cost(grid, split)


def factorise(jacobian: Jacobian, damping: float, monitor: Monitor) -> Factor:
    return solver_for(jacobian.grid)(jacobian, damping, monitor)

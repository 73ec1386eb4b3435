"""A matrix-free preconditioner for one large element whose axes are periodic but for a short one.

It keeps the blocks of JᵀJ for each wavenumber, which averages coefficients that vary.
"""

from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.linear._modal import ModalFactor
from bwler.solver.linear._normal import NormalFactor
from bwler.solver.linear._protocol import Split
from bwler.solver.linear._splitting import Splitting

_LONGEST_OTHER_AXIS = 32
# Assembling blocks whose coefficients vary costs this many of their factorisations.
_ASSEMBLY = 10


class WavenumberFactor(NormalFactor):
    @staticmethod
    def takes(grid: Collocation) -> bool:
        others = [
            n
            for basis, n in zip(grid.mesh.bases, grid.mesh.most, strict=True)
            if not basis.periodic
        ]
        return (
            grid.iterative
            and grid.is_one_grid
            and len(others) == 1
            and others[0] <= _LONGEST_OTHER_AXIS
        )

    @staticmethod
    def cost(grid: Collocation, split: Split) -> Cost:
        return ModalFactor.cost(grid, split)

    def __init__(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> None:
        grid = jacobian.grid
        split = {k: "modes" for k, basis in enumerate(grid.mesh.bases) if basis.periodic}
        monitor.progress.show(grid.mesh, "solving matrix-free", self.cost(grid, split).seconds)
        monitor.work.spend(_ASSEMBLY * NormalFactor.cost(grid, split).seconds)
        self._factorise(jacobian, Splitting(grid, split), damping)

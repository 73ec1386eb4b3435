"""A matrix-free preconditioner for one large element whose axes are periodic but for a short one.

It keeps the blocks of JᵀJ for each wavenumber, which averages coefficients that vary.
It couples the fields, which `ModalFactor` does too weakly for Stokes flow in a channel.
"""

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import MARGIN
from bwler.solver.discretise._grid_jacobian import GridJacobian
from bwler.solver.discretise._space import Space
from bwler.solver.factors._cholesky import Cholesky
from bwler.solver.factors._modal import ModalFactor
from bwler.solver.factors._splitting import Splitting
from bwler.solver.linear._factor import Factor, MatrixFreeFactor

# With more nodes along the other axis, `ModalFactor` is faster.
_LONGEST_OTHER_AXIS = 32


class WavenumberFactor(MatrixFreeFactor, Cholesky):
    description = "matrix-free conjugate gradients, preconditioned by wavenumber"

    @staticmethod
    def takes(space: Space) -> bool:
        axes = zip(space.mesh.bases, space.mesh.most, strict=True)
        others = [n for basis, n in axes if not basis.periodic]
        return len(others) == 1 and others[0] <= _LONGEST_OTHER_AXIS

    def __init__(self, jacobian: GridJacobian, damping: float, monitor: Monitor) -> None:
        Factor.__init__(self, jacobian)
        space = jacobian.space
        split = {k: "modes" for k, basis in enumerate(space.mesh.bases) if basis.periodic}
        monitor.progress.show(space.mesh, "solving matrix-free", ModalFactor.cost(space).seconds)
        # Assembling blocks whose coefficients vary takes far longer than factorising them.
        monitor.work.spend(MARGIN * Cholesky.cost(space, split).seconds)
        self._factorise(jacobian, Splitting(space, split), damping)

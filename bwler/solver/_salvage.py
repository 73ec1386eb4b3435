"""What a solve can still give when it is interrupted, or runs out of time or memory."""

import math

import torch

from bwler.axes import Chebyshev
from bwler.solver._monitor import OverBudgetError
from bwler.solver._strategy import allowance
from bwler.solver.adapt._limits import limit_of
from bwler.solver.adapt._solver import Solver
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._solution import Solution
from bwler.solver.verify._verdict import Verdict


def best_so_far(solver: Solver) -> Solution | None:
    monitor, system = solver.monitor, solver.system
    monitor.work.finish()
    best = monitor.rescue.best() if monitor.rescue.best else None
    if best is None and (latest := monitor.rescue.latest) is not None:
        fields = Fields(
            system.domain, [GridFunction(latest.mesh, latest.coeffs[: len(system.fields)])]
        )
        best = Solution(
            fields, None, system.fields, "interrupted", math.inf, monitor.progress.history
        )
    return best


def out_of_work(
    solver: Solver, tol: float | None, error: OverBudgetError
) -> tuple[Solution, Verdict]:
    """With nothing reached at all, the fields are NaN."""
    system, rescue = solver.system, solver.monitor.rescue
    if rescue.latest is None:
        mesh = Mesh.of_panels(system.domain, [Chebyshev(1, *ends) for ends in system.domain.ends])
        nothing = torch.full((len(system.fields), 1), math.nan, dtype=torch.float64)
        rescue.latest = GridFunction(mesh, nothing.to(solver.device))
    best = best_so_far(solver)
    assert best is not None
    solver.allowance = allowance(solver, tol)
    return best, Verdict("inaccurate", f"the solver did not finish. {limit_of(solver, error)}.")

"""What a solve can still give when it is interrupted, or runs out of time or memory."""

import math

import torch

from bwler.axes import Chebyshev
from bwler.geometry._domain import Domain
from bwler.solver._monitor import OverBudgetError
from bwler.solver.adapt._limits import limit_of
from bwler.solver.adapt._task import Task
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result
from bwler.solver.verify._status import Status


def best_so_far(task: Task, status: Status) -> Result | None:
    monitor = task.monitor
    system = task.system
    monitor.work.finish()
    if monitor.rescue.best and (best := monitor.rescue.best()):
        return best._replace(status=status)
    if (latest := monitor.rescue.latest) is None:
        return None
    function = GridFunction(latest.mesh, latest.coeffs[: len(system.fields)])
    method = "the last iterate of Newton's method, since the solve did not finish."
    return Result(Fields(system.domain, [function]), None, status, math.inf, method)


def nothing(domain: Domain, fields: int, device: torch.device) -> GridFunction:
    mesh = Mesh.of_panels(domain, [Chebyshev(1, *ends) for ends in domain.ends])
    return GridFunction(mesh, torch.full((fields, 1), math.nan, dtype=torch.float64, device=device))


def out_of_work(task: Task, tol: float | None, error: OverBudgetError) -> Result:
    """Gives the best result once the budget has run out. If there is none, the fields are NaN."""
    system = task.system
    rescue = task.monitor.rescue
    if rescue.latest is None:
        rescue.latest = nothing(system.domain, len(system.fields), task.device)
    task.allow(tol)
    status = Status("inaccurate", f"the solver did not finish. {limit_of(task, error)}.")
    best = best_so_far(task, status)
    assert best is not None
    return best

"""Chooses how a group is solved."""

from bwler.solver._single import Setting
from bwler.solver._thresholds import MARGIN, SAFETY, UNRESOLVED
from bwler.solver.adapt._level import level_of
from bwler.solver.batch._plan import Method, UnsharedError
from bwler.solver.batch._samples import Samples
from bwler.solver.batch._scout import Scout
from bwler.solver.batch._steady_method import SteadyMethod
from bwler.solver.batch._stepping_method import SteppingMethod
from bwler.solver.batch.torus._method import TorusMethod
from bwler.solver.time._record import SteppedFields


def method_before(setting: Setting, samples: Samples) -> Method | None:
    """The method that needs no scout. Its order is too low for the last digits."""
    goal = setting.least_tol or 0.0
    system = setting.problem._system
    is_free = setting.grid is None and setting.method is None
    is_fit = system.unknowns or system.observations
    if is_fit or not is_free or system.is_steady or not system.domain.periodic or goal < 1e-9:
        return None
    # On a line, Python's share of each short step outweighs the work for a few samples.
    is_few = len(samples) < (2 if goal > UNRESOLVED else MARGIN * SAFETY)
    if is_few and len(system.domain.space) < 2 and samples.device.type == "cpu":
        return None
    try:
        return TorusMethod(setting.task(samples.one(0)), samples, goal)
    except (UnsharedError, ValueError):
        return None


def method_after(scout: Scout) -> Method:
    """The method on a scout's mesh."""
    if isinstance(scout.result.values, SteppedFields):
        return SteppingMethod(scout, scout.result.values)
    level = level_of(scout.result.values)
    assert level is not None
    if scout.task.system.time_axis is not None and scout.may_refine:
        raise UnsharedError("space and time are solved together")
    return SteadyMethod(scout, level, level.mesh)

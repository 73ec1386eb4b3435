"""Splits a batch into groups that share a discretisation, and solves the rest one at a time."""

import math
import mmap
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from bwler.pde._mixing import mixing_among
from bwler.pde._parameters import Parameter
from bwler.solver._finishing import doubts_about
from bwler.solver._monitor import Monitor, OverBudgetError, OverMemoryError, Progress
from bwler.solver._posing import work_for
from bwler.solver._single import Attempt, Setting, Single
from bwler.solver._thresholds import CLEARLY, MARGIN, NEGLIGIBLE, NO_DIGIT, PATIENCE
from bwler.solver.adapt._survey import Survey
from bwler.solver.adapt._task import Task
from bwler.solver.batch._choice import method_after, method_before
from bwler.solver.batch._frozen import Discrete
from bwler.solver.batch._gradients import graph_bytes, setup_for, with_gradients
from bwler.solver.batch._ledger import Ledger
from bwler.solver.batch._plan import Method, Outcome, Plan, UnsharedError
from bwler.solver.batch._samples import piece_size, pieces
from bwler.solver.batch._scout import Scout
from bwler.solver.batch._tables import as_polynomials
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.gradients._attaching import may_have_graph
from bwler.solver.mesh._grid_function import chosen
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result
from bwler.solver.time._evolution import CannotStepError
from bwler.solver.verify._status import WARN_ABOVE, Status

_SHARED = "A group of samples shared that discretisation."
_PERIODIC = "The problem is periodic in space, and its stiff part is constant."


@dataclass
class _Round:
    """What one method has made of some samples. `missed` has the errors of those that it failed."""

    untried: list[int]
    served: int = 0
    missed: dict[int, float] = field(default_factory=dict)


class Groups:
    """One call on a batch.

    Args:
        scouts: It solves for the groups' meshes, and may keep them from an earlier call.

    Attributes:
        discretes: For `Solver.freeze`, the largest discretisation that has served, and a few more.
    """

    def __init__(
        self, setting: Setting, ledger: Ledger, initial: Guess | None, scouts: Single
    ) -> None:
        self._setting = replace(setting, progress=False, device=ledger.samples.device)
        self._ledger = ledger
        self._samples = ledger.samples
        self._sizes = ledger.samples.sizes()
        system = setting.problem._system
        self._is_fit = bool(system.unknowns or system.observations)
        self._initial = initial
        self._scouts = scouts
        self._posed = setting.posed
        self._tries: Counter[int] = Counter()
        self._reason = "there are too few samples"
        self._faults: dict[int, Exception] = {}
        self._memos: dict[Method, dict[Hashable, Any]] = defaultdict(dict)  # of the backward pass
        self.discretes: list[Discrete] = []

    def _within_budget(self) -> Setting:
        if (budget := self._setting.budget) is None:
            return self._setting
        if self._ledger.seconds >= budget:
            raise OverBudgetError
        return replace(self._setting, budget=budget - self._ledger.seconds)

    def _keep(self, discrete: Discrete) -> None:
        kept = self.discretes
        kept.append(discrete)
        if discrete.size > kept[0].size:
            kept[0], kept[-1] = discrete, kept[0]
        del kept[PATIENCE:-PATIENCE]

    # One sample at a time.

    def _attempt(self, parameters: dict[str, Parameter]) -> Attempt:
        """A steady nonlinear problem may have several solutions, so no other sample guides it."""
        attempt = self._scouts.solve(self._within_budget(), parameters, self._initial)
        task, result, _ = attempt
        if task.system.time_axis is None and not task.is_linear(result.values.patches[0].mesh):
            self._scouts.last = None
        return attempt

    def _alone(self, index: int, reason: str) -> Attempt | None:
        try:
            attempt = self._attempt(self._samples.one(index))
        except (ValueError, MemoryError) as fault:
            self._faults[index] = fault
            return None
        task, result, solution = attempt
        solution.method = f"{solution.method} It was solved alone, since {reason}."
        self._ledger.add_one(index, solution, result.status)
        if result.status.name == "interrupted":
            raise KeyboardInterrupt
        if result.status.is_converged:
            if not self._is_fit:
                self._keep(Discrete.of(task.system, result))
            setting = self._setting
            for doubt in doubts_about(
                task.system, result, solution, setting.least_tol, setting.grid is None
            ):
                self._ledger.doubts[index] = doubt
        return attempt

    def _scout(self, index: int, others: Sequence[int], may_smooth: bool) -> Scout | None:
        parameters = self._samples.one(index)
        smooth = as_polynomials(parameters, self._setting.problem._system.domain)
        names = tuple(
            name for name, x in parameters.items() if may_smooth and smooth[name] is not x
        )
        if not names:
            attempt = self._alone(index, "it chose the mesh for a group")
        else:
            try:
                with torch.no_grad():
                    attempt = self._attempt(smooth)
            except ValueError:
                return None
            if attempt.result.status.name == "interrupted":
                raise KeyboardInterrupt
            others = [index, *others]
        if attempt is None or not attempt.result.status.is_converged:
            return None
        is_adaptive = self._setting.grid is None
        by_default = max(CLEARLY * NEGLIGIBLE, is_adaptive * MARGIN * attempt.result.error)
        goal = self._setting.least_tol or by_default
        return Scout(
            attempt.task, attempt.result, self._samples.take(others), goal, is_adaptive, names
        )

    # A group at once.

    def _with_gradients(
        self, method: Method, plan: Plan, indices: list[int], result: Result
    ) -> Iterator[tuple[Sequence[int], Result]]:
        """Cuts some solved samples into parts whose graphs fit in the memory."""
        setting, posed, system = self._setting, self._posed, method.system
        has_graph = any(x.requires_grad for x in self._samples.values)
        if posed is None or not (has_graph or may_have_graph(system, posed)):
            yield range(len(indices)), result
            return
        monitor = Monitor(Progress(False), work_for(setting.budget, setting.memory))
        task = Task(system, self._samples.device, monitor, method.goal)
        for some in pieces(range(len(indices)), max(int(2e8 / graph_bytes(plan)), 1)):
            samples = self._samples.take([indices[i] for i in some])
            setup = setup_for(task, samples, posed, setting.least_tol, setting.grid is None)
            part = result._replace(values=result.values.some(len(indices), some))
            if setup.inputs.handles:
                memo = self._memos[method]
                setup = replace(setup, memo=memo).surveyed(
                    memo.setdefault(Survey, setup.task.survey)
                )
                part = with_gradients(setup, part, plan, samples, len(self._samples))
            yield some, part

    def _accept(
        self, method: Method, outcome: Outcome, piece: Sequence[int], places: list[int]
    ) -> None:
        plan, patches, errors = outcome
        assert plan is not None
        indices = [piece[place] for place in places]
        patches = [
            replace(x, coeffs=_off_heap(x.coeffs)) for x in chosen(patches, len(piece), places)
        ]
        own = replace(method.system, parameters=self._samples.one(indices[0]))
        self._keep(Discrete.of_plan(own, plan, chosen(patches, len(places), [0])))
        how = f"{plan.description}. {_SHARED if self._samples.batches else _PERIODIC}"
        estimates = errors[places].tolist()
        result = Result(Fields(own.domain, patches), None, Status("converged"), max(estimates), how)
        with torch.set_grad_enabled(self._posed is not None):
            for some, tied in self._with_gradients(method, plan, indices, result):
                self._ledger.add(
                    [indices[i] for i in some], method.system, tied, [estimates[i] for i in some]
                )
        for index, error in zip(indices, estimates, strict=True):
            if self._setting.tol is None and error > WARN_ABOVE:
                self._ledger.doubts[index] = (
                    f"the estimated error is {error:.1e}. Pass a tol: a larger one accepts this."
                )

    def _round(self, method: Method, indices: list[int]) -> _Round:
        """It begins with a few samples, and stops as soon as most have missed."""
        found = _Round(indices)
        takes_any = self._setting.grid is not None and self._setting.tol is None
        most = NO_DIGIT if takes_any else method.goal
        size = piece_size(method.points, self._samples.device, method.together)
        size = math.ceil(len(indices) / math.ceil(len(indices) / size))
        count = min(size, max(2 * PATIENCE, int(size * method.pilot)))
        while found.untried and len(found.missed) < max(found.served, 2 * PATIENCE):
            self._within_budget()
            piece, found.untried = found.untried[:count], found.untried[count:]
            outcome = method.run(self._samples.take(piece))
            outcome = outcome._replace(errors=outcome.errors.cpu())
            errors = outcome.errors.tolist()
            if places := [i for i, error in enumerate(errors) if error <= most]:
                self._accept(method, outcome, piece, places)
            found.served += len(places)
            found.missed |= {i: x for i, x in zip(piece, errors, strict=True) if not x <= most}
            count = size
        return found

    def _share(self, method: Method, indices: list[int]) -> None:
        """Refines the method for the samples that it misses, for as long as their errors fall."""
        before: dict[int, float] = {}
        idle: Counter[int] = Counter()
        while indices:
            found = self._round(method, indices)
            idle.update(i for i, x in found.missed.items() if not x < 0.8 * before.get(i, math.inf))
            hopeful = {
                i: x for i, x in found.missed.items() if idle[i] < _patience(x / method.goal)
            }
            self._tries.update(found.missed.keys() - hopeful.keys())
            if len(hopeful) < len(found.missed):
                self._reason = _why_missed([x for i, x in found.missed.items() if i not in hopeful])
            before |= {i: min(x, before.get(i, x)) for i, x in hopeful.items()}
            indices = [*hopeful, *found.untried]
            is_futile = not found.served and 2 * len(hopeful) < len(found.missed)
            if is_futile or len(indices) < method.fewest:
                return
            if hopeful:
                self._samples.replays.clear()
                method = method.refined(statistics.median(hopeful.values()) / method.goal)

    def _open(self) -> list[int]:
        return [index for index in self._ledger.pending if index not in self._faults]

    def _try_sharing(self, make: Callable[[], Method | None], indices: list[int]) -> None:
        try:
            with torch.no_grad():
                if method := make():
                    method.check_time = self._within_budget
                    self._share(method, sorted(indices, key=self._sizes.__getitem__))
        except UnsharedError as error:
            self._reason = str(error)
        except (CannotStepError, UnsuitedError):
            self._reason = "the typical sample does not suit a shared discretisation"
        except (OverMemoryError, MemoryError):
            self._reason = "a shared factor would take too much memory"
        finally:
            self._samples.replays.clear()

    def without_a_scout(self) -> None:
        """Solves those samples that a method which needs none can."""
        if indices := self._open():
            samples = self._samples.take(indices)
            self._try_sharing(partial(method_before, self._within_budget(), samples), indices)

    def _lead(self, leader: int, others: list[int], may_smooth: bool) -> bool:
        """Solves a group on one sample's mesh, and says whether that has been in vain."""
        count = len(self._open())
        if scout := self._scout(leader, others, may_smooth):
            indices = sorted({leader, *others}.intersection(self._open()))
            self._try_sharing(partial(method_after, scout), indices)
        self._tries[leader] += 2
        return scout is not None and count - len(self._open()) < 2

    def _run(self) -> None:
        """After each group that serves nobody, twice as many samples are solved alone."""
        for index in (i for i, is_finite in enumerate(self._samples.finite()) if not is_finite):
            self._alone(index, "it is not finite")
        for index in self._open() if self._is_fit else ():
            self._alone(index, "it fits data")
        system = replace(self._setting.problem._system, parameters={**self._samples.parameters})
        if mixing := mixing_among(system, system.residuals):
            for index in self._open():
                self._alone(index, f"{mixing.label} does not read a parameter point by point")
        self.without_a_scout()
        pause = 0
        while pending := self._open():
            leader, *others = pending
            others = [i for i in others if self._tries[i] < 2]
            if len(others) < PATIENCE - 1 or self._tries[leader] > 1:
                self._alone(leader, self._reason)
                continue
            pause = 2 * pause + 1 if self._lead(leader, others, may_smooth=not pause) else 0
            for index in self._open()[:pause]:
                self._alone(index, self._reason)

    def solve(self) -> None:
        """Raises a fault in the problem itself. One in a sample's values fails only that sample."""
        ledger = self._ledger
        system = self._setting.problem._system
        status = None
        try:
            with torch.inference_mode(False), torch.set_grad_enabled(self._posed is not None):
                self._run()
        except OverBudgetError:
            status = Status("inaccurate", "the budget ran out before its turn. Raise budget.")
        except KeyboardInterrupt:
            ledger.is_interrupted = True
            status = Status("interrupted", "the solve was interrupted.")
        finally:
            ledger.close()
        if len(self._faults) == len(self._samples):
            raise self._faults[0]
        for index, fault in self._faults.items():
            ledger.give_up([index], system, Status("invalid", str(fault)))
        if status is not None:
            ledger.give_up(ledger.pending, system, status)


def _off_heap(x: Tensor) -> Tensor:
    """Kept among the pieces' work arrays, results would fragment the heap to twice their size."""
    if not x.is_cpu or x.nbytes < 2**20:
        return x
    return (
        torch.frombuffer(mmap.mmap(-1, x.nbytes, access=mmap.ACCESS_COPY), dtype=x.dtype)
        .view(x.shape)
        .copy_(x)
    )


def _patience(excess: float) -> int:
    """How often an error may fail to fall. A small one may be aliasing, which is random."""
    if excess < MARGIN:
        return PATIENCE
    return 3 if excess == math.inf else 1


def _why_missed(errors: Sequence[float]) -> str:
    if math.inf in errors:
        return "a shared mesh might miss a jump or a narrow feature that differs among the samples"
    if any(map(math.isnan, errors)):
        return "its equations were not solved safely with a group's factor"
    return "refining a shared mesh did not bring it to tol"

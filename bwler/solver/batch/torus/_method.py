"""Solves pieces of a batch on a torus. It needs no scout, since it makes its own checks."""

import copy
import math

import torch

from bwler.solver._thresholds import MARGIN, PATIENCE, SAFETY, SAMPLES
from bwler.solver.adapt._task import Task
from bwler.solver.batch._plan import Method, Outcome, UnsharedError, Yardstick
from bwler.solver.batch._samples import Samples
from bwler.solver.batch.torus._march import Aims, March
from bwler.solver.batch.torus._plan import Grids
from bwler.solver.batch.torus._split import split_of
from bwler.solver.batch.torus._start import first_counts
from bwler.solver.time._evolution import Evolution


class TorusMethod(Method):
    """Each piece learns from the last how its steps' own errors add up."""

    fewest = 1
    together = 25
    pilot = 1.0

    def __init__(self, task: Task, samples: Samples, goal: float) -> None:
        self.system = task.system
        self.goal = goal
        if (evolution := Evolution.of(task.system)) is None:
            raise UnsharedError("it is no initial-value problem")
        ends = samples.take([0, len(samples) // 2, len(samples) - 1])
        self._grids = Grids(split_of(evolution, ends), task.device)
        ones = torch.ones(len(task.system.fields), dtype=torch.float64, device=task.device)
        self._yardstick = Yardstick(task.system, goal, ones, ones < 0)
        self._aims = Aims(of_steps=4.0, of_modes=1.0)
        self._length = evolution.duration / MARGIN**2
        self._loosest = math.inf
        self.points = max(PATIENCE * math.prod(first_counts(self._grids, samples)), SAMPLES)

    def run(self, samples: Samples) -> Outcome:
        march = March(self._grids, samples, self._yardstick, self._aims, self._length)
        outcome = march.run(self.check_time)
        if outcome.plan is not None:
            self._length = march.first_length
            share = march.in_time.max().item() / self.goal
            gain = min(max(1 / SAFETY / (share or 1), 1 / MARGIN), SAFETY)
            self._aims = self._aims._replace(
                of_steps=min(self._aims.of_steps * gain, self._loosest, MARGIN**2)
            )
        return outcome

    def refined(self, excess: float) -> Method:
        finer = copy.copy(self)
        finer._aims = Aims(*(aim / min(SAFETY * excess, MARGIN**2) for aim in self._aims))
        finer._loosest = SAFETY * finer._aims.of_steps
        return finer

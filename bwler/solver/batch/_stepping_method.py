"""Steps a batch through time on a shared mesh, beside a finer twin that shows each one's error."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import CLEARLY, MARGIN, SAMPLES
from bwler.solver.batch._guards import TriggerGuard, densities, table_guards
from bwler.solver.batch._newton import Newton
from bwler.solver.batch._pace import Pace
from bwler.solver.batch._plan import Method, Outcome, UnsharedError, Yardstick
from bwler.solver.batch._samples import Samples
from bwler.solver.batch._scout import Scout
from bwler.solver.batch._stages import Stages, SteppedPlan, Taken, in_space, series_of
from bwler.solver.batch._start import Start
from bwler.solver.discretise._rows import Rows
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import covering
from bwler.solver.schemes._galerkin import Galerkin
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._growth import growth_rates, waves_on
from bwler.solver.time._integrations import stops_of
from bwler.solver.time._radau import along
from bwler.solver.time._record import SteppedFields
from bwler.solver.time._remesh import at_an_instant, finer_in_space, moved
from bwler.solver.time._step import TimeStep
from bwler.solver.time.factors._choice import cheapest


def _stage_count(evolution: Evolution, goal: float) -> int:
    """Short steps of moderate order keep the samples' Jacobians close to the shared one."""
    digits = -math.log10(goal) + (0 if evolution.instant.domain.space else 4)
    return min(max(2 * round(digits / 2 + 0.5), 4), 10)


def _check_pays(scout: Scout, stepped: SteppedFields, stages: int) -> None:
    """On the CPU, Python's share of its shorter steps is as costly as so many single solves."""
    singles = 2 * stepped.taken[0].step.radau.m / stages
    if scout.task.device.type == "cpu" and len(scout.samples) < singles:
        raise UnsharedError("there are too few samples")


def _shared_evolution(scout: Scout, stepped: SteppedFields) -> Evolution:
    evolution = Evolution.of(scout.system_with(scout.samples.typical()))
    assert evolution is not None
    own = stepped.taken[0].step.lines.evolution
    if [x.faces for x in own.lasting] != [x.faces for x in evolution.lasting]:
        raise UnsharedError("a wall is an outflow, and each sample must show that it is")
    if any(condition.where for condition in evolution.instant.conditions) and len(own.jumps) > 1:
        raise UnsharedError("`where` may move at a jump in time")
    return evolution


class SteppingMethod(Method):
    """Its mesh is as fine everywhere as the scout's was at any time. It chooses its own steps."""

    pilot = 1 / 4

    def __init__(self, scout: Scout, stepped: SteppedFields) -> None:
        self._scout = scout
        self._stepped = stepped
        self.goal = scout.goal
        self.system = scout.system_with(scout.samples.typical())
        self._evolution = evolution = _shared_evolution(scout, stepped)
        _check_pays(scout, stepped, _stage_count(evolution, self.goal))
        # The share of the goal for a step's own error. An ODE's digits are cheap.
        self._share = 1 / 4 if evolution.instant.domain.space else 1 / CLEARLY
        self._first_length = abs(stepped.taken[0].step.length) / 4
        k = evolution.k
        meshes = [taken.step.lines.mesh for taken in stepped.taken]
        mesh = covering([x.spanning(k, *x.domain.ends[k]) for x in dict.fromkeys(meshes)])
        self._is_linear = scout.task.is_linear(stepped.patches[0].mesh)
        self._stops = stops_of(scout.task.survey, evolution, self.goal)[0]
        self._move_to(at_an_instant(cheapest(mesh, evolution.instant), k))
        if any(guard.has_fixed for guard in (*self._guards, *self._start_guards)):
            survey = scout.survey_of_all()
            stops = {*self._stops, *stops_of(survey, evolution, self.goal)[0]}
            self._stops = sorted(stops, reverse=evolution.end < evolution.begin)
            if (finer := scout.for_all(self.mesh, survey, mesh.domain.space)) is not self.mesh:
                self._move_to(at_an_instant(finer, k))
        squares = sum(
            taken.step.mean_squares(taken.step.derivatives[0]) * abs(taken.step.length)
            for taken in stepped.taken
        )
        units = torch.stack([taken.units for taken in stepped.taken]).amax(0)
        self._usual = units.new_tensor(squares / evolution.duration)
        self._yardstick = Yardstick.like(self.system, self.goal, units, self._usual)

    def _stages(self, mesh: Mesh, m: int) -> Stages:
        """The shared Jacobian is at the scout's mean over its middle step."""
        evolution = replace(self._evolution, jumps=frozenset(self._stops))
        patch = self._stepped.patches[len(self._stepped.patches) // 2]
        own = in_space(patch.mesh, evolution)
        at = moved(series_of(patch, own, evolution.k)[:1], own, mesh)[0]
        return Stages(evolution, mesh, m, at, self._scout.task.monitor)

    def _move_to(self, mesh: Mesh) -> None:
        evolution, samples = self._evolution, self._scout.samples
        m = _stage_count(evolution, self.goal)
        self.mesh = mesh
        self._coarse = self._stages(mesh, m)
        self._fine = self._stages(finer_in_space(mesh, evolution.k), m + 2)
        self._starts = [
            Start(evolution, x.mesh, samples.device) for x in (self._coarse, self._fine)
        ]
        if self._starts[0].terms != sorted(evolution.terms):
            raise UnsharedError("the start has more conditions than the state needs")
        self.points = self._fine.points
        grid, system = self._fine.lines.grid, evolution.instant
        blocks = (
            *grid.placed(grid.layout, (*system.equations, *system.conditions)),
            *grid.constraints(),
        )
        self._guards = [TriggerGuard(block, samples, evolution.k) for block in blocks]
        self._start_guards = self._starts[1].guards(samples)

    def refined(self, excess: float) -> Method:
        finer = copy.copy(self)
        finer._share = self._share / min(MARGIN * excess, MARGIN**2)
        mesh = self._fine.mesh
        finer._move_to(finer_in_space(mesh, self._evolution.k) if excess > MARGIN**2 else mesh)
        return finer

    def _squares(self, stages: Stages, coeffs: Tensor) -> Tensor:
        """From `(..., samples * fields, size)` to `(..., samples, fields)`."""
        return stages.unknowns.squares_of(coeffs).unflatten(-1, (-1, stages.fields))

    def _excess(self, taken: Taken, series: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
        """The step's own error over the goal, as its last modes in time show it, and its size.

        A field that falls is held to its own size, since its error may grow again with it.
        """
        size, before, last = self._squares(self._coarse, series[[0, -2, -1]])
        floor = (self._usual / MARGIN).where(MARGIN * size > largest, 0)
        sizes = self._yardstick.sizes(size.maximum(floor))
        error = last * (last / before).nan_to_num(1).clamp(1 / MARGIN**2, 1)
        error = error.maximum(before / SAMPLES**2)
        excess = self._yardstick.relative(error, sizes) / max(self._share * self.goal, 1e-14)
        return excess.where(taken.is_solved, torch.inf), size

    def _longest(self, taken: Taken, is_alive: Tensor) -> float:
        """The longest step in which a small error grows as it truly would. See `Growth`."""
        lines = self._coarse.lines
        rows = []
        for one, outputs in zip(self._coarse.rows.blocks, taken.linear.outputs, strict=True):
            points = one.block.points
            shares = points.tensor(points.shares * lines.mesh.shares[points.owners])
            for output, slopes in outputs if one.block.residual.is_equation else ():
                means = {
                    term: (a[-1] @ shares / shares.sum())[is_alive] for term, a in slopes.items()
                }
                rows.append(Rows(one.block, output, means))
        typed = [
            {term: a.nan_to_num(0, 0, 0).numpy(force=True) for term, a in one.coefficients.items()}
            for one in lines.grid.as_typed(rows)
        ]
        rate = growth_rates(
            typed, self._evolution, waves_on(lines.mesh, self._evolution), taken.step.length
        ).max()
        return self._coarse.radau.m / rate if rate > 0 else math.inf

    def _twin(
        self, samples: Samples, step: TimeStep, series: Tensor, state: Tensor
    ) -> tuple[Taken, Tensor]:
        """Takes the same step on the finer grid. Also gives the coarse fields at its stages."""
        fine = self._fine
        values = fine.radau.from_series(series, np.append(0, fine.radau.points), False)
        values = fine.mesh.packed(self.mesh.padded(values))
        known = fine.unknowns.of(values)
        is_algebraic = state.new_tensor(self._evolution.orders).repeat(len(samples))[:, None] == 0
        guess = known[1:] - state[0].where(is_algebraic, known[0])
        newton = Newton(self._share * self.goal / MARGIN**2, self._is_linear, False, MARGIN)
        return fine.take(samples, (step.begin, step.end), state, newton, guess), values[1:]

    def _is_rough(self, samples: Samples, step: TimeStep) -> Tensor:
        fine = self._fine
        is_rough = torch.zeros(len(samples), dtype=torch.bool, device=samples.device)
        for guard in (guard for guard in self._guards if guard.is_needed):
            terms = fine.rows.terms(guard.block.points, fine.unknowns.in_cells(fine.argument(step)))
            is_rough |= guard.flags(samples, step.times.tolist(), terms)
        return is_rough

    def _contradicts(self, samples: Samples, step: TimeStep, sizes: Tensor) -> Tensor:
        """Whether more rows than unknowns leave a residual that the goal does not explain."""
        fine = self._fine
        if isinstance(fine.lines.grid, Galerkin):
            return torch.zeros(len(samples), dtype=torch.bool, device=samples.device)
        outputs = fine.rows.outputs(fine.argument(step), samples, step.times.tolist(), False)
        misfits = (fine.rows.values(outputs) * fine.weights(step.length)).abs().amax((0, 2))
        return misfits > MARGIN * self.goal * (sizes / fine.units).amax(1)

    def _misses_a_table(self, samples: Samples, times: Sequence[np.ndarray]) -> Tensor:
        k, fine = self._evolution.k, self._fine
        density = densities(fine.mesh)
        density[k] = min(len(x) / np.ptp(x) for x in times)

        def points(axes: list[int]) -> np.ndarray:
            x = np.unique(
                np.vstack([x.coordinates() for x, _ in fine.lines.grid.quadrature])[:, axes], axis=0
            )
            if k not in axes:
                return x
            x = np.tile(x, (sum(map(len, times)), 1, 1))
            x[..., axes.index(k)] = np.concatenate(times)[:, None]
            return x.reshape(-1, len(axes))

        is_missed = torch.zeros(len(samples), dtype=torch.bool, device=samples.device)
        for guard in table_guards(samples, density, points):
            is_missed |= guard.flags(samples, self.goal)
        return is_missed

    def run(self, samples: Samples) -> Outcome:
        coarse, fine, evolution = self._coarse, self._fine, self._evolution
        values = [start.values(samples) for start in self._starts]
        state, better = map(Stages.first_state, (coarse, fine), self._starts, values)
        is_alive = values[0].isfinite().all(2).all(0)
        is_rough = ~is_alive
        for guard in self._start_guards:
            is_rough |= guard.flags(samples, [0.0], self._starts[1].reader(values[1]))
        most = 20 * len(self._stepped.taken) * self._stepped.taken[0].step.radau.m
        pace = Pace(evolution, self._stops, self._first_length, coarse.radau.m + 1, is_alive, most)
        newton = Newton(self._share * self.goal / MARGIN**2, self._is_linear, False, MARGIN)
        totals = state.new_zeros(2, len(samples), coarse.fields)
        largest = totals[0].clone()
        steps: list[tuple[Stages, float, float]] = []
        patches, times = [], []
        while ends := pace.next_ends():
            self.check_time()
            state = state.where(pace.is_alive.repeat_interleave(coarse.fields)[:, None], torch.nan)
            taken = coarse.take(samples, ends, state, newton)
            series = coarse.series(taken.step)
            excess, size = self._excess(taken, series, largest)
            longest = self._longest(taken, pace.is_alive)
            excess = (excess / pace.leeway(ends[1])).clamp(
                (abs(taken.step.length) / longest / 2) ** 4
            )
            if not pace.judge(ends[1], excess):
                continue
            pace.limit(longest)
            pace.advance(ends[1])
            twin, known = self._twin(samples, taken.step, series, better)
            stages = fine.unknowns.coefficients(twin.step.derivatives[0])
            squares = self._squares(fine, torch.stack([stages, stages - known], 1))
            totals += abs(taken.step.length) * along(fine.radau.weights[None], squares)[0]
            largest = largest.maximum(size)
            is_rough |= self._is_rough(samples, twin.step)
            pace.is_alive &= twin.is_solved
            if pace.is_done:
                pace.is_alive &= ~self._contradicts(samples, twin.step, largest.sqrt())
            self._first_length = self._first_length if steps else abs(taken.step.length)
            steps.append((coarse, *ends))
            patches.append(taken.step.grid_function(series))
            times.append(twin.step.times)
            state, better = taken.step.last, twin.step.last
        if not pace.is_done:
            return Outcome.of_nobody(len(samples))
        errors = 3 * self._yardstick.relative(totals[1], self._yardstick.sizes(totals[0]))
        errors = errors.where(~(is_rough | self._misses_a_table(samples, times)), math.inf)
        plan = SteppedPlan(self._starts[0], steps, self._is_linear)
        patches = patches[:: 1 if evolution.begin < evolution.end else -1]
        return Outcome(plan, patches, errors.where(pace.is_alive, math.nan))

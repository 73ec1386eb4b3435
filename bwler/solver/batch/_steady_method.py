"""Checks each sample on a shared mesh by its own correction on the enriched mesh."""

import copy
import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import (
    CLEARLY,
    MARGIN,
    ROUGH,
    SAFETY,
    SAMPLES,
    TINY,
    TWO_DIGITS,
)
from bwler.solver.adapt._level import Level
from bwler.solver.batch._gmres import norms
from bwler.solver.batch._guards import TriggerGuard, densities, table_guards
from bwler.solver.batch._newton import Linearised, Newton, have_same_slopes
from bwler.solver.batch._plan import Method, Outcome, UnsharedError, Yardstick
from bwler.solver.batch._rows import BatchRows
from bwler.solver.batch._samples import Samples
from bwler.solver.batch._scout import Scout
from bwler.solver.batch._spaces import unknowns_of
from bwler.solver.batch._steady import SteadyPlan, is_dense
from bwler.solver.batch._tables import as_quintics
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._rows import Outputs
from bwler.solver.galerkin._bordered import BorderedJacobian
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._start import from_guess
from bwler.solver.schemes._choice import discretise, scheme_on_cells
from bwler.solver.schemes._galerkin import Galerkin
from bwler.solver.verify._estimate import LEAST_VIOLATION


def _is_diffusion(cells: Outputs) -> bool:
    """Whether the outputs of the weak form are a source, and fluxes down one field's gradient."""
    (_, source), *fluxes = cells
    terms = [term for _, slopes in fluxes for term in slopes]
    if source or len(terms) != len(fluxes) or terms != sorted(set(terms), reverse=True):
        return False
    if any(field or not any(orders) for field, orders in terms):
        return False
    ends = torch.stack([x for _, slopes in fluxes for a in slopes.values() for x in a.aminmax()])
    return bool(ends.min() * ends.max() > 0)


def _is_fine_grained(mesh: Mesh) -> bool:
    """Whether it has the many small cells of an image, where each further node doubles the work."""
    return len(mesh) > SAMPLES and max(mesh.most) < 6


def _enriched(grid: Discretisation) -> Mesh:
    """Among so many cells, no symmetry hides what one more node gains."""
    if isinstance(grid, Galerkin) and _is_fine_grained(grid.mesh):
        return grid.mesh.with_counts(grid.mesh.counts + 1)
    return grid.enriched_mesh()


def _leaner(mesh: Mesh) -> Mesh:
    """A single solve takes more nodes than it needs, to spare itself a further mesh."""
    if _is_fine_grained(mesh):
        return mesh.with_counts((mesh.counts - 1).clip(3))
    return mesh.with_counts(mesh.counts - mesh.counts // 6) if len(mesh) == 1 else mesh


class SteadyMethod(Method):
    """It takes Galerkin's form wherever that applies, since its rows are square and sparse."""

    _coarse: SteadyPlan
    _fine: SteadyPlan

    def __init__(self, scout: Scout, level: Level, mesh: Mesh) -> None:
        self._scout = scout
        self._level = level
        self.goal = scout.goal
        self.system = scout.system_with(scout.samples.typical())
        self._is_singular = len(mesh) > 1 and bool(level.indicators().is_singular.any())
        self._is_linear = scout.task.is_linear(level.mesh)
        grid = self._grid(mesh)
        if scout.may_refine and isinstance(grid, Galerkin):
            grid = self._grid(mesh := _leaner(mesh))
        if any(guard.has_fixed for guard in self._trigger_guards(grid)):
            finer = scout.for_all(mesh, scout.survey_of_all(), range(len(mesh.bases)))
            grid = grid if finer is mesh else self._grid(finer)
        self._is_shared = self._is_linear and self._share_an_operator(grid)
        self._move_to(self._plan(grid))
        units = self._coarse.units[:, 0]
        squares = self._coarse.unknowns.squares_of(
            self._coarse.patches(self._coarse.start)[0].coeffs
        )
        self._yardstick = Yardstick.like(self.system, scout.goal, units, squares)

    def _grid(self, mesh: Mesh) -> Discretisation:
        system, device = self.system, self._scout.task.device
        if scheme_on_cells(system, mesh) is Galerkin:
            try:
                grid = Galerkin(system, mesh, device)
                if grid.blocks:  # which shows whether the form suits the walls
                    return grid
            except UnsuitedError:
                system = replace(system, method="collocation")
        return discretise(system, mesh, device)

    def _trigger_guards(self, grid: Discretisation) -> list[TriggerGuard]:
        system = self.system
        placed = grid.placed(grid.layout, (*system.equations, *system.conditions))
        return [
            TriggerGuard(block, self._scout.samples) for block in (*placed, *grid.constraints())
        ]

    def _plan(self, grid: Discretisation) -> SteadyPlan:
        scout = self._scout
        if not isinstance(grid, Galerkin) and not is_dense(grid, len(scout.samples)):
            raise UnsharedError("collocation on so many nodes has no factor that they can share")
        at = from_guess(grid, self._level.function, scout.task.monitor)
        plan = SteadyPlan(grid, at, scout.task.monitor, self._is_linear, self._is_shared)
        plan.details = scout.smoothed
        return plan

    def _move_to(self, coarse: SteadyPlan) -> None:
        scout, grid = self._scout, coarse.grid
        self._coarse = coarse
        self._fine = self._plan(fine := grid.on(_enriched(grid)))
        self.mesh = grid.mesh
        self.points = self._fine.points
        self.together = 32 if self._fine.is_direct else 1
        self._guards = [guard for guard in self._trigger_guards(fine) if guard.is_needed]
        points = functools.cache(lambda: np.vstack([x.coordinates() for x, _ in fine.quadrature]))
        self._tables = table_guards(scout.samples, densities(fine.mesh), lambda k: points()[:, k])

    def _share_an_operator(self, grid: Discretisation) -> bool:
        """A guess from two samples, which only chooses the factor."""
        samples = self._scout.samples
        rows = BatchRows(unknowns_of(grid), grid.blocks, None)
        ones = grid.zeros().new_ones(1, 2, grid.shape[0], rows.unknowns.width)
        outputs = rows.outputs(ones, samples.take([0, len(samples) - 1]), [0.0])
        slopes = (a for own in outputs for _, by_term in own for a in by_term.values())
        return all(a.ndim == 1 or torch.equal(a[:, 0], a[:, -1]) for a in slopes)

    def refined(self, excess: float) -> Method:
        if not self._scout.may_refine:
            raise UnsharedError("the grid was given")
        plan = self._fine
        if excess > MARGIN**2 and isinstance(plan.grid, Galerkin):
            plan = self._plan(plan.grid.on(_enriched(plan.grid)))
        finer = copy.copy(self)
        finer._move_to(plan)
        return finer

    def _may_be_singular(self, linear: Linearised) -> Tensor:
        """Solves for a random function, unless the operator is the shared one or a diffusion."""
        plan = self._coarse
        pairs = zip(linear.outputs, plan.reference, strict=True)
        same_cells, *same_walls = (have_same_slopes(*pair) for pair in pairs)
        is_weak = isinstance(plan.grid, Galerkin) and plan.grid.form.is_weak
        if all(same_walls) and (same_cells or (is_weak and _is_diffusion(linear.outputs[0]))):
            return linear.misfit.new_zeros(len(linear.misfit), dtype=torch.bool)
        noise = np.random.default_rng(0).normal(1.0, size=linear.misfit.shape[1])
        probe = linear.misfit.new_tensor(noise).expand_as(linear.misfit)
        x, is_solved = linear.solve(probe, ROUGH)
        return ~(is_solved & (norms(x) < MARGIN**2 * norms(probe)))

    def _contradicts(self, linear: Linearised, z: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """What P ignores of the rows: whether more nodes leave it as it is, and a least error."""
        plan = self._fine
        jacobian = plan.jacobian
        if isinstance(plan.grid, Galerkin) and not isinstance(jacobian, BorderedJacobian):
            return z.new_zeros(len(z), dtype=torch.bool), z.new_zeros(len(z))
        before = linear.values[0] * plan.weights
        left = before - linear.changes(step)[0] * plan.weights
        if isinstance(jacobian, BorderedJacobian):
            terms = jacobian.parts(linear.changes(z)[0] * plan.weights)[0]
            share = norms(jacobian.false_source(jacobian.parts(left)[0])) / norms(terms).clamp(TINY)
            return share > self.goal, share
        size = norms(z).clamp(TINY)
        is_stubborn = norms(left) > (0.8 * norms(before)).maximum(LEAST_VIOLATION / MARGIN * size)
        return is_stubborn, norms(left) / size / 3

    def _saturation(self, linear: Linearised) -> Tensor | float:
        """The most that the error can be, over its correction. See `Galerkin.singular_power`."""
        coarse, fine = self._coarse.grid, self._fine.grid
        if not isinstance(coarse, Galerkin):
            return coarse.saturation(0.5)
        power: Tensor | float = 2.0 if self._is_singular else 4.0
        sizes = self._coarse.conductivity(linear.outputs)
        if sizes is not None and self.system.fluxes and len(coarse.mesh) > 1:
            contrast = (sizes.amax(2) / sizes.amin(2))[0].nan_to_num(1)
            power = 4 * (4 / math.pi * contrast.rsqrt().atan()).clamp(TWO_DIGITS, 1 / 2)
        gain = math.sqrt(SAFETY) * (1 - (coarse.mesh.counts / fine.mesh.counts).max() ** power)
        return (1 / gain).clamp(1) if isinstance(gain, Tensor) else max(1 / gain, 1)

    def _is_rough(self, samples: Samples, z: Tensor) -> Tensor:
        fine = self._fine
        is_rough = z.new_zeros(len(z), dtype=torch.bool)
        for table in self._tables:
            is_rough |= table.flags(samples, self.goal)
        for guard in self._guards:
            cells = fine.unknowns.in_cells(fine.fields(z)[None])
            is_rough |= guard.flags(samples, [0.0], fine.rows.terms(guard.block.points, cells))
        return is_rough

    def _ripple(self, given: Samples, linear: Linearised, z: Tensor) -> Tensor:
        """The mean squares of what the splines' ripples add to the fields.

        The points alias them to all the modes. But the lower half of a cell's modes are smoother
        than a ripple, unless the cell has few knots.
        """
        fine = self._fine
        mesh = fine.grid.mesh
        outputs = fine.rows.outputs(linear.equations.argument(z), given, [0.0], has_slopes=False)
        change = linear.roughly(linear.equations.inverse(fine.rows.values(outputs) - linear.values))
        low = (mesh.counts + 1) // 2
        for name in self._coarse.details:
            for k, axis in given.parameters[name].axes.items():
                knots = axis.n * mesh.extents[:, k] / (axis.upper - axis.lower)
                low[:, k] = np.minimum(low[:, k], knots // 2)
        is_low = mesh.within(low)[mesh.within(mesh.counts)]
        coeffs = fine.unknowns.coefficients(fine.fields(change))
        return fine.unknowns.squares_of(coeffs * coeffs.new_tensor(~is_low))

    def run(self, given: Samples) -> Outcome:
        coarse, fine = self._coarse, self._fine
        samples = as_quintics(given, coarse.details)
        newton = Newton(self.goal / CLEARLY, self._is_linear, verifies=False)
        z, is_solved, linear = newton.run(coarse.equations(samples), coarse.first(samples, None))
        is_solved &= ~self._may_be_singular(linear)
        saturation = self._saturation(linear)
        (patch,) = coarse.patches(z)
        found = fine.grid.mesh.packed(self.mesh.padded(patch.coeffs)).unflatten(0, (len(z), -1))
        z = fine.scaled(found)
        linear = Linearised(fine.equations(samples), z)
        step, is_corrected = linear.solve(linear.misfit, 1 / MARGIN / SAFETY)
        is_contradiction, least = self._contradicts(linear, z, step)
        better = fine.unknowns.coefficients(fine.fields(z - step))
        sizes = self._yardstick.sizes(fine.unknowns.squares_of(better))
        change = fine.unknowns.squares_of(better - found)
        if coarse.details:  # the ripple is measured whole, and so needs less of a margin
            change += self._ripple(given, linear, z) / SAFETY
        errors = (SAFETY * saturation * self._yardstick.relative(change, sizes)).maximum(least)
        errors = errors.where(~self._is_rough(given, z), math.inf)
        is_sound = is_solved & is_corrected & ~is_contradiction
        return Outcome(coarse, [patch], errors.where(is_sound, math.nan))

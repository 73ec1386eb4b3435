"""A system on a mesh: what every scheme provides. docs/solver.md has the discrete problem."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import CLEARLY, MARGIN, NEGLIGIBLE, ROUNDING
from bwler.solver.discretise._data_rows import data_blocks
from bwler.solver.discretise._integrals import integral_block
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._layout import Layout, Placed
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.discretise._rules import Kind
from bwler.solver.discretise._scaling import Scaling, choose_scaling
from bwler.solver.discretise._singular_vectors import SingularVectors
from bwler.solver.discretise._space import Space
from bwler.solver.discretise._violations import imbalance, violation
from bwler.solver.linear._factor import Factor
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion

# An enriched mesh has at least this many more Fourier modes, which are three wavenumbers.
_MORE_MODES = 6


def enriched(mesh: Mesh) -> Mesh:
    """The mesh with a tenth more nodes on cells, or a sixth more in one element.

    Each axis gains at least two, so that no symmetry of the function hides the gain.
    """
    is_small = len(mesh) == 1 and len(mesh.bases) < 3
    least = [_MORE_MODES if basis.periodic else 2 + is_small for basis in mesh.bases]
    more = mesh.counts // (MARGIN if len(mesh) > 1 else _MORE_MODES)
    return mesh.with_counts(mesh.counts + np.maximum(more, least))


class Discretisation(Space, ABC):
    """Equations are imposed inside the cells, conditions on faces, and continuity between cells.

    A scheme is a subclass. It never changes once it is made, and builds nothing until it is asked.

    Attributes:
        description: What it is, in words for `Solution.method`.
        is_elliptic: Whether its system is known to be elliptic or parabolic.
        is_traceable: Whether an adjoint solve can tell which cells cause its error.
        rounding_misfit: A smaller scaled residual shows that rounding limits the error.
    """

    description: str
    is_elliptic = False
    is_traceable = False
    rounding_misfit = 5 * ROUNDING
    _last: tuple[Tensor, list[Rows]] | None = None

    # Its points and rows.

    @abstractmethod
    def kinds(self, residual: Residual | None) -> tuple[Kind, ...]:
        """Where a residual goes along each axis. None stands for the interfaces between cells."""

    @abstractmethod
    def interfaces(self) -> Iterator[Block]:
        """The rows that join cells, and the two ends of a periodic axis."""

    def placed(self, layout: Layout, residuals: tuple[Residual, ...]) -> Iterator[Block]:
        """Equations and conditions at the points of a layout."""
        for residual in residuals:
            key = residual.faces, self.kinds(residual)
            for place in layout.kept(key, functools.partial(list[Placed], layout.on(*key))):
                if (block := Block(self.system, residual, *place)).count:
                    yield block

    def constraints(self) -> Iterator[Block]:
        """The rows that belong to no one place."""
        return (integral_block(self.system, x, self.layout) for x in self.system.integrals)

    @functools.cached_property
    def blocks(self) -> list[Block]:
        placed = self.placed(self.layout, (*self.system.equations, *self.system.conditions))
        return [*placed, *self.interfaces(), *self.constraints(), *data_blocks(self)]

    def checked(self) -> "Discretisation":
        """Gives this scheme, or a more general one if the rows turn out not to suit it."""
        return self

    def check_conditions(self) -> None:
        domain = self.system.domain
        for condition in self.system.conditions:
            if all(block.residual is not condition for block in self.blocks):
                faces = " and ".join(domain.describe(face) for face in condition.faces)
                raise ValueError(
                    f"`where` of {condition.label} selects no node on {faces}, with the "
                    f"{self.mesh.title} on {domain}. Widen it, or use more nodes."
                )

    def on(self, mesh: Mesh, layout: Layout | None = None) -> "Discretisation":
        """The same scheme, on the same cells with other node counts or other ends in time."""
        return type(self)(self.system, mesh, self.device, layout).checked()

    def of(self, system: System) -> "Discretisation":
        """The same scheme and points, for a variant of its system."""
        return type(self)(system, self.mesh, self.device, self.layout)

    @functools.cached_property
    def is_affine(self) -> bool:
        return all(block.residual.is_affine for block in self.blocks)

    def linearise(self, x: Tensor) -> list[Rows]:
        """Gives the rows at x. The last are kept, since a guess is checked before it is used."""
        if self._last is None or self._last[0] is not x:
            self._last = x, [rows for block in self.blocks for rows in block.linearise(x)]
        return self._last[1]

    def residual(self, x: Tensor, motion: Motion | None = None) -> Tensor:
        """The values of all the rows in one vector, with their graph."""
        return torch.cat([output for block in self.blocks for output in block.outputs(x, motion)])

    def jacobian(self, rows: list[Rows], scaling: Scaling) -> Jacobian:
        return Jacobian(self, rows, scaling)

    def jacobian_at(self, x: Tensor, scales: Tensor | None = None) -> Jacobian:
        """Gives the Jacobian at x, scaled for x. `scales` are the fields' earlier scales."""
        rows = self.linearise(x)
        return self.jacobian(rows, choose_scaling(x, rows, self, scales))

    def forget(self, also_factors: bool = True) -> None:
        """Frees what it has worked out for each point, which it can work out again."""
        self.layout.forget("quadrature")
        self.memo.clear()
        for block in self.blocks:
            block.points.forget(also_factors)

    # Its linear solver.

    @abstractmethod
    def cost(self) -> Cost:
        """A forecast for one linear solve, which builds nothing."""

    @abstractmethod
    def factorise(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> Factor:
        """Makes a factor of the Jacobian, with `damping` times the identity stacked below it."""

    def matrix_free(self) -> "Discretisation | None":
        """Gives the variant of this scheme that needs no factorisation, if there is one."""
        return None

    def stand_in_mesh(self) -> Mesh | None:
        """If it is matrix-free, gives a mesh that can be factorised and has the same freedoms."""
        return None

    # Its error estimate.

    def enriched_mesh(self) -> Mesh:
        """The mesh on which its error is estimated."""
        return enriched(self.mesh)

    def estimate_cost(self) -> Cost:
        """What the estimate adds to `cost`."""
        return type(self)(self.system, self.enriched_mesh(), self.device).cost()

    def correction_factor(
        self,
        coarse: "Factor | None",
        singular_vectors: Callable[[], SingularVectors],
        fine: "Discretisation",
        jacobian: Jacobian,
        monitor: Monitor,
    ) -> Factor:
        """Gives a factor of a Jacobian on the enriched mesh.

        `coarse` is the factor on this mesh, if that was kept.
        """
        return fine.factorise(jacobian, 0.0, monitor)

    def must_make_room(self) -> bool:
        """Whether its factor should be freed before the estimate's is made."""
        return self.cost().bytes > _cost.LARGE

    def saturation(self, gain: float) -> float:
        """Gives the ratio of the error to a correction that leaves `gain` of the residual.

        A few more nodes gain little on a singularity.
        """
        return 1 + 2 * min(gain, 1) ** 2

    def singular_power(self, jacobian: Jacobian) -> float:
        """The least power of the nodes by which its error may fall, if `saturation` misses that."""
        return math.inf

    def amplified_rounding(
        self, singular_vectors: Callable[[], SingularVectors], x: Tensor
    ) -> float:
        """The error that rounding leaves in scaled values, and that no correction shows."""
        return 0.0

    def plain_error(self, tol: float) -> float:
        """The error above which the solution's coefficients show that it misses `tol`.

        Where oversampling settles many modes, the coefficients are noisy.
        """
        return CLEARLY * tol

    @property
    def spreads_errors(self) -> bool:
        """Whether a cell's error reaches the whole domain, as in an elliptic problem."""
        return self.is_elliptic or TIME not in self.system.domain.names

    # How it shows a problem with no solution, or with many.

    def violation(self, jacobian: Jacobian, values: Tensor) -> float:
        """How far the worst condition is from holding, where the residual's norm hides that."""
        return violation(jacobian, values)

    def imbalance(self, jacobian: Jacobian, scaled: Tensor, residual: Tensor) -> float:
        """How far the worst equation is from holding, where the residual's norm hides that."""
        return imbalance(jacobian, scaled, residual)

    def has_constraints(self) -> bool:
        """Whether it has an integral or a limit, which may be a condition too many."""
        return bool(self.system.integrals or self.system.domain.stretches)

    def false_source(self, jacobian: Jacobian, scaled: Tensor) -> float:
        """The `imbalance`, if the scheme takes that out of its residual."""
        return 0.0

    def has_extra_conditions(self) -> bool:
        """Whether some wall has more conditions than the scheme can meet."""
        return False

    def is_contradiction(self, jacobian: Jacobian, excess: float) -> bool:
        """Whether a residual that more nodes do not lower shows that there is no solution.

        The residual is `excess` times the last coefficients.
        """
        return False

    def is_lost(self, misfit: float) -> bool:
        """Whether a residual of this size leaves the smallest singular vectors meaningless."""
        return False

    def free_residual(self, lacks_conditions: bool) -> float:
        """The singular value below which a mode is free. Weak rows magnify its rounding."""
        level = NEGLIGIBLE * MARGIN**2
        if lacks_conditions:
            return level
        # Rows are as long as the highest mode's derivative, which shrinks every smooth function.
        mesh = self.mesh
        order = max(self.system.space_orders)
        smoothest = (2 * mesh.extents / mesh.lengths / mesh.counts**2)[:, mesh.domain.space]
        return min(level, smoothest.min(initial=1) ** order / MARGIN)

    def mode_error(self, mode: Tensor) -> float:
        """The residual that a free mode may have because the mesh does not hold it exactly."""
        return 0.0

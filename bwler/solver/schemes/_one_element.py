"""Least squares in one smooth element, which is the paper's method."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import CLOSER, EPSILON, MARGIN, ROUGH, ROUNDING, UNRESOLVED
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._grid_jacobian import GridJacobian, on_grid
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.discretise._rules import Kind
from bwler.solver.discretise._scaling import Scaling
from bwler.solver.discretise._singular_vectors import SingularVectors
from bwler.solver.factors._banded import BandedFactor
from bwler.solver.factors._cholesky import SHIFT, Cholesky
from bwler.solver.factors._modal import ModalFactor
from bwler.solver.factors._sparse_qr import LEAST_PIVOT
from bwler.solver.factors._splitting import Split, separable, splitting_of
from bwler.solver.factors._wavenumbers import WavenumberFactor
from bwler.solver.linear._factor import Factor, Preconditioned
from bwler.solver.mesh._mapping import Orders
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.schemes._trials import rows_at_random, shrunk, small_element

# A residual's differences are about twice its size for each axis along which its sign alternates.
_SMOOTH = 1.3


def _split(system: System, mesh: Mesh, device: torch.device) -> Split:
    """The axes along which the problem falls apart, as a trial with few nodes shows them."""
    key = f"split of {[basis.periodic for basis in mesh.bases]}"
    if key not in system.memo and len(mesh.bases) > 1:
        trial = OneElement(system, shrunk(mesh), device)
        rows = [on_grid(one, one.coefficients) for one in rows_at_random(trial, 0)]
        system.memo[key] = separable(rows, mesh.bases)
    return system.memo.get(key, {})


def _is_smooth(jacobian: Jacobian) -> bool:
    """Whether the equations' residual changes little from point to point.

    At a least-squares solution, the weighted residual solves the adjoint problem with no data.
    After truncation it oscillates as fast as the grid allows. After a contradiction it is smooth.
    """
    size = roughness = 0.0
    for rows, weight in zip(jacobian.rows, jacobian.scaling.weights, strict=True):
        if rows.block.residual.is_equation:
            shape = rows.block.points.counts[0].tolist()
            adjoint = (rows.values * weight**2 / weight.max()).view(shape)
            differences = (adjoint.diff(dim=k).norm() for k in range(adjoint.ndim))
            size = math.hypot(size, adjoint.norm())
            roughness = math.hypot(roughness, *differences)
    return size > ROUNDING / ROUGH and roughness < _SMOOTH * size


class SingleGrid(Discretisation):
    """One element, with equations at as many points as nodes, and further rows for conditions."""

    description = "least-squares collocation in one element"

    def kinds(self, residual: Residual | None) -> tuple[Kind, ...]:
        """Along an axis with no derivative, the nodes keep the lines of the grid uncoupled."""
        is_equation = residual is not None and residual.is_equation
        axes = range(len(self.mesh.bases))
        return tuple("inner" if is_equation and self.system.order(k) else "nodes" for k in axes)

    def interfaces(self) -> Iterator[Block]:
        """Joins the ends of each periodic axis that has polynomials, by a difference along it."""
        for k in self.system.domain.periodic:
            if not self.mesh.bases[k].periodic and (matching := self.system.matching(k, True)):
                kinds: list[Kind] = [*self.kinds(None)]
                kinds[k] = "jump"
                points = self.layout.gridded(np.zeros(1, int), kinds, self.layout.spans(1))
                yield Block(self.system, matching, (), points)

    def jacobian(self, rows: list[Rows], scaling: Scaling) -> Jacobian:
        return GridJacobian(self, rows, scaling)

    def must_make_room(self) -> bool:
        return False

    def saturation(self, gain: float) -> float:
        return 1.0

    def plain_error(self, tol: float) -> float:
        """The estimate also shows a contradiction, so it is skipped only on a coarse element."""
        return max(super().plain_error(tol), UNRESOLVED)

    def violation(self, jacobian: Jacobian, values: Tensor) -> float:
        return 0.0

    def imbalance(self, jacobian: Jacobian, scaled: Tensor, residual: Tensor) -> float:
        return 0.0

    def is_contradiction(self, jacobian: Jacobian, excess: float) -> bool:
        """Truncation leaves a residual within two digits of the last coefficients."""
        return excess > MARGIN**2 or _is_smooth(jacobian)

    def is_lost(self, misfit: float) -> bool:
        return not misfit < 1

    def free_residual(self, lacks_conditions: bool) -> float:
        return LEAST_PIVOT

    def mode_error(self, mode: Tensor) -> float:
        return max(self.mesh.tails(mode))


class OneElement(SingleGrid):
    """One element that is solved with a dense Cholesky factor, which also serves its estimate."""

    def cost(self) -> Cost:
        return Cholesky.cost(self, _split(self.system, self.mesh, self.device))

    def factorise(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> Factor:
        assert isinstance(jacobian, GridJacobian)
        return Cholesky(jacobian, damping, monitor)

    def matrix_free(self) -> Discretisation | None:
        if len(self.mesh.bases) == 1:
            return None
        return LargeElement(self.system, self.mesh, self.device, self.layout)

    def enriched_mesh(self) -> Mesh:
        counts = self.mesh.counts
        return self.mesh.with_counts(np.maximum(CLOSER * counts, counts + 5))

    def estimate_cost(self) -> Cost:
        return Cost(0.0, 0.0)

    def correction_factor(
        self,
        coarse: Factor | None,
        singular_vectors: Callable[[], SingularVectors],
        fine: Discretisation,
        jacobian: Jacobian,
        monitor: Monitor,
    ) -> Factor:
        """Preconditions with `coarse` on the modes that both meshes hold, and by scale elsewhere.

        If a factor on the enriched mesh is cheap, that serves instead. Either factor is blind to
        the smallest singular vectors, so those are added by hand.
        """
        assert isinstance(jacobian, GridJacobian)
        mesh = self.mesh
        density = fine.mesh.size / self.mesh.size
        stiffness = CLOSER ** max(map(self.system.order, range(len(mesh.bases))))
        _, vectors, sigma = singular_vectors()
        hidden = (vectors.flatten(1) / sigma.clamp(EPSILON)[:, None])[sigma < math.sqrt(SHIFT)]
        is_cheap = _cost.arithmetic(splitting_of(jacobian).flops) < _cost.TRIVIAL
        direct = fine.factorise(jacobian, 0.0, monitor) if is_cheap else None

        def up(x: Tensor) -> Tensor:
            return fine.mesh.packed(mesh.padded(x))

        def precondition(gradient: Tensor) -> Tensor:
            low = mesh.packed(fine.mesh.padded(gradient))
            along_hidden = (low.flatten(1) @ hidden.T @ hidden).reshape(low.shape)
            if direct is not None:
                return direct.solve_normal(gradient) + up(along_hidden) / density
            on_both = (coarse.solve_normal(low) if coarse else low) + along_hidden - low / stiffness
            return (up(on_both) + gradient / stiffness) / density

        return Preconditioned(jacobian, precondition)

    def amplified_rounding(
        self, singular_vectors: Callable[[], SingularVectors], x: Tensor
    ) -> float:
        """Gives the typical change along the smallest singular vector when each row is rounded."""
        jacobian, vectors, _ = singular_vectors()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (4, *x.shape))
        sums = jacobian.apply(x * x.new_tensor(signs)).square().mean(0).sqrt()
        image = jacobian.apply(vectors[-1])
        curvature = max(image.square().sum().item(), EPSILON**2)
        return EPSILON / 4 * (image * sums).norm().item() / curvature


class LargeElement(SingleGrid):
    """One element that is solved matrix-free. Its rows are weighted as by a quadrature."""

    rounding_misfit = 0.0

    def row_lengths(self, points: Points, terms: list[tuple[Orders, np.ndarray]]) -> np.ndarray:
        return points.lengths(terms, self.mesh, level=True)

    def cost(self) -> Cost:
        is_banded = BandedFactor.takes(self) and not WavenumberFactor.takes(self)
        return (BandedFactor if is_banded else ModalFactor).cost(self)

    def factorise(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> Factor:
        assert isinstance(jacobian, GridJacobian)
        if WavenumberFactor.takes(self):
            return WavenumberFactor(jacobian, damping, monitor)
        if BandedFactor.takes(self):
            return BandedFactor(jacobian, damping, monitor)
        return ModalFactor(jacobian, damping, monitor)

    def stand_in_mesh(self) -> Mesh | None:
        return small_element(self.system, self.mesh)

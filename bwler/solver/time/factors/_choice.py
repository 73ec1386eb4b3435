"""Chooses the factor for a mesh."""

import torch

from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._thresholds import MOST_CELLS, MOST_STEPS
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._products import as_product
from bwler.solver.schemes._choice import candidate, scheme_on_cells
from bwler.solver.schemes._galerkin import Galerkin, TwoLevelGalerkin
from bwler.solver.time._evolution import Evolution
from bwler.solver.time.factors._dense import Dense
from bwler.solver.time.factors._galerkin import PairsOfStages, SeparableStages
from bwler.solver.time.factors._protocol import StepFactor
from bwler.solver.time.factors._schur import Schur
from bwler.solver.time.factors._two_level import TwoLevelStages
from bwler.solver.time.factors._wavenumbers import Wavenumbers

# Fewer unknowns than this are factorised whole in less time than the Python around an FFT takes.
_FEW_UNKNOWNS = 48
# Factors are compared at this many stages.
_USUAL_STAGES = 12


def kind_on(grid: Galerkin, stages: int) -> type[PairsOfStages | SeparableStages | TwoLevelStages]:
    """A sparse LU needs no iteration, and serves several steps."""
    seconds = PairsOfStages.forecast(grid, stages).seconds
    matrix_free = grid.matrix_free() if seconds > _cost.TRIVIAL else None
    if isinstance(matrix_free, TwoLevelGalerkin):
        iterations = MOST_STEPS * _cost.two_level_cycle(stages * grid.unknowns)
        return TwoLevelStages if seconds > iterations else PairsOfStages
    return SeparableStages if matrix_free else PairsOfStages


def kind_for(mesh: Mesh, system: System) -> type[StepFactor]:
    if not mesh.domain.space:
        return Dense
    if scheme_on_cells(system, mesh) is Galerkin:
        grid = Galerkin(system, mesh, torch.device("cpu"))
        return kind_on(grid, _USUAL_STAGES)
    if len(system.fields) * mesh.size < _FEW_UNKNOWNS:
        return Schur
    is_fourier = [mesh.bases[k].periodic for k in mesh.domain.periodic]
    is_whole = mesh.is_single and not any(condition.where for condition in system.conditions)
    return Wavenumbers if is_whole and is_fourier and all(is_fourier) else Schur


def without_averages(kind: type[StepFactor]) -> type[StepFactor]:
    """The factor that takes over where averaged or separable coefficients serve badly."""
    if kind in (SeparableStages, TwoLevelStages):
        return PairsOfStages
    return Schur if kind is Wavenumbers else kind


def cheapest(mesh: Mesh, system: System) -> Mesh:
    """The mesh, or a finer one that is a product of panels, if its steps are clearly faster."""
    is_box = len(mesh.domain.space) > 1 and mesh.domain.region is None
    if not is_box or kind_for(mesh, system) is not PairsOfStages:
        return mesh
    product = as_product(mesh, MOST_CELLS)
    if product is None or kind_for(product, system) is not SeparableStages:
        return mesh
    cpu = torch.device("cpu")
    direct = PairsOfStages.forecast(Galerkin(system, mesh, cpu), _USUAL_STAGES)
    modal = SeparableStages.forecast(Galerkin(system, product, cpu), _USUAL_STAGES)
    return product if modal.seconds + 10 * _cost.applying(modal) < direct.seconds else mesh


def least_cost(evolution: Evolution, mesh: Mesh, stages: int, device: torch.device) -> Cost:
    """Returns the cost of one factor."""
    system = evolution.instant
    return kind_for(mesh, system).forecast(candidate(system, mesh, device), stages)

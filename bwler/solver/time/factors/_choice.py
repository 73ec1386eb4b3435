"""Chooses the factor for a mesh."""

import torch

from bwler.pde._system import System
from bwler.solver._cost import Cost
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.schemes._choice import candidate, scheme_on_cells
from bwler.solver.schemes._galerkin import Galerkin
from bwler.solver.time._evolution import Evolution
from bwler.solver.time.factors._dense import Dense
from bwler.solver.time.factors._galerkin import PairsOfStages
from bwler.solver.time.factors._protocol import StepFactor
from bwler.solver.time.factors._schur import Schur
from bwler.solver.time.factors._wavenumbers import Wavenumbers

# Fewer unknowns than this are factorised whole in less time than the Python around an FFT takes.
_FEW_UNKNOWNS = 48


def kind_for(mesh: Mesh, system: System) -> type[StepFactor]:
    if not mesh.domain.space:
        return Dense
    if scheme_on_cells(system, mesh) is Galerkin:
        return PairsOfStages
    if len(system.fields) * mesh.size < _FEW_UNKNOWNS:
        return Schur
    is_fourier = [mesh.bases[k].periodic for k in mesh.domain.periodic]
    is_whole = mesh.is_single and not any(condition.where for condition in system.conditions)
    return Wavenumbers if is_whole and is_fourier and all(is_fourier) else Schur


def least_cost(evolution: Evolution, mesh: Mesh, stages: int, device: torch.device) -> Cost:
    """Returns the cost of one factor."""
    system = evolution.instant
    return kind_for(mesh, system).forecast(candidate(system, mesh, device), stages)

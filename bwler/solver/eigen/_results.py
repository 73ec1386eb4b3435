"""From the modes on the last mesh to solutions of unit norm."""

import numpy as np
import torch
from scipy.linalg import cholesky, solve_triangular
from torch import Tensor

from bwler.pde._parts import as_whole, split, wholes
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver._thresholds import ROUGH
from bwler.solver.adapt._task import Task
from bwler.solver.eigen._modes import Modes, times
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._integration import integrate
from bwler.solver.solution._result import Result
from bwler.solver.verify._status import Status


def _orthonormal(system: System, mesh: Mesh, modes: Tensor, error: float) -> np.ndarray:
    """Gives the mixtures of some modes `(modes, fields, size)` that are orthonormal."""
    if not modes.any():  # a failed search has no more than that
        return np.eye(len(modes))
    count = len(modes)
    zero = (0,) * len(mesh.bases)
    names = tuple(map(str, range(count * len(system.fields))))

    def products(state: State) -> Tensor:
        x = torch.stack([state._variable((f, zero)) for f in range(len(names))])
        x = as_whole(x, system.fields, 0).unflatten(0, (count, -1))
        return (x[:, None] * x.conj()).sum(2)

    fields = Fields(system.domain, [GridFunction(mesh, modes.flatten(0, 1))])
    gram = integrate(System.empty(system.domain, names), fields, products, None, {}, error).value
    return solve_triangular(cholesky(gram.cpu().numpy(), lower=True), np.eye(count), lower=True)


def _mixed(mixture: np.ndarray, modes: Tensor) -> Tensor:
    return torch.stack([*map(times, mixture.tolist(), modes)]).sum(0)


def gaps(best: Modes, shift: complex) -> list[float]:
    """The distance from each eigenvalue to the nearest other, or zero if it is multiple."""
    values = best.spectrum.values
    found = []
    for i, (value, _, _, cluster) in enumerate(best.eigenvalues):
        beyond = max(best.spectrum.beyond - abs(value - shift), ROUGH * best.spectrum.beyond)
        nearest = np.abs(np.delete(values, i) - value).min(
            initial=min(beyond, 1 / ROUGH + abs(value))
        )
        found.append(float(nearest) if len(cluster) == 1 else 0.0)
    return found


def results(task: Task, best: Modes, status: Status) -> list[Result]:
    """Gives a result for each mode, orthogonal within a cluster and positive at its largest."""
    system = task.system
    estimate = best.estimate()
    mesh = best.discretisation.mesh
    by_mode = []
    (name,) = wholes(tuple(system.unknowns))
    fine = estimate.correction.discretisation
    modes = best.function.coeffs.unflatten(0, (best.count, -1))
    errors, copies = (
        (x.unflatten(0, (best.count, -1)) * estimate.correction.jacobian.units)
        for x in (-estimate.correction.step, estimate.correction.values)
    )
    errors *= (modes.flatten(1).norm(dim=1) / copies.flatten(1).norm(dim=1))[:, None, None]
    for i, (value, error, uncertainty, cluster) in enumerate(best.eigenvalues):
        members = cluster[cluster <= i] if status.name == "converged" else np.array([i])
        mixture = _orthonormal(system, mesh, modes[members], min(error, 1.0))[-1]
        mode = _mixed(mixture, modes[members])
        values = torch.cat([points.values(mode) for points, _ in best.discretisation.quadrature], 1)
        values = as_whole(values, system.fields, 0)
        mixture = mixture / (values.flatten()[values.abs().argmax()].sgn().item() or 1)
        fields, missed = (
            Fields(system.domain, [GridFunction(on, _mixed(mixture, x[members]))])
            for on, x in ((mesh, modes), (fine.mesh, errors))
        )
        unknowns = split({name: complex(value) if system.is_complex else float(value.real)})
        method = f"{best.method}. The Krylov-Schur method found the eigenvalues of its inverse."
        method += f" {task.why_cut}" if task.why_cut else ""
        result = Result(fields, missed, status, error, method, unknowns, {name: uncertainty})
        by_mode.append(result.failing(status))
    return by_mode

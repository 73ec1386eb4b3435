"""A preconditioner for transport and waves on one large element with two axes.

Along one axis it changes to Legendre's polynomials, integrated m times (Shen, 1994). Those vanish
at the ends, and each of their first m derivatives has at most 2m + 1 of Legendre's. So with
coefficients of degree p, the integrals that JᵀJ stands for couple only functions that are within
2(m + p) of each other. A banded Cholesky factor then takes n⁴ operations, and a dense one n⁶.
`ModalFactor` does not converge on such problems, as on convection with 101 × 101 nodes.
"""

import itertools

import numpy as np
import torch
from numpy.polynomial import legendre
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import MARGIN, ROUGH
from bwler.solver.discretise._grid_jacobian import GridJacobian, GridRows
from bwler.solver.discretise._points import natively
from bwler.solver.discretise._rules import rule
from bwler.solver.discretise._space import Space
from bwler.solver.factors._cholesky import SHIFT
from bwler.solver.linear._factor import MatrixFreeFactor, SlowConvergenceError
from bwler.solver.linear._memory import begin_factorising

# The coefficients keep at most this share of the degrees. With more, a dense factor is faster.
_MOST_DEGREES = 0.12


def _band_axis(space: Space) -> int:
    """Chooses the longer of the axes that have polynomials."""
    return max((0, 1), key=lambda k: space.mesh.most[k] * (not space.mesh.bases[k].periodic))


def _cost_at(space: Space, reach: int) -> Cost:
    """Gives the cost if functions are coupled up to `reach` apart, with some twenty iterations."""
    width = (reach + 1) * space.unknowns / space.mesh.most[_band_axis(space)]
    return _cost.banded_cholesky(space.unknowns, width)


def _functions(n: int, m: int) -> np.ndarray:
    """Gives the Legendre coefficients of n basis functions, as columns.

    The first 2m are Legendre's polynomials, and the others are those integrated m times.
    """
    columns = np.eye(n)
    if m and n > 2 * m:
        columns[:, 2 * m :] = legendre.legint(np.eye(n - m)[:, m:], m, lbnd=-1)
    return columns


def _series(rows: GridRows, k: int, most: int) -> Tensor:
    """`(terms, degrees, points across)`: Legendre's coefficients, without quadrature weights."""
    x, weights, _ = rows.lines[k].line.table
    projection = np.linalg.pinv(np.sqrt(weights)[:, None] * legendre.legvander(x, most))
    return (
        torch.from_numpy(projection)
        @ torch.stack([*rows.coefficients.values()]).movedim(1 + k, 1).cpu()
    )


def _degree(series: Tensor) -> int:
    sizes = series.abs().amax((0, 2))
    return int((sizes >= ROUGH * sizes.max()).nonzero().max())


class BandedFactor(MatrixFreeFactor):
    description = "matrix-free conjugate gradients, with a banded preconditioner"

    @staticmethod
    def takes(space: Space) -> bool:
        """Whether there are waves or odd orders in space, which `ModalFactor` does not suit."""
        mesh = space.mesh
        system = space.system
        if len(mesh.bases) != 2:
            return False
        if all(basis.periodic for basis in mesh.bases) or any(b.stencil for b in mesh.bases):
            return False
        orders = {name: system.order(k) for k, name in enumerate(system.domain.names)}
        return any(n > 1 if name == TIME else n % 2 for name, n in orders.items())

    @staticmethod
    def cost(space: Space) -> Cost:
        return _cost_at(space, 2 * space.system.order(_band_axis(space)) + 2)

    def __init__(self, jacobian: GridJacobian, damping: float, monitor: Monitor) -> None:
        super().__init__(jacobian)
        space = jacobian.space
        groups = [rows for rows in jacobian.grid_rows if rows.coefficients]
        self._k = k = _band_axis(space)
        self._sizes = space.mesh.most
        n = space.mesh.most[k]
        across = space.mesh.most[1 - k]
        fields = space.shape[0]
        is_point = [rows.lines[k].count == 1 for rows in groups]
        m = max(
            o[k] + end
            for rows, end in zip(groups, is_point, strict=True)
            for _, o in rows.coefficients
        )
        series = [
            _series(rows, k, 0 if end else int(_MOST_DEGREES * n))
            for rows, end in zip(groups, is_point, strict=True)
        ]
        p = max(map(_degree, series))
        reach = min(2 * (m + p), n - 1)
        begin_factorising(space.mesh, space.device, _cost_at(space, reach), monitor)

        basis = space.mesh.bases[k]
        functions = _functions(n, m)
        at_nodes = legendre.legvander(rule(False, "nodes", n).points, n - 1) @ functions
        self._change = basis.analysis(n) @ torch.from_numpy(at_nodes)
        x, weights = legendre.leggauss(n + p)
        quadrature = torch.from_numpy(np.sqrt(weights / 2)[:, None] * legendre.legvander(x, p))
        # Each function's rows of JᵀJ, from its diagonal block on, and then a block of zeros.
        gram = torch.zeros(
            n, fields, across, reach + 2, fields, across, dtype=torch.float64, device="cpu"
        )
        for rows, end, expansion in zip(groups, is_point, series, strict=True):
            terms = []
            for (field, orders), a in zip(
                rows.coefficients,
                expansion if end else quadrature @ expansion[:, : p + 1],
                strict=True,
            ):
                if end:
                    along = rows.lines[k].matrix(orders[k]).cpu() @ self._change
                else:
                    along = torch.from_numpy(
                        legendre.legval(x, legendre.legder(functions, orders[k])).T
                    )
                other = a[..., None] * rows.lines[1 - k].matrix(orders[1 - k]).cpu()
                terms.append((field, along, other))
            for (f, left, a), (g, right, b) in itertools.product(terms, repeat=2):
                later = torch.nn.functional.pad(right, (0, reach)).unfold(1, reach + 1, 1)
                blocks = torch.tensordot(left[..., None] * later, a.mT @ b, ([0], [0]))
                gram[:, f, :, :-1, g] += blocks.transpose(1, 2)

        block = fields * across
        width = (reach + 2) * fields * across
        band = gram.as_strided((n, block, width - block), (block * width, width + 1, 1)).clone()
        lengths = self._change.square().sum(0)[:, None]
        band[..., 0] += (
            MARGIN * SHIFT * band[..., 0]
            + damping**2 * lengths
            + MARGIN * SHIFT * (band[..., 0] == 0)
        )
        try:
            self._lower = cholesky_banded(band.flatten(0, 1).numpy().T, True, True, False)
        except LinAlgError:
            raise SlowConvergenceError from None
        self._change = self._change.to(space.device)

    def _solve(self, x: np.ndarray, _: int) -> np.ndarray:
        return cho_solve_banded((self._lower, True), x.T, check_finite=False).T

    def solve_normal(self, x: Tensor) -> Tensor:
        lines = (x.unflatten(2, self._sizes).movedim(2 + self._k, -1) @ self._change).movedim(-1, 1)
        solution = natively(self._solve, lines.flatten(1)).reshape(lines.shape).movedim(1, -1)
        return (solution @ self._change.T).movedim(-1, 2 + self._k).flatten(2)

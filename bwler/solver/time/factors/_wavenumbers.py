"""The factor of a step on one element with Fourier axes."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._integrals import averaged
from bwler.solver.discretise._rows import Rows
from bwler.solver.linear._memory import begin_factorising
from bwler.solver.mesh._bases import from_spectrum
from bwler.solver.time._evolution import Evolution, timeless
from bwler.solver.time._lines import Linearisation, points_for
from bwler.solver.time._radau import Radau, along
from bwler.solver.time.factors._protocol import StepFactor, frozen, weights_of


def _solver(matrices: Tensor, are_small: bool) -> Callable[[Tensor], Tensor]:
    """Returns the solver of many square systems. It gives no finite answer to a singular one."""
    if matrices.shape[-1] == 1:
        inverses = 1 / matrices[..., 0]
        return lambda x: inverses * x
    if are_small:  # a call of LAPACK for each would take far longer than its arithmetic
        inverses = torch.linalg.inv_ex(matrices).inverse
        return lambda x: (inverses * x[..., None, :]).sum(-1)
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrices)
    return lambda x: torch.linalg.lu_solve(factors, pivots, x[..., None])[..., 0]


def _at_rates(by_power: Tensor, rates: Tensor) -> Tensor:
    """The matrices with each rate in place of the derivative in time."""
    matrices = by_power[-1]
    for lower in reversed(by_power[:-1].unbind()):
        matrices = torch.addcmul(lower, matrices, rates[:, None, None, None])
    return matrices


class Wavenumbers(StepFactor):
    """In a single element, averaging the coefficients along Fourier axes uncouples the modes."""

    @staticmethod
    def forecast(grid: Discretisation, stages: int) -> Cost:
        mesh = grid.mesh
        modes = math.prod(
            n for n, basis in zip(mesh.most, mesh.bases, strict=True) if basis.periodic
        )
        return _cost.complex_inverses(stages * modes / 2, grid.unknowns / modes)

    def __init__(
        self, linear: Linearisation, radau: Radau, length: float, units: Tensor, monitor: Monitor
    ) -> None:
        mesh, self._radau, self._units = linear.lines.mesh, radau, units[:, None]
        self._axes = axes = [k for k, basis in enumerate(mesh.bases) if basis.periodic]
        self._rest = [k for k in range(len(mesh.bases)) if k not in axes]
        self._counts, self._most = [mesh.most[k] for k in axes], mesh.most
        rows = [
            averaged(one) if one.mortar else one for one in frozen(linear, radau, units.tolist())
        ]
        self._shapes = [one.block.points.counts[0].tolist() for one in rows]
        indices = [np.fft.fftfreq(n, 1 / n) for n in self._counts[:-1]]
        self._indices = np.meshgrid(*indices, np.arange(self._counts[-1] // 2 + 1), indexing="ij")

        height = sum(math.prod(shape[k] for k in self._rest) for shape in self._shapes)
        width = len(units) * mesh.size // math.prod(self._counts)
        self.cost = self.forecast(linear.lines.grid, radau.m)
        self.seconds = _cost.applying(self.cost, calls=10)
        begin_factorising(linear.lines.grid.mesh, linear.lines.grid.device, self.cost, monitor)

        rates = radau.eigen[0] / length
        lines = linear.lines
        by_power = torch.cat([self._by_power(one, lines.evolution, rates) for one in rows], 2)
        typical = _at_rates(by_power, rates.new_tensor([radau.m / length]))[0]
        self._projection = None
        if height == width:
            self._weights = 1 / typical.abs().amax(-1)
            by_power *= self._weights[..., None]
        else:  # the rows are met in least squares, as at a typical rate
            pairs = zip(weights_of(linear, radau, length, units), self._shapes, strict=True)
            weights = torch.cat([x.view(shape).mean(axes).flatten() for x, shape in pairs])
            tall = pad(typical * weights[:, None], (0, 0, 0, max(width - height, 0)))
            self._projection = torch.linalg.qr(tall).Q.mH[..., :height] * weights
            by_power = (by_power.mT @ self._projection.mT).mT  # by columns, as LAPACK has them
        self._solve = _solver(_at_rates(by_power, rates), are_small=width == len(units))

    def _by_power(self, rows: Rows, evolution: Evolution, like: Tensor) -> Tensor:
        """`(orders in time, wavenumbers, rows, fields × modes)`, with those of the other axes."""
        points, time = rows.block.points, evolution.k
        shape = points.counts[0].tolist()
        sizes = (math.prod(counts[k] for k in self._rest) for counts in (shape, self._most))
        stack = len(self._units), evolution.depth + 1, self._indices[0].size
        matrix = like.new_zeros(*stack, *sizes)
        for term, a in rows.coefficients.items():
            field, orders = timeless(term, time)
            # A condition at one place along an axis goes to the mean along it.
            symbols = (
                (1j * np.pi * index) ** orders[k] * (index == 0 if shape[k] == 1 else 1)
                for k, index in zip(self._axes, self._indices, strict=True)
            )
            symbol = points.tensor(functools.reduce(np.multiply, symbols).ravel())
            lines = points_for(points, term[1][time]).grid_lines
            others = functools.reduce(torch.kron, (lines[k].matrix(orders[k]) for k in self._rest))
            mean = a.view(shape).mean(self._axes).reshape(-1, 1) * points.metric_factor(orders)
            scaled = mean * others
            matrix[field, term[1][time]] += symbol[:, None, None] * scaled
        return matrix.movedim(0, 3).flatten(3)

    def __call__(self, rows: Tensor) -> Tensor:
        m, order = len(rows), [1 + k for k in (*self._axes, *self._rest)]
        dims, parts = list(range(1, 1 + len(self._axes))), []
        blocks = rows.split([math.prod(shape) for shape in self._shapes], 1)
        for part, shape in zip(blocks, self._shapes, strict=True):
            part = part.unflatten(1, shape).permute(0, *order).flatten(len(dims) + 1)
            parts.append(part.expand(m, *self._counts, -1))
        spectrum = torch.fft.rfftn(torch.cat(parts, -1), dim=dims, norm="forward")
        x = along(self._radau.eigen[2], spectrum.flatten(1, -2))
        if self._projection is None:
            x = x * self._weights
        else:
            x = (self._projection @ x.permute(1, 2, 0)).permute(2, 0, 1)
        x = along(self._radau.eigen[1], self._solve(x))
        x = from_spectrum(x.unflatten(1, spectrum.shape[1:-1]), dims)
        x = x.unflatten(-1, (len(self._units), *(self._most[k] for k in self._rest)))
        x = x.movedim(len(dims) + 1, 1).movedim(
            list(range(2, 2 + len(order))), [1 + k for k in order]
        )
        return x.flatten(2) * self._units

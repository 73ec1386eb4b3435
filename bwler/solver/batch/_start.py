"""The first state of a batch, from conditions that determine it point by point."""

import functools

import torch
from torch import Tensor

from bwler._implicit import Graph, filled, leaf, pulled, root_of
from bwler.models._autograd import Term
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, MOST_STEPS
from bwler.solver.batch._blocks import BatchBlock, Read
from bwler.solver.batch._guards import TriggerGuard
from bwler.solver.batch._samples import Samples
from bwler.solver.discretise._padded import Tables, sampler_for
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Outputs
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._transfer import analysis_factors
from bwler.solver.time._evolution import Evolution, timeless
from bwler.solver.time._start import InitialConditions


class Analysis:
    """Maps values at every cell's inner points `(..., points)` to coefficients."""

    def __init__(self, points: Points) -> None:
        self.sampler = sampler_for(Tables.at(points), points.device)
        self._factors = points.tensor(analysis_factors(points.mesh))
        self._zero = (0,) * len(points.lines)

    def __call__(self, values: Tensor) -> Tensor:
        return self.sampler.transposed(values, self._zero) * self._factors


class Start:
    """Its unknowns are `(terms, samples, points)`, for the `terms` of `InitialConditions`."""

    def __init__(self, evolution: Evolution, mesh: Mesh, device: torch.device) -> None:
        self._evolution = evolution
        self._conditions = conditions = InitialConditions(evolution, mesh, device)
        self.points = conditions.points
        self.terms = conditions.terms
        self.blocks = [BatchBlock(block) for block in conditions.blocks]

    @functools.cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.points)

    def guards(self, samples: Samples) -> list[TriggerGuard]:
        return [TriggerGuard(one.block, samples) for one in self.blocks]

    def reader(self, values: Tensor) -> Read:
        def read(term: Term) -> Tensor:
            part = values[self.terms.index(self._conditions.in_time(term))][None]
            if term in self.terms:
                return part
            orders, coeffs = timeless(term, self._evolution.k)[1], self.analysis(part)
            factors = self.points.in_domain(orders) or {orders: part.new_ones(1)}
            parts = (a * self.analysis.sampler.apply(coeffs, inner) for inner, a in factors.items())
            return functools.reduce(torch.add, parts)

        return read

    def _outputs(self, samples: Samples, values: Tensor) -> Outputs:
        read = self.reader(values)
        return [
            x
            for block in self.blocks
            for x in block.run(samples, [self._evolution.begin], read, True)
        ]

    def _change(self, outputs: Outputs) -> Tensor:
        """That of Gauss and Newton at each point. Derivatives in space lag behind."""
        zeros = torch.zeros_like(outputs[0][0][0]).detach()
        misfits = torch.stack([x[0] for x, _ in outputs], -1)[..., None]
        rows = [
            [slopes[t][0] if t in slopes else zeros for t in self.terms] for _, slopes in outputs
        ]
        matrix = torch.stack([torch.stack(row, -1) for row in rows], -2)
        if matrix.shape[-2] != matrix.shape[-1]:
            matrix, misfits = matrix.mT @ matrix, matrix.mT @ misfits
        is_scalar = matrix.shape[-1] == 1
        change = misfits / matrix if is_scalar else torch.linalg.solve_ex(matrix, misfits).result
        return change[..., 0].movedim(-1, 0)

    def _do_agree(self, outputs: Outputs, values: Tensor) -> Tensor:
        """Whether each condition holds, which more of them than terms need not."""
        read = self.reader(values)
        agree = []
        for output, slopes in outputs:
            size = sum((a * read(term)).abs().amax(2) for term, a in slopes.items())
            agree.append(output.abs().amax(2) <= HALF_DIGITS * size)
        return torch.cat(agree).all(0)

    def _with_gradient(self, samples: Samples, values: Tensor) -> Tensor:
        """Where a condition has a derivative in space of another's term, it takes rounds."""
        handle = leaf(values)
        change = self._change(self._outputs(samples, handle))
        seed = leaf(torch.zeros_like(change))
        rounds = len(self.terms) * self._conditions.is_chained

        def solve(b: Tensor, is_transposed: bool) -> Tensor:
            x = b
            for _ in range(rounds):
                outputs = [change] if is_transposed else pulled([change], [handle], [seed], True)
                (image,) = filled(pulled(outputs, [handle if is_transposed else seed], [x]), [x])
                x = x + b - image
            return x

        return root_of(Graph([handle, *samples.handles], [change]), solve, samples.handles)

    def values(self, samples: Samples) -> Tensor:
        """They are NaN for a sample whose conditions fail."""
        values = self._conditions.values[:, None].expand(-1, len(samples), -1)
        with torch.no_grad():
            for _ in range(MOST_STEPS // 2):
                outputs = self._outputs(samples, values)
                change = self._change(outputs)
                values = values - change
                sizes = MARGIN * change.abs().amax(2), HALF_DIGITS * values.abs().amax(2)
                if not (is_open := (sizes[0] > sizes[1]).any(0)).any():
                    break
            is_solved = ~is_open & self._do_agree(outputs, values)
        if torch.is_grad_enabled():
            values = self._with_gradient(samples, values)
        return values.where(is_solved[:, None], torch.nan)

    def state(self, values: Tensor, otherwise: Tensor) -> Tensor:
        """Gives `(depth, samples, fields, size)`, with `otherwise` for what no condition gives."""
        k = self._evolution.k
        state = [[*by_field.expand(values.shape[1], -1, -1).unbind(1)] for by_field in otherwise]
        for (field, orders), part in zip(self.terms, self.analysis(values), strict=True):
            if orders[k] < len(state):
                state[orders[k]][field] = part
        return torch.stack([torch.stack(by_field, 1) for by_field in state])

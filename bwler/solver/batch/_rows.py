"""A discretisation's rows and their Jacobian, for a batch.

Its argument is `(times, samples, fields, width)`, with each derivative in time as further fields.
The rows are `(times, samples, rows)`, in the order that the scheme's own factors take them.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from bwler.models._autograd import Term
from bwler.solver.batch._blocks import BatchBlock
from bwler.solver.batch._samples import Samples
from bwler.solver.batch._spaces import ContinuousUnknowns, Unknowns
from bwler.solver.discretise._padded import SparseMap
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block, Jumps, Outputs
from bwler.solver.galerkin._blocks import Tested
from bwler.solver.time._evolution import timeless
from bwler.solver.time._lines import points_for

# A block's outputs are added up in slots: one for each term of the test functions, or else one for
# each output. A slot's products have a factor for each term of the fields, in the chart.
Sums = dict[Hashable, Tensor]
Products = dict[Hashable, dict[Term, Tensor]]


def _add(sums: dict[Any, Tensor], key: Hashable, x: Tensor) -> None:
    sums[key] = sums[key] + x if key in sums else x


class BatchRows:
    """
    Args:
        time: The axis along which steps are taken, if there is one.
    """

    def __init__(self, unknowns: Unknowns, blocks: Sequence[Block], time: int | None) -> None:
        self.unknowns = unknowns
        self.blocks = [BatchBlock(block, time) for block in blocks]
        self.points = sum(block.points.count for block in blocks)
        self._time = time
        self._fields = unknowns.grid.shape[0]
        device = unknowns.grid.device
        self._mortars = [[SparseMap(x.matrix, device) for x in block.mortars] for block in blocks]
        self._tests = [
            [{t: block.points.tensor(w) for t, w in test.items()} for test in block.in_chart]
            if isinstance(block, Tested)
            else None
            for block in blocks
        ]

    def _flat(self, term: Term) -> Term:
        if self._time is None:
            return term
        return term[0] + term[1][self._time] * self._fields, timeless(term, self._time)[1]

    def _where(self, points: Points, field: int) -> Points:
        return points_for(points, field // self._fields)

    def terms(self, points: Points, cells: Tensor) -> Callable[[Term], Tensor]:
        at = functools.cache(lambda where: self.unknowns.terms(where, cells))
        return lambda term: at(self._where(points, self._flat(term)[0]))(self._flat(term))

    def outputs(
        self, z: Tensor, samples: Samples, times: Sequence[float], has_slopes: bool = True
    ) -> list[Outputs]:
        is_zero = not (z.requires_grad or z[..., 0, :, :].any() or z.any())
        cells = self.unknowns.in_cells(z[..., :1, :, :] if is_zero else z)
        found = []
        for one in self.blocks:
            terms = self.terms(one.block.points, cells)
            if isinstance(one.block, Jumps):
                sums = [rows.coefficients for rows in one.block.at_zero()]
                totals = one.block.at_points(terms, one.moved(samples, times))
                found.append([*zip(totals, sums, strict=True)])
            else:
                found.append(one.run(samples, times, terms, has_slopes))
        return found

    def _slots(self, b: int, i: int) -> dict[Any, Tensor | None]:
        tests = self._tests[b]
        return {i: None} if tests is None else dict(tests[i])

    def values(self, outputs: Sequence[Outputs]) -> Tensor:
        sums: list[Sums] = [{} for _ in outputs]
        for b, of_block in enumerate(outputs):
            for i, (output, _) in enumerate(of_block):
                for slot, weights in self._slots(b, i).items():
                    _add(sums[b], slot, output if weights is None else output * weights)
        return self._rows(sums, outputs[0][0][0])

    def products(self, outputs: Sequence[Outputs]) -> list[Products]:
        found: list[Products] = [{} for _ in outputs]
        for b, of_block in enumerate(outputs):
            points = self.blocks[b].block.points
            for i, (_, slopes) in enumerate(of_block):
                in_chart = points.in_chart({self._flat(t): a for t, a in slopes.items()})
                for slot, weights in self._slots(b, i).items():
                    own = found[b].setdefault(slot, {})
                    for term, a in in_chart.items():
                        _add(own, term, a if weights is None else a * weights)
        return found

    def apply(self, products: Sequence[Products], z: Tensor) -> Tensor:
        """The factors may broadcast, and z may have further dimensions in front."""
        cells = self.unknowns.in_cells(z)
        sums = []
        for one, own in zip(self.blocks, products, strict=True):

            @functools.cache
            def sample(term: Term, points: Points = one.block.points) -> Tensor:
                sampler = self.unknowns.sampler(self._where(points, term[0]))
                return sampler.apply(cells[..., term[0], :], term[1])

            sums.append({slot: _total(factors, sample) for slot, factors in own.items() if factors})
        return self._rows(sums, next((x for own in sums for x in own.values()), z[..., 0, :]))

    def _tested(self, sums: Sequence[Sums], like: Tensor) -> Tensor:
        unknowns = self.unknowns
        assert isinstance(unknowns, ContinuousUnknowns)
        by_field: dict[int, Tensor] = {}
        for one, tests, own in zip(self.blocks, self._tests, sums, strict=True):
            sampler = unknowns.sampler(one.block.points)
            for term, x in own.items() if tests else ():
                assert isinstance(term, tuple)
                _add(by_field, term[0], sampler.transposed(x, term[1]))
        shape = *like.shape[:-1], unknowns.width
        parts = [
            unknowns.gathered(by_field[f]) if f in by_field else like.new_zeros(shape)
            for f in range(self._fields)
        ]
        return torch.cat(parts, -1) if len(parts) > 1 else parts[0]

    def _rows(self, sums: Sequence[Sums], like: Tensor) -> Tensor:
        parts = [self._tested(sums, like)] if self._tests[0] else []
        for one, tests, mortars, own in zip(
            self.blocks, self._tests, self._mortars, sums, strict=True
        ):
            block = one.block
            count = len(mortars) or block.residual.outputs or len(block.residual.terms)
            for i in () if tests else range(count):
                x = own[i] if i in own else like.new_zeros(1, block.points.count)
                x = mortars[i](x) if mortars else x
                parts.append(x.expand(*like.shape[:-1], -1))
        return torch.cat(parts, -1) if len(parts) > 1 else parts[0]


def _total(factors: dict[Term, Tensor], sample: Callable[[Term], Tensor]) -> Tensor:
    (term, a), *others = factors.items()
    total = a * sample(term)
    for term, a in others:
        total = torch.addcmul(total, a, sample(term))
    return total

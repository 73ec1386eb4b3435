"""Fields on a whole domain, made of one mesh for each slab of time."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._calls import Deriv, as_orders, is_outside, outside_error
from bwler.axes import Chebyshev
from bwler.geometry._domain import TIME, Domain
from bwler.models._sampling import as_points
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mapping import Orders


class Fields:
    """`patches` follow one another in time. A time on the border belongs to the later one."""

    def __init__(self, domain: Domain, patches: Sequence[GridFunction]) -> None:
        self.domain, self.patches = domain, list(patches)
        self.device = self.patches[0].coeffs.device

    def __call__(self, points: Any, deriv: Deriv = None) -> Tensor:
        """Shape `(..., fields)` at points `(..., d)`, on the device of the points."""
        d = len(self.domain.names)
        if not isinstance(points, Tensor):
            points = torch.tensor(points, dtype=torch.float64, device=self.device)
        points, orders = as_points(points, d, self), as_orders(deriv, d)
        x = points.reshape(-1, d).to(self.device)
        if len(self.patches) > 1 or not self.patches[0].mesh.is_single or self.domain.stretches:
            self._check(x)
        found = self._stretched(x, orders) if self.domain.stretches else self.unchecked(x, orders)
        return found.reshape(*points.shape[:-1], found.shape[1]).to(points.device)

    def _stretched(self, x: Tensor, orders: Orders) -> Tensor:
        chart, gaps = self.domain.stretches.to_chart(x)
        sample, columns = functools.cache(functools.partial(self.unchecked, chart)), []
        for field in range(len(self.patches[0].coeffs)):
            factors = self.domain.stretches.factors((field, orders), chart, gaps)
            parts = (a * sample(own)[:, field] for own, a in factors.items())
            columns.append(functools.reduce(torch.add, parts))
        return torch.stack(columns, 1)

    def unchecked(self, x: Tensor, orders: Orders) -> Tensor:
        """What the solver holds, `(M, fields)`, at points of the chart that are in the domain."""
        for k in self.domain.periodic:
            if not all(patch.mesh.bases[k].periodic for patch in self.patches):
                x = self._wrapped(x, k)
        return self.patches[0](x, orders) if len(self.patches) == 1 else self._in_slabs(x, orders)

    def detached(self) -> "Fields":
        return Fields(self.domain, [replace(p, coeffs=p.coeffs.detach()) for p in self.patches])

    def decay(self) -> list[list[np.ndarray]]:
        """For each field and axis, the largest coefficient of each index in any whole cell."""
        most = np.max([patch.mesh.most for patch in self.patches], 0)
        found = [[np.zeros(n) for n in most] for _ in self.patches[0].coeffs]
        for patch in self.patches:
            cut = patch.mesh.cut
            coeffs = patch.mesh.padded(patch.coeffs.detach()).abs().nan_to_num(0).cpu().numpy()
            for sizes, own in zip(found, coeffs[:, ~cut | cut.all()], strict=True):
                for k, (known, n) in enumerate(zip(sizes, patch.mesh.most, strict=True)):
                    known[:n] = np.maximum(
                        known[:n], np.moveaxis(own, k + 1, 0).reshape(n, -1).max(1)
                    )
        return found

    def _wrapped(self, x: Tensor, k: int) -> Tensor:
        (lower, upper), x = self.domain.ends[k], x.double()
        turns = ((x[:, k].detach() - lower) / (upper - lower)).floor() * (x[:, k] != upper)
        column = x[:, k] - turns * (upper - lower)
        column = column + (column.clamp(lower, upper) - column).detach()
        return torch.cat([x[:, :k], column[:, None], x[:, k + 1 :]], 1)

    def _check(self, x: Tensor) -> None:
        epsilon = torch.finfo(x.dtype if x.is_floating_point() else torch.float64).eps
        for k, ends in enumerate(self.domain.ends):
            axis, column = Chebyshev(1, *ends), x[:, k].detach()
            if stretch := self.domain.stretches.get(k):
                if len(far := column[is_outside(stretch.to_chart(column)[0], axis, epsilon)]):
                    name = self.domain.names[k]
                    raise ValueError(
                        f"{name}={far[0].item()} lies outside the domain {self.domain}"
                    )
                continue
            if k not in self.domain.periodic and len(
                far := column[is_outside(column, axis, epsilon)]
            ):
                raise outside_error(far[0].item(), k, axis)
        if self.domain.region is not None and not (inside := self.domain.clear_of_shapes(x)).all():
            raise ValueError(
                f"the point {tuple(x[~inside][0].tolist())} lies outside the domain {self.domain}; "
                "keep those for which domain.contains(points) is true"
            )

    def _in_slabs(self, x: Tensor, orders: Orders) -> Tensor:
        k = self.domain.names.index(TIME)
        starts = [patch.mesh.lower[0, k] for patch in self.patches[1:]]
        times = x[:, k].detach().double().contiguous()
        slab, order = torch.bucketize(times, times.new_tensor(starts), right=True).sort(stable=True)
        counts = torch.bincount(slab, minlength=len(self.patches)).tolist()
        parts = [
            patch(own, orders)
            for patch, own in zip(self.patches, x[order].split(counts), strict=True)
            if len(own) or patch is self.patches[0]
        ]
        return torch.cat(parts)[order.argsort()]

"""Fields on a whole domain, made of one mesh for each time step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._calls import Deriv, as_orders, check_range, is_outside
from bwler.axes import Chebyshev
from bwler.geometry._domain import TIME, Domain
from bwler.models._sampling import as_points
from bwler.pde._substitutes import is_substituting
from bwler.solver.mesh._grid_function import GridFunction, chosen
from bwler.solver.mesh._mapping import Charted, Orders
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion


def _epsilon(x: Tensor) -> float:
    return torch.finfo(x.dtype if x.is_floating_point() else torch.float64).eps


class Fields:
    """`patches` follow one another in time. A time on the border belongs to the later one.

    Attributes:
        motion: How their meshes move, if a tensor that requires gradients places some part.
        unknowns: The unknowns that were found with them, by parts, if those have a graph.
    """

    motion: Motion | None = None
    unknowns: Mapping[str, Tensor] = MappingProxyType({})

    def __init__(self, domain: Domain, patches: Sequence[GridFunction]) -> None:
        self.domain = domain
        self.patches = list(patches)
        self.device = self.patches[0].coeffs.device

    def with_graphs(self, motion: Motion | None, unknowns: Mapping[str, Tensor]) -> "Fields":
        fields = Fields(self.domain, self.patches)
        fields.motion, fields.unknowns = motion, dict(unknowns)
        return fields

    def holding(self, coeffs: Sequence[Tensor]) -> "Fields":
        """With other coefficients. They keep nothing that an evaluation has worked out."""
        patches = [replace(x, coeffs=new) for x, new in zip(self.patches, coeffs, strict=True)]
        return Fields(self.domain, patches).with_graphs(self.motion, self.unknowns)

    @property
    def coeffs(self) -> list[Tensor]:
        return [patch.coeffs for patch in self.patches]

    @property
    def meshes(self) -> list[Mesh]:
        return [patch.mesh for patch in self.patches]

    @property
    def tensors(self) -> list[Tensor]:
        """All that may have a graph."""
        of_motion = self.motion.tensors if self.motion else []
        return [*self.coeffs, *of_motion, *self.unknowns.values()]

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Fields":
        first = len(self.patches)
        last = len(tensors) - len(self.unknowns)
        motion = self.motion and self.motion.holding(tensors[first:last])
        unknowns = dict(zip(self.unknowns, tensors[last:], strict=True))
        return self.holding(tensors[:first]).with_graphs(motion, unknowns)

    def some(self, count: int, places: Sequence[int]) -> "Fields":
        """Those of some of so many samples."""
        return self.holding([patch.coeffs for patch in chosen(self.patches, count, places)])

    def as_points(self, points: Any) -> Tensor:
        if not isinstance(points, Tensor):
            points = torch.tensor(points, dtype=torch.float64, device=self.device)
        return as_points(points, len(self.domain.names), self)

    def __call__(self, points: Any, deriv: Deriv = None) -> Tensor:
        """Gives `(..., fields)` at points `(..., d)`, on the device of the points."""
        d = len(self.domain.names)
        points = self.as_points(points)
        orders = as_orders(deriv, d)
        x = points.reshape(-1, d).to(self.device)
        self._check_unbounded_axes(x)
        if not self._is_one_element:  # whose op checks the points, and can do so under vmap
            self._check_bounds_and_shapes(x)
        values = self.at(x)(orders)
        return values.reshape(*points.shape[:-1], values.shape[1]).to(points.device)

    def at(self, x: Tensor) -> Callable[[Orders], Tensor]:
        """Gives any derivative `(M, fields)` at points within the domain, which stay in place."""
        motion = self.motion
        if motion and is_substituting():  # another solve has to meet its tensors, which stay zero
            motion = motion.holding([shifts - shifts.detach() for shifts in motion.tensors])
        if motion is None or not torch.is_grad_enabled():
            return partial(self._where_it_stands, x)
        return partial(motion.following, self._where_it_stands, motion.back(x))

    def _where_it_stands(self, x: Tensor, orders: Orders) -> Tensor:
        """A derivative `(M, fields)` at points within the domain, without the meshes' motion."""
        count = len(self.patches[0].coeffs)
        return self.domain.stretches.derivative(self.unchecked, count, x, orders)

    @property
    def _is_one_element(self) -> bool:
        return len(self.patches) == 1 and self.patches[0].mesh.is_single

    def unchecked(self, x: Tensor, orders: Orders, known: Charted | None = None) -> Tensor:
        """Gives what the solver holds, `(M, fields)`, at points of the chart within the domain."""
        for k in self.domain.periodic:
            if not all(patch.mesh.bases[k].periodic for patch in self.patches):
                x = self._wrapped(x, k)
        if len(self.patches) > 1:
            return self._in_time_steps(x, orders, known)
        return self.patches[0](x, orders, known=known)

    def detached(self) -> "Fields":
        return Fields(self.domain, [replace(p, coeffs=p.coeffs.detach()) for p in self.patches])

    def decay(self) -> list[list[np.ndarray]]:
        """For each field and axis, the largest coefficient of each index in any whole cell."""
        most = np.max([patch.mesh.most for patch in self.patches], 0)
        by_field = [[np.zeros(n) for n in most] for _ in self.patches[0].coeffs]
        for patch in self.patches:
            cut = patch.mesh.cut
            coeffs = patch.mesh.padded(patch.coeffs.detach()).abs().nan_to_num(0).cpu().numpy()
            for by_axis, in_cells in zip(by_field, coeffs[:, ~cut | cut.all()], strict=True):
                for k, (largest, n) in enumerate(zip(by_axis, patch.mesh.most, strict=True)):
                    by_index = np.moveaxis(in_cells, k + 1, 0).reshape(n, -1).max(1)
                    largest[:n] = np.maximum(largest[:n], by_index)
        return by_field

    def _wrapped(self, x: Tensor, k: int) -> Tensor:
        lower, upper = self.domain.ends[k]
        x = x.double()
        turns = ((x[:, k].detach() - lower) / (upper - lower)).floor() * (x[:, k] != upper)
        column = x[:, k] - turns * (upper - lower)
        column = column + (column.clamp(lower, upper) - column).detach()
        return torch.cat([x[:, :k], column[:, None], x[:, k + 1 :]], 1)

    def _check_unbounded_axes(self, x: Tensor) -> None:
        for k, stretch in self.domain.stretches.items():
            column = x[:, k].detach()
            axis = Chebyshev(1, *stretch.ends)
            if len(far := column[is_outside(stretch.to_chart(column)[0], axis, _epsilon(x))]):
                name = self.domain.names[k]
                raise ValueError(f"{name}={far[0].item()} lies outside the domain {self.domain}")

    def _check_bounds_and_shapes(self, x: Tensor) -> None:
        for k, ends in enumerate(self.domain.ends):
            if k not in self.domain.periodic and k not in self.domain.stretches:
                check_range(x[:, k].detach(), k, Chebyshev(1, *ends), _epsilon(x))
        if self.domain.region is not None and not (inside := self.domain.clear_of_shapes(x)).all():
            raise ValueError(
                f"the point {tuple(x[~inside][0].tolist())} lies outside the domain {self.domain}; "
                "keep those for which domain.contains(points) is true"
            )

    def _in_time_steps(self, x: Tensor, orders: Orders, known: Charted | None) -> Tensor:
        k = self.domain.names.index(TIME)
        starts = [patch.mesh.lower[0, k] for patch in self.patches[1:]]
        times = x[:, k].detach().double().contiguous()
        step, order = torch.bucketize(times, times.new_tensor(starts), right=True).sort(stable=True)
        counts = torch.bincount(step, minlength=len(self.patches)).tolist()
        parts = [
            patch(x[in_step], orders, known=known and known.take(in_step.cpu().numpy()))
            for patch, in_step in zip(self.patches, order.split(counts), strict=True)
            if len(in_step) or patch is self.patches[0]
        ]
        return torch.cat(parts)[order.argsort()]

"""Runs a residual with constant fields, which leaves its data and their triggers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import Face, Primitive
from bwler.pde._jumps import CONSTANTS, constant_terms
from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.pde._triggers import Recorder, unusual_count
from bwler.solver.verify._knots import has_slanted_knots


class Readings(NamedTuple):
    """What a probe reads. The arrays end with the points' dimensions, and are NaN outside."""

    kinds: np.ndarray
    triggers: np.ndarray
    outputs: np.ndarray  # the first is 1 where the residual applies, and 0 where it does not


# From parameters `(M, dimensions)`, to points `(M, axes)` and the normals there if there are any.
Chart = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]


@dataclass
class DataProbe:
    """A residual on a face, with a constant for each term, which leaves its data.

    The residual sees only points at which it applies. Every call must give the same triggers, so
    one such point from the first call stands in where there is none.
    """

    system: System
    residual: Residual
    face: Face
    chart: Chart
    device: torch.device
    _stand_in: np.ndarray | None = field(default=None, init=False)
    _is_used: bool = field(default=False, init=False)  # whether the first call met such a point

    @functools.cached_property
    def _reads_tables(self) -> bool:
        """Where the knots lie across the axes, cells end on them, and nothing can hide."""
        return self.residual.interpolates and has_slanted_knots(self.system, self.residual)

    def _placed(self, parameters: np.ndarray, chosen: np.ndarray) -> tuple[Tensor, Tensor | None]:
        """Gives points and normals. Some are repeated, so that their count is an unusual one."""
        assert self._stand_in is not None
        used = np.concatenate([parameters[chosen], self._stand_in])
        x, normals = self.chart(np.resize(used, (unusual_count(len(used)), used.shape[1])))
        across = None if normals is None else torch.from_numpy(normals).to(self.device)
        return torch.from_numpy(x).to(self.device), across

    def _applies(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tells which points are in the domain, and which of those `where` keeps."""
        domain = self.system.domain
        is_on_outline = isinstance(self.face, Primitive) and domain.is_plane
        if self.residual.where is None and (not domain.cuts or is_on_outline):
            return np.ones(len(parameters), bool), np.ones(len(parameters), bool)
        x = self.chart(parameters)[0]
        inside = np.asarray(np.isfinite(x).all(1))
        if not is_on_outline and domain.region is not None:
            inside[inside] = domain.clear_of_shapes(torch.from_numpy(x[inside])).numpy()
        kept = inside.copy()
        points = torch.from_numpy(x[inside]).to(self.device)
        if len(points) and (mask := self.residual.selected(domain, self.face, points)) is not None:
            kept[inside] = mask.cpu().numpy()
        return inside, kept

    def __call__(self, parameters: np.ndarray, constant: float = CONSTANTS[1]) -> Readings:
        flat = parameters.reshape(-1, parameters.shape[-1])
        kinds: list[int] = []
        inside, kept = self._applies(flat)
        if self._stand_in is None:
            self._stand_in = flat[kept if kept.any() else inside][:1]
            self._is_used = bool(kept.any())
        triggers = [np.zeros((0, len(flat)))]
        outputs = np.tile(np.where(inside, 0.0, np.nan), (1 + self.residual.outputs, 1))
        outputs[0, kept] = 1

        def note(recorder: Recorder, chosen: np.ndarray) -> None:
            kinds.extend(recorder.kinds)
            for rows in recorder.values:
                triggers.append(np.full((len(rows), len(flat)), np.nan))
                triggers[-1][:, chosen] = rows[:, : chosen.sum()]

        if len(self._stand_in) and self.residual.where is not None:
            points = self._placed(flat, inside)[0]
            with Recorder(len(points)) as recorder:
                self.residual.selected(self.system.domain, self.face, points)
            note(recorder, inside)
        if self._is_used:
            points, normals = self._placed(flat, kept)
            state = self.system.state(self.face, points, constant_terms(points, constant), normals)
            with Recorder(len(points), self._reads_tables) as recorder:
                values = self.residual(state)
            note(recorder, kept)
            outputs[1:, kept] = torch.stack(values)[:, : kept.sum()].cpu().numpy()
        shape = parameters.shape[:-1]
        stacked = np.concatenate(triggers)
        return Readings(
            np.array(kinds, int), stacked.reshape(len(kinds), *shape), outputs.reshape(-1, *shape)
        )

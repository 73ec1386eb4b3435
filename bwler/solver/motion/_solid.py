"""The displacement of a solid's curved blocks, from that of the surfaces along their faces.

The vertices stay on the surfaces through them. Then each edge goes with its ends, and then each
face with its edges, and from there by the shortest way back onto its surfaces. Every such step is
blended into the blocks around it (Gordon and Hall, 1973).
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import pointwise_root
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._motion import Motion
from bwler.solver.mesh._ruled import Ruled
from bwler.solver.motion._borders import Border, BorderRows, OnBorders
from bwler.solver.solids._matching import numbered, on_faces, probes

# A vertex, an edge or a face of a block: 0 or 2 along each axis that it fixes, and else 1.
Part = tuple[int, ...]


class _Held(NamedTuple):
    """The blocks in which a part must stay on some surfaces, as `(blocks, most)` with repeats."""

    blocks: np.ndarray
    surfaces: np.ndarray


def _parts(dimension: int) -> list[Part]:
    return [part for part in itertools.product(range(3), repeat=3) if part.count(1) == dimension]


def _on(part: Part) -> tuple[slice, ...]:
    """Picks a part's nodes out of `(blocks, n, n, n, 3)`."""
    return slice(None), *([slice(1), slice(None), slice(-1, None)][i] for i in part)


class SolidBlocks(OnBorders):
    """Each face that lies on a border counts as one surface, which is a smooth piece of it."""

    def __init__(
        self, mapping: Ruled, borders: Sequence[Border], base: Motion | None, reach: float
    ) -> None:
        points = on_faces(mapping, np.arange(6 * mapping.count), probes())
        holds = np.array(
            [x.holds(points.reshape(-1, 3)).reshape(len(points), -1).all(1) for x in borders]
        )
        is_taken = np.asarray(holds[[not border.yields for border in borders]].any(0))
        for border, own in zip(borders, holds, strict=True):
            if border.yields and (is_taken[own].any() if border.is_flat else is_taken[own].all()):
                own[:] = False
        super().__init__([border._replace(yields=False) for border in borders], base)
        self._mapping = mapping
        self._of_surfaces, faces = np.nonzero(holds)
        self._near = points[faces, 0]
        self._numbers = numbered(mapping.on_grid(np.linspace(0, 1, 3)), reach)
        self._through: dict[int, list[int]] = defaultdict(list)
        for surface, face in enumerate(faces.tolist()):
            on_face = self._numbers[face // 6].take(2 * (face % 2), face % 6 // 2)
            for number in on_face.ravel().tolist():
                self._through[number].append(surface)

    def _held(self, part: Part) -> _Held:
        numbers = self._numbers[:, part[0], part[1], part[2]]
        lists = [self._through.get(number, []) for number in numbers.tolist()]
        most = max(map(len, lists))
        blocks = np.flatnonzero([*map(len, lists)])
        return _Held(blocks, np.array([np.resize(lists[block], most) for block in blocks]))

    def _corrections(self, surfaces: np.ndarray, x: np.ndarray, shifts: Tensor) -> Tensor:
        """What takes the shifted points x `(blocks, ..., 3)` back onto their surfaces."""
        flat = x.reshape(-1, 3)
        most = surfaces.shape[1]
        own = surfaces.repeat(len(flat) // len(x), 0).ravel()
        rows = BorderRows(self._of_surfaces[own], flat.repeat(most, 0), self._near[own])

        def levels(more: Tensor, given: Tensor, *inputs: Tensor) -> Tensor:
            return self._levels(rows, (given + more).repeat_interleave(most, 0), inputs).view(
                -1, most
            )

        given = shifts.reshape(-1, 3)
        more = pointwise_root(levels, torch.zeros_like(given.detach()), [given, *self.inputs])
        if most > 1:
            self._note_gaps(rows, (given + more).repeat_interleave(most, 0))
        return more.view(shifts.shape)

    def shifts(self, n: int) -> Tensor:
        """Gives `(blocks, n, n, n, 3)`, at Chebyshev's nodes."""
        self.gaps = []
        s = Basis().axis(n, 0, 1).nodes(device="cpu")
        hats = 1 - s, torch.ones_like(s), s
        x = self._mapping.on_grid(s.numpy())
        shifts = torch.from_numpy(0 * x)
        for dimension in range(3):
            before = shifts
            for part in _parts(dimension):
                blocks, surfaces = self._held(part)
                if len(blocks):
                    index = torch.from_numpy(blocks)
                    more = self._corrections(
                        surfaces, x[_on(part)][blocks], before[_on(part)][index]
                    )
                    blend = torch.einsum("i,j,k->ijk", *(hats[i] for i in part))
                    shifts = shifts.index_add(0, index, more * blend[..., None])
        return shifts

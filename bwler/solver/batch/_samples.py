"""The parameters of a batch, or of a piece of it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from bwler.pde._parameters import Parameter
from bwler.solver._thresholds import POINTS_AT_ONCE, TINY
from bwler.solver.mesh._motion import Motion


@dataclass(frozen=True, eq=False)
class Samples:
    """Parameters, of which those that are batches have `count` samples.

    Attributes:
        replays: The recordings of residuals. All the pieces of one call share them.
        tables: The parameters' values at the blocks' points.
        handles, motion: In a solve with gradients: all that it depends on, and how its mesh moves.
        is_lean: Whether to save memory by making graphs again, which allows first derivatives only.
    """

    parameters: Mapping[str, Parameter]
    count: int
    device: torch.device
    replays: dict[Hashable, Any] = field(default_factory=dict)
    tables: dict[Hashable, Tensor] = field(default_factory=dict)
    handles: Sequence[Tensor] = ()
    motion: Motion | None = None
    is_lean: bool = False

    @classmethod
    def on(cls, device: torch.device, parameters: Mapping[str, Parameter]) -> "Samples":
        """With no batch among the parameters, it is one sample."""
        counts = {name: len(x.value) for name, x in parameters.items() if x.is_batch}
        if len(set(counts.values())) > 1 or 0 in counts.values():
            raise ValueError(
                f"the batches in one call need the same number of samples, and at least one; got "
                f"{', '.join(f'{count} for {name}' for name, count in counts.items())}"
            )
        moved = {name: x.holding(x.value.to(device)) for name, x in parameters.items()}
        return cls(moved, max(counts.values(), default=1), device)

    def __len__(self) -> int:
        return self.count

    def _with(self, values: Mapping[str, Tensor]) -> dict[str, Parameter]:
        changed = {name: self.parameters[name].holding(x) for name, x in values.items()}
        return {**self.parameters, **changed}

    @property
    def batches(self) -> dict[str, Tensor]:
        return {name: x.value for name, x in self.parameters.items() if x.is_batch}

    def holding(self, values: Mapping[str, Tensor], count: int) -> "Samples":
        return replace(self, parameters=self._with(values), count=count, tables={})

    @property
    def values(self) -> list[Tensor]:
        return [x.value for x in self.parameters.values()]

    def with_graphs(self, handles: Sequence[Tensor], motion: Motion | None) -> "Samples":
        return replace(self, replays={}, tables={}, handles=handles, motion=motion)

    def take(self, indices: Sequence[int]) -> "Samples":
        index = torch.tensor(indices, device=self.device)
        values = {name: x.index_select(0, index) for name, x in self.batches.items()}
        return self.holding(values, len(indices))

    def one(self, i: int) -> dict[str, Parameter]:
        return self._with({name: x[i] for name, x in self.batches.items()})

    def typical(self) -> dict[str, Parameter]:
        """The mean of each field, and for each number a value that some sample has."""

        def middle(x: Tensor) -> Tensor:
            return x.mean(0) if x.ndim > 1 else x[x.abs().argsort()[len(x) // 2]]

        return self._with({name: middle(x.detach()) for name, x in self.batches.items()})

    def mixed(self) -> dict[str, Parameter]:
        return {name: x.mixed() for name, x in self.parameters.items()}

    def sizes(self) -> list[float]:
        """A number for each sample. Those with close numbers tend to be about as hard."""
        sizes = torch.zeros(self.count, dtype=torch.float64, device=self.device)
        for x in self.batches.values():
            norms = x.detach().reshape(self.count, -1).norm(dim=1).nan_to_num(0, 0, 0)
            sizes += norms / norms.mean().clamp(TINY)
        return sizes.tolist()

    def finite(self) -> list[bool]:
        is_finite = torch.ones(self.count, dtype=torch.bool, device=self.device)
        for x in self.batches.values():
            is_finite &= (x.detach().reshape(self.count, -1).sum(1) * 0).isfinite()
        return is_finite.tolist()


def piece_size(points: int, device: torch.device, fewest: int = 1) -> int:
    """The samples to work on at once. On the CPU, a few arrays of them fit in the cache.

    It gives up the cache for the `fewest`, so long as they fit in the memory.
    """
    in_cache, in_memory = (POINTS_AT_ONCE * n // points for n in (8, 32))
    return max(in_cache, min(fewest, in_memory), 1) if device.type == "cpu" else 8 * in_memory + 1


def pieces(indices: Sequence[int], size: int) -> Iterator[Sequence[int]]:
    return (indices[first : first + size] for first in range(0, len(indices), size))

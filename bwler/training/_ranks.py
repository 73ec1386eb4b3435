"""The processes that share a training run under torchrun."""

import atexit
import functools
import importlib
import os
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@functools.lru_cache(maxsize=1)
def _host_group(world: Any) -> Any:
    """A group for flags and objects, which through NCCL would land on the current GPU."""
    return world if "gloo" in dist.get_backend(world) else dist.new_group(backend="gloo")


def _join(backend: str) -> None:
    # Every optimiser imports this module, whose default arguments would hold the group for good.
    importlib.import_module("torch.distributed.nn")
    dist.init_process_group(backend)
    atexit.register(_leave)


def _leave() -> None:
    """Gloo's threads end with the last reference to a group. One that outlives Python aborts."""
    _host_group.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


class Ranks:
    """Joins torchrun's process group, unless the script has. Without torchrun, it is one rank."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.rank, self.count = device, 0, 1
        if not dist.is_available():
            return
        is_launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ
        if is_launched and not dist.is_initialized():
            _join("nccl" if device.type == "cuda" else "gloo")
        if not dist.is_initialized() or dist.get_world_size() == 1:
            return
        self.rank, self.count = dist.get_rank(), dist.get_world_size()
        _host_group(dist.group.WORLD)  # all the ranks must make it together
        if device.type == "cuda" and dist.get_backend() != "gloo":
            self._claim_gpu()

    @property
    def _host(self) -> Any:
        return _host_group(dist.group.WORLD)

    @property
    def _group(self) -> Any:
        return self._host if self.device.type == "cpu" else None

    def _claim_gpu(self) -> None:
        gpus = self.gather(str(torch.cuda.get_device_properties(self.device).uuid))
        if len(set(gpus)) < len(gpus):
            raise ValueError(
                f"the model is on {self.device} in rank {self.rank}, and some ranks share a GPU, "
                "which NCCL does not allow. Before making the model, call "
                'torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))'
            )
        torch.cuda.set_device(self.device)

    def total(self, part: Tensor) -> Tensor:
        """The sum over the ranks. Each gets the same bits, so all take the same decisions."""
        if self.count == 1:
            return part
        summed = part.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(summed, group=self._group)
        return summed

    def joined(self, rows: Tensor) -> Tensor:
        """The rows of all the ranks, in their order."""
        if self.count == 1:
            return rows
        counts = self.gather(len(rows))
        padded = rows.new_zeros(sum(counts), *rows.shape[1:])
        padded.split(counts)[self.rank].copy_(rows)
        return self.total(padded)

    def any(self, flag: bool) -> bool:
        if self.count == 1:
            return flag
        votes = torch.tensor(int(flag), device="cpu")
        dist.all_reduce(votes, group=self._host)
        return bool(votes)

    def agree(self, tensors: list[Tensor]) -> None:
        """Gives every rank the first one's values."""
        for tensor in tensors if self.count > 1 else ():
            shared = tensor.detach().to(self.device).contiguous()
            dist.broadcast(shared, 0, self._group)
            tensor.detach().copy_(shared)

    def gather(self, own: Any) -> list[Any]:
        """Each rank's object, in their order."""
        found = [own] * self.count
        if self.count > 1:
            dist.all_gather_object(found, own, self._host)
        return found

    def from_first(self, make: Callable[[], Any]) -> Any:
        """What the first rank makes, or raises. The others need not see its files."""
        if self.count == 1:
            return make()
        box: list[Any] = [None]
        if self.rank == 0:
            try:
                box = [make()]
            except (OSError, ValueError) as error:
                box = [error]
        dist.broadcast_object_list(box, 0, self._host)
        if isinstance(box[0], Exception):
            raise box[0]
        return box[0]

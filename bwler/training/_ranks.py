"""The processes that share a training run under torchrun."""

import atexit
import os
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    """Joins torchrun's process group, unless the script has. Without torchrun, it is one rank."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.rank, self.count = device, 0, 1
        if not dist.is_available():
            return
        if (
            not dist.is_initialized()
            and int(os.environ.get("WORLD_SIZE", 1)) > 1
            and "RANK" in os.environ
        ):
            if device.type == "cuda":
                torch.cuda.set_device(device)
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        if dist.is_initialized():
            self.rank, self.count = dist.get_rank(), dist.get_world_size()

    def total(self, part: Tensor) -> Tensor:
        """The sum over the ranks. Each gets the same bits, so all take the same decisions."""
        if self.count == 1:
            return part
        summed = part.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(summed)
        return summed

    def any(self, flag: bool) -> bool:
        return (
            flag
            if self.count == 1
            else bool(self.total(torch.tensor(int(flag), device=self.device)))
        )

    def agree(self, tensors: list[Tensor]) -> None:
        """Gives every rank the first one's values."""
        for tensor in tensors if self.count > 1 else ():
            shared = tensor.detach().to(self.device).contiguous()
            dist.broadcast(shared, 0)
            tensor.detach().copy_(shared)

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
        dist.broadcast_object_list(box, 0)
        if isinstance(box[0], Exception):
            raise box[0]
        return box[0]

"""Saving and restoring all that a training run depends on."""

import time
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from bwler import _archive
from bwler._archive import PathLike
from bwler.training._history import History
from bwler.training._ranks import Ranks

# Writes are this many seconds apart at least, and take no more than this share of the time.
_INTERVAL, _SHARE = 1.0, 0.03


class Stateful(Protocol):
    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state_dict: dict[str, Any], /) -> None: ...


def _with_whole_keys(state: Any) -> Any:
    """JSON has made strings of the parameters' indices in torch's optimizer state."""
    if not isinstance(state, dict):
        return state
    return {int(key) if key.isdigit() else key: _with_whole_keys(x) for key, x in state.items()}


class Checkpoint:
    """`settings` describe the run, and must be the same when it resumes."""

    def __init__(
        self,
        path: PathLike,
        settings: dict[str, Any],
        model: nn.Module,
        unknowns: dict[str, Tensor],
        optimizer: Stateful,
        generator: torch.Generator,
        ranks: Ranks,
    ) -> None:
        self.path, self.model, self.unknowns = Path(path), model, unknowns
        self.optimizer, self.generator, self.ranks = optimizer, generator, ranks
        shapes = [(name, list(p.shape), p.dtype) for name, p in model.named_parameters()]
        described = settings | {"parameters": shapes, "unknowns": list(unknowns)}
        self.settings = {name: repr(value) for name, value in described.items()}
        self._due = 0.0

    def restore(self) -> History:
        def read() -> Any:
            if not self.path.parent.is_dir():
                raise FileNotFoundError(f"cannot write {self.path}: create its folder first")
            return _archive.read(self.path, "checkpoint") if self.path.exists() else None

        if (saved := self.ranks.from_first(read)) is None:
            return History()
        for name in saved["settings"] | self.settings:
            before, now = saved["settings"].get(name), self.settings.get(name)
            if before != now:
                raise ValueError(
                    f"{self.path} is from a run with {name}={before}, but this one has {now}. "
                    "Restore that, or give another checkpoint path"
                )
        self.model.load_state_dict(saved["model"])
        for name, value in saved["unknowns"].items():
            self.unknowns[name].detach().copy_(value)
        self.optimizer.load_state_dict(_with_whole_keys(saved["optimizer"]))
        self.generator.set_state(saved["generator"])
        torch.set_rng_state(saved["torch_generator"])  # which dropout draws from
        return History(**saved["history"])

    def save(self, history: History, only_if_due: bool = False) -> None:
        begun = time.perf_counter()
        if self.ranks.rank or (only_if_due and begun < self._due):
            return
        content = {
            "settings": self.settings,
            "model": self.model.state_dict(),
            "unknowns": self.unknowns,
            "optimizer": self.optimizer.state_dict(),
            "generator": self.generator.get_state(),
            "torch_generator": torch.get_rng_state(),
            "history": vars(history),
        }
        _archive.write(self.path, "checkpoint", content)
        self._due = begun + max(_INTERVAL, (time.perf_counter() - begun) / _SHARE)

"""Saving and restoring all that a training run depends on."""

import hashlib
import re
import time
import warnings
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from bwler import _archive
from bwler._archive import PathLike
from bwler._torch_internals import tree_leaves, tree_map_only
from bwler.pde import Problem
from bwler.pde._jumps import constant_terms
from bwler.pde._shortcuts import example_points
from bwler.pde._system import System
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


def _strides(state: Any) -> list[tuple[int, ...]]:
    """A file holds tensors row by row, but their layout decides the rounding of their products."""
    tensors = (x for x in tree_leaves(state) if isinstance(x, Tensor))
    return [torch.empty_like(x, device="meta").stride() for x in tensors]


def _with_strides(state: Any, strides: list[list[int]]) -> Any:
    remaining = iter(strides)

    def laid_out(x: Tensor) -> Tensor:
        return x.new_empty_strided(x.shape, next(remaining, x.stride())).copy_(x)

    return tree_map_only(Tensor, laid_out, state)


def _fingerprint(system: System) -> Tensor:
    """Sizes of the data, and of what each residual gives for constant fields at a few points."""
    parts = [x for observed in system.observations for x in (observed.points, observed.values)]
    with torch.random.fork_rng([]):
        for residual in system.residuals:
            face, points, normals = example_points(system, residual)
            if len(points):
                parts += residual(system.state(face, points, constant_terms(points, 0.7), normals))
    return torch.stack([x.detach().nan_to_num(0, 0, 0).abs().sum().cpu() for x in parts])


def _as_tensors(history: History) -> dict[str, Any]:
    """As JSON, a long history would pass the 100 MB that safetensors allows its header."""

    def column(numbers: list[float]) -> Tensor:
        return torch.from_numpy(np.array(numbers) + 0.0)

    return {
        "loss": column(history.loss),
        "seconds": column(history.seconds),
        "status": history.status,
        "unknowns": {name: column(values) for name, values in history.unknowns.items()},
    }


def _described(setting: Any) -> str:
    """An array's own text leaves out most of its numbers, and a function's has its address."""
    if isinstance(setting, Tensor | np.ndarray) and setting.ndim > 0:
        numbers = np.array(setting.tolist())
        digest = hashlib.sha256(numbers.tobytes()).hexdigest()[:16]
        return f"<numbers of shape {numbers.shape} and digest {digest}>"
    return re.sub(r" at 0x[0-9a-f]+", "", repr(setting))


def _upgraded(saved: dict[str, Any], version: int) -> dict[str, Any]:
    if version == 1:  # whose history is in lists, and is read as it is
        saved["torch_generators"] = [{"cpu": saved.pop("torch_generator")}]
    if version <= 2:  # whose points follow from the generator alone
        saved |= {"draws": {}, "strides": [], "fingerprint": None}
    return saved


class Checkpoint:
    """`settings` describe the run, and must be the same when it resumes."""

    def __init__(
        self,
        path: PathLike,
        settings: dict[str, Any],
        model: nn.Module,
        problem: Problem,
        optimizer: Stateful,
        generator: torch.Generator,
        draws: Stateful,
        ranks: Ranks,
    ) -> None:
        self.path, self.model, self.problem = Path(path), model, problem
        self.unknowns = problem._system.unknowns
        self.optimizer, self.generator, self.ranks = optimizer, generator, ranks
        self.draws = draws
        shapes = [(name, list(p.shape), p.dtype) for name, p in model.named_parameters()]
        described = settings | {"parameters": shapes, "unknowns": list(self.unknowns)}
        self.settings = {name: _described(value) for name, value in described.items()}
        self._due = 0.0

    def restore(self) -> History:
        def read() -> Any:
            if not self.path.parent.is_dir():
                raise FileNotFoundError(f"cannot write {self.path}: create its folder first")
            return (
                _upgraded(*_archive.read(self.path, "checkpoint")) if self.path.exists() else None
            )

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
        self._check_problem(saved["fingerprint"])
        state = _with_strides(_with_whole_keys(saved["optimizer"]), saved["strides"])
        self.optimizer.load_state_dict(state)
        self.generator.set_state(saved["generator"])
        self.draws.load_state_dict(saved["draws"])
        states = saved["torch_generators"]
        self._set_random_state(states[self.ranks.rank % len(states)])
        return History(**tree_map_only(Tensor, Tensor.tolist, saved["history"]))

    def _check_problem(self, before: Tensor | None) -> None:
        """It only warns, since a callback may change a residual as the run goes on."""
        if before is None:
            return
        now = _fingerprint(self.problem._system)
        if now.shape != before.shape or not torch.allclose(now, before, rtol=1e-6, atol=0):
            warnings.warn(
                f"the residuals or the data differ from those of the run in {self.path}, which is "
                "resumed all the same. To start anew, give another checkpoint path.",
                stacklevel=4,
            )

    def _random_state(self) -> dict[str, Tensor]:
        """Of torch's own generators, which dropout draws from, by the type of their device."""
        state, device = {"cpu": torch.get_rng_state()}, self.ranks.device
        if device.type != "cpu":
            state[device.type] = torch.get_device_module(device).get_rng_state(device)
        return state

    def _set_random_state(self, state: dict[str, Tensor]) -> None:
        torch.set_rng_state(state["cpu"])
        if (device := self.ranks.device).type != "cpu" and device.type in state:
            torch.get_device_module(device).set_rng_state(state[device.type], device)

    def is_due(self) -> bool:
        """By the first rank's clock."""
        return self.ranks.any(self.ranks.rank == 0 and time.perf_counter() >= self._due)

    def save(self, history: History) -> None:
        """All the ranks call this, and the first writes."""
        begun, states = time.perf_counter(), self.ranks.gather(self._random_state())
        if self.ranks.rank:
            return
        optimizer = self.optimizer.state_dict()
        content = {
            "settings": self.settings,
            "model": self.model.state_dict(),
            "unknowns": self.unknowns,
            "optimizer": optimizer,
            "strides": _strides(optimizer),
            "fingerprint": _fingerprint(self.problem._system),
            "generator": self.generator.get_state(),
            "draws": self.draws.state_dict(),
            "torch_generators": states,
            "history": _as_tensors(history),
        }
        _archive.write(self.path, "checkpoint", content)
        self._due = begun + max(_INTERVAL, (time.perf_counter() - begun) / _SHARE)

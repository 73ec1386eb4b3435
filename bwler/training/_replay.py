"""Runs a function of fixed tensors again, without its Python, its autograd or its constant parts.

A step on a small grid is a few dozen short operations, and what surrounds them takes far longer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler._torch_internals import DispatchMode, is_mutating, tree_leaves, tree_map_only

Results = Sequence[Tensor | None]

# The function itself runs at calls 1, 2, 4 and so on, and then once in this many, as a check.
_LONGEST_UNCHECKED = 256
_COPIES = "clone.default", "detach.default", "alias.default"
_EXITS = "numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "untyped_storage"
_UNREPEATABLE = {
    torch.Tag.nondeterministic_seeded,
    torch.Tag.data_dependent_output,
    torch.Tag.dynamic_output_shape,
}


@dataclass(eq=False)
class _Variable:
    """A tensor that depends on the inputs, as it was in the latest run."""

    tensor: Tensor


def _now(x: Any) -> Any:
    if type(x) is _Variable:
        return x.tensor
    return [_now(part) for part in x] if type(x) is list else x


def _is_repeatable(op: Any, varies: bool) -> bool:
    """Tells whether a replay can stand for the op. It `varies` if it depends on the inputs."""
    if is_mutating(op) or torch.Tag.nondeterministic_seeded in op.tags:
        return False
    return not (varies and _UNREPEATABLE & set(op.tags))


class _Recording(DispatchMode):
    """Notes each operation that depends on the inputs. The results of the others are constants."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[tuple[Any, Any, dict[str, Any], list[_Variable | None]]] = []
        self.is_faithful = True
        # Each entry keeps its tensor alive, so that no other takes its id.
        self._known = {id(x): (x, _Variable(x.detach())) for x in inputs}

    def refer(self, x: Tensor) -> Tensor | _Variable:
        return self._known[id(x)][1] if id(x) in self._known else x

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        args, kwargs = tree_map_only(Tensor, self.refer, (args, kwargs or {}))
        varies = any(type(x) is _Variable for x in tree_leaves((args, kwargs)))
        if not _is_repeatable(op, varies):
            self.is_faithful = False
        elif varies and op.__name__ in _COPIES and result.stride() == args[0].tensor.stride():
            # With nothing changed in place, a copy with the same layout does nothing.
            self._known[id(result)] = result, args[0]
        elif varies:
            outputs = tree_leaves(result)
            made = [_Variable(x) if isinstance(x, Tensor) else None for x in outputs]
            self._known |= {id(v.tensor): (v.tensor, v) for v in made if v is not None}
            self.steps.append((op, args, kwargs, made))
        return result

    def run(self) -> None:
        for op, args, kwargs, made in self.steps:
            options = kwargs and {name: _now(x) for name, x in kwargs.items()}
            result = op(*map(_now, args), **options)
            for variable, x in zip(
                made, (result,) if type(result) is Tensor else tree_leaves(result), strict=True
            ):
                if variable is not None:
                    variable.tensor = x


class _Escapes(TorchFunctionMode):
    """Notices numbers that vary and leave torch, since what is made of them would look constant."""

    def __init__(self, recording: _Recording) -> None:
        super().__init__()
        self._recording = recording

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (
            getattr(func, "__name__", "") in _EXITS
            and self._recording.refer(args[0]) is not args[0]
        ):
            self._recording.is_faithful = False
        return func(*args, **(kwargs or {}))


def _agree(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and torch.equal(first, second)


class Replayed:
    """`function()`, which reads `inputs`. They change only in place, and nothing else changes.

    If it cannot be recorded, or a check finds that it has changed after all, it is simply called.
    """

    def __init__(self, function: Callable[[], Results], inputs: Sequence[Tensor]) -> None:
        self._function, self._inputs, self._calls = function, inputs, 0
        self._recording: _Recording | None = None
        self._results: list[Any] = []

    def _replay(self, recording: _Recording) -> Results:
        with torch.no_grad():
            recording.run()
        return _now(self._results)

    def __call__(self) -> Results:
        self._calls += 1
        calls, recording = self._calls, self._recording
        if calls == 1:
            with _Recording(self._inputs) as recording, _Escapes(recording):
                found = self._function()
            self._results = [x if x is None else recording.refer(x) for x in found]
            self._recording = recording if recording.is_faithful else None
            return found
        if recording is not None and calls & (calls - 1) and calls % _LONGEST_UNCHECKED:
            return self._replay(recording)
        found = self._function()
        if recording is not None and not all(map(_agree, found, self._replay(recording))):
            self._recording = None
        return found

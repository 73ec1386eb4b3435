"""Runs a function of fixed tensors again, without its Python, its autograd or its constant parts.

A step on a small grid is a few dozen short operations, and what surrounds them takes far longer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler._torch_internals import DispatchMode, is_mutating, tree_leaves, tree_map_only

Results = Sequence[Tensor | None]

# The function itself runs at calls 1, 2, 4 and so on, and then once in this many, as a check.
_LONGEST_UNCHECKED = 256
_COPIES = "clone.default", "detach.default", "alias.default"
_EXITS = "numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "untyped_storage"
# These read nothing of a tensor but its shape.
_FILLS = "zeros_like.default", "ones_like.default", "new_zeros.default", "new_ones.default"


@dataclass(eq=False)
class _Variable:
    """A tensor that depends on the inputs. It is held only while a run needs it."""

    layout: tuple[Any, ...]
    tensor: Tensor | None = None


def _layout(x: Tensor) -> tuple[Any, ...]:
    return x.shape, x.stride(), x.dtype


def _variables(tree: Any) -> list[_Variable]:
    return [x for x in tree_leaves(tree) if type(x) is _Variable]


def _now(x: Any) -> Any:
    if type(x) is _Variable:
        return x.tensor
    return [_now(part) for part in x] if type(x) is list else x


def _is_repeatable(op: Any, varies: bool) -> bool:
    """Tells whether a replay can stand for the op. It `varies` if it depends on the inputs."""
    if is_mutating(op) or torch.Tag.nondeterministic_seeded in op.tags:
        return False
    return not (varies and torch.Tag.dynamic_output_shape in op.tags)


def _without_zeros(op: Any, args: Any, kwargs: Any, result: Tensor) -> _Variable | None:
    """The variable to which an op only adds a constant that is all zeros, if it is such an op."""
    if op.__name__ not in ("add.Tensor", "sub.Tensor") or kwargs:
        return None
    first, second = (
        args if type(args[0]) is _Variable or op.__name__ != "add.Tensor" else args[::-1]
    )
    is_zero = isinstance(second, Tensor) and not second.any()
    return first if is_zero and first.layout == _layout(result) else None


class _Step(NamedTuple):
    """An operation. `made` has a variable for each tensor of its result, or else a Python value."""

    op: Any
    args: Any
    kwargs: dict[str, Any]
    made: list[Any]
    last_uses: list[_Variable]


class _Recording(DispatchMode):
    """Notes each operation that depends on the inputs. The results of the others are constants."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[_Step] = []
        self.is_faithful = True
        self.inputs = [_Variable(_layout(x)) for x in inputs]
        # Each entry keeps its tensor alive, so that no other takes its id.
        self._known = {id(x): (x, v) for x, v in zip(inputs, self.inputs, strict=True)}
        self._results: list[Any] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch would import its compiler for this mode, which takes a second."""
        return False

    def refer(self, x: Tensor) -> Tensor | _Variable:
        return self._known[id(x)][1] if id(x) in self._known else x

    def _variable(self, x: Tensor) -> _Variable:
        self._known[id(x)] = x, _Variable(_layout(x))
        return self._known[id(x)][1]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        is_copy = op.__name__ in _COPIES and result.stride() == args[0].stride()
        args, kwargs = tree_map_only(Tensor, self.refer, (args, kwargs or {}))
        varies = op.__name__ not in _FILLS and any(_variables((args, kwargs)))
        if not _is_repeatable(op, varies):
            self.is_faithful = False
        elif varies and is_copy:
            # With nothing changed in place, a copy with the same layout does nothing.
            self._known[id(result)] = result, args[0]
        elif varies and (same := _without_zeros(op, args, kwargs, result)):
            self._known[id(result)] = result, same
        elif varies:
            made = [self._variable(x) if isinstance(x, Tensor) else x for x in tree_leaves(result)]
            self.steps.append(_Step(op, args, kwargs, made, []))
        return result

    def finish(self, results: Results) -> None:
        """Drops the steps that no result needs, and notes when each variable can be freed."""
        self._results = [x if x is None else self.refer(x) for x in results]
        self._known.clear()
        needed = set(_variables(self._results))
        kept = []
        for step in reversed(self.steps):
            if any(x in needed if type(x) is _Variable else x is not None for x in step.made):
                step.last_uses.extend(set(_variables((step.args, step.kwargs))) - needed)
                needed.update(step.last_uses)
                kept.append(step)
        self.steps = kept[::-1]

    def run(self, inputs: Sequence[Tensor]) -> Results | None:
        """Gives None if Python would have read another value, and so may have taken another way."""
        for variable, x in zip(self.inputs, inputs, strict=True):
            variable.tensor = x
        for op, args, kwargs, made, last_uses in self.steps:
            options = kwargs and {name: _now(x) for name, x in kwargs.items()}
            result = op(*map(_now, args), **options)
            found = (result,) if type(result) is Tensor else tree_leaves(result)
            for variable, x in zip(made, found, strict=True):
                if type(variable) is _Variable:
                    variable.tensor = x
                elif variable != x:
                    return None
            for variable in last_uses:
                variable.tensor = None
        return _now(self._results)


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
    if first.shape != second.shape:
        return False
    return torch.equal(first, second) or torch.equal(first.nan_to_num(), second.nan_to_num())


class Replayed:
    """`function(*inputs)`, for distinct tensors that keep their shapes, while nothing else changes.

    If it cannot be recorded, or a check finds that it has changed after all, it is simply called.
    Its results have no graph, and must not be changed in place.

    Args:
        growth: It is checked at the calls whose numbers are powers of this.
    """

    def __init__(self, function: Callable[..., Results], growth: int = 2) -> None:
        self._function = function
        self._growth = growth
        self._calls = 0
        self._next_check = 2
        self._recording: _Recording | None = None

    def _replay(self, inputs: Sequence[Tensor]) -> Results | None:
        with torch.no_grad():
            return self._recording and self._recording.run(inputs)

    def __call__(self, *inputs: Tensor) -> Results:
        self._calls += 1
        if self._calls == 1:
            with _Recording(inputs) as recording, _Escapes(recording):
                found = self._function(*inputs)
            recording.finish(found)
            self._recording = recording if recording.is_faithful else None
            return found
        replayed = self._replay(inputs)
        is_checked = self._calls >= self._next_check
        if replayed is not None and not is_checked:
            return replayed
        self._next_check = min(self._calls * self._growth, self._calls + _LONGEST_UNCHECKED)
        found = self._function(*inputs)
        if replayed is not None and not all(map(_agree, found, replayed)):
            self._recording = None
        return found

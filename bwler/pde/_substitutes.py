"""The tensors that a user's function captures, and other tensors that stand in for them.

A stand-in keeps the value that a solve saw, whatever an optimizer does later. And since none is
made from another, the gradient in each is a partial one.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

Change = Callable[[Tensor], Tensor]

_CHANGE: ContextVar[Change | None] = ContextVar("bwler's substitutes", default=None)


def _changed(items: Iterable[Any], change: Change) -> list[Any]:
    return [
        change(x)
        if isinstance(x, Tensor)
        else type(x)(_changed(x, change))
        if type(x) in (tuple, list)
        else x
        for x in items
    ]


class _Changing(TorchFunctionMode):
    def __init__(self, change: Change) -> None:
        super().__init__()
        self._change = change

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if not kwargs:
            return func(*_changed(args, self._change))
        keywords = dict(zip(kwargs, _changed(kwargs.values(), self._change), strict=True))
        return func(*_changed(args, self._change), **keywords)


@contextmanager
def changing(change: Change | None) -> Iterator[None]:
    """Within it, each operand in a user's function goes through the change."""
    token = _CHANGE.set(change)
    try:
        yield
    finally:
        _CHANGE.reset(token)


def is_substituting() -> bool:
    return _CHANGE.get() is not None


def substituting() -> AbstractContextManager[Any]:
    """The context in which a user's function is to run."""
    change = _CHANGE.get()
    return nullcontext() if change is None else _Changing(change)


def substituted(x: Tensor) -> Tensor:
    change = _CHANGE.get()
    return x if change is None else change(x)


def captured_by(run: Callable[[], Any], wanted: Callable[[Tensor], Tensor | None]) -> list[Tensor]:
    """The operands that two runs have in common, and so do not make themselves.

    Args:
        wanted: For an operand that counts, it gives the tensor to use in these runs.
    """
    met: list[dict[int, Tensor]] = []

    def note(x: Tensor) -> Tensor:
        x = earlier(x) if earlier else x
        if (used := wanted(x)) is None:
            return x
        met[-1][id(x)] = x
        return used

    earlier = _CHANGE.get()
    with changing(note):
        while len(met) < 2 and all(met):
            met.append({})
            run()
    return [x for key, x in met[0].items() if key in met[-1]]


class Substitutes:
    """Stand-ins for some tensors. They come after any that are in use when it is made."""

    def __init__(self, originals: Sequence[Tensor], stand_ins: Sequence[Tensor]) -> None:
        self.originals = list(originals)  # which keeps their ids from being used again
        self.stand_ins = list(stand_ins)
        self._by_id = {id(x): new for x, new in zip(originals, stand_ins, strict=True)}
        self._earlier = _CHANGE.get()

    def __call__(self, x: Tensor) -> Tensor:
        x = self._earlier(x) if self._earlier else x
        return self._by_id.get(id(x), x)

    def in_use(self) -> AbstractContextManager[None]:
        return changing(self if self._by_id else self._earlier)

"""The optimizers that `train` offers, and how it treats each."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, Protocol, get_args

import torch
from torch import Tensor

from bwler.optim import NNCG, GaussNewton, SSBroyden
from bwler.optim._hessian import Closure
from bwler.optim._lbfgs import ScaledLBFGS
from bwler.optim._nncg import for_grid
from bwler.optim._scheduled import CosineAdam, Scheduled


class Stepper(Protocol):
    @property
    def status(self) -> str: ...

    def step(self, closure: Closure) -> Tensor: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state_dict: dict[str, Any], /) -> None: ...


class Method(NamedTuple):
    """An optimizer, with its needs.

    Attributes:
        descends: Whether each step is searched for, so that the last parameters are the best.
        steps_per_draw: How long it keeps random points. One with a memory needs them for longer.
        steps_per_adaptation: The same for adaptive points, whose draw costs several losses.
    """

    stepper: Stepper
    descends: bool
    steps_per_draw: float
    steps_per_adaptation: float


Name = Literal["adam", "lbfgs", "nncg", "gauss_newton", "ssbroyden"]
_OWN_CLASSES = {NNCG: "nncg", GaussNewton: "gauss_newton", SSBroyden: "ssbroyden"}


def _name_of(optimizer: Any) -> str | None:
    """None for a class of the user's."""
    if isinstance(optimizer, type) and issubclass(optimizer, torch.optim.Optimizer):
        return next(
            (name for own, name in _OWN_CLASSES.items() if issubclass(optimizer, own)), None
        )
    if isinstance(optimizer, torch.optim.Optimizer):
        kind = type(optimizer).__name__
        raise TypeError(
            f"train makes the optimizer itself, so give the class and its options, as in "
            f"train(model, problem, {kind}, lr=1e-3); got an instance of {kind}"
        )
    letters = (
        optimizer.lower().replace("-", "").replace("_", "") if isinstance(optimizer, str) else ""
    )
    for name in get_args(Name):
        if letters == name.replace("_", ""):
            return name
    raise ValueError(
        f"optimizer must be {', '.join(map(repr, get_args(Name)))} or a subclass of "
        f"torch.optim.Optimizer, got {optimizer!r}"
    )


def choose_method(
    optimizer: Any,
    params: list[Tensor],
    options: dict[str, Any],
    progress: Callable[[], float],
    has_cheap_products: bool,
) -> Method:
    """`progress` is as for `Scheduled`. Cheap products are those of a BWLer's stored Hessian."""
    name = _name_of(optimizer)
    given = optimizer if isinstance(optimizer, type) else None
    if name is None:
        own = {key: value for key, value in options.items() if key != "final_lr"}
        scheduled = Scheduled(params, optimizer(params, **own), progress, options.get("final_lr"))
        return Method(scheduled, False, 1, 100)
    if name == "adam":
        return Method(CosineAdam(params, progress, **options), False, 1, 100)
    if name == "lbfgs":
        return Method(ScaledLBFGS(params, **options), True, math.inf, 500)
    if name == "nncg":
        make = given or (for_grid if has_cheap_products else NNCG)
        return Method(make(params, **options), True, 1, 1)
    if options and given is None:
        raise TypeError(f"{name} has no options, as it needs no tuning; leave out {options}")
    if name == "ssbroyden":
        return Method((given or SSBroyden)(params, **options), True, 500, 500)
    return Method((given or GaussNewton)(params, **options), True, 10, 10)


@contextmanager
def in_training_mode(stepper: Stepper) -> Iterator[None]:
    """A schedule-free optimizer has modes, and gives the model its result on leaving this one."""
    inner: Any = stepper.inner if isinstance(stepper, Scheduled) else None
    has_modes = hasattr(inner, "train") and hasattr(inner, "eval")
    if has_modes:
        inner.train()
    yield
    if has_modes:
        inner.eval()

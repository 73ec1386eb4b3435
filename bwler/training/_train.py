"""Sets up a training run."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from bwler._archive import PathLike
from bwler._progress import StepCounter
from bwler.models import BWLer
from bwler.models._sampling import check_count
from bwler.ops import _backend
from bwler.optim._adam import CosineAdam
from bwler.optim._lbfgs import ScaledLBFGS
from bwler.optim._nncg import NNCG, for_grid
from bwler.pde import Problem, _loss
from bwler.pde._residual import differentiable
from bwler.pde._sites import Site
from bwler.training._checkpoint import Checkpoint
from bwler.training._history import History
from bwler.training._losses import Losses
from bwler.training._ranks import Ranks
from bwler.training._run import Run, Stepper


def _is_explicit(model: nn.Module, problem: Problem, params: list[Tensor]) -> bool:
    """Whether the only parameters are a BWLer's values, and then unknowns, where kernels serve."""
    unknowns = {id(x) for x in problem._system.unknowns.values()}
    return (
        isinstance(model, BWLer)
        and params[0] is model.values
        and params[0].device.type in _backend._NATIVE_DEVICES
        and params[0].dtype in (torch.float32, torch.float64)
        and all(id(p) in unknowns and not p.is_complex() for p in params[1:])
    )


def _drops_points(problem: Problem) -> bool:
    """Whether the number of random points can differ from one draw to the next."""
    return problem.domain._region is not None or any(r.where for r in problem._system.conditions)


def _stepper(
    name: str, params: list[Tensor], steps: int, options: dict[str, Any], has_cheap_products: bool
) -> Stepper:
    makers: dict[str, Callable[..., Stepper]] = {
        "adam": functools.partial(CosineAdam, steps=steps),
        "lbfgs": ScaledLBFGS,
        "nncg": for_grid if has_cheap_products else NNCG,
    }
    make = makers.get(name.lower().replace("-", "")) if isinstance(name, str) else None
    if make is None:
        raise ValueError(f'optimizer must be "adam", "lbfgs" or "nncg", got {name!r}')
    return make(params, **options)


def train(
    model: nn.Module,
    problem: Problem,
    optimizer: Literal["adam", "lbfgs", "nncg"] = "adam",
    steps: int = 1000,
    collocation: _loss.Scheme = "nodes",
    checkpoint: PathLike | None = None,
    *,
    points: _loss.Points = None,
    condition_weight: float = 100.0,
    seed: int = 0,
    callback: Callable[[History], Any] | None = None,
    progress: bool | None = None,
    **optimizer_options: Any,
) -> History:
    """Minimises `problem.loss(model)`, from the model's present parameters and in place.

    It stops early if no step can lower the loss. If the loss stops being finite, it warns and puts
    back the last parameters at which it was. Ctrl-C leaves the model with the parameters of the
    lowest loss, and the `KeyboardInterrupt` has the `history`. The problem's unknowns are trained
    too. Under torchrun, the ranks share the points.

    Args:
        collocation, points, condition_weight: As in `Problem.loss`. Random points are drawn anew
            for each step, except for L-BFGS, whose memory needs one fixed loss.
        checkpoint: A file that is written as the run goes on. If it exists, the run resumes from
            it, and `steps` counts those already taken.
        seed: Seeds the random points.
        callback: Called with the history after each step.
        progress: Whether to show progress on stderr. By default, long runs do.
        optimizer_options: Go to `torch.optim.Adam`, `torch.optim.LBFGS` or `bwler.optim.NNCG`.
            Adam's rate follows a cosine from `lr` (1e-3) to `final_lr` (1e-6).
    """
    if not isinstance(model, nn.Module) or not isinstance(problem, Problem):
        raise TypeError(
            "train takes a torch.nn.Module and then a bwler.Problem, got "
            f"{type(model).__name__} and {type(problem).__name__}"
        )
    check_count("steps", steps, 0)
    params: list[Tensor] = [p for p in model.parameters() if p.requires_grad]
    if not params:
        raise ValueError("no parameter of the model requires gradients; call requires_grad_()")
    params += [x for x in problem._system.unknowns.values() if x.requires_grad]
    ranks, generator = Ranks(params[0].device), torch.Generator().manual_seed(seed)
    ranks.agree([*model.parameters(), *model.buffers(), *problem._system.unknowns.values()])
    is_explicit = _is_explicit(model, problem, params)
    stepper = _stepper(
        optimizer, params, steps, optimizer_options, is_explicit and collocation == "nodes"
    )
    # L-BFGS keeps its first points, so they must not depend on where a run resumes.
    keeps_points = isinstance(stepper, ScaledLBFGS)

    def choose() -> list[Site]:
        source = torch.Generator().manual_seed(seed) if keeps_points else generator
        return _loss.choose_sites(problem._system, model, collocation, points, source)

    # Without a callback, nothing but the optimizer changes anything between steps.
    is_fixed = callback is None
    if is_fixed and collocation == "nodes":
        choose = functools.cache(choose)
    # Laying the loss out pays if it is then used many times.
    moves = collocation != "nodes"
    is_used_once = moves and isinstance(stepper, CosineAdam) and _drops_points(problem)
    lays_out = is_explicit and not is_used_once
    losses = Losses(problem, model, params, condition_weight, ranks, lays_out, is_fixed, moves)

    history, file = History(), None
    if checkpoint is not None:
        settings: dict[str, Any] = {
            "optimizer": optimizer,
            "collocation": collocation,
            "points": points,
            "seed": seed,
        }
        settings |= {
            "condition_weight": float(condition_weight),
            "problem": problem,
            **optimizer_options,
        }
        file = Checkpoint(
            checkpoint, settings, model, problem._system.unknowns, stepper, generator, ranks
        )
        history = file.restore()

    counter = StepCounter(optimizer, len(history), steps, progress if ranks.rank == 0 else False)
    with differentiable(), contextlib.closing(counter):
        run = Run(stepper, params, problem._system.unknowns, history, ranks, file, counter)
        run.go(steps, lambda: losses.at(choose()), callback)
    model.zero_grad()
    if history.status == "nan":
        warnings.warn(
            f"the loss was not finite after {len(history)} steps, so training stopped with the "
            "last parameters at which it was. Lower lr, or start from a better guess.",
            RuntimeWarning,
            stacklevel=2,
        )
    return history

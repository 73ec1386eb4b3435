"""Sets up a training run."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from bwler._archive import PathLike
from bwler._progress import StepCounter
from bwler.models import BWLer
from bwler.ops import _backend
from bwler.optim import GaussNewton
from bwler.pde import Problem, _collocation
from bwler.pde._balance import BalancedSquares
from bwler.pde._residual import differentiable
from bwler.pde._squares import ProblemSquares
from bwler.training._checkpoint import Checkpoint
from bwler.training._draws import Draws
from bwler.training._history import History
from bwler.training._limits import Limits
from bwler.training._losses import Losses
from bwler.training._methods import Method, Name, choose_method, in_training_mode
from bwler.training._ranks import Ranks
from bwler.training._run import Run

_CONDITION_WEIGHT = 100.0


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
    return problem._system.domain.region is not None or any(
        r.where for r in problem._system.conditions
    )


def _steps_per_draw(method: Method, collocation: str, is_fixed: bool) -> float:
    if collocation == "adaptive":
        return method.steps_per_adaptation
    if collocation != "nodes" or method.steps_per_draw == math.inf:
        return method.steps_per_draw
    return math.inf if is_fixed else 1


def _trained(model: nn.Module, problem: Problem) -> list[Tensor]:
    if not isinstance(model, nn.Module) or not isinstance(problem, Problem):
        raise TypeError(
            "train takes a torch.nn.Module and then a bwler.Problem, got "
            f"{type(model).__name__} and {type(problem).__name__}"
        )
    params: list[Tensor] = [p for p in model.parameters() if p.requires_grad]
    if not params:
        raise ValueError("no parameter of the model requires gradients; call requires_grad_()")
    # A model may hold an unknown as a parameter of its own.
    unknowns = [x for x in problem._system.unknowns.values() if x.requires_grad]
    return list(dict.fromkeys(params + unknowns))


def train(
    model: nn.Module,
    problem: Problem,
    optimizer: Name | type[torch.optim.Optimizer] = "adam",
    steps: int | None = None,
    collocation: _collocation.Scheme = "nodes",
    checkpoint: PathLike | None = None,
    *,
    budget: float | None = None,
    points: _collocation.Points = None,
    condition_weight: float | None = None,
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
        optimizer: "gauss_newton" reaches the most digits in a given time, and needs no options.
        steps: The most steps. By default there are 1000, or as many as fit in the budget.
        collocation, points: As in `Problem.loss`. Random points are drawn anew as the run goes on.
        checkpoint: A file that is written as the run goes on. If it exists, the run resumes from
            it, and `steps` and `budget` count what it has already used.
        budget: The most seconds.
        condition_weight: As in `Problem.loss`, where it is 100 by default. Unless it is given,
            Gauss-Newton finds a weight for each equation and condition.
        seed: Seeds the random points.
        callback: Called with the history after each step.
        progress: Whether to show progress on stderr. By default, long runs do.
        optimizer_options: Go to the optimizer's class. Adam's rate follows a cosine from `lr`
            (1e-3) to `final_lr` (1e-6), and so does that of a class if `final_lr` is given.
    """
    params = _trained(model, problem)
    unknowns = problem._system.unknowns
    ranks = Ranks(params[0].device)
    ranks.agree([*model.parameters(), *model.buffers(), *unknowns.values()])
    limits = Limits(steps, budget, ranks)
    is_explicit = _is_explicit(model, problem, params)
    moves = collocation != "nodes"
    method = choose_method(
        optimizer, params, optimizer_options, limits.progress, is_explicit and not moves
    )

    # Without a callback, nothing but the optimizer changes anything between steps.
    is_fixed = callback is None
    generator = torch.Generator().manual_seed(seed)
    steps_per_draw = _steps_per_draw(method, collocation, is_fixed)
    draws = Draws(problem, model, collocation, points, generator, steps_per_draw)

    squares = None
    if isinstance(method.stepper, GaussNewton):
        squares = BalancedSquares if condition_weight is None else ProblemSquares
    weight = _CONDITION_WEIGHT if condition_weight is None else condition_weight
    # Laying the loss out pays if it is then used many times.
    is_used_once = moves and not method.descends and steps_per_draw == 1 and _drops_points(problem)
    lays_out = is_explicit and not is_used_once
    losses = Losses(problem, model, params, weight, ranks, squares, lays_out, is_fixed, moves)

    history, file = History(), None
    if checkpoint is not None:
        settings = {
            "optimizer": optimizer,
            "collocation": collocation,
            "points": points,
            "seed": seed,
            "condition_weight": None if squares is BalancedSquares else float(weight),
            "problem": problem,
            **optimizer_options,
        }
        file = Checkpoint(
            checkpoint, settings, model, problem, method.stepper, generator, draws, ranks
        )
        history = file.restore()
    limits.follow(history)

    name = optimizer if isinstance(optimizer, str) else optimizer.__name__
    counter = StepCounter(name, len(history), limits.steps, progress if ranks.rank == 0 else False)
    with differentiable(), contextlib.closing(counter), in_training_mode(method.stepper):
        run = Run(method, draws, losses, limits, params, unknowns, history, ranks, file, counter)
        run.go(callback)
    model.zero_grad()
    if history.status == "nan":
        warnings.warn(
            f"the loss was not finite after {len(history)} steps, so training stopped with the "
            "last parameters at which it was. Lower lr, or start from a better guess.",
            RuntimeWarning,
            stacklevel=2,
        )
    return history

"""From a user's problem and arguments to what the solver reads."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import torch

from bwler.pde import Problem
from bwler.pde._parameters import Parameter
from bwler.pde._parts import split, whole_of, wholes, with_parts
from bwler.pde._shortcuts import inspected_anew, with_shortcuts
from bwler.pde._system import System
from bwler.solver._monitor import DEFAULT_MEMORY, Work
from bwler.solver._thresholds import TINY
from bwler.solver._unbounded import with_stretches
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._solution import Solution, held_by

Tolerance = float | Mapping[str, float] | None


def check_problem(problem: Problem, caller: str) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"{caller} takes a bwler.Problem, got {problem!r}")


def check_method(method: str | None) -> None:
    if method not in (None, "collocation", "galerkin"):
        raise ValueError(f'method must be "galerkin", "collocation" or None, got {method!r}')


def compiled(
    problem: Problem, caller: str, parameters: Mapping[str, Parameter] | None = None
) -> System:
    """`parameters` take the place of those that the problem was posed with."""
    check_problem(problem, caller)
    system = replace(problem._system, parameters=dict(parameters or problem._system.parameters))
    for parameter in system.parameters.values():
        parameter.check_finite()
    system = inspected_anew(system)
    if system.penalties and not system.observations:
        raise ValueError("a penalty is weighed against data; add some with problem.observe")
    absent = [name for name, f in wholes(system.fields).items() if system.orders[f][0] < 0]
    if absent:
        raise ValueError(f"no equation involves {', '.join(absent)}; add one with problem.equation")
    return system


def given_parameters(problem: Problem, values: Mapping[str, Any]) -> dict[str, Parameter]:
    """Copies of all the problem's parameters, with a call's values where it gives some."""
    system = problem._system
    if others := [name for name in values if name not in system.parameters]:
        raise TypeError(
            f"the problem has no parameter {others[0]!r}; it has "
            f"{', '.join(system.parameters) or 'none'}. Declare one with problem.parameter"
        )
    wants_graph = torch.is_grad_enabled()
    given = {
        name: system.parameters[name].given(x, system.is_complex) for name, x in values.items()
    }
    with torch.inference_mode(False), torch.set_grad_enabled(wants_graph):
        return {name: x.holding(x.value.clone()) for name, x in (system.parameters | given).items()}


def with_tolerances(system: System, tol: Tolerance) -> tuple[System, float | None]:
    """Checks `tol`, and gives the system with any tolerances by field, and the smallest one."""
    if tol is None:
        return system, None
    names = wholes(system.fields)
    given = dict(tol) if isinstance(tol, Mapping) else dict.fromkeys(names, tol)
    if unknown_names := [name for name in given if name not in names]:
        raise ValueError(f"tol names {unknown_names[0]!r}, but the fields are {', '.join(names)}")
    if not given or not all(x is not None and 0 < x < 1 for x in given.values()):
        raise ValueError(
            "tol is a relative error between 0 and 1, such as 1e-10, or a dict of those by field; "
            f"got {tol!r}"
        )
    if isinstance(tol, Mapping):
        by_field = tuple(float(given.get(whole_of(name), math.inf)) for name in system.fields)
        system = replace(system, tolerances=by_field)
    return system, min(given.values())


def work_for(budget: float | None, memory: float | None) -> Work:
    """Checks the user's limits, which are in seconds and in gigabytes."""
    if budget is not None and not (isinstance(budget, Real) and budget > 0):
        raise ValueError(f"budget is a positive number of seconds, such as 10; got {budget!r}")
    if memory is not None and not (isinstance(memory, Real) and memory > 0):
        raise ValueError(f"memory is a positive number of gigabytes, such as 16; got {memory!r}")
    # An infinite budget counts as a very long one, since the default has no total at all.
    return Work(
        math.inf if budget is None else min(float(budget), 1 / TINY),
        DEFAULT_MEMORY if memory is None else 1e9 * float(memory),
    )


def prepared(system: System, follows_shapes: bool) -> System:
    """Gives the system as the solver reads it, with real copies of the unknowns' guesses.

    Its domain learns what it needs of the residuals: their shapes, and the scales of unbounded
    axes.
    """
    guesses = {name: x.detach().clone() for name, x in split(system.unknowns).items()}
    domain = system.domain.following(system.shapes if follows_shapes else ())
    return with_shortcuts(with_stretches(replace(system, domain=domain, unknowns=guesses)))


def in_chart(guess: Guess, system: System) -> Guess:
    """Converts a guess to the solver's form: by parts, and without growth on unbounded axes."""
    return system.domain.stretches.held(with_parts(guess, system.fields))


def device_of(system: System, initial: Guess | None) -> torch.device:
    devices = [parameter.value.device for parameter in system.parameters.values()]
    devices += [residual.device for residual in system.residuals]
    if isinstance(initial, Solution):
        devices.append(held_by(initial)[0].device)
    elif isinstance(initial, torch.nn.Module):
        devices += [parameter.device for parameter in initial.parameters()]
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))

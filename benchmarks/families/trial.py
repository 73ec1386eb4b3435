"""A problem with the means to judge its solution, and the random draws that all kinds share."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

import bwler

Draw = np.random.Generator
Option = TypeVar("Option")

# An error below this is the rounding of a reference in closed form.
ROUNDING = 2e-14
FEWEST_DIGITS = 3


class Trial(NamedTuple):
    """A problem, its tolerance, and a measure of the error that owes nothing to the solver."""

    name: str
    problem: bwler.Problem
    tol: float
    # It takes the solution, or each mode of an eigenproblem, and returns the relative error.
    measure: Callable[..., float]
    # The number of modes that an eigenproblem asks for. Other problems have none.
    modes: int = 0
    # The relative error that the reference itself may have.
    reference_error: float = ROUNDING

    @property
    def space_axes(self) -> int:
        return sum(axis != "t" for axis in self.problem.domain.bounds)


def log_uniform(draw: Draw, low: float, high: float) -> float:
    """Draws a number between the bounds, with every decade as likely as any other."""
    return math.exp(draw.uniform(math.log(low), math.log(high)))


def signed(draw: Draw, low: float, high: float) -> float:
    """Draws a number of either sign, whose size is log-uniform between the bounds."""
    return pick(draw, (-1, 1)) * log_uniform(draw, low, high)


def pick(draw: Draw, options: Sequence[Option]) -> Option:
    """Draws one of the options, each as likely as any other."""
    return options[draw.integers(len(options))]


def unit(draw: Draw, low: float, high: float) -> float:
    """Draws the size of a quantity: half of the time it is 1, and otherwise as in SI units."""
    return pick(draw, (1.0, log_uniform(draw, low, high)))


def tolerance(draw: Draw, most_digits: float) -> float:
    """Draws a power of ten from 1e-3 down to as many digits as the problem allows."""
    most = max(FEWEST_DIGITS, math.floor(most_digits))
    return 10.0 ** -int(draw.integers(FEWEST_DIGITS, most + 1))

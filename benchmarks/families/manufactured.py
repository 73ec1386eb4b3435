"""The manufactured solutions of `broad_problems`, as trials."""

import functools

from broad_problems import drawn_case

from .errors import Focus, field_error
from .trial import Draw, Trial


def of_seed(seed: int) -> Trial:
    """Returns the trial of one seed of `broad_case`."""
    name, case, features = drawn_case(seed)
    foci = [Focus(feature) for feature in features]
    measure = functools.partial(field_error, case.problem.domain, case.problem.exact, foci)
    return Trial(name, case.problem, case.tol, measure)


def any_kind(draw: Draw) -> Trial:
    """Draws an equation of order 1 to 4 in up to three axes, often in SI units."""
    return of_seed(int(draw.integers(2**40)))

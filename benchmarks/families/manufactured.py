"""The manufactured solutions of `broad_problems`, as trials."""

from broad_problems import broad_case

from .errors import Focus, field_error
from .trial import Draw, Trial


def of_seed(seed: int) -> Trial:
    """Returns the trial of one seed of `broad_case`."""
    name, case = broad_case(seed)
    reference = case.problem.exact
    foci = [Focus(dict(zip("xy", case.focus, strict=True)))] if case.focus else []
    return Trial(
        name,
        case.problem,
        case.tol,
        lambda solution: field_error(case.problem.domain, reference, foci, solution),
    )


def any_kind(draw: Draw) -> Trial:
    """Draws an equation of order 1 to 4 in up to three axes, often in SI units."""
    return of_seed(int(draw.integers(2**40)))

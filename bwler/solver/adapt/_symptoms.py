"""Why a level's error does not fall as its coefficients say that it should."""

import numpy as np

from bwler.solver._thresholds import MARGIN, NEGLIGIBLE, ROUGH
from bwler.solver.adapt._level import Level
from bwler.solver.adapt._limits import AMPLIFIED_LIMIT, ROUNDING_LIMIT, singularity_limit

# Coefficients below this are too close to rounding for any refinement to lower the error.
_ROUNDED = NEGLIGIBLE / MARGIN


def is_noise(level: Level) -> bool:
    return bool(level.indicators().local.max() < _ROUNDED)


def is_aliased(level: Level) -> bool:
    """Whether the residual between the points is far above all that the last modes show.

    On equally spaced points a high mode passes for a low one, and leaves the last ones at zero. Nor
    do they show that an integral's weight needs more points.
    """
    is_periodic = any(basis.periodic for basis in level.mesh.bases)
    has_weight = any(integral.has_data for integral in level.discretisation.system.integrals)
    if not level.is_estimated or not (is_periodic or has_weight):
        return False
    estimate = level.estimate()
    shown = max(level.indicators().local.max(), _ROUNDED)
    return not estimate.unseen and shown < ROUGH * min(estimate.misfit, estimate.error)


def why_idle(level: Level) -> str:
    """Names the limit that keeps a level's error from falling.

    A singularity shows in the coefficients, and amplified rounding does not.
    """
    mesh = level.mesh
    signs = level.indicators()
    if is_noise(level):
        return AMPLIFIED_LIMIT if ROUGH * level.error > _ROUNDED else ROUNDING_LIMIT
    if ROUGH * level.error > signs.total:
        return AMPLIFIED_LIMIT
    centre = mesh.domain.stretches.to_axes(mesh.centres[signs.local.max(1).argmax()])
    digits = 4 - np.floor(np.log10(mesh.lengths)).astype(int)
    places = (
        f"{name}={round(x, n) + 0:g}"
        for name, x, n in zip(mesh.domain.names, centre, digits, strict=True)
    )
    return singularity_limit(f" near {', '.join(places)}" * (len(mesh) > 1))

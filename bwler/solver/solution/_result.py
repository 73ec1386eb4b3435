"""What a solve has found, as the solver's stages hand it on. A `Solution` is made from the last."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from bwler.geometry._outline import Edge
from bwler.pde._system import System
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._readings import Reader
from bwler.solver.verify._status import Status


class Origin(NamedTuple):
    """What a solution's meshes were chosen for, so that a like problem can start from them.

    Attributes:
        form: The fields, their orders, the places of the conditions, and where the data jump.
        cuts: The places at which the data change along each edge of an outline.
        size: The nodes that the meshes had when they were first chosen.
    """

    form: tuple[Any, ...]
    cuts: list[tuple[Edge, list[float]]]
    tol: float
    size: int
    is_stepped: bool


class Result(NamedTuple):
    """What a solve has found: the fields, their error and the status.

    Attributes:
        errors: The estimated error of the values, if there is an estimate.
        error: The relative L2 norm of the error.
        unknowns, standard_errors: They go by parts, if the problem is complex.
        covariance: That of the unknowns' parts, if it is more than their standard errors tell.
        fitted: The system that was fitted, with all its unknowns at their values, if it has any
            and they determine the solution.
        reader: It notes how the values are read, if their backward pass checks its gradient.
    """

    values: Fields
    errors: Fields | None
    status: Status
    error: float
    method: str
    unknowns: Mapping[str, Any] = MappingProxyType({})
    standard_errors: Mapping[str, float] = MappingProxyType({})
    origin: Origin | None = None
    covariance: np.ndarray | None = None
    fitted: System | None = None
    reader: Reader | None = None

    def failing(self, status: Status) -> "Result":
        """Gives the result with another status. With no one solution, its error is infinite."""
        return self._replace(status=status, error=self.error if status.has_solution else math.inf)

"""What every way of solving a batch provides: a fixed discretisation, and a check of its error."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler.pde._system import System
from bwler.solver._thresholds import MARGIN, NEGLIGIBLE, ROUNDING, TINY
from bwler.solver.adapt._task import Task
from bwler.solver.batch._samples import Samples
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh

# A batch's fields, with one function for each time step. Each has all the fields of the first
# sample, then those of the second, and so on.
Patches = Sequence[GridFunction]


class UnsharedError(Exception):
    """Samples cannot share a discretisation. The argument completes "They cannot, since"."""


class Plan(ABC):
    """A discretisation that is fixed, time steps included. It knows nothing of adaptivity.

    Attributes:
        description: What it is, in words for `Solution.method`.
        points: The points at which a sample's residuals run at once.
        method: The scheme, if it is not the one that a single solve would choose.
        details: What `fixed` needs to make it again, beside its meshes.
        can_move: Whether its meshes can have a `Motion`.
        runs: How often they run with a graph, in a solve that has gradients.
        parts: How many parts of that graph it can make one at a time, for `Samples.is_lean`.
    """

    description: str
    points: int
    runs: int = 1
    parts: int = 1
    can_move = True
    method: str | None = None
    details: Any = ()

    @classmethod
    @abstractmethod
    def fixed(cls, task: Task, patches: Patches, details: Any) -> "Plan":
        """The plan that has the meshes of a solution, and the factors of the task's system."""

    @classmethod
    def details_on(cls, meshes: Sequence[Mesh]) -> Any:
        """Those of a plan that has no search behind it."""
        return ()

    @abstractmethod
    def solve(
        self, samples: Samples, accuracy: float, guess: Patches | None
    ) -> tuple[Patches, Tensor]:
        """Gives the fields, with gradients if those are enabled, and which samples are solved.

        The `guess` is on its own meshes, for one sample or for each.
        """


class Outcome(NamedTuple):
    """`errors` has each sample's estimate, which is infinite if the mesh may miss a feature of it.

    It is NaN if a finer plan would not help, and the sample needs checks of its own.
    """

    plan: Plan | None
    patches: Patches
    errors: Tensor

    @classmethod
    def of_nobody(cls, count: int) -> "Outcome":
        return cls(None, [], torch.full((count,), torch.nan, dtype=torch.float64, device="cpu"))


class Method(ABC):
    """Solves pieces of a batch, and estimates each sample's error.

    Attributes:
        goal: The error that a sample may have.
        points: The points at which a sample's residuals run at once.
        together: With fewer samples in a piece, reading its factor takes most of the time.
        pilot: The share of a piece that tries it first.
        check_time: It raises once the user's budget is spent.
        fewest: Fewer samples than this are solved sooner alone than by a refined method.
    """

    system: System
    goal: float
    points: int
    together = 1
    pilot = 1 / 16
    fewest = 2
    check_time: Callable[[], Any] = staticmethod(lambda: None)

    @abstractmethod
    def run(self, samples: Samples) -> Outcome: ...

    @abstractmethod
    def refined(self, excess: float) -> "Method":
        """One for samples whose errors are about so many times too large."""


class Yardstick(NamedTuple):
    """Measures each field's error by that sample's own size of the field.

    Attributes:
        units: The size at which each field matters beside the others.
        may_vanish: Whether a field may be nothing but the others' error, and is held to theirs.
    """

    system: System
    goal: float
    units: Tensor
    may_vanish: Tensor

    @classmethod
    def like(cls, system: System, goal: float, units: Tensor, squares: Tensor) -> "Yardstick":
        """The fields that vanish in one sample may do so in the others."""
        anyone = cls(system, goal, units, torch.ones_like(units, dtype=torch.bool))
        sizes = anyone._own_sizes(squares[None])
        return anyone._replace(may_vanish=(anyone.sizes(squares[None]) > sizes.clamp(TINY))[0])

    def _own_sizes(self, squares: Tensor) -> Tensor:
        if self.system.is_complex:
            squares = squares.unflatten(1, (-1, 2)).sum(2).repeat_interleave(2, 1)
        return squares.sqrt()

    def sizes(self, squares: Tensor) -> Tensor:
        """Takes mean squares `(samples, fields)`."""
        own = self._own_sizes(squares)
        needed = (own / self.units).amax(1, keepdim=True) * self.units
        is_void = self.may_vanish & (own < (MARGIN * self.goal + NEGLIGIBLE) * needed)
        return needed.where(is_void, own).clamp(TINY)

    def relative(self, errors: Tensor, sizes: Tensor) -> Tensor:
        """From the mean squares of the fields' errors, to one number for each sample."""
        shares = errors.sqrt() / sizes * errors.new_tensor(self.system.strictness)
        return torch.linalg.vector_norm(shares, dim=1).clamp(ROUNDING)

"""What every linear solver provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import Jacobian

# The axes along which a problem falls apart, each by "nodes" or by "modes".
Split = dict[int, str]


class Factor(ABC):
    """An approximate inverse of JᵀJ + damping² I, which preconditions conjugate gradients on J.

    A new solver is a subclass in a file of its own, listed in `_choice.py`.
    """

    # Whether it is accurate in every direction. Forming JᵀJ loses the smallest singular values.
    is_exact: ClassVar[bool] = False
    # It serves until the Jacobian has changed by this fraction.
    staleness: ClassVar[float] = 0.05

    @staticmethod
    @abstractmethod
    def takes(grid: Collocation) -> bool: ...

    @staticmethod
    @abstractmethod
    def cost(grid: Collocation, split: Split) -> Cost:
        """A forecast that builds nothing."""

    @abstractmethod
    def __init__(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> None: ...

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Applies it to `(batch, fields, size)`."""

"""What every factor of a step provides, and the frozen rows that it starts from."""

from abc import ABC, abstractmethod

from torch import Tensor

from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._scaling import row_weights
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._radau import Radau


class StepFactor(ABC):
    """`cost` is that of making it, and `seconds` that of applying it. Autograd can transpose it."""

    cost: Cost
    seconds: float

    @staticmethod
    @abstractmethod
    def forecast(grid: Discretisation, stages: int) -> Cost:
        """About `cost`, without building anything."""

    @abstractmethod
    def __init__(
        self, linear: Linearisation, radau: Radau, length: float, units: Tensor, monitor: Monitor
    ) -> None: ...

    @abstractmethod
    def __call__(self, rows: Tensor) -> Tensor: ...


def frozen(linear: Linearisation, radau: Radau, scales: list[float]) -> list[Rows]:
    """The rows with their mean coefficients over the step, for fields over these scales."""

    def mean(field: int, a: Tensor) -> Tensor:
        return (radau.weights @ a if len(a) > 1 else a[0]) * scales[field]

    return [
        one._replace(coefficients={t: mean(t[0], a) for t, a in one.coefficients.items()})
        for one in linear.rows
    ]


def weights_of(linear: Linearisation, radau: Radau, length: float, units: Tensor) -> list[Tensor]:
    """T's eigenvalues are about m in size."""
    return [row_weights(one, units, linear.lines.grid) for one in linear.sizes(radau.m / length)]

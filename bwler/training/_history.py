"""What `train` returns."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(repr=False)
class History:
    """A record of a training run. Its length is the number of steps that were taken.

    Attributes:
        loss: The loss at the start of each step.
        seconds: The time at the end of each step.
        status: "finished" after all the steps or the budget; or else "converged", "stalled",
            "nan" or "interrupted".
        unknowns: The value of each of the problem's unknowns after each step.
    """

    loss: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    status: str = "finished"
    unknowns: dict[str, list[float]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.loss)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draws the loss, and writes the figure to `path` if given."""
        from bwler._plots import plot_curve  # matplotlib takes a second to import

        return plot_curve(range(len(self)), self.loss, path, xlabel="step", ylabel="loss")

    def __repr__(self) -> str:
        course = f", loss {self.loss[0]:.2e} to {self.loss[-1]:.2e}" if self.loss else ""
        return f"History({len(self)} steps, {self.status}{course})"

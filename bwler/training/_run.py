"""The training loop, and what it leaves behind when it is stopped."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from bwler._progress import StepCounter
from bwler.optim import NNCG
from bwler.optim._adam import CosineAdam
from bwler.optim._hessian import Closure, assign, flatten, value
from bwler.optim._lbfgs import ScaledLBFGS
from bwler.training._checkpoint import Checkpoint
from bwler.training._history import History
from bwler.training._ranks import Ranks

Stepper = CosineAdam | ScaledLBFGS | NNCG


@contextmanager
def _held_interrupts() -> Iterator[list[int]]:
    """Notes the first Ctrl-C, so that the step can end cleanly. A second one acts at once."""
    received: list[int] = []
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_usual or threading.current_thread() is not threading.main_thread():
        yield received
        return

    def note(number: int, _: Any) -> None:
        received.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@dataclass
class Run:
    stepper: Stepper
    params: list[Tensor]
    unknowns: dict[str, Tensor]
    history: History
    ranks: Ranks
    checkpoint: Checkpoint | None
    counter: StepCounter

    def _present(self) -> Tensor:
        return flatten([p.detach() for p in self.params])

    def go(
        self,
        steps: int,
        draw: Callable[[], Closure],
        callback: Callable[[History], Any] | None,
    ) -> None:
        history, closure = self.history, None
        if history.status in ("converged", "stalled"):
            return
        history.status = "finished"
        started = time.perf_counter() - (history.seconds[-1] if history.seconds else 0)
        good = best = self._present()
        least, between_steps = math.inf, False
        try:
            with _held_interrupts() as interrupts:
                while len(history) < steps and history.status == "finished":
                    between_steps, present = False, self._present()
                    if closure is None or not isinstance(self.stepper, ScaledLBFGS):
                        closure = draw()
                    loss, good = self.stepper.step(closure).item(), present
                    if not isinstance(self.stepper, CosineAdam):  # only Adam can raise the loss
                        best = self._present()
                    elif loss < least:
                        least, best = loss, present
                    self._record(loss, time.perf_counter() - started)
                    between_steps = True
                    if callback is not None:
                        callback(history)
                    if self.ranks.any(bool(interrupts)):
                        raise KeyboardInterrupt
            if closure is not None and not math.isfinite(value(closure)):
                raise FloatingPointError
        except FloatingPointError:
            history.status = "nan"
            assign(self.params, good)
            return
        except KeyboardInterrupt as interrupt:
            history.status = "interrupted"
            if self.checkpoint is not None and between_steps:
                self.checkpoint.save(history)
            assign(self.params, best)
            interrupt.history = history  # type: ignore[attr-defined]
            raise
        if self.checkpoint is not None and closure is not None:
            self.checkpoint.save(history)

    def _record(self, loss: float, seconds: float) -> None:
        history = self.history
        history.loss.append(loss)
        history.seconds.append(seconds)
        for name, unknown in self.unknowns.items():
            history.unknowns.setdefault(name, []).append(unknown.item())
        if self.stepper.status != "running":
            history.status = self.stepper.status
        if (
            self.checkpoint is not None
            and self.checkpoint.is_due()
            and self._present().isfinite().all()
        ):
            self.checkpoint.save(history)
        self.counter.step(loss)

"""The training loop, and what it leaves behind when it is stopped."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from bwler._progress import StepCounter
from bwler.optim._hessian import Closure, assign, flatten, value
from bwler.optim._lbfgs import ScaledLBFGS
from bwler.training._checkpoint import Checkpoint
from bwler.training._draws import Draws
from bwler.training._history import History
from bwler.training._limits import Limits
from bwler.training._losses import Losses
from bwler.training._methods import Method
from bwler.training._ranks import Ranks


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
    method: Method
    draws: Draws
    losses: Losses
    limits: Limits
    params: list[Tensor]
    unknowns: dict[str, Tensor]
    history: History
    ranks: Ranks
    checkpoint: Checkpoint | None
    counter: StepCounter

    def _present(self) -> Tensor:
        return flatten([p.detach() for p in self.params])

    def _next_closure(self) -> Closure:
        sites = self.draws.next()
        if isinstance(self.method.stepper, ScaledLBFGS) and self.draws.are_adapted_anew:
            self.method.stepper.forget()
        return self.losses.at(sites)

    def go(self, callback: Callable[[History], Any] | None) -> None:
        history, closure = self.history, None
        if history.status in ("converged", "stalled"):
            return
        history.status = "finished"
        good = best = self._present()
        least, between_steps = math.inf, False
        try:
            with _held_interrupts() as interrupts:
                while history.status == "finished" and self.limits.allow_step():
                    between_steps, present = False, self._present()
                    closure = self._next_closure()
                    loss, good = self.method.stepper.step(closure).item(), present
                    if self.method.descends:
                        best = self._present()
                    elif loss < least:
                        least, best = loss, present
                    self._record(loss)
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
            if between_steps:
                self._save()
            assign(self.params, best)
            interrupt.history = history  # type: ignore[attr-defined]
            raise
        if closure is not None:
            self._save()

    def _save(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.save(self.history)

    def _record(self, loss: float) -> None:
        history = self.history
        history.loss.append(loss)
        history.seconds.append(self.limits.seconds())
        for name, unknown in self.unknowns.items():
            history.unknowns.setdefault(name, []).append(unknown.item())
        status = self.method.stepper.status
        if status != "running" and not self.draws.discard_if_worn():
            history.status = status
        if (
            self.checkpoint is not None
            and self.checkpoint.is_due()
            and self._present().isfinite().all()
        ):
            self.checkpoint.save(history)
        self.counter.step(loss)

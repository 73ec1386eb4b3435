"""Progress on stderr: one line that is rewritten on a terminal, and a few plain lines in a log."""

import sys
import time
from typing import Any

from tqdm.auto import tqdm

QUIET_SECONDS = 2.0
# In a log the pause between two lines doubles, between these bounds.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 5.0, 300.0


def _can_rewrite() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class _Log:
    def __init__(self, delay: float) -> None:
        self._due, self._pause = time.perf_counter() + delay, _SHORTEST_PAUSE
        self._has_written, self._held = False, ""

    def offer(self, line: str) -> None:
        self._held = line
        if time.perf_counter() >= self._due:
            self._has_written = True
            self.close()
            self._due = time.perf_counter() + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def close(self) -> None:
        """A log that has begun ends with the last state."""
        if self._has_written and self._held:
            print(self._held, file=sys.stderr, flush=True)
            self._held = ""


class StatusLine:
    """For work of unknown length. On a terminal it vanishes when it is closed."""

    def __init__(self) -> None:
        self._log, self._bar = _Log(0), None
        if _can_rewrite():
            self._bar = tqdm(bar_format="{desc}", file=sys.stderr, leave=False)

    def show(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(text)
        else:
            self._log.offer(text)

    def close(self) -> None:
        (self._log if self._bar is None else self._bar).close()


class StepCounter:
    """For steps that each have a loss. `progress=None` shows only a long run."""

    def __init__(self, name: str, taken: int, total: int | None, progress: bool | None) -> None:
        delay = QUIET_SECONDS if progress is None else 0
        self._name, self._taken, self._total = name, taken, total
        self._started = time.perf_counter()
        self._bar: Any = None
        self._log: _Log | None = None
        if progress is not False and _can_rewrite():
            self._bar = tqdm(total=total, initial=taken, desc=name, file=sys.stderr, delay=delay)
        elif progress is not False:
            self._log = _Log(delay)

    def step(self, loss: float) -> None:
        self._taken += 1
        if self._bar is not None:
            self._bar.set_postfix_str(f"loss {loss:.2e}", refresh=False)
            self._bar.update()
        elif self._log is not None:
            state = f"loss {loss:.2e}, {time.perf_counter() - self._started:.0f} s"
            count = self._taken if self._total is None else f"{self._taken}/{self._total}"
            self._log.offer(f"{self._name}: step {count}, {state}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._log is not None:
            self._log.close()

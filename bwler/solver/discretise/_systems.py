"""The systems that the solver derives from a user's. Each is discretised in its own way."""

from dataclasses import fields
from typing import Any, TypeVar

from bwler.pde._system import System

Derived = TypeVar("Derived", bound=System)


def derived(kind: type[Derived], system: System, **changes: Any) -> Derived:
    """The same system as one of another kind."""
    entries = {entry.name: getattr(system, entry.name) for entry in fields(System) if entry.init}
    return kind(**entries | changes)


class EigenSystem(System):
    """A system that is solved near a resonance, which least squares in one element would blur."""


class InstantSystem(System):
    """An evolution at one time, on a mesh with one node in time."""

    direction = 1

    @property
    def is_steady(self) -> bool:
        return True


class BackwardSystem(InstantSystem):
    """An evolution that runs from the end of its interval, at one time."""

    direction = -1


class WaveSystem(InstantSystem):
    """An evolution of second or higher order in time, at one time."""

    has_waves = True
    direction = 0


class FitSystem(System):
    """A system whose observations are among its rows, and whose time has no direction."""

    @property
    def time_axis(self) -> int | None:
        return None

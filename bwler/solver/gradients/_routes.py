"""Chooses the route to the gradient of a solve with no data to fit."""

from bwler.solver.gradients._checking import Refined, Route
from bwler.solver.gradients._smoothed import Smoothed
from bwler.solver.gradients._traces import Setup, trace_of
from bwler.solver.motion._following import Following
from bwler.solver.solution._result import Result


def route_for(setup: Setup, result: Result) -> tuple[Route, Following]:
    values = result.values
    following = setup.following(values.detached())
    if following.rough:
        return Smoothed(setup, result.error, values, following), following
    return Refined.from_now(
        setup, result.error, trace_of(setup, values, following.motion)
    ), following

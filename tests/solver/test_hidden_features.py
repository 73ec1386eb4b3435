"""Answers that would be wrong if a check rested on the same assumption as the solve."""

import math
import threading
import warnings
from math import pi, sqrt

import numpy as np
import pytest
import torch
from posing import LINE, SQUARE, START, WALLS, assert_solves, laplacian, pose
from scipy.integrate import solve_bvp
from scipy.special import erf, i0e, zeta
from torch import exp
from torch.nn import functional

from bwler import Box, Problem, SolveError, eigensolve, solve


def held(s):
    return s.u


def at(solution, *point):
    return solution([list(point)])[0, 0].item()


def through_func(u):
    return torch.func.grad(lambda u: u.exp().sum())(u)


def through_vmap(u):
    return torch.vmap(torch.exp)(u)


class Opaque(torch.autograd.Function):
    """An exponential whose forward pass no tracing sees."""

    @staticmethod
    def forward(ctx, u):
        result = torch.from_numpy(np.exp(u.detach().numpy()))
        ctx.save_for_backward(result)
        return result

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0]


@pytest.mark.parametrize("exponential", [through_func, through_vmap, Opaque.apply])
def test_a_nonlinearity_that_tracing_cannot_see(exponential):
    problem = pose(Box(t=(0, 5)), lambda s: s.u_t + exponential(s.u), (held, START))
    assert at(solve(problem, tol=1e-9), 5.0) == pytest.approx(-math.log(6), rel=1e-8)


def test_a_captured_function_that_is_swapped_after_posing():
    def conductivity(s):
        return 1.0

    problem = pose(LINE, lambda s: s.d(conductivity(s) * s.u_x, x=1), (lambda s: s.u - s.x, WALLS))
    assert at(solve(problem), 0.7) == pytest.approx(0.7)

    def conductivity(s):  # noqa: F811
        return torch.where(s.x < 0.4, 5.0, 1.0)

    assert at(solve(problem), 0.7) == pytest.approx(1 - 0.3 / 0.68, rel=1e-11)


def test_a_coefficient_from_inference_mode():
    with torch.inference_mode():
        rate = torch.tensor(2.0, dtype=torch.float64)
    problem = pose(LINE, lambda s: s.u_x - rate * s.u, (lambda s: s.u - 1, {"x": 0}))
    assert at(solve(problem), 1.0) == pytest.approx(math.exp(2), rel=1e-11)


def test_posing_and_solving_on_threads_leaves_the_warning_filters_alone():
    before, values = list(warnings.filters), []

    def work():
        for _ in range(10):
            problem = pose(LINE, lambda s: s.u_xx + 2, (held, WALLS))
        values.append(solve(problem).integrate(held).item())

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert warnings.filters == before
    assert values == pytest.approx([1 / 6] * 4)


@pytest.mark.parametrize("width", [1e-2, 3e-3, 1e-3, 1e-4])
def test_a_spike_of_any_width_beside_a_smooth_source(width):
    """Away from it, a Gaussian acts as a point source, so the value is that of any width."""

    def source(s):
        return 1 + exp(-((s.x - 0.7) ** 2 + (s.y - 0.4) ** 2) / width**2) / width**2

    solution = solve(pose(SQUARE, lambda s: laplacian(s) + source(s), (held, WALLS)), tol=1e-6)
    assert at(solution, 0.6, 0.5) == pytest.approx(0.705214, rel=3e-6)


@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-4, 1e-7])
def test_a_spike_in_an_integrand(width):
    solution = solve(pose(LINE, lambda s: s.u_xx, (lambda s: s.u - s.x, WALLS)))

    def spike(z):
        return exp(-(((z - 0.37) / width) ** 2)) / (width * sqrt(pi))

    for integrand in (lambda s: s.u * (1 + spike(s.x)), lambda s: s.u * (1 + spike(s.u))):
        assert solution.integrate(integrand).item() == pytest.approx(0.87, rel=1e-8)


@pytest.mark.parametrize("width", [0.2, 0.01])
def test_latent_heat_is_a_feature_in_the_fields_values(width):
    def capacity(u):
        return 1 + 80 * exp(-((u / width) ** 2)) / (width * sqrt(pi))

    problem = pose(
        Box(t=(0, 140)), lambda s: capacity(s.u) * s.u_t - 1, (lambda s: s.u + 10, START)
    )
    solution = solve(problem, tol=1e-8)
    assert at(solution, 140.0) == pytest.approx(50, rel=1e-7)
    melting = at(solution, 30.0)
    assert melting + 10 + 40 * (1 + erf(melting / width)) == pytest.approx(30, rel=1e-5)


@pytest.mark.parametrize("width", [1e-3, 1e-4])
def test_a_melting_range_is_right_or_not_called_converged(width):
    def capacity(u):
        return 1 + 0.3 / width * ((u - 0.4321).abs() < width)

    problem = pose(Box(t=(0, 2)), lambda s: capacity(s.u) * s.u_t - 1, (held, START))
    solution = solve(problem, tol=1e-5, strict=False, progress=False)
    assert abs(at(solution, 2.0) - 1.4) < 3 * max(solution.error_estimate, 1e-5) < 0.01


def kinked(u):
    return 1 + (u - 0.37).abs(), u + (u - 0.37) * (u - 0.37).abs() / 2


def peaked(u):
    z = (u - 0.4) / 0.004
    return 1 + 50 * exp(-(z**2)), u + 0.1 * sqrt(pi) * z.erf()


@pytest.mark.parametrize("material", [kinked, peaked])
def test_a_conductivity_with_a_feature_in_the_fields_values(material):
    """Its integral, Kirchhoff's potential, is linear in x."""
    problem = pose(LINE, lambda s: s.d(material(s.u)[0] * s.u_x, x=1), (lambda s: s.u - s.x, WALLS))
    u = torch.linspace(0, 1, 101, dtype=torch.float64)
    potential = material(u)[1]
    x = (potential - potential[0]) / (potential[-1] - potential[0])
    assert (solve(problem, tol=1e-6, progress=False)(x)[:, 0] - u).norm() < 3e-6 * u.norm()


@pytest.mark.parametrize("count", [39, 40, 300])
def test_a_comb_of_spikes(count):
    solution = solve(pose(LINE, lambda s: s.u_xx, (lambda s: s.u - 1, WALLS)))
    found = solution.integrate(lambda s: s.u * exp(-1e4 * torch.sin(count * pi * s.x + 1) ** 2))
    assert found.item() == pytest.approx(i0e(5000), rel=1e-10)


@pytest.mark.parametrize(
    ("bump", "mass"),
    [
        (lambda z: functional.elu(-z * z) + 1, sqrt(pi)),
        (lambda z: functional.hardtanh(z + 1) - functional.hardtanh(z - 1), 4),
        (lambda z: torch.stack([z, 0 * z]).softmax(0).prod(0), 1),
        (lambda z: torch.logaddexp(-z * z, 0 * z), sqrt(pi) * (1 - 0.5**0.5) * zeta(1.5)),
    ],
    ids=["elu", "hardtanh", "softmax", "logaddexp"],
)
def test_a_spike_that_is_made_of_activations(bump, mass):
    problem = pose(LINE, lambda s: s.u_xx + 1 + 1e5 * bump(1e5 * (s.x - 0.37)), (held, WALLS))
    assert at(solve(problem, tol=1e-7), 0.5) == pytest.approx(0.125 + mass * 0.185, rel=1e-6)


def test_a_trace_species_is_held_to_its_own_size():
    """b follows a at once, so it is a / (rate - 1) after the first instant."""
    problem = pose(
        Box(t=(0, 10)),
        lambda s: (s.a_t + s.a, s.b_t - s.a + 1e5 * s.b),
        (lambda s: (s.a - 1, s.b), START),
        fields=("a", "b"),
    )
    assert_solves(problem, lambda t: (exp(-t), (exp(-t) - exp(-1e5 * t)) / (1e5 - 1)), 1e-3)


@pytest.mark.parametrize("constant", [0.1, 0.01])
def test_newton_does_not_cross_a_pole(constant):
    problem = pose(
        LINE,
        lambda s: s.u_xx - 10 * s.u / (constant + s.u),
        (lambda s: s.u - 1, {"x": 0}),
        (lambda s: s.u_x, {"x": 1}),
    )
    x = np.linspace(0, 1, 400)
    peer = solve_bvp(
        lambda _, y: [y[1], 10 * y[0] / (constant + np.abs(y[0]))],
        lambda a, b: [a[0] - 1, b[1]],
        x,
        np.stack([np.exp(-6 * x), -6 * np.exp(-6 * x)]),
        tol=1e-9,
        max_nodes=10**5,
    )
    assert at(solve(problem, tol=1e-8), 0.25) == pytest.approx(peer.sol(0.25)[0], rel=1e-7)


@pytest.mark.parametrize(("middle", "tol"), [(10, 1e-6), (10, 1e-10), (20, 1e-6), (5, 1e-3)])
def test_a_field_that_dips_is_held_to_its_own_size(middle, tol):
    problem = pose(
        Box(t=(0, 2 * middle)), lambda s: s.u_t - (s.t - middle) * s.u, (lambda s: s.u - 1, START)
    )
    assert_solves(problem, lambda t: exp(t * (t / 2 - middle)), tol)


def test_a_dip_that_rounding_swamps_is_not_called_converged():
    """The exact solution comes within 2e-22 of 1, and then returns to 2."""
    problem = pose(
        Box(t=(0, 20)), lambda s: s.u_t - (s.t - 10) * (s.u - 1), (lambda s: s.u - 2, START)
    )
    assert solve(problem, tol=1e-6, strict=False).status == "inaccurate"


def test_a_dip_along_a_space_axis_is_refused_with_a_remedy():
    problem = pose(
        Box(x=(0, 20)), lambda s: s.u_x - (s.x - 10) * s.u, (lambda s: s.u - 1, {"x": 0})
    )
    with pytest.raises(SolveError, match="Name the axis t") as caught:
        solve(problem, tol=1e-6)
    assert caught.value.solution.status == "inaccurate"


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
@pytest.mark.parametrize("digits", [3, 8, 12, 19, 35])
def test_a_dip_along_a_space_axis_is_never_wrong(digits, tol):
    depth = digits * math.log(10)
    problem = pose(
        LINE,
        lambda s: s.u_x + depth * pi * (2 * pi * s.x).sin() * s.u,
        (lambda s: s.u - 1, {"x": 0}),
    )
    solution = solve(problem, tol=tol, strict=False)
    has_spare_digits = digits - math.log10(tol) < 13
    assert solution.status in (["converged"] if has_spare_digits else ["converged", "inaccurate"])
    assert abs(at(solution, 1.0) - 1) < 10 * max(solution.error_estimate, tol)


def test_a_vast_growth_along_a_space_axis_is_no_contradiction():
    problem = pose(LINE, lambda s: s.u_x - 80 * s.u, (lambda s: s.u - 1, {"x": 0}))
    with pytest.raises(SolveError, match="Name the axis t"):
        solve(problem, tol=1e-6, budget=3)


@pytest.mark.parametrize(("length", "guess"), [(15, 80), (25, 30)])
def test_the_nearest_eigenvalue_of_a_long_rectangle(length, guess):
    box = Box(x=(0, length), y=(0, 1))
    problem = pose(box, lambda s: laplacian(s) + s.lam * s.u, (held, WALLS), guess=guess)
    spectrum = [pi**2 * ((m / length) ** 2 + n**2) for m in range(1, 99) for n in range(1, 9)]
    (mode,) = eigensolve(problem, tol=1e-6)
    assert mode.unknowns["lam"] == pytest.approx(min(spectrum, key=lambda x: abs(x - guess)))


def test_a_standard_error_counts_the_conditions_that_are_fitted_too():
    problem = Problem(LINE)
    problem.unknown("k", 1.0)
    problem.equation(lambda s: s.u_xx - s.k**2 * s.u)
    problem.observe([0, 0.25, 0.5, 0.75, 1], [1.02, 0.87, 0.97, 1.29, 1.97])
    assert solve(problem).standard_errors["k"] == pytest.approx(0.020948, rel=1e-3)

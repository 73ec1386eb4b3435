"""Many samples in one call: each meets tol, has its own verdict, and has its gradient."""

import math
from math import pi
from unittest import mock

import numpy as np
import pytest
import torch
from batch_cases import CASES, LINE, SQUARE, backwards, bratu, burgers, darcy, posed, vortex
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline

import bwler
from bwler import Box, Chebyshev, Fourier, Problem, SolveError, Solver, Uniform
from bwler.solver.batch import _gradients, _groups
from bwler.solver.batch._gmres import gmres

X = torch.linspace(0, 1, 41, dtype=torch.float64)
HELD = (lambda s: s.u, LINE.boundary)


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def shared(solutions):
    return [one.method for one in solutions if "alone" not in one.method]


@pytest.mark.parametrize("make", CASES)
def test_each_sample_meets_tol_and_has_its_gradient(make):
    case, tol = make(), 1e-6
    values, points = case.values(24).requires_grad_(), case.points()
    solutions = Solver(case.problem, tol=tol)(a=values)
    found = solutions(points)
    errors = case.errors(found, values, points)
    assert solutions.status == ["converged"] * 24
    assert (errors <= tol).all()
    assert (errors <= 3 * solutions.error_estimate + 1e-11).all()
    assert sum(case.words in method for method in shared(solutions)) >= 18
    weights = torch.linspace(1, 2, 24, dtype=torch.float64)
    own, true = (
        torch.autograd.grad(weights @ (x + 1).abs().square().mean((1, 2)), values)[0]
        for x in (found, case.truth(values, points))
    )
    torch.testing.assert_close(own, true, rtol=1e-5, atol=1e-5 * true.abs().max().item())


@pytest.mark.parametrize("make", [darcy, backwards, burgers])
def test_a_large_batch_recomputes_its_graph(make, monkeypatch):
    monkeypatch.setattr(_groups, "graph_bytes", lambda plan: 1.5e7)  # for two parts
    monkeypatch.setattr(_gradients, "graph_bytes", lambda plan: math.inf)
    case = make()
    values, points = case.values(24).requires_grad_(), case.points()
    found = Solver(case.problem, tol=1e-7)(a=values)(points)
    own, true = (
        torch.autograd.grad(x.square().sum(), values)[0]
        for x in (found, case.truth(values, points))
    )
    torch.testing.assert_close(own, true, rtol=1e-4, atol=1e-4)


def test_a_recomputed_graph_notices_a_changed_residual(monkeypatch):
    monkeypatch.setattr(_gradients, "graph_bytes", lambda plan: math.inf)
    load = [1.0]
    values = torch.linspace(1, 2, 8, dtype=torch.float64, requires_grad=True)
    found = Solver(posed(LINE, lambda s: s.a * s.u_xx + load[0], HELD), tol=1e-8)(a=values)(X)
    load[0] = 2.0
    with pytest.raises(RuntimeError, match="residuals have changed"):
        found.sum().backward()


@pytest.mark.parametrize("periodic", [(), "x"])
def test_a_captured_tensor_at_zero_has_its_gradient(periodic):
    """In u_t = u_xx + c u², the mean of u gains c ∫ a² e^(-2t) sin² x dt, and sin x has none."""
    c = torch.zeros((), dtype=torch.float64, requires_grad=True)
    box = Box(t=(0, 1), x=(pi / 2, 5 * pi / 2), periodic=periodic)
    conditions = [(lambda s: s.u - s.a * s.x.sin(), box.face(t=0))]
    conditions += [] if periodic else [(lambda s: s.u_x, box.boundary)]
    problem = posed(box, lambda s: s.u_t - s.u_xx - c * s.u**2, *conditions)
    values = torch.linspace(1, 2, 24, dtype=torch.float64)
    Solver(problem, tol=1e-7)(a=values).integrate(lambda s: s.u, at={"t": 1}).sum().backward()
    exact = values.square().sum().item() * pi * (1 - math.exp(-2)) / 2
    assert c.grad.item() == pytest.approx(exact, 1e-4)


def test_images_against_quadrature():
    """(k u′)′ = 0 from 0 to 1 gives the running integral of 1 / k, here over every second row."""
    pixels = torch.from_numpy(np.random.default_rng(0).choice([1.0, 7.0], (12, 8)))
    pixels[0] = 1
    pixels.requires_grad_()
    problem = Problem(SQUARE)
    problem.parameter("k", pixels[0], x=Uniform(8, degree=0))
    problem.equation(lambda s: s.div(s.k * s.grad(s.u)))
    problem.condition(lambda s: s.u, on=SQUARE.face(x=0))
    problem.condition(lambda s: s.u - 1, on=SQUARE.face(x=1))
    problem.condition(lambda s: s.u_n, on=SQUARE.face(y=0))
    problem.condition(lambda s: s.u_n, on=SQUARE.face(y=1))
    solutions = Solver(problem, tol=1e-8)(k=pixels)
    found = solutions([[i / 8, 0.3] for i in range(1, 9)])[..., 0]
    exact = (1 / pixels).cumsum(1) / (1 / pixels).sum(1, keepdim=True)
    torch.testing.assert_close(found, exact)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), pixels) for x in (found, exact)))
    assert len(shared(solutions)) == 11


def splines(count, n):
    x = np.linspace(0, 1, n)
    return x, np.array([1 + np.sin(5 * x + i) / 2 for i in range(count)])


@pytest.mark.parametrize("tol", [1e-5, 1e-10])
def test_a_spline_s_ripple_counts_where_it_matters(tol):
    x, tables = splines(8, 24)
    problem = Problem(LINE)
    problem.parameter("a", tables[0], x=Uniform(24))
    problem.equation(lambda s: s.u_x - s.a)
    problem.condition(lambda s: s.u, on=LINE.face(x=0))
    exact = make_interp_spline(x, tables.T).antiderivative()(X).T
    found = Solver(problem, tol=tol)(a=tables)(X)[..., 0].numpy()
    assert (np.linalg.norm(found - exact, axis=1) <= tol * np.linalg.norm(exact, axis=1)).all()


def test_one_high_node_of_a_table_is_not_missed():
    x, tables = splines(8, 400)
    tables[3, 171] += 50
    problem = Problem(LINE)
    problem.parameter("a", tables[0], x=Uniform(400))
    problem.equation(lambda s: s.u_x - s.a)
    problem.condition(lambda s: s.u, on=LINE.face(x=0))
    exact = make_interp_spline(x, tables.T).antiderivative()(1.0)
    assert Solver(problem, tol=1e-5)(a=tables)([1.0])[:, 0, 0] == pytest.approx(exact, 1e-4)


def peak(x, width):
    return torch.exp(-((x / width) ** 2)) / (width * math.sqrt(pi))


@pytest.mark.parametrize("axis", ["x", "t"])
@pytest.mark.parametrize(
    ("source", "values", "total"),
    [
        (lambda a, x: peak(x - a, 1e-4), [-1, -2, 0.37, -3, 0.6], [0, 0, 1, 0, 1]),
        (lambda a, x: peak(x - 0.4, a), [0.05, 0.06, 1e-4, 0.055, 0.07], [1] * 5),
        (lambda a, x: a * peak(x - 0.4, 1e-4), [0, 0, 1, 0, 2], [0, 0, 1, 0, 2]),
        (lambda a, x: 1.0 * (x < a), [0.4, 0.4, 0.4001, 0.4, 2], [0.4, 0.4, 0.4001, 0.4, 1]),
    ],
)
def test_a_feature_that_only_some_samples_have(axis, source, values, total):
    line = Box(**{axis: (0, 1)})

    def equation(s):
        return s.d("u", **{axis: 1}) - 1 - source(s.a, getattr(s, axis))

    problem = posed(line, equation, (lambda s: s.u, line.face(**{axis: 0})))
    found = Solver(problem, tol=1e-7)(a=doubles(*values).repeat(3))([1.0])
    assert found.flatten().tolist() == pytest.approx([1 + x for x in total * 3], abs=1e-6)


def test_a_pulse_a_spike_and_a_high_wave_on_a_torus():
    box = Box(t=(0, 1), x=(0, 1), periodic="x")
    values = torch.linspace(0.2, 0.8, 20, dtype=torch.float64)

    def mean_at_the_end(source, start):
        first = (lambda s: s.u - 1 - start(s), box.face(t=0))
        problem = posed(box, lambda s: s.u_t - s.u_xx - source(s), first)
        return Solver(problem, tol=1e-5)(a=values)([[1, 0.1]]).flatten().tolist()

    assert mean_at_the_end(lambda s: peak(s.t - s.a, 1e-4), lambda s: 0) == pytest.approx(
        [2] * 20, 1e-4
    )
    assert mean_at_the_end(lambda s: 0, lambda s: peak(s.x - s.a, 3e-3)) == pytest.approx(
        [2] * 20, 1e-4
    )
    aliased = mean_at_the_end(lambda s: s.a * torch.cos(2 * pi * 32 * s.x), lambda s: 0)
    assert aliased == pytest.approx([1] * 20, 1e-4)


def test_an_unstable_mode_far_below_tol_is_followed():
    """Swift and Hohenberg's linear equation damps the mean, and amplifies cos 12x by e^20."""
    box = Box(t=(0, 1), x=(0, 2 * pi), periodic="x")

    def equation(s):
        return s.u_t - 20 * s.u + 21 * (s.u + 2 * s.u_xx / 144 + s.u_xxxx / 144**2)

    problem = posed(box, equation, (lambda s: s.u - 1 - s.a * torch.cos(12 * s.x), box.face(t=0)))
    values = torch.linspace(1e-9, 2e-9, 6, dtype=torch.float64)
    found = Solver(problem, tol=1e-3)(a=values)([[1, 0]]).flatten()
    torch.testing.assert_close(found, math.exp(-1) + values * math.exp(20), rtol=1e-3, atol=0)


def test_a_dip_in_some_samples_is_followed():
    time = Box(t=(0, 20))
    problem = posed(
        time, lambda s: s.u_t - s.a * (s.t - 10) * s.u, (lambda s: s.u - 1, time.face(t=0))
    )
    found = Solver(problem, tol=1e-6)(a=torch.linspace(0, 1, 12, dtype=torch.float64))
    assert found([20.0]).flatten().tolist() == pytest.approx([1] * 12, 1e-5)


def failures(solutions):
    return {i: status for i, status in enumerate(solutions.status) if status != "converged"}


def test_a_sample_that_fails_is_named_and_loses_no_other():
    problem = posed(LINE, lambda s: s.u_xx + s.a.log() * s.u.exp(), HELD)
    values = doubles(2, 3, math.exp(4), 4, math.nan, 5, -1, 6, 7)
    with pytest.raises(SolveError, match=r"samples 2, 4, 6 of 9 failed.*In sample 2,") as caught:
        Solver(problem, tol=1e-8)(a=values)
    solutions = caught.value.solution
    assert failures(solutions).keys() == {2, 4, 6}
    assert solutions.status[4] == solutions.status[6] == "invalid"
    assert Solver(problem, tol=1e-8, strict=False)(a=values).status == solutions.status
    for i in 0, 8:
        alone = Solver(problem, tol=1e-10)(a=values[i])
        torch.testing.assert_close(solutions(X)[i], alone(X))


def test_a_failed_sample_leaves_the_others_gradients():
    load = torch.ones((), dtype=torch.float64, requires_grad=True)
    values = doubles(1, 2, math.nan, 4, 5, 8).requires_grad_()
    problem = posed(LINE, lambda s: s.a * s.u_xx + load, HELD)
    found = Solver(problem, tol=1e-8, strict=False)(a=values)([0.5]).flatten()
    found[found.isfinite()].sum().backward()
    assert load.grad.item() == pytest.approx((1 / values / 8).nansum().item())
    torch.testing.assert_close(values.grad, (-1 / 8 / values**2).nan_to_num(0).detach())


@pytest.mark.parametrize("domain", [LINE, SQUARE])
def test_a_resonance_among_the_samples_is_found(domain):
    """The source is odd, and so does not drive the first mode."""
    problem = posed(
        domain, lambda s: s.lap(s.u) + s.a * s.u + s.x - 0.5, (lambda s: s.u, domain.boundary)
    )
    values = doubles(1, 2, 3, len(domain.bounds) * pi**2, 5, 6)
    assert failures(Solver(problem, tol=1e-6, strict=False)(a=values)) == {3: "not_unique"}


@pytest.mark.parametrize("domain", [LINE, SQUARE])
def test_a_source_out_of_balance_among_the_samples_is_found(domain):
    walls = (lambda s: s.u_n, domain.boundary)
    problem = posed(domain, lambda s: s.lap(s.u) + torch.cos(pi * s.x) + s.a, walls)
    problem.integral(lambda s: s.u)
    solutions = Solver(problem, tol=1e-3, strict=False)(a=doubles(0, 0, 0, 0.1, 0, 0))
    assert failures(solutions) == {3: "no_solution"}


def test_a_vorticity_with_a_mean_has_no_stream_function():
    case = vortex()
    problem = Problem(case.problem.domain, ("w", "psi"))
    problem.parameter("a", 0.0)
    problem.equation(lambda s: (s.w_t - s.lap(s.w), s.lap(s.psi) + s.w))
    problem.integral(lambda s: s.psi)
    problem.condition(lambda s: s.w - s.x.sin() - s.a, on=problem.domain.face(t=0))
    solver = Solver(problem, tol=1e-4, strict=False)
    assert failures(solver(a=doubles(0, 0, 0.5, 0))).keys() == {2}


@pytest.mark.parametrize("axes", [{}, {"x": (0, 1)}])
def test_a_blow_up_among_the_samples_is_found(axes):
    box = Box(t=(0, 1), **axes, periodic=tuple(axes))
    problem = posed(box, lambda s: s.u_t - s.u**2, (lambda s: s.u - s.a, box.face(t=0)))
    values = torch.linspace(-1, 0.5, 20, dtype=torch.float64)
    values[7] = 2
    solutions = Solver(problem, tol=1e-6, strict=False)(a=values)
    assert failures(solutions).keys() == {7}
    is_good = values < 1
    found = solutions([[1.0] * len(box.bounds)]).flatten()
    torch.testing.assert_close(found[is_good], (values / (1 - values))[is_good], rtol=1e-5, atol=0)


def test_samples_of_very_different_sizes():
    values = doubles(1, 1e-30, 0, 1e20, -1e-8, 3)
    found = Solver(posed(LINE, lambda s: s.u_xx + s.a * s.x.exp(), HELD), tol=1e-9)(a=values)
    exact = values[:, None] * (1 + (math.e - 1) * X - X.exp())
    assert ((found(X)[..., 0] - exact).abs() <= 1e-9 * values.abs()[:, None]).all()


def test_a_fault_in_the_problem_itself_is_raised():
    with pytest.raises(ValueError, match="does not apply"):
        Solver(posed(LINE, lambda s: s.u_x - s.a, HELD), method="galerkin")(a=X[:5])


def test_a_fit_for_each_sample():
    problem = Problem(LINE)
    problem.parameter("a", 1.0)
    problem.unknown("load", 1.0)
    problem.equation(lambda s: s.a * s.u_xx + s.load)
    problem.condition(*HELD)
    problem.observe([0.5], [1.0])
    solutions = Solver(problem, tol=1e-8)(a=[1, 2, 3])
    assert [one.unknowns["load"] for one in solutions] == pytest.approx([8, 16, 24])
    assert solutions.to_xarray(3)["load"].values == pytest.approx([8, 16, 24])


def test_a_given_grid_an_unbounded_axis_and_no_tol():
    case = bratu()
    values, points = case.values(12), case.points()
    for options in {"grid": 30}, {}:
        found = Solver(case.problem, **options)(a=values)
        assert case.errors(found(points), values, points).max() < 1e-11
    with pytest.warns(UserWarning, match=r"samples .*estimated error"):
        Solver(case.problem, grid=6)(a=values)
    ray = Box(x=(0, math.inf))
    problem = posed(ray, lambda s: s.u_xx - s.a**2 * s.u, (lambda s: s.u - 1, ray.face(x=0)))
    problem.condition(lambda s: s.u, on=ray.face(x=math.inf))
    found = Solver(problem, tol=1e-8)(a=1 + values)([1.0]).flatten()
    torch.testing.assert_close(found, torch.exp(-1 - values))


def test_fields_in_time_and_at_the_start():
    box = Box(t=(0, 1), x=(0, 2 * pi), periodic="x")
    along_t, along_x = Chebyshev(2, 0, 1), Fourier(4)
    rates = torch.linspace(0, 1, 20, dtype=torch.float64)
    problem = Problem(box)
    problem.parameter("rate", along_t.nodes(), t=along_t)
    problem.parameter("start", along_x.nodes().sin(), x=along_x)
    problem.equation(lambda s: s.u_t - s.u_xx - s.rate * s.u)
    problem.condition(lambda s: s.u - s.start, on=box.face(t=0))
    for tol in 1e-5, 1e-10:
        found = Solver(problem, tol=tol)(rate=rates[:, None] * along_t.nodes())([[1, pi / 2]])
        torch.testing.assert_close(found.flatten(), torch.exp(rates / 2 - 1), rtol=3 * tol, atol=0)


def test_one_sample_on_a_torus_takes_exponential_steps():
    case = vortex()
    solution = Solver(case.problem, tol=1e-5)(a=0.5)
    assert isinstance(solution, bwler.Solution)
    assert "exponential" in solution.method
    assert case.errors(solution(case.points())[None], doubles(0.5), case.points()) < 1e-5


def interrupting(count):
    calls = iter(range(count))
    accept = _groups.Groups._accept

    def side_effect(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        accept(*arguments)

    return mock.patch.object(_groups.Groups, "_accept", side_effect)


def test_ctrl_c_and_a_budget_keep_what_is_done():
    case = darcy()
    values = case.values(400)
    with interrupting(1), pytest.raises(KeyboardInterrupt) as caught:
        Solver(case.problem, tol=1e-4)(a=values)
    solutions = caught.value.solution
    assert set(solutions.status) == {"converged", "interrupted"}
    is_done = torch.tensor([status == "converged" for status in solutions.status])
    assert case.errors(solutions(case.points()), values, case.points())[is_done].max() < 1e-4
    with pytest.raises(SolveError, match="budget"):
        Solver(case.problem, tol=1e-4, budget=1e-9)(a=values)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_no_graph_is_made_where_none_is_wanted(mode):
    case = bratu()
    with mode():
        solutions = Solver(case.problem, tol=1e-6)(a=case.values(8).requires_grad_())
    assert not solutions(X).requires_grad
    assert case.errors(solutions(X), case.values(8), X[:, None]).max() < 1e-6


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(1, 70), st.integers(0, 1000))
def test_gmres_solves_each_sample_s_own_system(count, n, seed):
    draw = np.random.default_rng(seed)
    matrices = torch.from_numpy(np.eye(n) + draw.normal(size=(count, n, n)) / (2 * n**0.5 + 4))
    b = torch.from_numpy(draw.normal(size=(count, n)) * 10.0 ** draw.integers(-9, 9, (count, 1)))
    b[1:2], b[2:3, 0] = 0, math.nan
    x, is_solved = gmres(lambda v: (matrices @ v[..., None])[..., 0], b, 1e-12)
    assert is_solved.tolist() == [i != 2 for i in range(count)]
    exact = torch.linalg.solve(matrices, b)
    assert ((x - exact).norm(dim=1) <= 1e-10 * exact.norm(dim=1))[is_solved].all()


@pytest.mark.parametrize(
    "read", [lambda a: a[0], torch.mean, torch.max, lambda a: 2.0 if (a > 1.5).any() else 1.0]
)
def test_a_number_that_is_read_as_a_whole_is_each_sample_s_own(read):
    values = torch.linspace(1, 2, 6, dtype=torch.float64)
    exact = [float(read(a[None])) for a in values]
    solver = Solver(posed(LINE, lambda s: s.u_xx + 8 * read(s.a), HELD), tol=1e-8)
    assert solver(a=values)([0.5]).flatten().tolist() == pytest.approx(exact)
    assert solver.freeze()(a=values)([0.5]).flatten().tolist() == pytest.approx(exact)
    solutions = Solver(posed(LINE, lambda s: s.u_xx + 12, HELD), tol=1e-8)(a=values)
    assert solutions.integrate(lambda s: s.u * read(s.a)).tolist() == pytest.approx(exact)


def test_a_buffer_of_values_may_be_used_again():
    values = torch.linspace(1, 2, 6, dtype=torch.float64)
    solutions = Solver(posed(LINE, lambda s: s.a * s.u_xx + 12, HELD), tol=1e-8)(a=values)
    values.mul_(10)
    assert solutions.integrate(lambda s: s.a * s.u).tolist() == pytest.approx([1] * 6)

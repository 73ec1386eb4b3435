"""Everything follows its tensors' device, and nothing is made on the default device by accident."""

import warnings
from contextlib import nullcontext
from math import pi

import pytest
import torch
from batch_cases import (
    backwards,
    bratu,
    burgers,
    darcy,
    heat,
    heat_round_a_hole,
    holes,
    neumann,
    rod,
    vortex,
    wave,
)
from oracle import assert_near
from posing import START, WALLS, equals, error, pose
from stand_in import CPU, FIRST, KIND, SECOND, stand_in

import bwler
from bwler import Box, BWLer, Chebyshev, Fourier, Solver, Uniform, solve
from bwler.ops import _backend
from bwler.solver.linear import _memory


@pytest.fixture
def gpus():
    with stand_in() as found:
        yield found


@pytest.fixture(params=["default is meta", "stand-in", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    """In deterministic mode, which refuses more."""
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    with stand_in() if request.param == "stand-in" else torch.device("meta"):
        yield {"stand-in": SECOND, "gpu": torch.device("cuda", 0)}.get(request.param, CPU)
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda x: x + torch.ones(2), "two devices"),
        (lambda x: x + x.to(SECOND), "two devices"),
        (lambda x: torch.stack([x[0], torch.tensor(1.0)]), "two devices"),
        (lambda x: torch.ones(2)[x.long()], "two devices"),
        (lambda x: x.numpy(), "numpy"),
        (lambda x: x.median(0), "deterministic"),
        (lambda x: x.sum().item(), "synchronise"),
        (lambda x: x.tolist(), "synchronise"),
        (lambda x: x[x > 0], "synchronise"),
        (lambda x: x.new_tensor([1.0]), "synchronise"),
        (lambda x: bwler.ops.bary_interp(x, x), "synchronise"),
    ],
)
@pytest.mark.parametrize("device", ["stand-in"], indirect=True)
def test_the_stand_in_refuses(device, misuse, message):
    x = torch.ones(2, device=FIRST) * torch.tensor(1.0)
    quiet = torch.lazy.without_synchronising() if message == "synchronise" else nullcontext()
    with quiet, pytest.raises((RuntimeError, TypeError), match=message):
        misuse(x)


@pytest.mark.parametrize("module", [bwler.ops, bwler.reference])
@pytest.mark.parametrize("n", [9, 1100])
def test_ops(device, module, n):
    axes = Chebyshev(n, 0, 1.25), Fourier(6)
    t, x = (axis.nodes(device=device) for axis in axes)
    values = (t[:, None] ** 2 * x.sin()).requires_grad_()
    points = torch.full((300, 2), 0.5, dtype=torch.float64, device=device, requires_grad=True)
    slopes = module.from_coeffs(
        module.to_coeffs(module.differentiate(values, (1, 0), axes), axes), axes
    )
    total = (
        module.bary_interp(slopes, points, axes, (0, 1), outside="nan").mean()
        + module.bary_interp_grid(values, [[1.0], [pi / 2]], axes).sum()
        + module.integrate(values, axes)
        + module.bary_basis(points[:, 0], axes[0], 1).mean()
    )
    assert [r.device for r in (total, *torch.autograd.grad(total, (values, points)))] == [
        device
    ] * 3
    assert total.item() == pytest.approx(1 + 0.8775825618903728, abs=1e-9)


@pytest.mark.parametrize("module", [bwler.ops, bwler.reference])
def test_splines(device, module):
    axis = Uniform(9, 0, 2)
    x = axis.nodes(device=device).requires_grad_()
    slopes = module.from_coeffs(module.to_coeffs(module.differentiate(x**3, 1, axis), axis), axis)
    total = module.bary_interp(slopes, x[2] + 0.1, axis) + module.integrate(slopes, axis)
    total = total + module.bary_basis(x, axis).mean()
    assert (total.device, torch.autograd.grad(total, x)[0].device) == (device, device)
    assert total.item() == pytest.approx(3 * 0.6**2 + 8 + 1 / 9)
    assert BWLer.from_data(x, x**3, Uniform(4, 0, 2))([0.6]).item() == pytest.approx(0.216)


def test_models(device):
    model = BWLer.from_function(lambda p: p**2, Chebyshev(3), device=device)
    assert model([0.5]).device == device
    assert model.derivative([0.5], 1).item() == pytest.approx(1)


@pytest.mark.parametrize("kind", ["periodic", "nonlinear"])
def test_the_solver_goes_where_the_residuals_tensors_are(device, kind, tmp_path):
    rate = torch.ones(1, dtype=torch.float64, device=device)
    if kind == "periodic":
        box, grid = Box(t=(0, 1), x=(0, 2 * pi), periodic="x"), (14, 4)
        problem = pose(box, lambda s: s.u_t + rate * s.u_x, (lambda s: s.u - s.x.sin(), START))
    else:
        box, grid = Box(t=(0, 1), x=(0, 1)), (20, 3)
        problem = pose(box, lambda s: s.u_t + rate * s.u * s.u_x, (lambda s: s.u - s.x, START))
        problem.condition(lambda s: s.u, box.boundary, where=lambda s: s.x < 0.5)
    solution = solve(problem, grid)
    assert solution([[0.5, 0.5]]).device == device
    exact = {"periodic": lambda t, x: (x - t).sin(), "nonlinear": lambda t, x: x / (1 + t)}[kind]
    assert error(solution, exact) < 1e-13
    assert solution.plot(tmp_path / "u.png").axes


def test_the_solver_takes_a_device(device):
    problem = pose(Box(x=(0, 1)), lambda s: s.u_xx - 2, (lambda s: s.u - s.x, WALLS))
    solution = solve(problem, device=device)
    assert solution([0.5]).device == device
    assert solution([0.5]).item() == pytest.approx(0.25, abs=1e-14)


@pytest.mark.parametrize("kind", ["explicit", "hat"])
@pytest.mark.parametrize("outside", ["nan", "clamp"])
def test_a_model_that_checks_no_range_never_synchronises(gpus, kind, outside):
    axes, points = (Chebyshev(5), Fourier(4), Uniform(4)), torch.rand(9, 3, device=FIRST).double()
    model = BWLer(axes, device=FIRST, outside=outside)
    if kind == "hat":
        model = bwler.BWLerHat(bwler.MLP(3, width=4, device=FIRST), axes, outside=outside)
    model(points)  # as CUDA graphs need, one call comes first
    with gpus.without_synchronising():
        total = model.derivative(points.requires_grad_(), (1, 1, 1)).sum()
        (total + bwler.ops.bary_basis(points, axes[0], outside=outside).sum()).backward()
    assert points.grad.device == FIRST


def source_problem():
    """u'' = 2, with the 2 left to be found from one measurement."""
    problem = bwler.Problem(Box(x=(0, 1)))
    problem.unknown("source", 1)
    problem.equation(lambda s: s.u_xx - s.source)
    problem.condition(lambda s: s.u - s.x, on=problem.domain.boundary)
    problem.observe([0.5, 0.25], [0.25, 0.0625])
    return problem


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs", "nncg", "gauss_newton", "ssbroyden"])
@pytest.mark.parametrize("collocation", ["nodes", "uniform", "adaptive"])
def test_training_follows_the_model(device, optimizer, collocation, tmp_path):
    def run(where, *stops, **options):
        for steps in stops:
            problem, model = source_problem(), BWLer(Chebyshev(4, 0, 1, stencil=3), device=where)
            history = bwler.train(
                model, problem, optimizer, steps, collocation, points=9, **options
            )
        return history.loss + history.unknowns["source"]

    options = {"final_lr": 1e-3} if optimizer == "adam" else {}
    resumed = run(device, 2, 3, checkpoint=tmp_path / "run", **options)
    assert resumed == pytest.approx(run(CPU, 3, **options), rel=1e-6, abs=1e-9)
    assert resumed[2] < resumed[0]


@pytest.mark.parametrize("kind", ["MLP", "hat", "by vmap", "sketched", "by QR", "matrix-free"])
def test_gauss_newton_follows_the_model(device, kind, monkeypatch):
    def run(where):
        torch.manual_seed(0)
        with torch.device(CPU):
            model = bwler.MLP(1, width=6, depth=2)
            if kind == "by vmap":
                model.layers[1] = torch.nn.PReLU(dtype=torch.float64)
        if kind == "hat":
            model = bwler.BWLerHat(model, Chebyshev(5, 0, 1))
        if kind == "matrix-free":
            model = BWLer(Chebyshev(5, 0, 1), device=where)
        return bwler.train(model.to(where), source_problem(), "gauss_newton", 3, points=12).loss

    if kind == "sketched":
        monkeypatch.setattr("bwler.optim._gauss_newton.FIRST_SKETCH", 4)
    if kind == "by QR":
        monkeypatch.setattr("bwler.optim._forms._cholesky", lambda *_: None)
    if kind == "matrix-free":
        monkeypatch.setattr("bwler.optim._linearisation._LARGEST_GRID", 2)
    assert run(device) == pytest.approx(run(CPU), rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"rank": 5}])
def test_a_stored_hessian_follows_the_model(device, options):
    def run(where):
        model = BWLer((Chebyshev(5, 0, 1), Chebyshev(6)), device=where)
        problem = bwler.problems.burgers()
        return bwler.train(model, problem, "nncg", 3, points=(9, 8), cg_steps=3, **options).loss

    assert run(device) == pytest.approx(run(CPU), rel=1e-6)


def test_resuming_with_dropout(gpus, tmp_path):
    def run(seed, **options):
        gpus.set_rng_state(torch.Generator().manual_seed(seed).get_state(), SECOND)
        explicit = BWLer.from_function(torch.sin, Chebyshev(4, 0, 1), device=SECOND)
        model = bwler.BWLerHat(torch.nn.Sequential(explicit, torch.nn.Dropout()), explicit.axes)
        return bwler.train(model, source_problem(), "adam", 6, **options).loss

    def press(history):
        if len(history) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(0, checkpoint=tmp_path / "run", callback=press)
    assert run(1, checkpoint=tmp_path / "run") == run(0) != run(1)


def test_a_fit(device):
    solution = solve(source_problem(), device=device)
    assert solution.unknowns["source"] == pytest.approx(2, abs=1e-10)
    assert solution([0.1]).device == device


def test_an_unknown_field(device):
    problem = pose(Box(x=(0, 1)), lambda s: s.u_x - s.k, fields=("u", "k"))
    problem.observe([0, 0.2, 0.5, 0.7, 1], [0, 0.04, 0.25, 0.49, 1])
    assert solve(problem, 3, tol=1e-4, device=device)([0.3])[0].tolist() == pytest.approx(
        [0.09, 0.6]
    )


def test_gradients_of_a_solution_and_its_files(device, tmp_path):
    source = torch.tensor(2.0, dtype=torch.float64, device=device, requires_grad=True)
    solution = solve(pose(Box(x=(0, 1)), lambda s: s.u_xx - source, (lambda s: s.u, WALLS)))
    assert torch.autograd.grad(solution([0.5]).sum(), source)[0].item() == pytest.approx(-1 / 8)
    solution.save(tmp_path / "u")
    solution.export(tmp_path / "u.csv")
    assert bwler.load(tmp_path / "u", device=device)([0.5]).item() == pytest.approx(-0.25)


def test_weak_rows_and_conditions_that_clash(device):
    """Both are judged by a median."""
    weak = pose(Box(x=(0, 1)), lambda s: (-25 * s.x).exp() * (s.u_x - 1), (lambda s: s.u, {"x": 0}))
    assert solve(weak, 6, device=device)([0.5]).item() == pytest.approx(0.5)
    clash = pose(Box(t=(0, 1), x=(0, 1)), lambda s: s.u_t, (lambda s: s.u - s.t, WALLS))
    with pytest.raises(bwler.SolveError):
        solve(clash, (3, 6), device=device)


def test_a_device_with_no_index_is_the_current_one(gpus):
    problem = pose(Box(x=(0, 1)), lambda s: s.u_xx - 2, (lambda s: s.u - s.x, WALLS))
    for current in (FIRST, SECOND):
        gpus.set_device(current)
        found = solve(problem, device=KIND)([0.5])
        assert (found.device, found.item()) == (current, pytest.approx(0.25))


def test_running_out_of_device_memory(gpus):
    problem = pose(Box(x=(0, 1)), lambda s: s.u_xx + 9e6 * s.u - 1, (lambda s: s.u, WALLS))
    gpus.most_bytes = 1.5e5
    with pytest.raises(MemoryError, match="fewer nodes"):
        solve(problem, 600, device=FIRST)
    with pytest.raises(bwler.SolveError, match="free memory") as caught:
        solve(problem, tol=1e-8, device=FIRST, progress=False)
    assert caught.value.solution([0.5]).device == FIRST


def test_the_sparse_factor_is_held_against_the_hosts_memory(gpus, monkeypatch):
    monkeypatch.setattr(_memory, "free_bytes", lambda where: 0 if where == CPU else 1e15)
    monkeypatch.setattr("bwler.solver._cost.LARGE", 0)
    problem = pose(Box(x=(0, 1)), lambda s: s.u_xx - 2, (lambda s: s.u - s.x, WALLS))
    with pytest.raises(MemoryError, match=r"0\.0 GB are free"):
        solve(problem, bwler.Piecewise(4, [0, 0.5, 1]), device=FIRST)


def test_panels_and_shapes(device):
    problem = pose(
        Box(x=(-1, 1)) - bwler.Ball(0.9, 0.4), lambda s: s.u_xx - 2, (lambda s: s.u - s.x**2, WALLS)
    )
    solution = solve(problem, bwler.Piecewise(4, [-1, 0, 0.7, 1]), device=device)
    assert solution([0.3]).device == device
    assert solution([0.3]).item() == pytest.approx(0.09, abs=1e-11)


def test_a_device_with_no_kernels_warns_once(gpus, monkeypatch):
    _backend._warn_once.cache_clear()
    with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        patch.setattr(_backend, "_NATIVE_DEVICES", ("cpu",))
        warnings.simplefilter("always")
        nodes = Chebyshev(4).nodes(device=FIRST)
        results = bwler.ops.differentiate(nodes**2, 1), 2 * bwler.ops.bary_interp(nodes, nodes)
        assert_near(results[0], results[1], 1e-15)
    assert ["no native kernels for lazy" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize("is_steady", [False, True])
def test_galerkins_form_runs_on_a_device(device, is_steady):
    box = Box(x=(0, 1), y=(0, 1)) if is_steady else Box(t=(0, 1), x=(0, 1), y=(0, 1))

    def exact(*x):
        return x[-1] ** 2 - x[-2] ** 2 / (2 - is_steady) + x[0] * (not is_steady)

    problem = pose(box, lambda s: s.lap(s.u) - (0 if is_steady else s.u_t), (equals(exact), WALLS))
    if not is_steady:
        problem.condition(equals(exact), on=box.face(t=0))
    solution = solve(problem, tol=1e-9, device=device, method="galerkin")
    assert solution([[0.5] * len(box.bounds)]).device == device
    assert error(solution, exact) < 1e-9


@pytest.mark.parametrize("make", [bratu, darcy, holes, neumann, backwards, rod, heat, wave, vortex])
def test_a_batch_and_a_frozen_solver_follow_their_parameters(device, make):
    case = make()
    values, points = case.values(5, device).requires_grad_(), case.points(device)
    solver = Solver(case.problem, tol=1e-4)
    for _ in "checked", "frozen":
        found = solver(a=values)(points)
        assert found.device == device
        assert case.errors(found, values, points).max() < 1e-3
        slopes = [
            torch.autograd.grad(x.square().sum(), values)
            for x in (found, case.truth(values, points))
        ]
        assert (slopes[0][0] - slopes[1][0]).norm() < 1e-2 * slopes[1][0].norm()
        solver.freeze()


@pytest.mark.parametrize("make", [bratu, darcy, holes, rod, heat_round_a_hole, wave, burgers])
def test_no_sample_s_fields_come_to_the_host(gpus, make):
    """The host sets a group up, and then reads a few numbers for each sample in each step."""
    case = make()
    counts = []
    for copies in 2, 4:
        before = gpus.read_back
        values = case.values(3, FIRST).repeat(copies).requires_grad_()
        solutions = Solver(case.problem, tol=1e-3)(a=values)
        solutions(case.points(FIRST)[:2]).sum().backward()
        counts.append(gpus.read_back - before)
    steps = len(solutions[-1]._values.patches)
    assert counts[1] - counts[0] < 6 * 12 * (steps + 1)

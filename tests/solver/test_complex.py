"""Complex fields and unknowns."""

import cmath
import functools
import json

import numpy as np
import pytest
import torch
from posing import LINE, START, WALLS, Formula, assert_solves, equals, error, pose

import bwler
from bwler import Ball, Box, Problem, solve
from bwler.cli import main

posed = functools.partial(pose, dtype=torch.complex128)
ONE = lambda s: s.u - 1, {"x": 0}


def outgoing(x):
    return (20j * x).exp()


@functools.cache
def wave():
    radiates = lambda s: s.u_n - 20j * s.u, {"x": 1}
    return assert_solves(posed(LINE, lambda s: s.u_xx + 400 * s.u, ONE, radiates), outgoing, 1e-12)


def test_values_derivatives_and_integrals():
    assert wave().fields == ("u",)
    assert wave()([0.3]).dtype == torch.complex128
    assert wave().derivative([0.3], 1).item() == pytest.approx(20j * cmath.exp(6j))
    assert wave().integrate(lambda s: s.u).item() == pytest.approx((cmath.exp(20j) - 1) / 20j)
    assert wave().integrate(lambda s: s.u * s.u.conj()).item() == pytest.approx(1)


def test_files_exports_and_plots(tmp_path, capsys):
    wave().save(tmp_path / "wave")
    assert error(bwler.load(tmp_path / "wave"), outgoing) < 1e-12
    expected = np.exp(20j * np.linspace(0, 1, 5))
    for suffix in "csv", "npz", "nc", "vtu":
        wave().export(tmp_path / f"wave.{suffix}", 5)
    table = bwler.read_table(tmp_path / "wave.csv")
    for found in (
        np.load(tmp_path / "wave.npz")["u"],
        table["u.real"] + 1j * table["u.imag"],
        wave().to_xarray(5).u,
    ):
        assert np.asarray(found) == pytest.approx(expected)
    titles = [x.get_title() for x in wave().plot(tmp_path / "wave.png", exact=outgoing).axes]
    assert titles[:4] == ["u.real", "|error| of u.real", "u.imag", "|error| of u.imag"]
    assert main(["eval", str(tmp_path / "wave"), str(tmp_path / "wave.csv")]) == 0
    assert capsys.readouterr().out.startswith("x,u.real,u.imag\n")


def test_a_part_that_is_only_rounding_is_not_judged_on_its_own():
    walls = lambda s: s.u - s.x.cos() * cmath.exp(1j * cmath.pi), WALLS
    for tol in 1e-12, {"u": 1e-12}:
        solution = solve(posed(LINE, lambda s: s.u_xx + s.u, walls), tol=tol)
        assert error(solution, lambda x: -x.cos()) < 1e-12


def test_a_soliton_of_the_nonlinear_schrodinger_equation():
    def exact(t, x):
        return (1j * x).exp() / torch.cosh(x - 2 * t)

    problem = posed(
        Box(t=(0, 1), x=(-30, 30), periodic="x"),
        lambda s: 1j * s.u_t + s.u_xx + 2 * s.u.abs() ** 2 * s.u,
        (equals(exact), START),
    )
    assert_solves(problem, exact, 1e-8)


def test_a_complex_material_keeps_its_digits():
    k, core = 3 + 4.1j, Ball((0, 0), 0.4)

    def exact(x, y):
        return x * (1 - (k - 1) / (k + 1) * (0.16 / (x**2 + y**2)).clamp(max=1))

    problem = posed(
        Box(x=(-1, 1), y=(-1, 1)),
        lambda s: s.div(torch.where(s.inside(core), k, 1.0) * s.grad(s.u)),
        (equals(exact), WALLS),
    )
    assert_solves(problem, exact, 1e-9)


def test_an_integral_and_a_guess():
    problem = posed(LINE, lambda s: s.u_xx - 2j, (lambda s: s.u_x - 2j * s.x, WALLS))
    problem.integral(lambda s: s.u, equals=1 + 1j / 3)
    assert_solves(problem, lambda x: 1 + 1j * x**2, 1e-12)
    root = solve(posed(LINE, lambda s: s.u**2 + 1 + s.x), initial=lambda x: 0 * x - 1j)
    assert error(root, lambda x: -1j * (1 + x).sqrt()) < 1e-12


@pytest.mark.parametrize("as_table", [False, True])
def test_a_complex_unknown_is_fitted(as_table, tmp_path):
    problem = posed(LINE, lambda s: s.u_x - s.lam * s.u, ONE, guess=1 + 1j)
    data = (x := np.linspace(0, 1, 7)), np.exp((2j - 0.5) * x)
    problem.observe(
        *([{"x": x, "u.real": data[1].real, "u.imag": data[1].imag}] if as_table else data)
    )
    solve(problem, tol=1e-11).save(tmp_path / "fit")
    solution = bwler.load(tmp_path / "fit")
    assert solution.unknowns == {"lam": pytest.approx(2j - 0.5, rel=1e-10)}
    assert solution.standard_errors["lam"] < 1e-10


def test_a_gradient():
    rate = torch.tensor(1 + 2j, dtype=torch.complex128, requires_grad=True)
    ends = solve(posed(LINE, lambda s: s.u_x - rate * s.u, ONE))([1.0]).sum(), rate.exp()
    found, expected = (torch.autograd.grad(x.abs() + x.imag, rate)[0].item() for x in ends)
    assert found == pytest.approx(expected, rel=1e-11)


def test_a_model_in_training_has_an_output_for_each_part():
    problem = posed(LINE, lambda s: s.u_x - 1j * s.u, ONE)
    assert problem.loss(Formula(lambda x: (x.cos(), x.sin()))) < 1e-28
    with pytest.raises(ValueError, match=r"u\.real, u\.imag"):
        problem.loss(Formula(torch.cos))


def test_training_resumes_with_a_complex_unknown(tmp_path):
    def run(steps):
        problem = posed(LINE, lambda s: s.u_x - s.lam * s.u, ONE, guess=1j)
        problem.observe(x := np.linspace(0, 1, 9), np.exp((0.3 + 1.4j) * x))
        model = bwler.BWLer([bwler.Chebyshev(12, 0, 1)], 2).double()
        return bwler.train(model, problem, "nncg", steps=steps, checkpoint=tmp_path / "run")

    first, found = (run(steps).unknowns["lam"] for steps in (3, 40))
    assert found[:3] == first[:3]
    assert found[-1] == pytest.approx(0.3 + 1.4j, rel=1e-6)


def test_the_command_line(tmp_path, capsys):
    (tmp_path / "turn.py").write_text(
        "import bwler, torch\n"
        "box = bwler.Box(x=(0, 1))\n"
        "problem = bwler.Problem(box, dtype=torch.complex128)\n"
        "problem.equation(lambda s: s.u_x - 1j * s.u)\n"
        "problem.condition(lambda s: s.u - 1, on=box.face(x=0))\n"
        "problem.exact = lambda x: (1j * x).exp()\n"
    )
    assert main(["solve", str(tmp_path / "turn.py"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["l2re"] < 1e-13


def test_what_is_refused():
    with pytest.raises(ValueError, match="complex64"):
        Problem(LINE, dtype=torch.complex64)
    with pytest.raises(TypeError, match="guess"):
        Problem(LINE).unknown("c", 1j)
    with pytest.warns(UserWarning, match="7 digits"):
        posed(LINE, functools.partial(lambda c, s: s.u - c, torch.tensor(0.1j)))

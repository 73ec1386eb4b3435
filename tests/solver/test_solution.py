"""What a solve gives back, and what it leaves alone."""

import numpy as np
import pytest
import torch
from oracle import assert_near, tensor
from posing import LINE, error, pose

from bwler import Box, problems, solve
from bwler.solver._monitor import Progress


@pytest.fixture(scope="module")
def solution():
    return solve(problems.convection(2), (18, 4))


@pytest.mark.parametrize("kind", [list, np.array, tensor])
def test_any_kind_of_points(solution, kind):
    points = kind([[0.1, 0.7], [0.9, 0.3]])
    assert_near(solution(points), np.sin([[0.5], [-1.5]]), 1e-14)
    assert_near(solution.derivative(points, (1, 1)), 2 * np.sin([[0.5], [-1.5]]), 1e-12)
    assert not solution(points).requires_grad


def test_autograd_in_the_points(solution):
    assert_near(torch.func.jacrev(solution)(tensor([0.25, 0.5])), [[-2, 1]], 1e-13)


def test_summary_and_history(solution):
    assert repr(solution).startswith("Solution(u on grid 18x4, converged, estimated error")
    assert solution.history[0].step == 1
    assert solution.history[-1].residual < 1e-14


def test_a_solution_is_a_guess_for_another_grid(solution):
    again = solve(problems.convection(2), (20, 6), initial=solution)
    assert again.history[0].step < 1e-13


def growth():
    return pose(LINE, lambda s: s.u_x - s.u, (lambda s: s.u - 1, {"x": 0}))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_any_grad_mode_and_no_use_of_the_global_generator(mode):
    state = torch.get_rng_state()
    with mode():
        assert error(solve(growth(), 16), torch.exp) < 1e-14
    assert torch.equal(torch.get_rng_state(), state)


def test_progress_goes_to_stderr_only_when_asked_or_long(capsys, monkeypatch):
    monkeypatch.setattr("bwler.solver._monitor.QUIET_SECONDS", 1e9)
    solve(growth(), 16)
    assert capsys.readouterr() == ("", "")
    solve(growth(), 16, progress=True)
    assert "grid 16" in capsys.readouterr().err
    monkeypatch.setattr("bwler.solver._monitor.QUIET_SECONDS", 0)
    solve(growth(), 16)
    assert "residual" in capsys.readouterr().err
    solve(growth(), 16, progress=False)
    assert capsys.readouterr() == ("", "")


def test_the_plot_shows_the_field_and_its_error(solution, tmp_path):
    figure = solution.plot(
        tmp_path / "u.png", exact=lambda p: torch.sin(p[:, 1] - 2 * p[:, 0]) + 1e-3
    )
    field, errors = (panel.collections[0].get_array() for panel in figure.axes[:2])
    assert field[:, 0].tolist() == pytest.approx(np.sin(np.linspace(0, 2 * np.pi, 300)), abs=1e-13)
    assert errors.max() == pytest.approx(1e-3)
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")


def test_one_large_error_does_not_hide_the_others(solution, tmp_path):
    def exact(p):
        return torch.sin(p[:, 1] - 2 * p[:, 0]) + torch.where(p.any(1), 1e-9, 1.0)

    errors = solution.plot(tmp_path / "u.png", exact=exact).axes[1].collections[0]
    assert errors.norm.vmin < 1e-10 < 0.99 < errors.norm.vmax


@pytest.mark.parametrize(("names", "title"), [("x", "v"), ("txy", "v, t=0.5")])
def test_plots_of_several_fields_in_other_dimensions(names, title, tmp_path):
    box = Box(**dict.fromkeys(names, (0, 1)))
    found = solve(pose(box, lambda s: (s.u - s.x, s.v), fields=("u", "v")), [3] * len(names))
    titles = [panel.get_title() for panel in found.plot(tmp_path / "u.pdf").axes]
    assert titles[2:4] == [title, f"estimated |error| of {title}"]


def test_the_plot_of_a_slice_with_its_residual_and_coefficients(tmp_path):
    found = solve(
        pose(Box(t=(0, 1), x=(-1, 1)), lambda s: s.u - s.t * s.x**2), (2, 2), tol=0.9, strict=False
    )
    field, _, residual, decay = found.plot(tmp_path / "u.png", at={"t": 0.5}).axes
    x = np.linspace(-1, 1, 1000)
    assert (field.get_title(), field.lines[0].get_ydata()) == ("u, t=0.5", pytest.approx(0.5))
    assert residual.lines[0].get_ydata() == pytest.approx((1 - x**2) / 2, abs=1e-4)
    assert decay.lines[0].get_ydata() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("grid", [(20, 20), None])
def test_ctrl_c_leaves_the_best_attempt(grid, monkeypatch):
    def interrupt(self, mesh, activity, expected=0):
        if self._wanted is None and len(self.history) >= (3 if grid else 25):
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "show", interrupt)
    problem, point = problems.burgers(1 if grid else 0.01), [[0.001, 0.5]]
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(problem, grid)
    with pytest.warns(UserWarning, match="interrupted"):
        returned = solve(problem, grid, strict=False)
    for attempt in (caught.value.solution, returned):
        assert attempt.status == "interrupted"
        assert_near(attempt(point), problem.exact(point), 1e-2)

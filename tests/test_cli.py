import json

import pytest
import torch

import bwler
from bwler.cli import main

FILE = """
import bwler
print("posing")
box = bwler.Box(x=(0, 1))
problem = bwler.Problem(box)
problem.equation(lambda s: s.u_xx - 2)
"""


@pytest.fixture
def run(capsys):
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())


def test_solve_reports_the_error_and_plots(run, tmp_path):
    code, out, _ = run("solve", "convection", "--json", "--plot", tmp_path / "u.png")
    report = json.loads(out)
    assert (code, report["status"], report["grid"]) == (0, "converged", [81, 80])
    assert report["l2re"] < 1e-13
    assert report["error_estimate"] < 1e-12
    assert (tmp_path / "u.png").stat().st_size > 10_000


def test_settings_and_grid(run):
    code, out, _ = run("solve", "convection:c=3", "--grid", "20,4", "--tol", "1e-12")
    assert code == 0
    assert "converged on grid 20x4" in out
    assert "relative L2 error" in out


def test_a_users_file(run, tmp_path):
    path = tmp_path / "rod.py"
    path.write_text(
        FILE + "problem.condition(lambda s: s.u, on=box.boundary)", "utf-8-sig", newline="\r\n"
    )
    code, out, _ = run("solve", path, "--json")
    assert (code, set(json.loads(out))) == (0, {"status", "grid", "seconds", "error_estimate"})


def test_a_failed_solve_exits_with_1_and_still_reports(run, tmp_path):
    (tmp_path / "rod.py").write_text(FILE)
    code, out, err = run("solve", tmp_path / "rod.py", "--json", "--grid", "8")
    assert (code, json.loads(out)["status"], json.loads(out)["error_estimate"]) == (
        1,
        "not_unique",
        None,
    )
    assert "boundary conditions" in err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1", "must define `problem"),
        (FILE + "problem.equation(lambda s: s.w)", "line 7: s.w"),
        ("def", "line 1"),
        ("x\0 \0", "save it as UTF-8"),
    ],
)
def test_mistakes_in_a_file(run, tmp_path, text, message):
    (tmp_path / "bad.py").write_text(text)
    code, _, err = run("solve", tmp_path / "bad.py")
    assert code == 2
    assert message in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["navier"], "convection, reaction, wave"),
        (["wave:c=2"], "bwler list"),
        (["wave", "--grid", "9"], "each of t, x"),
        (["wave", "--grid", "9000x9000"], "GB"),
        (["wave", "--tol", "0"], "got 0"),
        (["wave", "--plot", "no/such/u.png"], "create the folder"),
        (["wave", "--plot", "u.doc"], ".png"),
    ],
)
def test_bad_input_exits_with_2(run, words, message):
    code, out, err = run("solve", *words)
    assert (code, out) == (2, "")
    assert message in err


def test_list(run):
    names = [line.split()[0].split(":")[0] for line in run("list")[1].splitlines()]
    assert sorted(names) == bwler.problems.__all__


def test_info(run):
    info = json.loads(run("info", "--json")[1])
    assert info["cpu"]["isa"] == info["cpu"]["supported"][0]
    assert info["cpu"]["threads"] == torch.get_num_threads()
    assert set(info["cuda"]) >= {"compiled", "architectures", "available"}
    assert "cpu.isa" in run("info")[1]


def test_save_and_eval(run, tmp_path):
    saved, points = tmp_path / "u.safetensors", tmp_path / "points.csv"
    assert run("solve", "convection:c=2", "--grid", "20x4", "--save", saved)[0] == 0
    points.write_text(" X ;note id; T\n1,5;7;0,25\n")
    code, out, _ = run("eval", saved, points)
    header, row = out.splitlines()
    assert (code, header) == (0, "t,x,u")
    assert list(map(float, row.split(","))) == pytest.approx(
        [0.25, 1.5, 0.8414709848078965], abs=1e-14
    )
    for text, message in [("t,x\n0,1.0\n3,1\n", "row 2"), ("t,y\n0,1\n", "axis 'x'")]:
        points.write_text(text)
        code, _, err = run("eval", saved, points)
        assert code == 2
        assert message in err

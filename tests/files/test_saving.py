import json
from pathlib import Path

import meshio
import numpy as np
import pytest
import safetensors.torch
import torch
import xarray
from oracle import assert_near, inside
from posing import CIRCLE, LINE, SQUARE, START, WALLS, equals, laplacian, pose

import bwler
from bwler import Ball, Box, Chebyshev, Lagrange, Piecewise, Polygon, solve

HOLED = SQUARE - Ball((0.3, 0.3), 0.2) - Polygon([(0.6, 0.6), (1, 0.6), (1, 1), (0.6, 1)])


def saddle(grid=(4, 4)):
    return solve(pose(HOLED, laplacian, (equals(lambda x, y: x * y), WALLS)), grid)


def fitted():
    problem = bwler.Problem(LINE, ("u", "v"))
    problem.unknown("c", 1)
    problem.equation(lambda s: (s.u - s.c * s.x, s.v - 1))
    problem.observe([0.5], [1])
    return solve(problem, Lagrange([0, 0.3, 1]))


KINDS = {
    "Fourier with a stencil": lambda: solve(
        pose(CIRCLE, lambda s: s.u - s.u_xx - s.x.sin()), bwler.Fourier(30, stencil=9), tol=0.1
    ),
    "shapes and empty cells": lambda: saddle([Piecewise(4, [0, 0.6, 1])] * 2),
    "slabs": lambda: solve(
        pose(Box(t=(0, 300)), lambda s: s.u_t - s.t.cos(), (lambda s: s.u, START)), tol=1e-6
    ),
    "unknowns": fitted,
    "a failure": lambda: solve(pose(LINE, lambda s: s.u_x), 4, strict=False),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_every_kind_comes_back_bit_for_bit(make, tmp_path):
    solution = make()
    solution.save(tmp_path / "u")
    loaded, ends = bwler.load(tmp_path / "u"), solution.domain.bounds.values()
    points = inside([Chebyshev(1, *pair) for pair in ends], 50)
    points = points[solution.domain.contains(points)]
    for order in (0, 1):
        assert torch.equal(*(s.derivative(points, [order] * len(ends)) for s in (loaded, solution)))
    for name in (
        "domain",
        "fields",
        "status",
        "error_estimate",
        "history",
        "unknowns",
        "standard_errors",
    ):
        assert getattr(loaded, name) == getattr(solution, name)
    assert [path.name for path in tmp_path.iterdir()] == ["u"]


def test_a_file_of_version_1(tmp_path):
    solution = bwler.load(Path(__file__).parent / "version_1.safetensors")
    assert solution.domain == HOLED
    assert_near(solution([[0.9, 0.2], [0.6, 0.8]]), [[0.18], [0.48]], 1e-11)
    assert solution.plot(tmp_path / "u.png").axes


@pytest.fixture
def saved(tmp_path):
    fitted().save(tmp_path / "u")
    return tmp_path / "u"


def test_no_cut_or_changed_byte_goes_unnoticed(saved):
    whole = saved.read_bytes()
    changed = [whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in range(0, len(whole), 7)]
    for data in [whole[:n] for n in range(0, len(whole), 41)] + changed:
        saved.write_bytes(data)
        with pytest.raises(ValueError, match=r"damaged|not a bwler|newer"):
            bwler.load(saved)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (None, "another program"),
        ({"format": "bwler checkpoint"}, "it is a bwler checkpoint"),
        ({"format": "bwler solution", "version": "2"}, "version 2.*upgrade"),
    ],
)
def test_other_files(saved, header, message):
    safetensors.torch.save_file({"weight": torch.ones(1)}, saved, header)
    with pytest.raises(ValueError, match=message):
        bwler.load(saved)


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="disk full"):
        saddle().save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


def test_it_is_plain_safetensors(saved):
    with safetensors.safe_open(saved, "np") as file:
        content = json.loads(file.metadata()["content"])
        assert file.get_tensor(content["values"][0]["values"]["$tensor"])[0] == pytest.approx(
            [0, 0.6, 2]
        )


@pytest.mark.parametrize("suffix", ["csv", "npz", "nc", "vtu", "vtk"])
def test_exports(suffix, tmp_path):
    solution, path = saddle(), tmp_path / f"u.{suffix}"
    solution.export(path, (12, 14))
    if suffix == "csv":
        x, y, u = np.loadtxt(path, delimiter=",", skiprows=1).T
    elif suffix in ("npz", "nc"):
        with np.load(path) if suffix == "npz" else xarray.open_dataset(path) as data:
            x, y, u = *np.meshgrid(data["x"], data["y"], indexing="ij"), np.array(data["u"])
        x, y, u = (a[~np.isnan(u)] for a in (x, y, u))
    else:
        mesh = meshio.read(path)
        x, y, u = *mesh.points.T[:2], mesh.point_data["u"]
        a, b = x[mesh.cells[0].data], y[mesh.cells[0].data]
        assert (a * np.roll(b, -1, 1) - b * np.roll(a, -1, 1)).sum(1) / 2 == pytest.approx(
            1 / 11 / 13
        )
    assert len(u) == pytest.approx(12 * 14 * (1 - 0.04 * np.pi - 0.16), rel=0.06)
    assert u == pytest.approx(x * y, abs=1e-11)


def test_a_slice_and_bad_exports(tmp_path):
    solution = saddle()
    assert solution.to_xarray(3, at={"y": 0.55}).u.values[:, 0] == pytest.approx([0, 0.275, 0.55])
    with pytest.raises(ValueError, match=r"end it in \.csv"):
        solution.export(tmp_path / "u.xls")
    with pytest.raises(FileNotFoundError, match="create the folder"):
        solution.export(tmp_path / "missing" / "u.csv")

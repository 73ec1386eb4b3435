import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import scipy.io
import torch
import xarray
from oracle import assert_near, inside
from posing import CIRCLE, LINE, SQUARE, START, WALLS, equals, laplacian, pose

import bwler
from bwler import Ball, Box, Chebyshev, Curve, Lagrange, Piecewise, Polygon, _archive, solve

HOLED = SQUARE - Ball((0.3, 0.3), 0.2) - Polygon([(0.6, 0.6), (1, 0.6), (1, 1), (0.6, 1)])


LENS = Curve(lambda s: (s, s * s), lambda s: (1 - s, 1 - s))
HERE = Path(__file__).parent


def saddle(grid=(4, 4), domain=HOLED, tol=None):
    return solve(pose(domain, laplacian, (equals(lambda x, y: x * y), WALLS)), grid, tol=tol)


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
    "a fitted mesh": lambda: saddle(None, SQUARE - (LENS - Ball((0.5, 0.5), 0.1)), 1e-3),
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


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_each_version(version, tmp_path):
    solution = bwler.load(HERE / f"version_{version}.safetensors")
    assert solution.domain == (HOLED if version == 1 else SQUARE & (LENS | Ball((0.5, 0.5), 0.2)))
    points = torch.tensor(
        [[[0.9, 0.2], [0.6, 0.8]], [[0.9, 0.85], [0.4, 0.6]]][version - 1], dtype=torch.float64
    )
    assert_near(solution(points)[:, 0], points.prod(1), 1e-11 if version == 1 else 1e-5)
    assert solution.plot(tmp_path / "u.png").axes


def test_a_curve_equals_one_that_another_processor_would_round_differently():
    def ellipse(width):
        return bwler.Curve(lambda s: (width * (2 * torch.pi * s).cos(), (2 * torch.pi * s).sin()))

    assert len({ellipse(2), ellipse(2 + 1e-15)}) == 1
    assert ellipse(2) != ellipse(2 + 1e-12)


def test_files_of_version_3():
    """Hydrogen's ground state as a complex field, and a disc that conducts 3 times as well."""
    mode, disc = (bwler.load(HERE / f"version_3_{name}.safetensors") for name in ("mode", "disc"))
    assert mode.unknowns == {"lam": pytest.approx(-0.5 + 0j, rel=1e-6)}
    assert mode([2.0]).item() == pytest.approx(4 * np.exp(-2) + 0j, rel=1e-6)
    assert disc([[0.2, 0.1], [0.8, 0]])[:, 0].tolist() == pytest.approx([0.1, 0.7], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "key", "entry"),
    [
        ("mode", "stretches", []),
        ("mode", "stretches", [[0, [0, 0]]]),
        ("mode", "stretches", [[1, [-1, 0]]]),
        ("mode", "stretches", [[1, "a"]]),
        ("disc", "inner", []),
        ("disc", "inner", [{"kind": "Ball", "centre": [0], "radius": 1}]),
    ],
)
def test_a_damaged_domain_with_a_good_checksum(name, key, entry, tmp_path):
    content, _ = _archive.read(HERE / f"version_3_{name}.safetensors", "solution")
    content["domain"][key] = entry
    _archive.write(tmp_path / "u", "solution", content)
    with pytest.raises(ValueError, match="is damaged"):
        bwler.load(tmp_path / "u")


@pytest.mark.parametrize("name", ["slabs", "fit", "stencil"])
def test_files_of_version_1_open_whole(name, tmp_path):
    """Beside each file is what release 0.1.0 made of it."""
    first = bwler.load(HERE / f"version_1_{name}.safetensors")
    said = json.loads((HERE / "version_1.json").read_text())[name]
    first.save(tmp_path / "u")
    for solution in first, bwler.load(tmp_path / "u"):
        assert_near(solution(said["points"]), said["values"], 1e-13)
        assert_near(solution._error(said["points"]), said["errors"], 1e-13)
        assert_near(solution.derivative(said["points"], said["deriv"]), said["slopes"], 1e-11)
        assert len(solution.history) == said["steps"]
        for key in "status", "error_estimate", "unknowns", "standard_errors":
            assert getattr(solution, key) == said[key]


def changed(key, change):
    def damage(content):
        holder = content["maps"] if key in content["maps"] else content["values"][0]
        holder[key] = change(holder[key].clone())

    return damage


def first_entry(value):
    return lambda x: x.flatten().index_fill(0, torch.tensor(0), value).view(x.shape)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (changed("blocks", first_entry(999)), "a cell has no block"),
        (changed("blocks", lambda x: x.clamp(1)), "overlap, or leave a gap"),
        (changed("lower", first_entry(0.25)), "overlap, or leave a gap"),
        (changed("upper", first_entry(np.nan)), "a cell has no size"),
        (changed("upper", lambda x: x[1:]), "wrong shapes"),
        (changed("counts", first_entry(-3)), "a cell has no nodes"),
        (changed("counts", first_entry(2**40)), "coefficients do not fit"),
        (changed("counts", torch.Tensor.double), "wrong types"),
        (changed("coefficients", lambda x: x[:, 1:]), "coefficients do not fit"),
        (changed("corners", lambda x: x.flip(1)), "a block is folded"),
        (changed("corners", lambda x: x + 5), "outside the domain"),
        (changed("bulges", first_entry(np.inf)), "not finite"),
        (changed("bulges", lambda x: x[1:]), "wrong shapes"),
        (lambda content: content.update(maps=None), "a cell has no block"),
        (lambda content: content["values"][0].pop("bases"), "wrong or missing"),
        (lambda content: content.update(fields=[[]]), "a field has no name"),
        (lambda content: content.update(unknowns=3), "wrong or missing"),
        (lambda content: content["values"].clear(), "number of time steps"),
    ],
)
def test_a_damaged_mesh_with_a_good_checksum(damage, message, tmp_path):
    content, _ = _archive.read(HERE / "version_2.safetensors", "solution")
    damage(content)
    _archive.write(tmp_path / "u", "solution", content)
    with pytest.raises(ValueError, match=f"is damaged: .*{message}.*Restore"):
        bwler.load(tmp_path / "u")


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
        ({"format": "bwler solution", "version": "5"}, "version 5.*upgrade"),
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
        # 2x is 1 + T₁(2x - 1).
        coeffs = file.get_tensor(content["values"][0]["coefficients"]["$tensor"])
        assert coeffs[0] == pytest.approx([1, 1, 0])


@pytest.mark.parametrize("suffix", ["csv", "npz", "nc", "vtu", "vtk"])
@pytest.mark.parametrize("grid", [(4, 4), None])
def test_exports(suffix, grid, tmp_path):
    solution, path = saddle(grid), tmp_path / f"u.{suffix}"
    solution.export(path, (12, 14))
    if suffix == "csv":
        x, y, u = np.loadtxt(path, delimiter=",", skiprows=1).T
    elif suffix in ("npz", "nc"):
        with np.load(path) if suffix == "npz" else xarray.open_dataset(path) as data:
            x, y, u = *np.meshgrid(data["x"], data["y"], indexing="ij"), np.array(data["u"])
        x, y, u = (a[~np.isnan(u)] for a in (x, y, u))
    else:
        mesh = pytest.importorskip("meshio").read(path)
        x, y, u = *mesh.points.T[:2], mesh.point_data["u"]
        a, b = x[mesh.cells[0].data], y[mesh.cells[0].data]
        assert (a * np.roll(b, -1, 1) - b * np.roll(a, -1, 1)).sum(1) / 2 == pytest.approx(
            1 / 11 / 13
        )
    assert len(u) == pytest.approx(12 * 14 * (1 - 0.04 * np.pi - 0.16), rel=0.06)
    assert u == pytest.approx(x * y, abs=1e-11)


@pytest.mark.parametrize("counts", [9, (9, 7)])
def test_an_exported_npz_reads_back_as_the_csv_does(counts, tmp_path):
    tables = []
    for name in "u.csv", "u.npz":
        saddle().export(tmp_path / name, counts)
        tables.append({k: x.tolist() for k, x in bwler.read_table(tmp_path / name).items()})
    assert tables[0] == tables[1]


def test_netcdf_has_a_greek_name_in_utf8(tmp_path):
    problem = bwler.Problem(box := bwler.Box(θ=(0, 1)), "ψ")
    problem.equation(lambda s: s.ψ_θ - 1)
    problem.condition(lambda s: s.ψ, on=box.face(θ=0))
    bwler.solve(problem).export(tmp_path / "u.nc", 3)
    with scipy.io.netcdf_file(tmp_path / "u.nc", mmap=False) as file:
        found = {
            name.encode("latin-1").decode(): x[:].tolist() for name, x in file.variables.items()
        }
    assert found == {"θ": [0, 0.5, 1], "ψ": pytest.approx([0, 0.5, 1])}


def test_a_plot_that_fails_leaves_the_old_picture(tmp_path, monkeypatch):
    def fill_the_disk(_, path, **options):
        Path(path).write_bytes(b"half")
        raise OSError("No space left on device")

    (path := tmp_path / "u.png").write_bytes(b"old")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        saddle().plot(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_slice_and_bad_exports(tmp_path):
    solution = saddle()
    assert solution.to_xarray(3, at={"y": 0.55}).u.values[:, 0] == pytest.approx([0, 0.275, 0.55])
    with pytest.raises(ValueError, match=r"end it in \.csv"):
        solution.export(tmp_path / "u.xls")
    with pytest.raises(FileNotFoundError, match="create the folder"):
        solution.export(tmp_path / "missing" / "u.csv")

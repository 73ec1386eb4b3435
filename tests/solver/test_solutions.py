"""A batch's solutions act as one and as a sequence, and travel in one file."""

import math
import pickle

import numpy as np
import pytest
import torch
import xarray
from batch_cases import LINE, SQUARE, burgers, posed

import bwler
from bwler import Chebyshev, Problem, Solver

VALUES = torch.tensor([3, 1, math.nan, 5, 2, 4, 6], dtype=torch.float64)
POINTS = torch.tensor([[0.2, 0.9], [0.5, 0.5], [1.0, 0.3]], dtype=torch.float64)


def assert_close(found, exact):
    torch.testing.assert_close(found, exact, equal_nan=True)


@pytest.fixture(scope="module")
def solutions():
    """u = a x² y and v = a + x, in three groups: the first sample, the bad one, and the rest."""
    problem = posed(
        SQUARE,
        lambda s: (s.lap(s.u) - 2 * s.a * s.y, s.lap(s.v)),
        (lambda s: (s.u - s.a * s.x**2 * s.y, s.v - s.a - s.x), SQUARE.boundary),
        fields=("u", "v"),
    )
    return Solver(problem, tol=1e-9, strict=False)(a=VALUES)


def exact(a, x=POINTS[:, 0], y=POINTS[:, 1]):
    return torch.stack([a[..., None] * x**2 * y, a[..., None] + x], -1)


def test_it_acts_on_all_the_samples(solutions):
    assert_close(solutions(POINTS), exact(VALUES))
    assert solutions(POINTS.expand(4, 3, 2)).shape == (7, 4, 3, 2)
    assert_close(solutions.derivative(POINTS, (2, 1))[..., 0], 2 * VALUES[:, None].expand(-1, 3))
    assert solutions.status == ["converged"] * 2 + ["invalid"] + ["converged"] * 4
    assert (solutions.error_estimate < 1e-9).tolist() == VALUES.isfinite().tolist()
    assert "6 converged, 1 invalid" in repr(solutions)
    assert solutions.method.startswith("5 of 7: Galerkin")


def test_it_is_a_sequence(solutions):
    assert len(solutions) == 7
    assert_close(torch.stack([one(POINTS) for one in solutions]), exact(VALUES))
    assert_close(solutions[-1](POINTS), exact(VALUES[-1]))
    assert_close(solutions[::-2](POINTS), exact(VALUES.flip(0)[::2]))
    assert solutions[4].error_estimate == solutions.error_estimate[4]
    assert solutions[4].integrate(lambda s: s.a * s.u).item() == pytest.approx(4 / 6)
    assert len(solutions[4].plot().axes) > 1
    with pytest.raises(IndexError):
        solutions[7]


@pytest.mark.parametrize(
    ("integrand", "options", "total"),
    [
        (lambda s: s.u, {}, lambda a: a / 6),
        (lambda s: (s.a * s.u, s.v), {}, lambda a: torch.stack([a**2 / 6, a + 0.5], 1)),
        (lambda s: 1j * s.u_n, {"on": SQUARE.face(x=1)}, lambda a: 1j * a),
        (lambda s: s.d(s.u * s.v, x=1), {"at": {"y": 1}}, lambda a: a * (a + 1)),
        (lambda s: s.x < s.a / 7, {}, lambda a: a / 7),
    ],
)
def test_its_integrals(solutions, integrand, options, total):
    assert_close(solutions[3:].integrate(integrand, **options), total(VALUES[3:]))


def test_an_integral_of_a_field_parameter_has_its_gradient():
    axis = Chebyshev(3, 0, 1)
    values = torch.arange(18.0, dtype=torch.float64).view(6, 3).requires_grad_()
    problem = Problem(LINE)
    problem.parameter("a", values[0], x=axis)
    problem.equation(lambda s: s.u - s.a)
    Solver(problem, tol=1e-9)(a=values).integrate(lambda s: s.u + s.a).sum().backward()
    assert_close(values.grad, 2 * values.new_tensor([1, 4, 1]).expand(6, -1) / 6)


def test_it_is_saved_and_pickled_bit_for_bit(solutions, tmp_path):
    case = burgers()
    for first, points in (
        (solutions, POINTS),
        (Solver(case.problem, tol=1e-3)(a=case.values(4)), POINTS),
    ):
        first.save(tmp_path / "batch")
        for again in bwler.load(tmp_path / "batch"), pickle.loads(pickle.dumps(first)):
            assert torch.equal(again(points).nan_to_num(), first(points).nan_to_num())
            assert (again.status, again.method) == (first.status, first.method)
            assert torch.equal(again.error_estimate, first.error_estimate)
    solutions[3].save(tmp_path / "one")
    assert_close(bwler.load(tmp_path / "one")(POINTS), exact(VALUES[3]))


def test_a_file_of_the_first_version(request):
    kept = bwler.load(request.path.parent.parent / "files" / "batch_version_1.safetensors")
    assert_close(kept(POINTS), exact(VALUES))
    assert kept.status[2] == "invalid"


def test_its_exports_have_an_axis_for_the_samples(solutions, tmp_path):
    x = np.linspace(0, 1, 5)
    u = VALUES.numpy()[:, None, None] * x[:, None] ** 2 * x
    for name in "a.npz", "a.nc", "a.csv":
        solutions.export(tmp_path / name, 5)
    with xarray.open_dataset(tmp_path / "a.nc") as dataset:
        for found in np.load(tmp_path / "a.npz"), dataset, solutions.to_xarray(5):
            np.testing.assert_allclose(found["u"], u, atol=1e-9)
            np.testing.assert_array_equal(found["error_estimate"], solutions.error_estimate)
            assert np.asarray(found["status"]).tolist() == solutions.status
        assert dataset["u"].dims == ("sample", "x", "y")
    table = bwler.read_table(tmp_path / "a.csv")
    a = VALUES.numpy()[np.asarray(table["sample"]).astype(int)]
    np.testing.assert_allclose(table["v"], a + np.asarray(table["x"]))

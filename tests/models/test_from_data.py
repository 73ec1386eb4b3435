import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, cardinal, inside, randn, spline, tensor
from scipy.integrate import quad_vec

from bwler import BWLer, Chebyshev, Fourier, Lagrange, Piecewise, Uniform
from bwler.models import _fitting

AXES = [
    *(Uniform(n, -1, 2, degree=degree) for n, degree in ((5, 0), (7, 1), (4, 3), (11, 3), (14, 5))),
    Chebyshev(6, 0, 3),
    Fourier(5),
    Piecewise(3, [0, 1, 2]),
    Lagrange([0, 0.4, 1]),
]


@pytest.fixture(params=["factored", "iterative"])
def method(request, monkeypatch):
    monkeypatch.setattr(
        _fitting, "_MOST_MODES" if request.param == "factored" else "_LARGEST_BAND", 0
    )


@given(st.lists(st.sampled_from(AXES), min_size=1, max_size=2), st.integers(1, 3))
def test_it_is_the_least_squares_solution(method, axes, outputs):
    count = 30 * math.prod(axis.n for axis in axes)
    points, values = inside(axes, count), randn(count, outputs)
    expected = np.linalg.lstsq(cardinal(axes, points), values, rcond=None)[0]
    assert_near(BWLer.from_data(points, values, axes).values.flatten(1), expected.T, 1e-11)


@pytest.mark.parametrize("smoothing", [0, 1e-6, 1e3])
def test_a_plane_is_kept_in_three_dimensions(method, smoothing):
    axes = Uniform(5, degree=1), Chebyshev(4, 0, 9), Uniform(9)
    slopes, points, others = tensor([1, -2, 3]), inside(axes, 4000), inside(axes, 50)
    model = BWLer.from_data(points, 1e-9 * (points @ slopes + 4), axes, smoothing=smoothing)
    assert_near(1e9 * model(others)[:, 0], others @ slopes + 4, 1e-9)


def test_smoothing_weighs_the_bending_energy_on_the_unit_square(method):
    axes, smoothing = (Uniform(7, 0, 3), Uniform(6, -1, 1, degree=5)), 1e-5
    points, values = inside(axes, 20), randn(20)

    def gram(axis, order):
        functions, length = spline(axis, np.eye(axis.n)), axis.upper - axis.lower
        products = quad_vec(
            lambda x: np.outer(functions(x, order), functions(x, order)),
            axis.lower,
            axis.upper,
            points=axis.nodes().tolist(),
        )[0]
        return products * length ** (2 * order - 1)

    energy = sum(
        math.comb(2, k) * np.kron(gram(axes[0], k), gram(axes[1], 2 - k)) for k in range(3)
    )
    rows = cardinal(axes, points).numpy()
    expected = np.linalg.solve(
        rows.T @ rows / 20 + smoothing * energy, rows.T @ values.numpy() / 20
    )
    model = BWLer.from_data(points, values, axes, smoothing=smoothing)
    assert_near(model.values.flatten(), expected, 1e-9)


def test_an_ill_conditioned_fit_keeps_its_digits():
    axis, x = Chebyshev(60), torch.linspace(-1, 1, 150, dtype=torch.float64)
    assert_near(BWLer.from_data(x, (9 * x).sin(), axis).values[0], (9 * axis.nodes()).sin(), 1e-10)


@pytest.mark.parametrize(
    "axis", [Uniform(20, degree=0), Uniform(30), Piecewise(2, [0, 0.4, 0.6, 1])]
)
def test_a_gap_in_the_data_is_reported(method, axis):
    x = torch.linspace(0, 1, 500, dtype=torch.float64)
    x = x[(x - 0.5).abs() > 0.2]
    with pytest.raises(ValueError, match=r"do not determine.*smoothing="):
        BWLer.from_data(x, x, axis)
    if isinstance(axis, Uniform):
        assert_near(BWLer.from_data(x, x, axis, smoothing=1e-8).values[0], axis.nodes(), 1e-2)


def test_points_on_a_line_do_not_determine_a_plane(method):
    x = torch.rand(300, dtype=torch.float64)
    with pytest.raises(ValueError, match=r"even with smoothing=0\.001"):
        BWLer.from_data(torch.stack([x, x], 1), x, [Uniform(6)] * 2, smoothing=1e-3)


def test_it_takes_lists_and_arrays_and_the_models_options():
    x = np.linspace(1, 0, 9, dtype=np.float32)[::-1]
    model = BWLer.from_data(x, [*range(9)], Uniform(4), dtype=torch.float32, outside="clamp")
    assert model.values.dtype == torch.float32
    assert model.values.requires_grad
    assert model(torch.tensor([0.25, 7.0]))[:, 0].tolist() == pytest.approx([2, 8])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": [1, 2, math.nan]}, r"values\[2\] is nan"),
        ({"points": [0, math.inf, 1]}, r"points\[1\] is inf"),
        ({"points": [0, 0.5, 1.5]}, r"1\.5 lies outside axis 0.*leave such points out"),
        ({"points": [[0, 1]] * 3}, "one column for each axis"),
        ({"values": [1, 2]}, r"got \(3, 1\) and \(2,\)"),
        ({"values": [1j, 2, 3]}, "two outputs"),
        ({"smoothing": -1}, "got -1"),
        ({"axes": Uniform(4)}, "3 points do not determine"),
    ],
)
def test_bad_data(change, message):
    given = {"points": [0, 0.5, 1], "values": [1, 2, 3], "axes": Uniform(2, degree=1)}
    with pytest.raises((ValueError, TypeError), match=message):
        BWLer.from_data(**given | change)


def test_a_grid_far_finer_than_the_smoothing_gets_a_remedy_that_works():
    x = torch.rand(20_000, dtype=torch.float64)
    with pytest.raises(ValueError, match="at most 300 nodes"):
        BWLer.from_data(x, 1 + 2 * x, Uniform(10_000), smoothing=1)
    assert BWLer.from_data(x, 1 + 2 * x, Uniform(300), smoothing=1)([0.25]).item() == pytest.approx(
        1.5
    )

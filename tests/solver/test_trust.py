"""A slice of the broad family of problems in benchmarks/trust.py, and the means that judge it."""

from math import inf, pi, sqrt

import families
import numpy as np
import pytest
import torch
from families import galerkin, manufactured, spectra
from families.errors import Focus, field_error
from trust import Outcome, judge, outcome, report

import bwler

# Some tuning seeds of each kind, on a line and in the plane.
SEEDS = {
    "manufactured": (300195,),
    "solid": (94,),
    "eigenproblem": (120, 11),
    "fit": (58, 14, 310),
    "materials": (40, 92),
    "elasticity": (69, 4),
    "network": (12, 77, 438),
    "dip": (155, 20, 1581),
    "periodic": (98, 124, 1389, 1750),
    "narrow": (80, 10, 210, 18080, 20693),
    "values": (18, 161),
}


@pytest.mark.parametrize("seed", range(30))
def test_a_manufactured_problem_converges_and_its_estimate_is_honest(seed):
    result = judge(seed, "manufactured", manufactured.of_seed(seed))
    assert result.is_good, result


@pytest.mark.parametrize(("kind", "seed"), [(k, seed) for k in SEEDS for seed in SEEDS[k]])
def test_each_kind_converges_to_its_reference(kind, seed):
    result = outcome(seed)
    assert (result.kind, result.status, result.misses_tol) == (kind, "converged", False), result


def test_200_seeds_have_the_stated_shares_and_half_are_in_the_plane():
    variants = [families.variant_of(seed)[1] for seed in range(200)]
    for counts in families.KINDS.values():
        assert {variant: variants.count(variant) for variant in counts} == counts
    assert sum(families.trial_of(seed).space_axes == 2 for seed in range(200)) >= 100


@pytest.mark.parametrize("width", [1e-1, 1e-4, 1e-7])
@pytest.mark.parametrize(
    ("focus", "mean_square"),
    [
        (Focus({"x": 0.6, "y": 0.5}), lambda width: pi * width**2 / 4),
        (Focus({"x": 0.6}), lambda width: sqrt(pi / 2) * width / 2),
        (Focus({"x": 0.6, "y": 0.5}, 0.3), lambda width: 0.3 * pi * sqrt(pi / 2) * width),
    ],
    ids=["point", "line", "circle"],
)
def test_the_error_sees_a_missing_feature_of_any_width(focus, mean_square, width):
    def flat(points):
        return torch.ones_like(points[:, :1])

    def with_a_peak(points):
        offsets = points[:, : len(focus.centre)] - points.new_tensor([*focus.centre.values()])
        return 1 + torch.exp(-(((offsets.norm(dim=1, keepdim=True) - focus.radius) / width) ** 2))

    error = field_error(bwler.Box(x=(0, 2), y=(0, 1)), flat, [focus], with_a_peak)
    assert error == pytest.approx(sqrt(mean_square(width)), rel=0.1)


def test_an_eigenvalue_that_is_not_the_nearest_is_an_error():
    trial = families.trial_of(120)
    *nearest, further = bwler.eigensolve(trial.problem, trial.modes + 1, progress=False)
    assert trial.measure(*nearest) < 1e-6
    assert trial.measure(*nearest[:-1], further) > 0.5
    assert trial.measure(*nearest[:-1]) == inf


def test_the_disc_has_bessels_zeros_with_their_multiplicities():
    wavenumbers = sorted(sqrt(mode.eigenvalue) for mode in spectra.of_disc(0, inf, 5))
    assert wavenumbers == pytest.approx([2.404825557695773, *[3.831705970207512] * 2], rel=1e-14)


def test_the_cantilevers_reference_has_the_known_deflection():
    _, deflection = galerkin.cantilever(6, 1.5, 1)(np.array([6.0]), np.array([0.0]))
    assert deflection.item() == pytest.approx(-696.96243, rel=1e-7)


def test_a_crash_and_a_false_verdict_are_counted(monkeypatch):
    def crash(*args, **kwargs):
        raise StopIteration

    monkeypatch.setattr(bwler, "solve", crash)
    text = report([outcome(40), Outcome(4, "elasticity", "beam", "not_unique", space_axes=2)])
    assert "| all | 2 | 50% | 0 | 0 | 1 | 1 |" in text

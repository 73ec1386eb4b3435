"""Indicators, marks and refinement, on functions whose singularities are known."""

import numpy as np
import pytest
import torch
from posing import SQUARE, laplacian, pose

from bwler import Chebyshev
from bwler.geometry._box import domain_of
from bwler.solver.adapt._indicators import indicators
from bwler.solver.adapt._marking import marked, threshold
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.adapt._refine import refined
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import split
from bwler.solver.nonlinear._transfer import interpolated

ONE = Mesh.of_axes(domain_of(SQUARE), [Chebyshev(12, 0, 1)] * 2)
FOUR = split(ONE, np.ones((1, 2), bool))[0]


def indicated(mesh, formula):
    fine = mesh.with_counts(mesh.counts + 12)
    x = interpolated(fine, torch.device("cpu"), lambda p: formula(*p.tensor(p.chart).T)[None])
    return indicators(mesh, fine, x, spreads=False)


def next_mesh(mesh, formula, tol=1e-10):
    found = indicated(mesh, formula)
    level = threshold(found, tol, found.total)
    nodes = NodeCounts.of(pose(SQUARE, laplacian)._system, mesh, tol)
    return refined(found, marked(found, level, found.total), level, nodes)


def test_a_pole_gives_the_rate_of_its_ellipse():
    found = indicated(ONE, lambda x, y: 1 / (1.25 - x) + y)
    assert found.rate[0, 0] == pytest.approx(np.arccosh(1.5), rel=1e-6)
    assert found.ends[0, 0].tolist() == [False, True]
    assert found.local[0, 1] < 1e-14


@pytest.mark.parametrize("tol", [1e-5, 1e-9])
def test_the_threshold_meets_the_tolerance_with_little_to_spare(tol):
    found = indicated(FOUR, lambda x, y: 1 / (1.05 - x * y))
    level = threshold(found, tol, found.total)
    assert tol / 5 < np.linalg.norm(np.minimum(found.errors, level)) < tol


def test_a_smooth_function_gets_nodes_along_one_axis():
    mesh = next_mesh(ONE, lambda x, y: torch.sin(5 * x) + y)
    assert len(mesh) == 1
    assert mesh.counts[0, 0] > 12 > mesh.counts[0, 1]


def test_a_layer_gets_thin_cells_along_it():
    mesh = next_mesh(ONE, lambda x, y: (1.0001 - x).sqrt() * (1 + y))
    assert (mesh.widths[:, 1] == 1).all()
    assert mesh.widths[mesh.upper[:, 0].argmax(), 0] == mesh.widths[:, 0].min() <= 1 / 16


def test_a_corner_is_graded_in_one_pass_and_alone():
    mesh = next_mesh(FOUR, lambda x, y: torch.hypot(x, y) ** 0.5)
    smallest = mesh.widths[:, 0].argmin()
    assert mesh.widths[smallest, 0] < 1e-2
    assert (mesh.lower[smallest] <= mesh.widths[smallest]).all()
    assert (mesh.widths[(mesh.lower >= 0.5).all(1)] == 0.5).all()

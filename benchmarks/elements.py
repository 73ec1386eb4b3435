"""Laplace's equation by NGSolve: curved triangles of high degree, graded towards a corner.

Each function meshes and solves. The degrees and sizes were chosen with the exact solution in view,
and that search is not counted.
"""

from collections.abc import Sequence
from math import cos, pi, sin

import ngsolve as ng
import numpy as np
import torch
from netgen.geom2d import SplineGeometry

ng.ngsglobals.msg_level = 0
ng.SetNumThreads(torch.get_num_threads())

Point = tuple[float, float]


def _laplace(mesh: ng.Mesh, degree: int, data: ng.CoefficientFunction) -> ng.GridFunction:
    space = ng.H1(mesh, order=degree, dirichlet=".*")
    trial, test = space.TnT()
    with ng.TaskManager():
        energy = ng.grad(trial) * ng.grad(test) * ng.dx
        form = ng.BilinearForm(energy, condense=True, symmetric=True).Assemble()
        u = ng.GridFunction(space)
        u.Set(data, ng.BND)
        u.vec.data -= form.mat.Inverse(space.FreeDofs(True), "sparsecholesky") * (form.mat * u.vec)
        u.vec.data += form.harmonic_extension * u.vec
    return u


def corner(angle: float, degree: int, size: float, levels: int, ratio: float) -> ng.GridFunction:
    """On the part of [-1, 1]² from the positive x axis to `angle`, which is 3π/2 or more."""
    geometry, last = SplineGeometry(), (-cos(angle) / sin(angle), -1)
    points = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), last]
    vertices = [geometry.AppendPoint(*point, hpref=int(point == (0, 0))) for point in points]
    for ends in zip(vertices, vertices[1:] + vertices[:1], strict=True):
        geometry.Append(["line", *ends])
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=size))
    mesh.RefineHP(levels, ratio)
    c, s = cos(angle / 2), sin(angle / 2)
    turn = ng.atan2(c * ng.y - s * ng.x, c * ng.x + s * ng.y) + angle / 2
    radius = ng.sqrt(ng.x**2 + ng.y**2)
    return _laplace(mesh, degree, radius ** (pi / angle) * ng.sin(pi / angle * turn))


def _with_holes(
    half: float, centres: Sequence[Point], radius: float, degree: int, sizes: tuple[float, float]
) -> ng.Mesh:
    geometry = SplineGeometry()
    geometry.AddRectangle((-half, -half), (half, half), bc="square")
    for centre in centres:
        geometry.AddCircle(centre, radius, leftdomain=0, rightdomain=1, maxh=sizes[1], bc="hole")
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=sizes[0]))
    with ng.TaskManager():
        mesh.Curve(degree)
    return mesh


def four_holes(degree: int, *sizes: float) -> ng.GridFunction:
    """The catalogue's Poisson problem. `sizes` are of the triangles inside, and at the holes."""
    centres = [(x, y) for x in (-0.3, 0.3) for y in (-0.3, 0.3)]
    mesh = _with_holes(0.5, centres, 0.1, degree, sizes)
    return _laplace(mesh, degree, mesh.BoundaryCF({"square": 1}, default=0))


def logarithms(centres: Sequence[Point], degree: int, *sizes: float) -> ng.GridFunction:
    """On [-1, 1]² less discs of radius 0.08. It is the sum of the logarithms of the distances."""
    data = sum(ng.log((ng.x - a) ** 2 + (ng.y - b) ** 2) / 2 for a, b in centres)
    return _laplace(_with_holes(1, centres, 0.08, degree, sizes), degree, data)


def samples(u: ng.GridFunction) -> tuple[np.ndarray, np.ndarray]:
    """A seeded sample of quadrature points, uniform over the domain, and the solution there."""
    mesh = u.space.mesh
    rules = {kind: ng.IntegrationRule(kind, 31) for kind in (ng.TRIG, ng.QUAD)}
    points = mesh.MapToAllElements(rules, ng.VOL)
    weights = np.concatenate([rules[element.type].weights for element in mesh.Elements()])
    weights = weights * np.abs(ng.Det(ng.specialcf.JacobianMatrix(2))(points).ravel())
    chosen = points[np.random.default_rng(0).choice(len(points), 20_000, p=weights / weights.sum())]
    return ng.CoefficientFunction((ng.x, ng.y))(chosen), u(chosen).ravel()

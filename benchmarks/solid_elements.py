"""Problems in a cube with a hole, by NGSolve: curved tetrahedra of high degree.

Each call meshes and solves. The settings were chosen with the exact solution in view, and that
search is not counted.
"""

from typing import NamedTuple

import ngsolve as ng
import torch
from netgen import occ
from solid_problems import CENTRE, LAMBDA, MU, RADIUS

ng.ngsglobals.msg_level = 0
ng.SetNumThreads(torch.get_num_threads())


class Setting(NamedTuple):
    """The degree, and the sizes of the tetrahedra inside and at the hole."""

    degree: int
    size: float
    size_at_hole: float


def exact(name: str) -> ng.CoefficientFunction:
    if name == "bore":
        smooth = ng.exp(ng.x) * ng.cos(0.6 * ng.y) * ng.cos(0.8 * ng.z)
        return ng.log(ng.x**2 + ng.y**2) * (1 + ng.z) / 2 + smooth
    offsets = ng.CF((ng.x, ng.y, ng.z)) - ng.CF(CENTRE)
    r = ng.Norm(offsets)
    if name == "ball":
        return 1 / r
    return ng.CF((0, 0, (LAMBDA + 3 * MU) / (LAMBDA + MU) / r)) + offsets * offsets[2] / r**3


def _mesh(name: str, setting: Setting) -> ng.Mesh:
    hole = occ.Sphere(CENTRE, RADIUS)
    if name == "bore":
        hole = occ.Cylinder((0, 0, -2), occ.Z, r=RADIUS, h=4)
    hole.faces.maxh = setting.size_at_hole
    geometry = occ.OCCGeometry(occ.Box((-1, -1, -1), (1, 1, 1)) - hole)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=setting.size, curvaturesafety=0.5, grading=0.5))
    mesh.Curve(setting.degree)
    return mesh


def solve(name: str, setting: Setting, tol: float, is_direct: bool) -> ng.GridFunction:
    """By a sparse Cholesky factor or by conjugate gradients with BDDC, on the cells' skeleton."""
    with ng.TaskManager():
        kind = ng.VectorH1 if name == "kelvin" else ng.H1
        space = kind(_mesh(name, setting), order=setting.degree, dirichlet=".*")
        trial, test = space.TnT()
        energy = ng.InnerProduct(ng.grad(trial), ng.grad(test))
        if name == "kelvin":
            strains = ng.InnerProduct(ng.Sym(ng.grad(trial)), ng.Sym(ng.grad(test)))
            energy = 2 * MU * strains + LAMBDA * ng.div(trial) * ng.div(test)
        form = ng.BilinearForm(energy * ng.dx, condense=True, symmetric=True)
        bddc = None if is_direct else ng.Preconditioner(form, "bddc", inverse="sparsecholesky")
        form.Assemble()
        u = ng.GridFunction(space)
        u.Set(exact(name), ng.BND, bonus_intorder=2)
        if is_direct:
            inverse = form.mat.Inverse(space.FreeDofs(True), "sparsecholesky")
        else:
            inverse = ng.CGSolver(form.mat, bddc.mat, tol=tol, maxiter=1000)
        u.vec.data -= inverse * (form.mat * u.vec)
        u.vec.data += form.harmonic_extension * u.vec
    return u


def error(name: str, u: ng.GridFunction) -> float:
    """The relative L2 error."""
    expected = exact(name)
    squares = ng.CF((ng.Norm(u - expected) ** 2, ng.Norm(expected) ** 2))
    with ng.TaskManager():
        missed, whole = ng.Integrate(squares, u.space.mesh, order=2 * u.space.globalorder + 2)
    return (missed / whole) ** 0.5

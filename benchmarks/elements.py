"""The catalogue's Poisson problem by scikit-fem, with curved triangles of degree 4, its highest.

The mesh is made for this domain: a ring of cells from each hole out to its quarter of the square.
"""

from dataclasses import dataclass

import numpy as np
import skfem
from skfem.models import laplace

CENTRE, RADIUS = 0.3, 0.1
# The corners of a quarter, counterclockwise, as complex numbers.
CORNERS = np.array([0, 0.5, 0.5 + 0.5j, 0.5j, 0])


@dataclass(repr=False)
class CurvedMesh(skfem.MeshTri1):
    elem: type = skfem.ElementTriP4
    affine: bool = False


def _place(side: int, along: np.ndarray, out: np.ndarray) -> np.ndarray:
    """From the unit square to the part of the first quarter between its hole and one side."""
    centre = CENTRE * (1 + 1j)
    edge = CORNERS[side] + (CORNERS[side + 1] - CORNERS[side]) * along - centre
    return centre + edge * (RADIUS / np.abs(edge)) ** (1 - out)


def _mesh(cells: int) -> CurvedMesh:
    square = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)

    def block(index: int, x: np.ndarray) -> np.ndarray:
        return _place(index % 4, *x) * 1j ** (index // 4)

    vertices = np.concatenate([block(i, square.p) for i in range(16)])
    _, first, numbers = np.unique(vertices.round(10), return_index=True, return_inverse=True)
    numbers = numbers.reshape(16, -1)
    # The element wants each triangle's vertices in ascending order.
    local = [np.take_along_axis(square.t, own[square.t].argsort(0), 0) for own in numbers]
    triangles = np.hstack([own[t] for own, t in zip(numbers, local, strict=True)])
    straight = skfem.MeshTri(np.stack([vertices[first].real, vertices[first].imag]), triangles)
    element = skfem.ElementTriP4()
    dofs = skfem.assembly.Dofs(straight, element)
    mixing = np.column_stack([1 - element.doflocs.sum(1), element.doflocs])
    nodes = np.empty(dofs.N, complex)
    nodes[dofs.element_dofs] = np.hstack(
        [block(i, mixing @ square.p[:, t]) for i, t in enumerate(local)]
    )
    return CurvedMesh(np.stack([nodes.real, nodes.imag]), triangles)


def poisson_by_elements(cells: int) -> tuple[skfem.Basis, np.ndarray]:
    """With 32 cells² triangles."""
    basis = skfem.Basis(_mesh(cells), skfem.ElementTriP4())
    fixed = basis.get_dofs().all()
    values = (np.abs(basis.doflocs).max(0) > 0.5 - 1e-9).astype(float)
    system = skfem.condense(laplace.assemble(basis), x=values, D=fixed)
    return basis, skfem.solve(*system, permc_spec="MMD_AT_PLUS_A")


def samples(basis: skfem.Basis, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A seeded sample of the quadrature points, uniform over the domain, and the solution there."""
    weights = basis.dx.ravel()
    chosen = np.random.default_rng(0).choice(len(weights), 20_000, p=weights / weights.sum())
    points = np.asarray(basis.global_coordinates()).reshape(2, -1).T
    return points[chosen], np.asarray(basis.interpolate(values)).ravel()[chosen]

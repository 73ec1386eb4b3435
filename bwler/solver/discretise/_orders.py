"""The orders of derivatives along the axes of a mesh's chart. A block mixes those of the plane."""

from collections.abc import Iterable

import numpy as np

from bwler.models._autograd import Term
from bwler.pde._system import System
from bwler.solver.mesh._mesh import Mesh


def orders_in_chart(system: System, mesh: Mesh) -> np.ndarray:
    """`(fields, axes)`: each field's highest derivative in any equation."""
    orders = np.maximum(system.orders, 0)
    orders[:, mesh.mapping.axes] = np.array(system.space_orders)[:, None]
    return orders


def highest_orders(terms: Iterable[Term], mesh: Mesh) -> np.ndarray:
    """The highest derivative along each axis among some terms."""
    orders = np.array([orders for _, orders in terms])
    plane = mesh.mapping.axes
    orders[:, plane] = orders[:, plane].sum(1, keepdims=True)
    return orders.max(0)

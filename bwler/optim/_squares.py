"""A sum of squares, as Gauss-Newton sees it."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from bwler.optim._columns import Columns
from bwler.optim._products import Products

_KEY = "bwler.squares"


class Group(Protocol):
    """The processes that share the rows."""

    def total(self, part: Tensor) -> Tensor: ...

    def joined(self, rows: Tensor) -> Tensor: ...


class _Alone:
    """A group of one process."""

    def total(self, part: Tensor) -> Tensor:
        return part

    def joined(self, rows: Tensor) -> Tensor:
        return rows


ALONE = _Alone()


class Squares:
    """The vector that a function gives, with its Jacobian by autograd. A subclass may know better.

    Attributes:
        grid: The shape of the first parameter, if that holds values on a grid.
        scratch_rows: The Jacobian is made with so many more rows of its width.
    """

    grid: Sequence[int] | None = None
    scratch_rows = 0

    def __init__(
        self, function: Callable[[], Tensor], params: Sequence[Tensor], group: Group = ALONE
    ) -> None:
        self.group = group
        self._function = function
        self.params = list(params)

    def _with_graph(self) -> Tensor:
        with torch.enable_grad():
            vector = self._function()
            parts = torch.view_as_real(vector.resolve_conj()) if vector.is_complex() else vector
            return parts.flatten().to(self.params[0].device, torch.float64)

    def residuals(self) -> Tensor:
        """This process's rows, at the present parameters."""
        return self._with_graph().detach()

    def products(self) -> Products:
        return Products(self._with_graph(), self.params)

    def jacobian(self, columns: Columns) -> Tensor:
        """That of the last `residuals`."""
        products = self.products()
        matrix = columns.zeros(products.rows)
        products.add_to(matrix, columns)
        return matrix

    def row_scales(self, squared_norms: Tensor) -> Tensor:
        """A factor for each row, given the sizes of the Jacobian's rows."""
        return torch.ones_like(squared_norms)


Structure = Callable[[Sequence[Tensor]], Squares]


def note_structure(vector: Tensor, make: Structure) -> None:
    """Leaves a faster way to its Jacobian on its node in the graph. Any change of it drops that."""
    node: Any = vector.grad_fn
    if node is not None:
        node.metadata[_KEY] = make


def structure_of(vector: Tensor) -> Structure | None:
    node: Any = vector.grad_fn
    return None if node is None else node.metadata.get(_KEY)

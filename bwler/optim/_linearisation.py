"""The linear model of a sum of squares, in the cheapest form that suits its size."""

from typing import NamedTuple

import torch
from torch import Tensor

from bwler.optim._columns import Columns, Sketch, random_signs
from bwler.optim._forms import Dual, Form, MatrixFree, Primal
from bwler.optim._squares import Squares

# A stored Jacobian holds at most this many numbers, which is 1 GB.
_MOST_NUMBERS = 1 << 27
# The largest order of a matrix that is factorised.
_LARGEST_ORDER = 4096
# The same for values on a grid, where conjugate gradients have a good preconditioner.
_LARGEST_GRID = 2048
FIRST_SKETCH = 1024
# A sketch is worth its loss of directions if it has under this share of the exact form's order.
_SKETCH_SHARE = 0.5
# It grows by the second factor, once the damping lets through this share of its columns.
_CROWDED = 1 / 3
_GROWTH = 1.3


class Linearisation(NamedTuple):
    """The form's Jacobian has the norm 1, and is that of the residuals times `scales`."""

    form: Form
    columns: Columns
    scales: Tensor

    def next_sketch(self, size: int) -> int:
        """The columns that a sketch needs at the next step, after this one's last solve."""
        if isinstance(self.columns, Sketch) and isinstance(self.form, Primal):
            is_crowded = self.form.effective_rank() > _CROWDED * self.columns.count
            return min(round(size * _GROWTH), _LARGEST_ORDER) if is_crowded else size
        return size


def _scales(squares: Squares, squared_norms: Tensor) -> Tensor:
    if not squares.group.total(squared_norms.sum()).isfinite():
        raise FloatingPointError("the residuals have no finite slope at the present parameters")
    scales = squares.row_scales(squared_norms)
    norm = squares.group.total(scales.square().dot(squared_norms)).sqrt()
    return scales / norm if norm > 0 else scales


def _matrix_free(squares: Squares, units: Tensor) -> Linearisation:
    assert squares.grid is not None
    products = squares.products()
    signs = random_signs(len(units), torch.Generator().manual_seed(0)).to(units)
    scales = _scales(squares, products.times(signs * units).square())
    form = MatrixFree(products, scales, units, squares.grid, squares.group)
    return Linearisation(form, Columns(squares.params, units), scales)


def linearise(squares: Squares, rows: int, units: Tensor, sketch: int, seed: int) -> Linearisation:
    """At the last residuals, of which all the processes together have `rows`."""
    most_columns = max(_MOST_NUMBERS // (rows + squares.scratch_rows), 1)
    order = min(rows, len(units))
    fits = len(units) <= most_columns and order <= (
        _LARGEST_GRID if squares.grid else _LARGEST_ORDER
    )
    # A network's Jacobian has few large singular values, which a sketch keeps. A grid's has many.
    if squares.grid is not None and not fits:
        return _matrix_free(squares, units)
    if fits and (squares.grid is not None or sketch >= _SKETCH_SHARE * order):
        columns = Columns(squares.params, units)
    else:
        columns = Sketch(squares.params, units, min(sketch, most_columns), seed)
    jacobian = squares.jacobian(columns)
    scales = _scales(squares, torch.linalg.vector_norm(jacobian, dim=1).square())
    jacobian *= scales[:, None]
    form = Dual if rows < columns.count else Primal
    return Linearisation(form(jacobian, squares.group), columns, scales)

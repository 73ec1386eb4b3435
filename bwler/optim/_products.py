"""The Jacobian of any vector that has a graph, by autograd alone."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from bwler.optim._columns import Columns, real_size
from bwler.optim._hessian import flatten

# The vectors that go through autograd together hold about this many numbers.
_BATCH_NUMBERS = 1 << 16


class Products:
    """J v and Jᵀ u, for flat real vectors. Each takes one pass through the graph."""

    def __init__(self, residuals: Tensor, params: Sequence[Tensor]) -> None:
        self._residuals = residuals
        self._params = list(params)
        self.rows = len(residuals)

    def _pulled_back(self, u: Tensor, create_graph: bool = False) -> Tensor:
        gradients = torch.autograd.grad(
            self._residuals,
            self._params,
            u.to(self._residuals.dtype),
            retain_graph=True,
            create_graph=create_graph,
            allow_unused=True,
        )
        pairs = zip(gradients, self._params, strict=True)
        dense = [torch.zeros_like(p) if g is None else g for g, p in pairs]
        # Under vmap, `view_as_real` has no gradient for a slice of a vector of odd length.
        parts = [torch.stack([g.real, g.imag], -1) if g.is_complex() else g for g in dense]
        return flatten(parts).to(u.device, torch.float64)

    def transposed(self, u: Tensor) -> Tensor:
        return self._pulled_back(u)

    @functools.cached_property
    def _linear_form(self) -> tuple[Tensor, Tensor]:
        """Jᵀ u is linear in u, so its own gradient in u is a product with J."""
        with torch.enable_grad():
            u = torch.zeros_like(self._residuals, dtype=torch.float64, requires_grad=True)
            return u, self._pulled_back(u, create_graph=True)

    def times(self, v: Tensor) -> Tensor:
        u, pulled = self._linear_form
        if not pulled.requires_grad:
            return torch.zeros_like(u)
        return torch.autograd.grad(pulled, u, v, retain_graph=True, materialize_grads=True)[0]

    def _of_each(
        self, product: Callable[[Tensor], Tensor], count: int, vectors: Callable[[Tensor], Tensor]
    ) -> Iterator[tuple[slice, Tensor]]:
        """The products with `vectors` of the rows of an identity matrix, some at a time."""
        longest = max(len(self._residuals), sum(map(real_size, self._params)))
        size = max(1, _BATCH_NUMBERS // longest)
        can_batch = size > 1
        places = torch.arange(count, device=self._residuals.device)
        for start in range(0, count, size):
            span = slice(start, start + size)
            batch = vectors((places[span, None] == places).double())
            if can_batch:
                try:
                    yield span, torch.vmap(product)(batch)
                    continue
                except RuntimeError as error:
                    can_batch = False
                    warnings.warn(
                        f"the Jacobian is found one line at a time, as torch.vmap failed: {error}",
                        stacklevel=2,
                    )
            yield span, torch.stack([product(vector) for vector in batch])

    def add_to(self, matrix: Tensor, columns: Columns) -> None:
        """Adds J to the matrix, by the fewest passes: for rows, parameters or columns."""
        sizes = [real_size(p) for p in self._params]
        if len(matrix) <= min(sum(sizes), columns.count):
            for span, rows in self._of_each(self.transposed, len(matrix), lambda x: x):
                for param, slopes in zip(self._params, rows.split(sizes, 1), strict=True):
                    columns.add(matrix[span], param, slopes)
            return
        self._linear_form  # noqa: B018, since it cannot be made within vmap
        if sum(sizes) <= columns.count:
            for k, param in enumerate(self._params):
                padding = sum(sizes[:k]), sum(sizes[k + 1 :])
                padded = functools.partial(torch.nn.functional.pad, pad=padding)
                for span, lines in self._of_each(self.times, sizes[k], padded):
                    columns.add(matrix, param, lines.T, span.start)
            return
        spans = [columns.span(p, 0, size) for p, size in zip(self._params, sizes, strict=True)]

        def directions(units: Tensor) -> Tensor:
            expanded = columns.expand(units)
            return torch.cat([expanded[:, span] for span in spans], 1)

        for span, lines in self._of_each(self.times, columns.count, directions):
            matrix[:, span].add_(lines.T)

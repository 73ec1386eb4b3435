"""An outline that is given by samples along its paths, which may require gradients."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

from bwler import ops
from bwler._implicit import pointwise_root
from bwler.axes import Chebyshev
from bwler.geometry._paths import TERMS, Path, as_complex, as_pairs, chebyshev_points

# The parameters of the samples. A change of the outline may be finer than the outline is.
SHARES = chebyshev_points(4 * TERMS)
_AXIS = Chebyshev(len(SHARES), 0, 1)


@functools.cache
def _to_nodes() -> np.ndarray:
    at_shares, at_nodes = (
        chebvander(2 * s - 1, len(SHARES) - 1) for s in (SHARES, _AXIS.nodes().cpu().numpy())
    )
    return np.linalg.solve(at_shares.T, at_nodes.T)


def _nearest(paths: Sequence[Path], points: np.ndarray) -> np.ndarray:
    distances = np.full((len(paths), len(points)), np.inf)
    for row, path in zip(distances, paths, strict=True):
        lower, upper = path.bounds
        is_close = np.maximum(lower - points, points - upper).max(1) < path.length / TERMS
        row[is_close] = path.distance(as_complex(points[is_close]))
    return distances.argmin(0)


def level_of_samples(paths: Sequence[Path], samples: Tensor, x: Tensor, near: np.ndarray) -> Tensor:
    """The height of each point above the outline, along the normal that the paths have there.

    Args:
        samples: `(paths, 2, shares)`.
    """
    index = _nearest(paths, near)
    z = as_complex(x.numpy(force=True))
    shares = np.empty(len(z))
    tangents = np.empty(len(z), complex)
    for i in np.unique(index):
        shares[index == i] = own = paths[i].nearest(z[index == i])
        tangents[index == i] = paths[i].tangent(own)
    along, across = (x.new_tensor(as_pairs(turn * tangents)) for turn in (1, -1j))
    rows = torch.from_numpy(index).to(x.device)

    def gaps(s: Tensor, x: Tensor, values: Tensor) -> Tensor:
        return x - ops.bary_interp(values[rows], s[:, None, None], [_AXIS])[..., 0]

    values = samples @ x.new_tensor(_to_nodes())
    feet = pointwise_root(
        lambda *given: (gaps(*given) * along).sum(1, keepdim=True),
        x.new_tensor(shares[:, None]),
        [x, values],
    )
    return (gaps(feet, x, values) * across).sum(1)

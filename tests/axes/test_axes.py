import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from oracle import assert_near

from bwler import Chebyshev, Fourier


@pytest.mark.parametrize("n", [2, 3, 16, 17])
def test_chebyshev_nodes_are_the_extrema_with_exact_ends(n):
    nodes = Chebyshev(n, 0.1, 0.7).nodes()
    assert_near(nodes, 0.4 + 0.3 * np.polynomial.chebyshev.chebpts2(n), 3e-16)
    assert (nodes[0].item(), nodes[-1].item()) == (0.1, 0.7)


def test_fourier_nodes_leave_out_the_upper_end():
    assert Fourier(4, 1, 3).nodes().tolist() == [1, 1.5, 2, 2.5]
    assert Fourier(2).nodes().tolist() == [0, math.pi]


def test_a_single_chebyshev_node_is_the_midpoint():
    assert Chebyshev(1, 2, 5).nodes().tolist() == [3.5]


def test_nodes_take_a_dtype_and_a_device():
    nodes = Chebyshev(3).nodes(torch.float32, "meta")
    assert (nodes.dtype, nodes.device.type) == (torch.float32, "meta")
    with pytest.raises(TypeError, match="int64"):
        Chebyshev(3).nodes(torch.int64)


def test_axes_are_immutable_values():
    assert len({Chebyshev(5), Chebyshev(np.int64(5), -1, 1), Fourier(5, -1, 1)}) == 2
    assert pickle.loads(pickle.dumps(Fourier(5))) == Fourier(5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        Chebyshev(5).n = 6


@pytest.mark.parametrize("kind", [Chebyshev, Fourier])
@pytest.mark.parametrize(
    ("args", "message"),
    [
        ((0,), "n=0"),
        ((2.5,), "n=2.5"),
        ((True,), "n=True"),
        ((4, 1, 1), "lower < upper"),
        ((4, 0, math.inf), "inf"),
        ((4, math.nan, 1), "nan"),
        ((4, (0, 1)), r"\(0, 1\)"),
    ],
)
def test_bad_arguments_are_named(kind, args, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(*args)

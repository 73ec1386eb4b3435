"""Keeps Newton's method on one side of the poles that the fields can reach.

A step across a divisor's zero lands on another branch, as on a negative concentration in
u / (K + u), and the residual there may well be smaller.
"""

import numpy as np
import torch
from torch import Tensor

from bwler.pde._state import State
from bwler.pde._triggers import Divisors, unusual_count
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._rows import Block

# A step goes at most this share of the way to a zero, as in interior-point methods.
_TO_THE_POLE = 0.9


def _divisors(block: Block, values: Tensor) -> np.ndarray:
    """Gives the values `(divisors, points)` of all that a block's residual divides by."""
    plain = block.state(values)
    index = torch.arange(unusual_count(block.count), device=values.device) % block.count
    normals = None if block.normals is None else block.normals[index]
    state: State = block.system.state(
        block.face,
        block.coordinates[index],
        lambda term: plain._term(term)[index],
        normals,
        lambda shape: block.sides(shape)[index],
    )
    with Divisors(len(index)) as recorder:
        block.residual(state)
    return recorder.stacked()


def longest_step(discretisation: Discretisation, values: Tensor, step: Tensor) -> float:
    """The share of a step after which each divisor that has one sign everywhere still has it."""
    longest = 1.0
    for block in (block for block in discretisation.blocks if block.residual.divides):
        before, after = _divisors(block, values), _divisors(block, values + step)
        if before.shape != after.shape:
            continue
        has_one_sign = np.all(before * before[:, :1] > 0, 1, keepdims=True)
        with np.errstate(all="ignore"):
            crosses = has_one_sign & (after / before <= 0)
            shares = _TO_THE_POLE * before / (before - after)
        longest = min(longest, shares[crosses].min(initial=1.0))
    return longest

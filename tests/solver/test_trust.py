"""A slice of the broad family of problems in benchmarks/trust.py."""

import pytest
from trust import outcome


@pytest.mark.parametrize("seed", range(30))
def test_it_converges_and_its_estimate_is_honest(seed):
    found = outcome(seed)
    assert (found.status, found.misses_tol, found.misses_estimate) == ("converged", False, False), (
        found
    )

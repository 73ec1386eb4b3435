"""A slice of the broad family of problems in benchmarks/trust.py."""

import pytest
from families import manufactured
from trust import judge


@pytest.mark.parametrize("seed", range(30))
def test_a_manufactured_problem_converges_and_its_estimate_is_honest(seed):
    result = judge(seed, "manufactured", manufactured.of_seed(seed))
    assert result.is_good, result

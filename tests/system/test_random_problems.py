"""A small part of scripts/check-random."""

import pytest
from random_judge import judged


@pytest.mark.parametrize("first", range(130, 250, 20))
def test_random_problems(first):
    outcomes = [judged(seed) for seed in range(first, first + 20)]
    assert not [outcome for outcome in outcomes if outcome.verdict not in ("right", "rejected")]

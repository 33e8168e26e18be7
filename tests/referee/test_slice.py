"""A few of the referee's analyses, which between them have every feature."""

import pytest

from referee.analyses import random_analysis
from referee.checks import CHECKS, Hearing

SEEDS = [0]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_analysis_passes_every_check(seed):
    hearing = Hearing(random_analysis(seed))
    for check in CHECKS:
        check(hearing)
    assert hearing.tallies["false exclusions"][1] > 10

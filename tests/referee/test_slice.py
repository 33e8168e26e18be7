"""A few of the referee's analyses, which between them have every feature."""

import functools

import pytest

from referee.analyses import random_analysis
from referee.checks import CHECKS, Fault, Hearing, covers

# Chosen for being quick. A change to the generator gives these seeds other analyses.
SEEDS = [38, 92, 108, 119, 127, 138, 139, 146, 198]


@functools.cache
def hearing_of(seed):
    return Hearing(random_analysis(seed))


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_analysis_passes(seed, check):
    assert not list(hearing_of(seed).faults([check]))


def test_the_slice_has_every_feature():
    def features(seeds):
        return set().union(*(random_analysis(seed).features for seed in seeds))

    assert features(SEEDS) == features(range(300))


def test_the_referee_notices_a_signal_that_is_overstated(monkeypatch):
    hearing = Hearing(random_analysis(146))
    draw = hearing.analysis.experiment
    monkeypatch.setattr(
        hearing.analysis, "experiment", lambda rng, truth, poi: draw(rng, truth, poi / 4)
    )
    with pytest.raises(Fault, match="false exclusions"):
        covers(hearing)

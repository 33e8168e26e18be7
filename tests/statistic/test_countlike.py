"""Coverage under unknown backgrounds rests on these properties."""

import math

import numpy as np
import pytest
from problems import grid_model, hawk_value, make_hawk, random_bins

from deficithawk.statistic.method import Constraint

ROUNDING = 1e-9
COUNTING = ("t0", "poisson", "chi", "yellin")


@pytest.mark.parametrize(
    "method",
    [{}, {"constraint": Constraint(1, 0.5)}]
    + [{"statistic": name, "known_backgrounds": "joint"} for name in COUNTING],
)
@pytest.mark.parametrize("regions", ["full", {"x": "all"}, {"x": {"max_events": 3}}])
def test_adding_an_event_never_lowers_the_statistic(method, regions):
    rng = np.random.default_rng(11)
    for _ in range(40):
        signal, background, counts = random_bins(rng, 6)
        hawk = make_hawk(grid_model(signal, background), regions, **method)
        poi = 10 ** rng.uniform(-1, 1)
        before = hawk_value(hawk, poi, counts)
        for extra in np.eye(6):
            assert hawk_value(hawk, poi, counts + extra) >= before - ROUNDING


def test_adding_empty_space_never_raises_t():
    rng = np.random.default_rng(12)
    for _ in range(150):
        signal, background, counts = random_bins(rng, 6)
        signal[0] += 0.01
        counts[3:] = 0
        model, poi = grid_model(signal, background), 10 ** rng.uniform(-1, 1)
        values = [hawk_value(make_hawk(model, {"x": [0, high]}), poi, counts) for high in (3, 4, 6)]
        assert np.all(np.diff(values) <= ROUNDING)


def test_a_bin_without_any_expectation_does_not_inform_t():
    hawk = make_hawk(grid_model([2, 0], [1, 0]), "full")
    # One bin with 1 event over a background of 1: the best fit is 0.
    by_hand = -math.sqrt(2 * (2 - math.log(3)))
    assert hawk_value(hawk, 1, [1, 0]) == pytest.approx(by_hand, abs=1e-12)
    assert hawk_value(hawk, 1, [1, 500]) == pytest.approx(by_hand, abs=1e-12)

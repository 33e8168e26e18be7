"""Yellin's C_n against his closed form and its definition, and its search against every pair."""

import math

import numpy as np
import pytest
from problems import grid_model, hawk_value, make_hawk
from scipy import stats

from deficithawk.statistic.kernels.counting import YELLIN, counting_value
from deficithawk.statistic.yellin import cn_table


def ranked(n, x, total):
    return counting_value(YELLIN, float(n), float(x), float(total), cn_table())


def cn(n, x, total):
    return math.exp(-math.exp(ranked(n, x, total)))


def test_the_table_rises_along_every_axis():
    table = cn_table()
    assert np.all(np.diff(table, axis=0) >= 0)
    assert np.all(np.diff(table[:, :-1], axis=1) >= 0)
    assert np.all(np.diff(table, axis=2) > 0)


def test_more_events_or_less_signal_never_rank_as_a_deeper_deficit():
    rng = np.random.default_rng(1)
    for _ in range(5000):
        x = 10 ** rng.uniform(-2, 6)
        total = x * (1 + 10 ** rng.uniform(-4, 3))
        n = max(round(x + rng.uniform(-9, 5) * math.sqrt(x)), 0)
        value, shrunk = ranked(n, x, total), 1 - 10 ** rng.uniform(-5, -1)
        assert ranked(n + 1, x, total) > value
        assert ranked(n, x * shrunk, total) > value
        assert ranked(n, x * shrunk, total * shrunk) > value


@pytest.mark.parametrize("total", [3.0, 8.0, 40.0])
def test_empty_intervals_follow_yellins_closed_form(total):
    for x in np.linspace(0.1 * total, min(0.99 * total, 18), 30):
        closed_form = sum(
            (k * x - total) ** k * math.exp(-k * x) / math.factorial(k) * (1 + k / (total - k * x))
            for k in range(math.ceil(total / x))
        )
        assert 1 - cn(0, x, total) == pytest.approx(1 - closed_form, rel=0.01)


@pytest.mark.parametrize("total", [2.5, 30, 700, 1e5])
def test_the_whole_range_gives_the_poisson_tail(total):
    for n in stats.poisson.ppf([1e-6, 0.01, 0.1, 0.5, 0.9], total):
        assert 1 - cn(n, total, total) == pytest.approx(stats.poisson.cdf(n, total), rel=0.015)


@pytest.mark.parametrize(("total", "n"), [(10, 1), (10, 4), (60, 5), (60, 20), (200, 150)])
def test_cn_is_the_chance_that_defines_it(total, n):
    count = 20_000
    times = np.random.default_rng(2).exponential(size=(count, 2 * total + 30)).cumsum(axis=1)
    ends = np.minimum(np.pad(times, ((0, 0), (1, 0))), total)
    widest = (ends[:, n + 1 :] - ends[:, : -n - 1]).max(axis=1)
    for x in np.quantile(widest, [0.2, 0.6, 0.9, 0.96]):
        share = np.mean(widest < x)
        error = math.sqrt(share * (1 - share) / count)
        assert cn(n, x, total) == pytest.approx(share, abs=4 * error)


@pytest.mark.parametrize("choice", ["all", "below", {"around": 0.3}])
@pytest.mark.parametrize("least", [0, 0.3])
def test_the_search_finds_the_best_of_all_pairs_of_events(choice, least):
    rng = np.random.default_rng(3)
    regions = {"x": choice, "min_signal_fraction": least}
    model = grid_model([1], [0], binned=False)
    hawk = make_hawk(model, regions, statistic="yellin", known_backgrounds="adjusted")
    for size, power, total in [(90, 1, 90), (90, 1, 20), (90, 0.3, 30), (40, 1, 400), (64, 0, 64)]:
        events = np.sort(rng.random(size) ** power) if power else (np.arange(size) + 0.5) / size
        ends = np.concatenate([[0], events, [1]])
        last_low = {"all": 1, "below": 0}.get(str(choice), 0.3)
        first_high = 0.3 if last_low == 0.3 else 0
        best = max(
            cn(right - left - 1, total * (ends[right] - ends[left]), total)
            for left in np.flatnonzero(ends <= last_low)
            for right in range(left + 1, size + 2)
            if ends[right] >= first_high and ends[right] - ends[left] >= least
        )
        assert hawk_value(hawk, total, events=events[:, None]) == pytest.approx(-best, rel=1e-9)

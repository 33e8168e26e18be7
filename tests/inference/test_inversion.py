"""The search against brute force, and what it costs where p is smooth."""

import numpy as np
import pytest
from problems import FLAT
from scipy import stats

import deficithawk as dh
from deficithawk.analysis.assembly import plain_subject
from deficithawk.calibration.budget import Budget
from deficithawk.calibration.protocol import Calibration, Distribution
from deficithawk.calibration.sample import Sample
from deficithawk.calibration.toys import Toys
from deficithawk.inference import inversion
from deficithawk.inference.level import Level
from deficithawk.inference.search import climb, one_limit
from deficithawk.inference.trials import draw_trials

# Its p-value crosses alpha three times.
TOOTHED = {"signal": [3, 4, 4], "data": [1, 2, 4], "regions": {"bin": "below"}, "cl": 0.904}


@pytest.fixture
def drawn(monkeypatch):
    """The most toys that were asked for at each strength."""
    counts, first = {}, Toys.first

    def counted(self, sampler, strength, count):
        counts[strength] = max(count, counts.get(strength, 0))
        return first(self, sampler, strength, count)

    monkeypatch.setattr(Toys, "first", counted)
    return counts


def enumerated_p(poi):
    """t0 of the three nested regions, over all outcomes."""
    means = poi * np.array(TOOTHED["signal"])
    outcomes = np.vstack([TOOTHED["data"], np.indices((20, 24, 24)).reshape(3, -1).T])
    seen, expected = outcomes.cumsum(axis=1), means.cumsum()
    squares = 2 * (expected - seen + seen * np.log(np.maximum(seen, 1) / expected))
    values = (np.sign(seen - expected) * np.sqrt(np.maximum(squares, 0))).min(axis=1)
    as_low = outcomes[1:][values[1:] <= values[0] + 1e-9]
    return stats.poisson.pmf(as_low, means).prod(axis=1).sum()


def test_the_limit_is_the_highest_of_several_crossings():
    exact = dh.upper_limit(None, TOOTHED).upper_limit
    pois = exact * np.linspace(0.8, 1.3, 101) * (1 - 1e-6)
    accepted = np.array([enumerated_p(poi) > 0.096 for poi in pois])
    assert accepted[40] and not accepted[41:].any()
    assert not accepted[:40].all()
    toys = dh.upper_limit(None, TOOTHED, method="toys", toys=50_000, workers=1)
    assert toys.upper_limit == pytest.approx(exact, abs=3 * toys.upper_limit_error)
    assert toys.upper_limit > pois[:40][~accepted[:40]].max()


@pytest.mark.parametrize("events", [20, 100_000])
def test_a_smooth_p_takes_few_strengths_and_all_its_toys_at_three(drawn, events):
    shares = np.arange(1, 31) ** 2 / np.sum(np.arange(1, 31) ** 2)
    counts = np.random.default_rng(0).poisson(events * shares)
    keys = {"signal": np.sqrt(shares), "backgrounds": {"b": events * shares}, "data": counts}
    point = {"signals": [{"value": 1, "signal": keys["signal"]}]}
    dh.scan(**keys, scan=point, regions={"bin": "all"}, cls=True, workers=1)
    assert len(drawn) <= 14
    assert sum(count == max(drawn.values()) for count in drawn.values()) <= 3


def test_a_limit_lies_on_the_strengths_of_its_band(drawn):
    spec = {**FLAT, "backgrounds": {"b": {"pdf": "x", "total": 30}}, "regions": {"x": "below"}}
    dh.sensitivity(spec, workers=1)
    of_band = set(drawn)
    point = {"signals": [{"value": 1, "signal": FLAT["signal"]}]}
    dh.scan(np.sqrt(np.linspace(0.02, 1, 30)), spec, scan=point, workers=1)
    assert len(of_band) < 45
    assert len(set(drawn) - of_band) <= 2


@pytest.mark.slow
def test_a_band_is_not_interpolated_across_a_change_of_the_winning_region(monkeypatch):
    """Against short steps, with the same trials and toys. The median's error is 0.4%."""
    spec = {"signal": [0.4, 1], "backgrounds": {"b": [1e4, 1e4]}, "regions": {"bin": "all"}}
    spec |= {"unknown": {"u": {"values": [0, 300]}}, "cl": 0.95, "toys": 40_000}
    usual = dh.sensitivity(spec, trials=10_000, workers=1)
    monkeypatch.setattr(inversion, "SMOOTH_OCTAVES", 1 / 32)
    fine = dh.sensitivity(spec, trials=10_000, workers=1)
    assert vars(usual.band) == pytest.approx(vars(fine.band), rel=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("cls", [False, True])
def test_the_stated_error_is_the_scatter_over_seeds_where_p_has_teeth(cls):
    known = {"values": [6, 4, 2], "uncertainties": {"rate": 0.15}}
    keys = {"backgrounds": {"b": known}, "regions": {"bin": "all"}, "precision": 0.03, "cls": cls}
    point = {"signals": [{"value": 1, "signal": [1, 2, 1]}]}
    found = [dh.scan([6, 3, 7], scan=point, seed=k, workers=1, **keys).points[0] for k in range(30)]
    limits, errors = np.array([(each.upper_limit, each.upper_limit_error) for each in found]).T
    assert 0.6 < limits.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.3


class Normal(Calibration, Distribution):
    """Of a statistic that is standard normal at every strength, and changes slowly."""

    method, exact, one_region = "exact", True, True

    def at(self, strength, count=None):
        return self

    def sigmas(self, low, high):
        return (high - low) / 500

    def p_values(self, values):
        return stats.norm.cdf(values)

    def threshold(self, alpha):
        return stats.norm.ppf(alpha), 0.0


def test_no_fit_is_asked_for_far_beyond_the_limit():
    asked = []

    def statistic(strength):
        asked.append(strength)
        return (strength - 50) / 5

    lower = one_limit(statistic, Normal(), Level(0.1), (2.0**-14, 1e12), 1e-4)[0]
    assert lower == pytest.approx(50 + 5 * stats.norm.ppf(0.1), rel=1e-4)
    assert max(asked) <= 4 * lower


def test_with_uncertainties_the_climb_passes_a_dip_of_p_and_stops_where_it_stays_low():
    known = {"values": [10], "uncertainties": {"rate": 0.1}}
    spec = {"signal": [1], "backgrounds": {"b": known}, "regions": "full"}
    with dh.Analysis(spec)._command({"workers": 1}, blind=True) as call:
        hawk = plain_subject(call.spec, call.inputs, call.run).hawk
    trials, asked = draw_trials(hawk, hawk.yields.quiet, 1, 0), []

    def statistic(strength):
        asked.append(strength)
        return 0.0 if 20 < strength < 30 else -4.0

    assert climb(hawk, Normal(), statistic, Level(0.1), 8, trials) == 32
    assert max(asked) < 300


def test_plain_toys_count_ties_failures_and_the_data():
    sample = Sample(np.array([[np.nan], [-2.0], [-1.0], [-1.0], [0.0], [1.0], [2.0]]))
    assert sample.p_values[sample.below(np.array([-5.0, -1.0, 9.0]))].tolist() == [2 / 8, 5 / 8, 1]
    assert [sample.critical(alpha) for alpha in (0.2, 0.25, 0.5)] == [-np.inf, -2, -1]


def test_weighted_toys_reach_a_gaussian_tail_and_know_their_error():
    generator, centres, pulls = np.random.default_rng(0), np.array([0.0, -5.0]), []
    for _ in range(200):
        values = centres + generator.normal(size=(500, 1))
        densities = stats.norm.pdf(values[..., None], centres)
        sample = Sample(values, densities[..., 0] / densities.sum(axis=-1))
        pulls.append((sample.mean(values <= -5) - stats.norm.cdf(-5)) / sample.error(values <= -5))
    assert abs(np.mean(pulls)) < 0.25
    assert 0.85 < np.std(pulls) < 1.2


def test_a_fixed_number_of_toys_is_never_changed():
    budget = Budget(fixed=999)
    assert budget.first(1e-7, 0.1) == budget.most(1e-7) == 999
    assert budget.stages(999, 10) == [999]

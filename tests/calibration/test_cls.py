"""CLs, against closed forms and enumeration."""

import itertools
import math

import numpy as np
import pytest
from problems import FLAT, THREE_BINS, region_value
from scipy import optimize, special, stats

import deficithawk as dh
from deficithawk.analysis.assembly import plain_subject


def counting(n, b):
    return {
        "signal": {"values": [1]},
        "backgrounds": {"b": {"values": [b]}},
        "data": {"values": [n]},
        "regions": "full",
        "cls": True,
    }


def closed_form(n, b, alpha=0.1):
    def log_tail(mean):
        return special.logsumexp(stats.poisson.logpmf(np.arange(n + 1), mean))

    return optimize.brentq(lambda s: log_tail(s + b) - log_tail(b) - math.log(alpha), 0, 1e3)


@pytest.mark.parametrize(("n", "b"), [(0, 0), (0, 3), (1, 10), (5, 3), (0, 2000), (700, 2000)])
def test_one_bin_is_exact_however_deep_the_deficit(n, b):
    result = dh.upper_limit(None, counting(n, b))
    assert result.method == "exact"
    assert result.upper_limit == pytest.approx(closed_form(n, b), rel=1e-6)
    assert not result.empty


@pytest.mark.parametrize(("n", "b"), [(5, 3), (6, 10)])
def test_toys_agree_with_the_exact_result(n, b):
    result = dh.upper_limit(None, counting(n, b), method="toys", workers=1)
    assert result.upper_limit == pytest.approx(closed_form(n, b), abs=4 * result.upper_limit_error)


def test_a_deficit_too_deep_for_few_toys_gives_a_weaker_limit_and_says_so():
    result = dh.upper_limit(None, counting(5, 50), method="toys", toys=400, workers=1)
    # The deepest deficit that is resolved has 10 / alpha of the toys below it.
    judged_as = closed_form(int(stats.poisson.ppf(100 / 400, 50)), 50)
    assert result.upper_limit == pytest.approx(judged_as, abs=3 * result.upper_limit_error)
    assert "too deep" in result.warnings[0]


@pytest.mark.parametrize(("n", "expected"), [(70, 9.096), (50, 5.963)])
def test_toys_are_aimed_at_a_deficit_of_three_or_five_sigma(n, expected):
    """The expected limits are integrals over the background's gamma distribution."""
    spec = {**counting(n, 100), "cl": 0.95}
    spec["backgrounds"]["b"] |= {"errors": [3], "mc_statistics": True}
    result = dh.upper_limit(None, spec, workers=1)
    assert result.upper_limit == pytest.approx(expected, abs=4 * result.upper_limit_error)
    assert result.upper_limit_error < 0.01 * expected
    assert result.toys <= 4096
    assert not result.warnings


def test_a_deficit_beyond_all_aim_takes_few_toys_and_is_judged_as_ten_sigma_or_more():
    result = dh.upper_limit(None, counting(4, 500), method="toys", workers=1)
    assert closed_form(4, 500) < result.upper_limit < closed_form(295, 500)
    assert result.toys < 10_000
    assert "too deep" in result.warnings[0]
    assert not result.notes


@pytest.mark.slow
@pytest.mark.parametrize(("error", "cl"), [(0.1, 0.9), (0.03, 0.999)])
def test_four_events_of_500_take_few_toys_and_give_a_valid_limit(error, cl):
    """No CLs limit lies below that for no events at all."""
    known = {"values": [200, 200, 100], "uncertainties": {"rate": error}}
    spec = {"signal": [1, 2, 3], "backgrounds": {"b": known}, "regions": {"bin": "all"}}
    result = dh.upper_limit([1, 2, 1], spec, cls=True, cl=cl, workers=1)
    assert 1 < 6 * result.upper_limit / -math.log(1 - cl) < 5
    assert result.toys <= max(2048, 20 / (1 - cl))


@pytest.mark.slow
def test_an_uncertain_signal_takes_few_toys_and_its_error_is_the_scatter():
    """Against an integral. Plain nuisance parameters, or no toy at the threshold, take more."""
    spec = {**counting(12, 10), "cl": 0.95}
    spec["signal"]["uncertainties"] = {"rate": {"up": {"values": [1.3]}, "down": {"values": [0.7]}}}
    factors = np.maximum(stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, 1, 0.3), 0)
    expected = optimize.brentq(
        lambda s: stats.poisson.cdf(12, s * factors + 10).mean() / stats.poisson.cdf(12, 10) - 0.05,
        0,
        100,
    )
    results = [dh.upper_limit(None, spec, seed=k, workers=1) for k in range(30)]
    pulls = np.array([(each.upper_limit - expected) / each.upper_limit_error for each in results])
    assert abs(pulls.mean()) < 0.7
    assert 0.6 < pulls.std() < 1.3
    assert np.median([each.toys for each in results]) <= 4096


@pytest.mark.parametrize("n", [830, 720])
def test_nuisance_parameters_are_aimed_at_a_deficit_that_they_explain(n):
    spec = {**counting(n, 1000), "cl": 0.95}
    shift = {"up": {"values": [1050]}, "down": {"values": [950]}}
    spec["backgrounds"]["b"]["uncertainties"] = {"rate": shift}
    pulls = np.linspace(-9, 9, 2001)

    def tail(signal):
        return stats.norm.pdf(pulls) @ stats.poisson.cdf(n, signal + 1000 + 50 * pulls)

    expected = optimize.brentq(lambda signal: tail(signal) / tail(0) - 0.05, 0, 500)
    result = dh.upper_limit(None, spec, precision=0.02, workers=1)
    assert result.upper_limit == pytest.approx(expected, abs=4 * result.upper_limit_error)
    assert result.toys <= 16384
    assert not result.warnings + result.notes


def test_aimed_draws_stand_for_the_plain_ones():
    """With a Gaussian and a gamma distribution, in the bulk and in the far tail of each."""
    known = {"values": [100, 0], "uncertainties": {"rate": 0.1}}
    simulated = {"values": [0, 100], "errors": [0, 20], "mc_statistics": True}
    spec = {"signal": [1, 1], "backgrounds": {"a": known, "b": simulated}, "regions": "full"}
    with dh.Analysis(spec)._command({"workers": 1}, blind=True) as call:
        draws = plain_subject(call.spec, call.inputs, call.run).hawk.yields.variations.draws
    key, aimed = np.uint64(1), draws.aimed(np.array([0, 0, 10, 10]), np.array([0, 2, 4, 6]), True)
    plain = np.vstack([draws.block(key, k).background for k in range(400)]).sum(axis=1)
    moved = np.vstack([aimed.block(key, k).background for k in range(40)]).sum(axis=1)
    weights = np.concatenate([aimed.weights(key, k) for k in range(40)])
    for share, within in ((0.9, 0.03), (0.5, 0.03), (0.002, 0.12)):
        below = moved <= np.quantile(plain, share)
        assert np.mean(weights * below) == pytest.approx(share, rel=within)
        assert below.mean() > 0.4


def test_a_deficit_in_one_of_many_regions_is_resolved_despite_a_poor_aim():
    """Alike and independent bins, so H follows the lowest count."""
    keys = {"signal": np.ones(20), "backgrounds": {"b": np.full(20, 400)}, "cls": True, "cl": 0.95}
    keys["regions"] = {"bin": [[k, k + 1] for k in range(20)]}
    near, deep = (
        dh.hypotest(5, [n] + [400] * 19, method="toys", precision=0.05, workers=1, **keys)
        for n in (332, 310)
    )
    loud, quiet = 1 - stats.poisson.sf(332, [405, 400]) ** 20
    assert near.cls == pytest.approx(loud / quiet, abs=4 * near.cls_error)
    assert not near.warnings
    # Too deep to resolve, but judged as no shallower than the other.
    assert deep.p_background < quiet


def test_a_fixed_number_of_toys_is_aimed_too():
    result = dh.upper_limit(None, counting(5, 50), method="toys", toys=2000, workers=1)
    assert result.upper_limit == pytest.approx(closed_form(5, 50), abs=4 * result.upper_limit_error)
    assert result.upper_limit_error < 0.02 * result.upper_limit


@pytest.mark.parametrize("method", ["exact", "toys"])
def test_the_curve_spans_the_expected_band(method):
    result = dh.upper_limit(None, counting(380, 400), method=method, workers=1)
    pois = np.array([point.poi for point in result.curve])
    bands = np.array([list(vars(point.expected_p).values()) for point in result.curve])
    assert bands[0, 2] > 0.8 and bands[-1, -1] <= 0.1
    crossings = [np.interp(-math.log(0.1), -np.log(column), pois) for column in bands.T]
    counts = stats.poisson.ppf(stats.norm.cdf([-2, -1, 0, 1, 2]), 400)
    assert crossings == pytest.approx([closed_form(int(n), 400) for n in counts], rel=0.1)


def enumerated(poi, signal, background, observed, highest, **method):
    """Both tails of H over the regions `below`."""
    signal, background = np.array(signal, float), np.array(background, float)

    def hawk(counts):
        ends = range(1, len(signal) + 1)
        return min(
            region_value(poi, counts[:k], signal[:k], background[:k], **method) for k in ends
        )

    grid = np.array(list(itertools.product(*map(range, highest))), float)
    as_low = np.array([hawk(counts) for counts in grid]) <= hawk(np.array(observed, float)) + 1e-9
    return [
        stats.poisson.pmf(grid[as_low], s * signal + background).prod(axis=1).sum()
        for s in (poi, 0)
    ]


@pytest.mark.parametrize(("background", "observed"), [([1, 3], [1, 2]), ([45, 30], [1, 3])])
def test_nested_regions_are_exact(background, observed):
    spec = {
        "signal": {"values": [2, 1]},
        "backgrounds": {"b": {"values": background}},
        "data": {"values": observed},
    }
    method = {"statistic": "t0", "known_backgrounds": "joint"}
    result = dh.hypotest(1.5, None, spec, regions={"bin": "below"}, cls=True, **method)
    loud, quiet = enumerated(1.5, [2, 1], background, observed, (25, 25), **method)
    assert result.method == "exact"
    assert result.cls == pytest.approx(loud / quiet, rel=1e-6)


def test_a_test_reports_both_tails():
    result = dh.hypotest(2, None, THREE_BINS, cls=True, workers=1)
    assert result.p_value == pytest.approx(0.023013, abs=4 * result.p_value_error)
    assert result.cls == pytest.approx(result.p_value / result.p_background)
    assert result.settings["cls"]


@pytest.mark.parametrize("choice", ["below", "gaps"])
def test_unbinned_cls_is_exact_and_never_stronger(choice):
    spec = {**FLAT, "backgrounds": {"b": {"pdf": "1", "total": 6}}, "regions": {"x": choice}}
    events = [0.45, 0.5, 0.7, 0.9]
    plain, exact = (dh.upper_limit(events, spec, cls=cls) for cls in (False, True))
    toys = dh.upper_limit(events, spec, cls=True, method="toys", workers=1)
    assert exact.method == "exact"
    assert exact.upper_limit > plain.upper_limit
    assert toys.upper_limit == pytest.approx(exact.upper_limit, abs=4 * toys.upper_limit_error)


@pytest.mark.parametrize("method", ["exact", "toys"])
def test_studies_and_thresholds_use_it(method):
    analysis = dh.Analysis({**counting(3, 3), "method": method})
    assert analysis.sensitivity(workers=1).median == pytest.approx(closed_form(3, 3), rel=0.03)
    # s = 4 is excluded by 2 events, and not by 3.
    (threshold,) = analysis.thresholds(4, workers=1).thresholds
    assert threshold.value == pytest.approx(analysis.hypotest(4).statistic, abs=1e-6)
    (point,) = analysis.coverage(4, trials=4000, workers=1).coverage
    assert point.fraction == pytest.approx(stats.poisson.sf(2, 7), abs=0.012)


def test_a_limit_far_below_the_expected_one_warns():
    def warnings(n, **keys):
        return dh.upper_limit(None, {**counting(n, 10), "cls": False, **keys}).warnings

    assert "far below the expected" in warnings(6)[0]
    assert warnings(9) == warnings(6, cls=True) == []
    assert not any("far below" in warning for warning in warnings(6, power_constraint=True))


@pytest.mark.parametrize(("n", "b"), [(0, 0), (3, 2), (100, 0)])
def test_weighted_toys_give_a_high_confidence_level_cheaply(n, b):
    spec = {**counting(n, b), "cls": False, "cl": 0.999}
    result = dh.upper_limit(None, spec, method="toys", workers=1)
    exact = stats.gamma.isf(1e-3, n + 1) - b
    assert result.upper_limit == pytest.approx(exact, abs=4 * result.upper_limit_error)
    assert result.upper_limit_error < 0.01 * exact
    assert result.toys < 100 / 1e-3


@pytest.mark.parametrize("error", [0.02, 0.3])
def test_weighted_toys_are_unbiased_and_know_their_error(error):
    """Against an integral over the one nuisance parameter, which may dominate the tail."""
    spec = counting(95, 100)
    shift = {"up": {"values": [100 * (1 + error)]}, "down": {"values": [100 * (1 - error)]}}
    spec["backgrounds"]["b"]["uncertainties"] = {"rate": shift}
    poi, pulls = 15 + 150 * error, stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    loud, quiet = (
        stats.poisson.cdf(95, s + np.maximum(100 * (1 + error * pulls), 0)).mean() for s in (poi, 0)
    )
    analysis = dh.Analysis(spec)
    results = [analysis.hypotest(poi, seed=k, precision=0.05, workers=1) for k in range(40)]
    pulls = np.array([(result.cls - loud / quiet) / result.cls_error for result in results])
    assert abs(pulls.mean()) < 0.6
    assert 0.7 < pulls.std() < 1.3


@pytest.mark.parametrize("precision", [0.01, 0.05])
def test_toys_give_the_exact_band_down_to_its_lowest_edge(precision):
    analysis = dh.Analysis({**counting(400, 400), "cl": 0.95})
    toys = analysis.sensitivity(method="toys", precision=precision, workers=1)
    assert vars(toys.band) == pytest.approx(vars(analysis.sensitivity().band), rel=0.04)
    assert not toys.warnings + toys.notes


def test_a_band_from_too_few_toys_says_so():
    band = dh.sensitivity(counting(400, 400), method="toys", toys=400, trials=50, workers=1)
    assert "cannot resolve" in band.notes[0]
    # Without background there is no deficit to resolve.
    assert not dh.sensitivity(counting(0, 0), method="toys", toys=400, trials=50, workers=1).notes


def test_the_curve_of_a_deep_deficit_crosses_alpha_at_the_limit():
    result = dh.upper_limit(None, counting(356, 400), method="toys", precision=0.02, workers=1)
    pois, p_values = np.array([(point.poi, point.p_value) for point in result.curve]).T
    crossing = np.interp(0.1, p_values[::-1], pois[::-1])
    assert crossing == pytest.approx(closed_form(356, 400), rel=0.06)

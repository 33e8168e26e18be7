import math

import numpy as np
import pyhf
import pytest
from problems import FLAT, THREE_BINS
from scipy import integrate, optimize, stats

import deficithawk as dh

ANALYSIS = dh.Analysis(THREE_BINS)


@pytest.mark.parametrize("unit", [1e-45, 1e6])
def test_the_unit_of_the_poi_is_arbitrary(unit):
    scaled = ANALYSIS.upper_limit(signal=np.array([2, 1.5, 1]) / unit)
    assert scaled.upper_limit / unit == pytest.approx(ANALYSIS.upper_limit().upper_limit, rel=1e-12)


def test_precision_is_met():
    coarse, fine = (ANALYSIS.upper_limit(precision=precision) for precision in (0.03, 0.003))
    assert coarse.upper_limit_error <= 0.03 * coarse.upper_limit
    assert fine.upper_limit_error <= 0.003 * fine.upper_limit
    assert fine.toys > coarse.toys


def test_the_reported_error_describes_the_scatter_over_seeds():
    analysis = dh.Analysis({**FLAT, "data": [0.3, 0.35, 0.8], "regions": {"x": "below"}})
    exact = analysis.upper_limit().upper_limit
    limits = [analysis.upper_limit(method="toys", toys=2000, seed=seed) for seed in range(40)]
    pulls = [(limit.upper_limit - exact) / limit.upper_limit_error for limit in limits]
    assert abs(np.mean(pulls)) < 3 / math.sqrt(40)
    assert 0.6 < np.std(pulls) < 1.3


def test_p_counts_ties_and_the_observation_itself():
    keys = {"signal": [1, 1], "regions": {"bin": "all"}, "toys": 999}
    assert dh.hypotest(100, [0, 0], **keys).p_value == 1 / 1000
    empty = dh.hypotest(0.5, [0, 0], **keys)
    assert empty.p_value == pytest.approx(math.exp(-1), abs=4 * empty.p_value_error)


def test_a_single_test_gives_p_near_alpha_to_about_a_percent():
    result = dh.hypotest(6.7, [3], signal=[1], regions="full", method="toys", workers=1)
    assert result.p_value == pytest.approx(stats.poisson.cdf(3, 6.7), abs=4 * result.p_value_error)
    assert result.p_value_error < 0.012 * result.p_value


def test_a_threshold_is_the_lowest_h_that_is_not_excluded():
    keys = {"signal": [1], "regions": "full"}
    for method in ("exact", "toys"):
        (threshold,) = dh.thresholds(10, method=method, **keys).thresholds
        lowest_accepted = int(stats.poisson.ppf(0.1, 10))
        accepted = dh.hypotest(10, [lowest_accepted], method=method, **keys)
        assert threshold.value == pytest.approx(accepted.statistic, abs=1e-9)
        assert not accepted.excluded
        assert dh.hypotest(10, [lowest_accepted - 1], method=method, **keys).excluded


@pytest.mark.parametrize("method", ["exact", "toys"])
def test_a_deep_deficit_is_empty_until_the_power_constraint(method):
    keys = {"signal": [1], "backgrounds": {"b": [30]}, "regions": "full", "method": method}
    empty = dh.upper_limit([12], **keys)
    assert (empty.empty, empty.upper_limit) == (True, 0)
    assert "power_constraint" in empty.warnings[0]

    capped = dh.upper_limit([12], power_constraint=True, **keys)
    minus_one_sigma = stats.gamma.ppf(0.9, stats.poisson.ppf(stats.norm.cdf(-1), 30) + 1) - 30
    assert (capped.empty, capped.power_constrained, capped.unconstrained_limit) == (False, True, 0)
    error = 3 * capped.upper_limit_error + 1e-3
    assert capped.upper_limit == pytest.approx(minus_one_sigma, abs=error)
    assert not dh.upper_limit([35], power_constraint=True, **keys).power_constrained


def test_unbinned_t_against_a_direct_fit():
    events, s = np.array([0.05, 0.31, 0.7, 0.72, 0.98]), 6.0

    def log_likelihood(value):
        rate = value * np.exp(-3 * events) / integrate.quad(lambda x: np.exp(-3 * x), 0, 1)[0]
        return np.log(rate + 8 * events).sum() - value - ((value - 2) / 3) ** 2 / 2

    best = optimize.minimize_scalar(lambda v: -log_likelihood(v), bounds=(0, 20)).x
    result = dh.hypotest(
        s, events, FLAT, signal={"pdf": "exp(-3*x)", "total": 1}, regions="full", toys=100,
        backgrounds={"b": lambda x: 8 * x}, constraint={"mean": 2, "sigma": 3},
    )  # fmt: skip
    by_hand = -math.sqrt(2 * (log_likelihood(best) - log_likelihood(s)))
    assert result.statistic == pytest.approx(by_hand, abs=1e-4)


def test_the_likelihood_uses_observables_that_are_not_cut_on():
    keys = {
        "observables": {"x": {"range": [0, 1]}, "y": {"range": [0, 1]}},
        "signal": {"pdf": "y < 0.5", "total": 1},
        "backgrounds": {"b": {"pdf": "y > 0.5", "total": 50}},
        "regions": {"x": "below"},
    }
    # Events at high y cannot be signal, so this is the limit for no events at all.
    result = dh.upper_limit([[0.1, 0.7], [0.4, 0.9]], **keys)
    assert result.upper_limit == pytest.approx(math.log(10), rel=1e-7)


def test_iminuit_gives_the_kernels_limit():
    compiled, general = (
        ANALYSIS.upper_limit(fitter=fitter, toys=300, workers=1) for fitter in ("auto", "minuit")
    )
    assert general.upper_limit == pytest.approx(compiled.upper_limit, rel=1e-3)


def test_a_poi_that_is_not_a_plain_factor():
    shift = {"name": "poi", "type": "normsys", "data": {"hi": 1.5, "lo": 1 / 1.5}}
    samples = [{"name": "all", "data": [4.0], "modifiers": [shift]}]
    model = pyhf.Model({"channels": [{"name": "SR", "samples": samples}]}, poi_name="poi")
    result = dh.upper_limit([6], model, regions="full", toys=4000, workers=1)
    expected = math.log(stats.gamma.ppf(0.9, 7) / 4, 1.5)
    assert result.upper_limit == pytest.approx(expected, abs=4 * result.upper_limit_error)


def test_a_pyhf_model_with_auxiliary_data():
    model = pyhf.simplemodels.uncorrelated_background([2, 1.5, 1], [0.5, 1.5, 3], [0.1, 0.2, 0.3])
    data = [1, 2, 14, *model.config.auxdata]
    nominal = dh.upper_limit(data, model, regions={"bin": "below"}, nuisances="nominal")
    assert nominal.upper_limit == ANALYSIS.upper_limit().upper_limit
    conservative = dh.upper_limit(data, model, regions={"bin": "below"}, sigmas=1)
    assert conservative.upper_limit > nominal.upper_limit
    assert conservative.region.expected_background == pytest.approx(0.4 + 1.3)
    assert conservative.frozen["mode"] == "conservative"


def test_the_papers_cautions_about_the_winning_region():
    with pytest.warns(dh.DeficitHawkWarning, match="only 1% of the signal"):
        dh.upper_limit([0, 900], signal=[1, 99], regions={"bin": "below"})
    simulated = {"events": np.linspace(0, 1, 40), "total": 1}
    observables = {"x": {"edges": [0, 0.5, 1]}}
    with pytest.warns(dh.DeficitHawkWarning, match="about 20 Monte Carlo events"):
        dh.upper_limit([0, 30], observables=observables, signal=simulated, regions={"x": "below"})


def test_unknown_backgrounds_never_touch_a_limit():
    speculated = ANALYSIS.upper_limit(unknown={"wall": [0, 0, 50]})
    assert speculated.upper_limit == ANALYSIS.upper_limit().upper_limit


def test_a_set_that_can_never_exclude_says_so():
    with pytest.raises(dh.ComputationError, match="empty bin"):
        dh.upper_limit([1, 2], signal=[1, 1], regions={"bin": "gaps"})


@pytest.mark.parametrize("method", ["exact", "toys"])
@pytest.mark.parametrize("cut", [0.3, 0.41, 0.57])
def test_one_fixed_cut_gives_the_poisson_limit_with_yellins_statistic(cut, method):
    keys = {"signal": {"pdf": "exp(-x)", "total": 1}, "regions": {"x": [0, cut]}, "toys": 2000}
    result = dh.upper_limit([0.1], FLAT, statistic="yellin", method=method, **keys)
    expected = stats.gamma.ppf(0.9, 2) * math.expm1(-1) / math.expm1(-cut)
    assert result.upper_limit == pytest.approx(expected, abs=4 * result.upper_limit_error + 1e-5)


def test_p_may_rise_again_as_more_regions_come_into_play():
    # A dip in the first bin's background fixes H, while the other bins' chances to beat it grow.
    analysis = dh.Analysis(
        {
            "signal": np.r_[1e-6, np.ones(24)] / 24,
            "backgrounds": {"b": np.r_[100, np.zeros(24)]},
            "data": [74] + [8] * 24,
            "regions": [{"bin": [0, 1]}, {"bin": {"above": range(1, 25), "below": range(2, 26)}}],
            "statistic": "t0",
            "known_backgrounds": "joint",
            "toys": 1000,
        }
    )
    assert analysis.hypotest(2).excluded
    assert not analysis.hypotest(190).excluded
    assert analysis.upper_limit().upper_limit > 190


def test_a_free_background_is_unknown_to_the_power_constraint_and_a_counting_core():
    samples = [
        {
            "name": name,
            "data": [size],
            "modifiers": [{"name": name, "type": "normfactor", "data": None}],
        }
        for name, size in (("mu", 1), ("k", 100))
    ]
    model = pyhf.Model({"channels": [{"name": "SR", "samples": samples}]}, poi_name="mu")
    result = dh.upper_limit([3], model, regions="full", power_constraint=True, truth={"k": 2})
    assert result.upper_limit == pytest.approx(stats.gamma.ppf(0.9, 4))
    with pytest.raises(dh.InputError, match="free factor"):
        dh.discover([3], model, regions="full", core="full", method="feldman-cousins")


def test_a_warning_points_at_the_users_line():
    with pytest.warns(dh.DeficitHawkWarning) as caught:
        dh.upper_limit([0, 900], signal=[1, 99], regions={"bin": "below"})
    assert caught[0].filename == __file__

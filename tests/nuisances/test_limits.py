"""Limits with systematic uncertainties, against values worked out independently."""

import numpy as np
import pyhf
import pytest
from scipy import integrate, optimize, stats
from workspace_specs import histosys, modifier, normsys, sample, signal, workspace

import deficithawk as dh

FREE = modifier("normfactor", "k")
TEN_BINS = pyhf.simplemodels.uncorrelated_background([100] * 10, [1000] * 10, [100] * 10)


def limit(spec, regions="full", **keys):
    return dh.upper_limit(None, spec, regions=regions, workers=1, **keys)


def agrees(result, expected):
    return result.upper_limit == pytest.approx(expected, abs=4 * result.upper_limit_error)


def warned(result, phrase):
    return any(phrase in warning for warning in result.warnings)


@pytest.mark.parametrize("statistic", ["t", "poisson"])
def test_one_bin_gives_cousins_and_highlands_limit(statistic):
    spec = workspace({"SR": [signal([1], histosys("e", [0.8], [1.2]))]}, {"SR": [3]})

    def p_value(s):
        return integrate.quad(
            lambda e: stats.poisson.cdf(3, s * e) * stats.norm.pdf(e, 1, 0.2), 0, 2
        )[0]

    result = limit(spec, statistic=statistic)
    assert agrees(result, optimize.brentq(lambda s: p_value(s) - 0.1, 1, 20))
    assert result.frozen["mode"] == "hybrid"
    assert result.frozen["varied"] == [result.frozen["impacts"][0]["name"]] == ["e"]


def on_off(off, nominal=1000, parameters=(), in_control=()):
    channels = {
        "SR": [signal([1]), sample("b", [10], FREE)],
        "CR": [sample("b", [nominal], FREE), *in_control],
    }
    return workspace(channels, {"SR": [5], "CR": [off]}, parameters)


def test_a_control_fit_passes_the_workspaces_bounds():
    counts = np.arange(6)

    def p_value(s):
        return stats.nbinom.pmf(counts, 200, 100 / 101) @ stats.poisson.cdf(5 - counts, s)

    expected = optimize.brentq(lambda s: p_value(s) - 0.1, 1, 20)
    for bounds in ([0.8, 1.2], [0, 1e30]):
        spec = on_off(200, parameters=[{"name": "k", "bounds": [bounds]}])
        assert agrees(limit(spec, control=["CR"]), expected)


@pytest.mark.parametrize("nuisances", ["hybrid", "conservative", "nominal"])
def test_control_channels_that_the_regions_name_are_not_counted_twice(nuisances):
    spec = on_off(200, in_control=[signal([0.5])])
    both = limit(spec, control=["CR"], nuisances=nuisances, toys=2000)
    apart = limit(spec, control=["CR"], channels=["SR"], nuisances=nuisances, toys=2000)
    assert both.region.channels == ["SR"]
    assert both.region.observed == 5
    # The two searches interpolate between different strengths, but each test is the same.
    assert both.upper_limit == pytest.approx(apart.upper_limit, abs=both.upper_limit_error + 1e-6)
    keys = {"control": ["CR"], "regions": "full", "nuisances": nuisances, "toys": 2000}
    tests = (dh.hypotest(7.3, None, spec, channels=used, **keys) for used in (None, ["SR"]))
    assert next(tests).p_value == pytest.approx(next(tests).p_value, rel=1e-9)


@pytest.mark.parametrize("pull", [0, -1.5, 1.5])
@pytest.mark.parametrize(("nuisances", "expected"), [("hybrid", 0.43), ("nominal", 0.41)])
def test_the_control_fit_is_used_whole(pull, nuisances, expected):
    rate, tilt = normsys("x", 0.8, 1.2), histosys("x", [5500, 4500], [4500, 5500])
    channels = {
        "CR": [sample("b", [5000, 5000], FREE, rate, tilt)],
        "SR": [signal([100]), sample("b", [1000], FREE, rate)],
    }
    spec = workspace(channels, {"CR": [5000 - 500 * pull, 5000 + 500 * pull], "SR": [1000]})
    result = limit(spec, control=["CR"], nuisances=nuisances)
    assert result.upper_limit == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("kind", ["staterror", "shapesys"])
def test_the_error_of_a_negative_sample_counts(kind):
    samples = [signal([2]), sample("minus", [-3], modifier(kind, "g", [1])), sample("b", [10])]
    record = limit(workspace({"SR": samples}, {"SR": [7]}), toys=500).frozen["parameters"]["g"]
    assert record["treatment"] == "constrained"
    assert record["width"] == pytest.approx(1 / 3)


def test_a_normsys_may_vanish_and_a_tiny_observation_stands_for_none():
    spec = workspace({"SR": [signal([1]), sample("b", [0.5], normsys("x", 0, 2))]}, {"SR": [1e-4]})
    result = limit(spec, cls=True)
    assert agrees(result, np.log(10))
    assert not warned(result, "Asimov")


def test_a_signal_that_may_be_absent_is_never_excluded():
    spec = workspace({"SR": [signal([1], histosys("e", [0.3], [1.7]))]}, {"SR": [3]})
    with pytest.raises(dh.ComputationError, match="No signal is excluded"):
        limit(spec, cl=0.95)
    # The efficiency is below zero 7.7% of the time, so p levels off just under 10%.
    assert limit(spec, cl=0.9, toys=4000).upper_limit > 15


def test_repeated_experiments_show_the_failure_of_lowered_bins():
    keys = {"regions": {"bin": "all"}, "trials": 150, "workers": 1, "toys": 300}
    lowered = dh.coverage(1, TEN_BINS, sigmas=1, **keys)
    assert lowered.coverage[0].fraction == pytest.approx(0.71, abs=0.11)
    assert warned(lowered, "coverage is not guaranteed")
    hybrid = dh.coverage(1, TEN_BINS, **keys)
    assert hybrid.coverage[0].fraction == pytest.approx(0.9, abs=0.07)
    assert not hybrid.warnings


def test_the_expected_limit_is_close_to_pyhfs():
    found = dh.sensitivity(TEN_BINS, regions="full", cl=0.95, cls=True, workers=1)
    assert found.median == pytest.approx(1.96 * np.sqrt(10 * 11_000) / 1000, rel=0.08)


def test_a_core_chooses_its_control_channels_from_the_model():
    spec = on_off(200)
    result = dh.discover(None, spec, core="full", regions="full", workers=1, toys=1000)
    assert result.frozen["control"] == ["CR"]
    assert result.region.expected_background == pytest.approx(2, rel=0.01)
    assert result.upper_limit < 9.5


def test_the_numbers_do_not_depend_on_the_workers(tmp_path):
    spec, keys = on_off(3, nominal=10), {"control": ["CR"], "regions": "full", "cls": True}
    runs = [
        dh.upper_limit(None, spec, workers=n, cache=tmp_path if n > 1 else False, **keys)
        for n in (1, 2, 3)
    ]
    assert runs[0].to_dict() == runs[1].to_dict() == runs[2].to_dict()


def test_unknown_background_in_a_control_channel_breaks_coverage_and_is_flagged():
    keys = {"workspace": {"path": on_off(100, nominal=100), "control": ["CR"]}, "regions": "full"}
    analysis = dh.Analysis({**keys, "unknown": {"leak": {"values": [300, 0]}}})
    assert "control channels" in analysis.sensitivity(trials=20, workers=1).warnings[-1]
    (point,) = analysis.coverage(5, trials=20, workers=1).coverage
    assert point.fraction < 0.5


def test_the_leak_follows_the_signals_uncertainties():
    """Half of the signal cancels, so 10% on it in either channel is more on what is left."""

    def control_limit(in_signal_region, in_control):
        channels = {
            "SR": [signal([2], *in_signal_region), sample("b", [1e4], FREE)],
            "CR": [signal([1], *in_control), sample("b", [1e4], FREE)],
        }
        return limit(workspace(channels, {"SR": [4e4], "CR": [3e4]}), control=["CR"])

    def expected(error):
        def p_value(s):
            return stats.norm.cdf(1e4, s, np.sqrt(6e4 + s + (error * s) ** 2))

        return optimize.brentq(lambda s: p_value(s) - 0.1, 1e4, 1e5)

    two, one = histosys("e", [1.8], [2.2]), histosys("e", [0.9], [1.1])
    assert agrees(control_limit([two], []), expected(0.2))
    assert agrees(control_limit([], [one]), expected(0.1))
    assert agrees(control_limit([two], [one]), expected(0.1))


def test_a_sample_that_a_fixed_factor_subtracts_keeps_its_uncertainty():
    minus = sample("minus", [500], modifier("normfactor", "m"), histosys("x", [400], [600]))
    held = [{"name": "m", "inits": [-1], "fixed": True, "bounds": [[-2, 2]]}]
    result = limit(
        workspace({"SR": [signal([1]), sample("b", [1000]), minus]}, {"SR": [500]}, held)
    )
    assert agrees(result, stats.norm.isf(0.1) * np.sqrt(100**2 + 635))


def test_a_signal_that_is_lost_in_a_large_background_is_excluded_in_the_end():
    background = sample("b", [1e6], histosys("x", [9e5], [11e5]))
    result = limit(workspace({"SR": [signal([1]), background]}, {"SR": [9.7e5]}))
    assert agrees(result, stats.norm.isf(0.1) * 1e5 - 3e4)


@pytest.mark.parametrize("background", [2.5, 8])
def test_the_search_passes_a_stretch_that_a_minor_region_excludes(background):
    """The empty first bin excludes weak signals, until the second one takes over."""
    samples = [signal([1e-4, 1]), sample("b", [background, 10], normsys("x", 0.99, 1.01))]
    spec, regions = workspace({"SR": samples}, {"SR": [0, 2000]}), {"bin": "below"}
    exact = limit(spec, regions, statistic="t0", nuisances="nominal").upper_limit
    assert exact > 2000
    assert agrees(limit(spec, regions, statistic="t0"), exact)


def test_wide_tails_do_not_hide_an_unbinned_shape_uncertainty():
    def bell(x=0, y=0, width=1, height=1):
        return {"pdf": f"exp(-((x - ({x})) / {width})**2 / 2 - ((y - ({y})) / {height})**2 / 2)"}

    changes = {"x": (-0.05, 0.05), "y": (-0.05, 0.05), "width": (0.9, 1.1), "height": (0.9, 1.1)}
    shapes = {k: {"down": bell(**{k: a}), "up": bell(**{k: b})} for k, (a, b) in changes.items()}
    analysis = dh.Analysis(
        {
            "observables": {"x": {"range": [-5, 5]}, "y": {"range": [-5, 5]}},
            "signal": {**bell(), "total": 1},
            "backgrounds": {"b": {**bell(), "total": 1000, "uncertainties": shapes}},
            "regions": {"x": [[-0.5, 0.5]]},
            "statistic": "chi",
            "known_backgrounds": "joint",
        }
    )
    narrow, central, wide = (1000 * (2 * stats.norm.cdf(0.5 / w) - 1) for w in (0.9, 1, 1.1))
    # The wide side lowers the yield by less than the narrow one raises it, and sets the threshold.
    pulls = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    means = central + np.abs(pulls) * (np.where(pulls < 0, narrow, wide) - central)
    counts = np.arange(200, 500)
    lowest = counts[np.argmax(stats.poisson.cdf(counts[:, None], means).mean(axis=1) > 0.1)]
    (threshold,) = analysis.thresholds(1, toys=20_000, workers=1).thresholds
    assert threshold.value == pytest.approx((lowest - central) / central**0.5, rel=0.04)

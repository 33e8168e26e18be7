"""Heavy tails, lopsided variations, noisy signals and extreme yields."""

import numpy as np
import pytest
from scipy import optimize, stats
from workspace_specs import histosys, load, modifier, normsys, sample, signal, workspace

import deficithawk as dh

FREE = modifier("normfactor", "k")
CLS = {"cl": 0.95, "cls": True}


def limit(spec, **keys):
    return dh.upper_limit(None, spec, **{"regions": "full", "workers": 1} | keys)


def false_exclusions(spec, poi, trials, **keys):
    keys = {"regions": "full", "workers": 1, "toys": 199} | keys
    return 1 - dh.coverage(poi, spec, trials=trials, **keys).coverage[0].fraction


def at_most_alpha(rate, trials):
    return rate < 0.1 + 3 * np.sqrt(0.09 / trials)


def controlled(in_signal_region, in_control):
    channels = {
        "SR": [signal([1]), sample("b", [100], FREE, *in_signal_region)],
        "CR": [sample("b", [300], FREE, *in_control)],
    }
    return workspace(channels, {"SR": [100], "CR": [300]})


# The right values in these three are pyhf's asymptotic CLs limits.
def test_a_control_yield_that_can_vanish_does_not_wipe_out_the_background():
    spec = controlled([histosys("h", [68.5], [131.5])], [histosys("h", [195], [405])])
    result = limit(spec, control=["CR"], **CLS)
    assert result.region.expected_background == pytest.approx(100)
    assert result.upper_limit == pytest.approx(24, rel=0.12)


@pytest.mark.parametrize("name", ["jes", "jer"])
def test_nor_do_two_variations_of_the_control_yield(name):
    spec = controlled([], [histosys(each, [240], [360]) for each in ("h", name)])
    assert limit(spec, control=["CR"], **CLS).upper_limit == pytest.approx(43.9, rel=0.12)


def test_nor_does_a_huge_variation_of_a_tiny_sample():
    samples = [signal([1]), sample("b", [100]), sample("tiny", [0.01], normsys("x", 0.001, 300))]
    spec = workspace({"SR": samples}, {"SR": [100]})
    assert limit(spec, **CLS).upper_limit == pytest.approx(21, rel=0.08)


def test_variations_that_lower_half_of_the_bins_do_not_lower_the_total():
    changes = [histosys(f"x{k}", [90, 110], [90, 110]) for k in range(10)]
    spec = workspace({"SR": [signal([1, 1]), sample("b", [100, 100], *changes)]})
    assert load(spec, nuisances="hybrid").yields.background == pytest.approx([100, 100])


@pytest.mark.parametrize(
    "changes",
    [
        [histosys("x", [100], [130])],
        [normsys(f"x{k}", 1.3, 1.35) for k in range(20)],
        [histosys(f"x{k}", [99], [108]) for k in range(20)],
    ],
    ids=["one-sided", "many that raise it both ways", "many lopsided"],
)
def test_lopsided_variations_cover(changes):
    spec = workspace({"SR": [signal([1]), sample("b", [100], *changes)]})
    assert at_most_alpha(false_exclusions(spec, 40, 400), 400)


def test_a_lopsided_variation_counts_as_far_as_it_can_lower_the_prediction():
    """More of the other sample in the control channel means less background elsewhere."""

    def with_other(*changes):
        channels = {
            "SR": [signal([1]), sample("b", [1e4], FREE)],
            "CR": [sample("b", [1e6], FREE), sample("other", [1e6], *changes)],
        }
        return limit(workspace(channels, {"SR": [1e4], "CR": [2e6]}), control=["CR"]).upper_limit

    z = stats.norm.isf(0.1)
    assert with_other(histosys("x", [1e6], [1.2e6])) == pytest.approx(z * 2000, rel=0.1)
    assert with_other(histosys("x", [0.8e6], [0.9e6])) < 300


@pytest.mark.parametrize(
    ("kind", "simulated", "known", "rate", "poi"),
    [
        ("shapesys", 2, 100, 0, 300),
        ("staterror", 2, 100, 0, 300),
        ("shared staterror", 2, 100, 0, 300),
        ("shapesys", 1, 0, 0, 30),
        ("shapesys", 4, 1000, 0.1, 20_000),
    ],
)
def test_a_signal_from_few_simulated_events_covers(kind, simulated, known, rate, poi):
    rng, bins, trials, excluded = np.random.default_rng(0), 100, 60, 0
    for trial in range(trials):
        events, weight = rng.poisson(simulated, bins), 1 / (simulated * bins)
        errors = modifier(kind.split()[-1], "mc", (np.sqrt(events) * weight).tolist())
        changes = [modifier("staterror", "mc", [0.1] * bins)] * (kind == "shared staterror")
        changes += [normsys("rate", 1 / (1 + rate), 1 + rate)] * (rate > 0)
        background = sample("b", [known * (1 + rate) ** rng.normal()] * bins, *changes)
        counts = rng.poisson(known + poi / bins, bins).tolist()
        spec = workspace({"SR": [signal(events * weight, errors), background]}, {"SR": counts})
        keys = {"regions": "full", "toys": 99, "seed": trial, "workers": 1}
        excluded += dh.hypotest(poi, None, spec, **keys).excluded
    assert at_most_alpha(excluded / trials, trials)


def test_a_smooth_signal_with_errors_is_not_taken_for_noise():
    """pyhf gives 188."""
    errors, rate = modifier("shapesys", "mc", [0.1] * 10), normsys("rate", 0.9, 1.1)
    samples = [signal([1] * 10, errors), sample("b", [1000] * 10, rate)]
    result = limit(workspace({"SR": samples}, {"SR": [1000] * 10}), **CLS)
    assert result.upper_limit == pytest.approx(188, rel=0.1)


def test_nor_is_an_efficiency_for_each_channel():
    """pyhf gives 377."""
    channels = {
        name: [signal([1], normsys(name, 0.8, 1.2)), sample("b", [1000], normsys("r", 0.8, 1.2))]
        for name in "AB"
    }
    result = limit(workspace(channels, {"A": [1000], "B": [1000]}), **CLS)
    assert result.upper_limit == pytest.approx(377, rel=0.1)


@pytest.mark.parametrize("high", [1.2, 2.5])
def test_lopsided_normsys_on_a_signal_multiply(high):
    """pyhf gives 20.5 for the first. A higher upper side does not change a limit much."""
    changes = [normsys(f"x{k}", 0.6, high) for k in range(4)]
    result = limit(
        workspace({"SR": [signal([1], *changes), sample("b", [10])]}, {"SR": [10]}), **CLS
    )
    assert 15 < result.upper_limit < 50


def measured_one_sided(counts):
    in_control = [
        histosys(f"x{k}", 1000 - 50 * row, 1000 + 50 * row) for k, row in enumerate(np.eye(8))
    ]
    channels = {
        "SR": [
            signal([1]),
            sample("b", [100], *(histosys(f"x{k}", [100], [110]) for k in range(8))),
        ],
        "CR": [sample("b", [1000] * 8, *in_control)],
    }
    return workspace(channels, {"CR": counts})


def test_one_sided_variations_that_a_control_channel_measures_cover():
    rate = false_exclusions(measured_one_sided([1000] * 8), 40, 300, control=["CR"])
    assert at_most_alpha(rate, 300)


def test_they_leave_no_bias():
    """The fit overstates this background by 10 events on average. The test's noise is 14."""
    assumed = [
        load(measured_one_sided(counts), control=["CR"], nuisances="hybrid").yields.background[-1]
        for counts in np.random.default_rng(0).poisson(1000, (120, 8)).tolist()
    ]
    assert np.mean(assumed) == pytest.approx(100, abs=2.5)


def test_many_skewed_backgrounds_cover():
    samples = [sample(f"b{k}", [1000], normsys(f"x{k}", 0.5, 2)) for k in range(10)]
    rate = false_exclusions(workspace({"SR": [signal([1]), *samples]}), 3000, 600)
    assert at_most_alpha(rate, 600)


def test_a_far_tail_is_as_good_as_none():
    def with_signal(pdf):
        keys = {
            "observables": {"energy": {"bins": 58, "range": [1, 30]}},
            "signal": {"pdf": pdf, "total": 1},
            "backgrounds": {"b": {"pdf": "1", "total": 300, "uncertainties": {"rate": 0.3}}},
        }
        return dh.upper_limit([5] * 58, keys, regions="full", workers=1)

    peak = "exp(-0.5 * ((energy - 4) / 0.5)**2)"
    whole, cut = with_signal(peak), with_signal(f"{peak} * (energy < 10)")
    assert whole.frozen["varied"] == ["rate"]
    assert whole.upper_limit == pytest.approx(cut.upper_limit, abs=4 * cut.upper_limit_error)


@pytest.mark.parametrize("tiny", [1e-310, 5e-324, 1e-160])
def test_a_vanishing_signal_in_one_bin_is_as_good_as_none(tiny):
    keys = {"backgrounds": {"b": {"values": [100, 5], "uncertainties": {"rate": 0.3}}}}
    with_it, without = (
        dh.upper_limit([100, 5], keys, signal=[1, each], regions="full", workers=1)
        for each in (tiny, 0)
    )
    assert with_it.upper_limit == pytest.approx(without.upper_limit, rel=0.03)


def test_so_is_a_vanishing_background_with_an_error():
    def with_tail(tiny):
        samples = [signal([1, 1]), sample("b", [100, tiny], modifier("shapesys", "g", [9, tiny]))]
        return limit(workspace({"SR": samples}, {"SR": [100, 1]}), toys=500).upper_limit

    assert with_tail(1e-310) == with_tail(0)


@pytest.mark.parametrize("unit", [1e-320, 1e-170, 1e170, 1e308])
def test_a_signal_of_an_absurd_size_is_refused(unit):
    with pytest.raises(dh.InputError, match=r"poi\.scale|overflow|finite"):
        dh.upper_limit([3, 4], signal=[unit, unit], regions="full")


def test_a_variation_that_only_raises_a_yield_is_not_said_to_be_varied():
    spec = workspace({"SR": [signal([1]), sample("b", [5], histosys("x", [8], [8]))]}, {"SR": [5]})
    result = limit(spec)
    assert result.method == "exact"
    assert "No yield that the limit counts on is lowered" in result.frozen["summary"][0]


def test_the_summary_has_one_meaning_of_nominal():
    spec = workspace(
        {"SR": [signal([1]), sample("b", [10], FREE)], "CR": [sample("b", [100], FREE)]},
        {"SR": [12], "CR": [150]},
    )
    for keys in ({}, {"control": ["CR"]}):
        assert "(nominal 110)" in " ".join(limit(spec, toys=200, **keys).frozen["summary"])


@pytest.mark.parametrize(("seen", "disagrees"), [(1100, False), (1300, True), (750, True)])
def test_control_channels_that_disagree_with_their_model_are_reported(seen, disagrees):
    rate = normsys("rate", 1 / 1.05, 1.05)
    channels = {"SR": [signal([1]), sample("b", [10], rate)], "CR": [sample("b", [1000], rate)]}
    result = limit(workspace(channels, {"SR": [10], "CR": [seen]}), control=["CR"], toys=200)
    assert any("disagree" in each and "pulls rate" in each for each in result.warnings) == disagrees


def branching_ratio(normalisation, leak=()):
    factor = modifier("normfactor", "N")
    channels = {
        "rare": [signal([1], factor), sample("b", [3])],
        "norm": [sample("mode", [1], factor), *leak],
    }
    start = {"name": "N", "inits": [9000], "bounds": [[0, 1e6]]}
    return workspace(channels, {"rare": [3], "norm": [normalisation]}, [start])


def test_a_control_channel_measures_a_factor_on_the_signal():
    def cls(s):
        return stats.poisson.cdf(3, 3 + s) / stats.poisson.cdf(3, 3) - 0.05

    result = limit(branching_ratio(10_000), control=["norm"], **CLS)
    assert result.upper_limit == pytest.approx(optimize.brentq(cls, 1, 20) / 1e4, rel=0.04)
    with pytest.raises(dh.InputError, match="no `control` channel determines"):
        limit(branching_ratio(10_000))
    with pytest.raises(dh.InputError, match="measure a factor on it as zero"):
        limit(branching_ratio(0), control=["norm"])


def test_signal_in_the_normalisation_channel_does_not_inflate_the_signal():
    """At the true POI, a third of that channel's events are signal."""
    spec = branching_ratio(1000, [signal([5], modifier("normfactor", "N"))])
    assert at_most_alpha(false_exclusions(spec, 0.1, 150, control=["norm"]), 150)
    with pytest.raises(dh.InputError, match="Only `hybrid` allows"):
        limit(spec, control=["norm"], nuisances="nominal")


def leaking(in_control, observed):
    channels = {
        "SR": [signal([0.12, 0.03]), sample("b", [12, 1], FREE)],
        "CR": [signal([1.7]), sample("b", [in_control], FREE)],
    }
    return workspace(channels, {"SR": observed, "CR": [in_control]})


@pytest.mark.parametrize("observed", [[12, 1], [500, 500]])
def test_a_limit_implies_no_more_signal_than_a_control_channel_has_events(observed):
    keys = {"control": ["CR"], "regions": {"bin": "above"}, "workers": 1, **CLS}
    spec, allowed = leaking(150, observed), stats.gamma.isf(0.025, 151) / 1.7
    result = dh.upper_limit(None, spec, band=True, trials=200, **keys)
    assert result.upper_limit == pytest.approx(allowed, rel=1e-6)
    assert result.band.plus_2_sigma <= allowed * (1 + 1e-6)
    assert any("'CR' alone" in warning for warning in result.warnings)
    assert dh.hypotest(1.01 * allowed, None, spec, **keys).excluded
    assert not dh.hypotest(0.9 * allowed, None, spec, **keys).excluded


def test_a_control_channel_with_purer_signal_than_the_tested_bins_is_named_as_the_cause():
    spec = leaking(10, [12, 1])
    with pytest.raises(dh.InputError, match="Choose control channels with less signal"):
        limit(spec, control=["CR"])


def test_the_upper_end_of_a_discovery_respects_the_control_channels_events():
    keys = {"control": ["CR"], "regions": "full", "core": "full", "toys": 200, "workers": 1}
    result = dh.discover(None, leaking(150, [12, 1]), **keys)
    assert result.upper_limit <= stats.gamma.isf(0.025, 151) / 1.7 * (1 + 1e-6)


def test_that_bound_covers_when_the_control_channel_has_only_signal():
    channels = {
        "SR": [signal([1]), sample("b", [1], FREE)],
        "CR": [signal([0.5]), sample("b", [10], FREE)],
    }
    spec = workspace(channels, {"SR": [0], "CR": [0]})
    assert at_most_alpha(false_exclusions(spec, 100, 600, control=["CR"]), 600)


def test_coverage_reports_the_trials_that_are_refused():
    spec = branching_ratio(1)
    result = dh.coverage(3, spec, control=["norm"], regions="full", trials=100, toys=99, workers=1)
    (point,) = result.coverage
    assert point.refused == pytest.approx(100 * np.exp(-1), abs=15)
    assert any(f"{point.refused} of 100 trials gave no result" in each for each in result.warnings)


def test_a_toy_whose_control_fit_fails_is_counted_on_the_safe_side(monkeypatch):
    from deficithawk.nuisances.refits import Refits

    spec, fit = controlled([], []), Refits.__call__
    sound = limit(spec, control=["CR"], toys=4000)

    def failing(self, parameters, counts):
        return np.where(
            counts[0] < stats.gamma.ppf(0.02, 300), np.nan, fit(self, parameters, counts)
        )

    monkeypatch.setattr(Refits, "__call__", failing)
    result = limit(spec, control=["CR"], toys=4000)
    assert result.failed_fits and any("toy fits failed" in each for each in result.warnings)
    assert sound.upper_limit < result.upper_limit < 1.2 * sound.upper_limit

"""What the referee has found, each reduced to a small model."""

import numpy as np
import pytest
from scipy import stats
from workspace_specs import histosys, modifier, normsys, random_workspace, sample, signal, workspace

import deficithawk as dh
from deficithawk.analysis.assembly import discovery_subject
from referee.analyses import random_analysis
from referee.checks import Hearing, core_significance, with_core
from referee.edits import restated
from referee.event_lists import EventPart
from referee.workspaces import WorkspacePart

CORE = {"regions": "full", "discovery": {"core": "full"}, "toys": 199}


def significance(spec, seed=0):
    return core_significance({"workspace": {"path": spec}, "seed": seed, **CORE})


def test_a_signal_that_may_be_absent_at_three_sigma_has_an_interval():
    samples = [signal([1], histosys("e", [0.67], [1.33])), sample("b", [10])]
    result = dh.discover(None, workspace({"SR": samples}, {"SR": [10]}), workers=1, **CORE)
    assert 5 < result.upper_limit < 15
    assert 5 < result.core_interval[1] < 20


def test_a_noisy_signal_template_fakes_no_excess():
    rng, bins, trials, claims = np.random.default_rng(0), 40, 40, 0
    for trial in range(trials):
        events = rng.poisson(4, bins)
        errors = modifier("staterror", "mc", np.sqrt(events).tolist())
        background = sample("b", [5000 * 1.05 ** rng.normal()] * bins, normsys("r", 1 / 1.05, 1.05))
        counts = {"SR": rng.poisson(5000, bins).tolist()}
        spec = workspace({"SR": [signal(events * 1.0, errors), background]}, counts)
        claims += significance(spec, trial) > stats.norm.isf(0.1)
    assert stats.binom.sf(claims - 1, trials, 0.1) > 0.01


def test_toys_at_fitted_lopsided_parameters_do_not_raise_a_significance():
    """They scatter far less than experiments do, if the true parameters are elsewhere."""
    rng, changes = np.random.default_rng(0), [normsys(f"x{k}", 24, 23) for k in range(6)]
    samples = [
        signal([1]),
        sample("b", [1e4], normsys("r", 0.7, 1.4)),
        sample("tiny", [1], *changes),
    ]
    for _ in range(20):
        given = [{"name": f"x{k}", "auxdata": [rng.normal(1)]} for k in range(6)]
        spec = workspace({"SR": samples}, {"SR": [int(rng.poisson(1e4 + 23.0**6))]}, given)
        asymptotic = {"discovery": {"core": "full", "asymptotic": True}, "regions": "full"}
        assert significance(spec) <= core_significance({"workspace": {"path": spec}, **asymptotic})


def test_names_orders_and_units_do_not_change_the_weights():
    """Their noise would show wherever a bin has a large excess."""
    spec, rng = random_workspace(1, size=1e4), np.random.default_rng(0)
    errors = modifier("staterror", "stat_wide", rng.uniform(100, 900, 40).tolist())
    wide = [signal(rng.uniform(0, 1e3, 40).tolist(), errors), sample("b", [1e4] * 40, dict(errors))]
    spec["channels"].append({"name": "wide", "samples": wide})
    spec["observations"].append({"name": "wide", "data": rng.integers(9e3, 2e4, 40).tolist()})
    spec["observations"][0]["data"][1] *= 5
    keys = {"workspace": {"path": spec, "control": ["CR"]}, "regions": "full"}
    other = restated(rng, keys, 1e-45)
    first, second = (
        dh.hypotest(poi, None, each, toys=9, workers=1).statistic
        for poi, each in ((1, keys), (1e45, other))
    )
    assert first == pytest.approx(second, rel=1e-3)


def exclusions(part, poi, trials, truth=None, **keys):
    """How many repeated experiments exclude the true `poi`."""
    rng = np.random.default_rng(0)
    truth = part.truth(rng, off_nominal=False) if truth is None else truth
    experiments = (part.experiment(rng, truth, poi) | keys for _ in range(trials))
    return sum(
        dh.hypotest(poi, None, each, toys=99, seed=seed, workers=1).excluded
        for seed, each in enumerate(experiments)
    )


def test_the_signal_in_a_control_channel_follows_the_transfer_factor():
    free, errors = modifier("normfactor", "k"), [normsys(f"x{k}", 1 / 1.5, 1.5) for k in range(4)]
    channels = {
        "SR": [signal([1]), sample("b", [300], free)],
        "CR": [signal([0.9]), sample("b", [900], free, *errors)],
    }
    spec = workspace(channels, {"SR": [300], "CR": [900]})
    keys = {"regions": "full", "cls": True, "cl": 0.95, "toys": 4000, "workers": 1}
    result = dh.upper_limit(None, spec, control=["CR"], with_pyhf=True, **keys)
    assert result.upper_limit == pytest.approx(result.pyhf_limit, rel=0.15)


@pytest.mark.slow
def test_a_variation_that_lowers_a_yield_on_both_sides_covers():
    errors = [normsys("a", 1.1, 0.5), normsys("b", 0.75, 0.5), normsys("c", 1, 1.5)]
    samples = [
        signal([1], normsys("d", 1.2, 1 / 1.2)),
        sample("large", [320], *errors, histosys("d", [170], [470])),
        sample("small", [27], normsys("b", 1.125, 1.5)),
    ]
    part = WorkspacePart(workspace({"SR": samples}), "full", [], set())
    truth = np.array([-1.0 if name in "ac" else 1.0 for name in part.model.config.par_order])
    assert stats.binom.sf(exclusions(part, 900, 400, truth) - 1, 400, 0.1) > 0.001


@pytest.mark.slow
def test_a_choice_of_regions_does_not_follow_the_noise_of_the_signal():
    samples = [signal([0.05] * 20), sample("b", [4e4] * 20, normsys("r", 0.8, 1.2))]
    simulated = {"signal": (0.05 / 4, "staterror")}
    part = WorkspacePart(workspace({"SR": samples}), {"bin": "all"}, [], set(), simulated)
    assert stats.binom.sf(exclusions(part, 4e5, 200, statistic="t0") - 1, 200, 0.1) > 0.001


def test_a_tiny_deficit_beside_many_events_is_fitted():
    """The running sums over the events are then far larger than what the fit gains."""
    events = np.repeat(np.arange(1.0, 11), [1, 8, 55, 83, 49, 6, 2, 2, 0, 1])
    peak = {
        "observables": {"x": {"range": [0.5, 10.5]}},
        "data": {"events": events},
        "signal": {"pdf": "exp(-(x - 4)**2 / 2)", "total": 0.8, "uncertainties": {"eff": 0.2}},
        "backgrounds": {"known": {"pdf": "1", "total": 3}},
        "regions": {"x": "above"},
    }
    counting = {"data": [900], "signal": [1], "backgrounds": {"b": [500]}}
    keys = {"combine": {"peak": peak, "counting": counting | {"regions": "full"}}}
    tests = [dh.hypotest(poi, None, keys, toys=9, workers=1) for poi in np.geomspace(0.01, 100, 40)]
    assert not any(test.failed_fits for test in tests)
    assert np.all(np.diff([test.statistic for test in tests]) < 0)


@pytest.mark.slow
def test_the_slope_of_a_thin_unbinned_signal_is_no_deficit():
    part = EventPart("falling", "flat", 0, (0, 0), None, 0, 1, 150, {"x": "all"}, "", set())
    assert stats.binom.sf(exclusions(part, 300, 60) - 1, 60, 0.1) > 0.01


def test_an_empty_bin_of_the_core_has_the_weight_of_the_events_outside_it():
    """One unseen event of weight 100 explains an excess of 100."""
    thin = sample("thin", [0, 100, 100], modifier("shapesys", "mc", [0, 100, 100]))
    spec = workspace({"SR": [signal([1] * 3), sample("b", [100] * 3), thin]}, {"SR": [200] * 3})
    discovery = {"core": {"bin": [0, 1]}, "asymptotic": True}
    keys = {"workspace": {"path": spec}, "regions": "full", "discovery": discovery}
    assert core_significance(keys) < 2


def test_a_core_warns_of_a_simulation_without_events():
    empty = sample("rare", [0], modifier("shapesys", "mc", [0]))
    spec = workspace({"SR": [signal([1]), sample("b", [10]), empty]}, {"SR": [10]})
    result = dh.discover(None, spec, workers=1, **CORE)
    assert any("'rare' has no simulated event" in warning for warning in result.warnings)


def test_a_core_whose_signal_is_all_mistaken_for_background_names_the_cause():
    free = modifier("normfactor", "k")
    channels = {name: [signal([1]), sample("b", [30], free)] for name in ("SR", "CR")}
    leaky = {"path": workspace(channels, {"SR": [30], "CR": [30]}), "control": ["CR"]}
    leaky["path"]["channels"][1]["samples"][0]["data"] = [2]
    plain = {"data": [10], "signal": [1], "backgrounds": {"b": [10]}}
    parts = {"leaky": {"workspace": leaky}, "plain": plain}
    keys = {"combine": {name: part | {"regions": "full"} for name, part in parts.items()}}
    with pytest.raises(dh.InputError, match=r"leaky: .* would mistake it all for background"):
        core_significance(keys | {"discovery": {"core": "full"}})


def test_a_core_has_toys_at_a_signal_that_its_data_cannot_be_fitted_with():
    """Without a known background, the hawk's limit is here 200,000 times the core's."""
    hearing = Hearing(random_analysis(5017))
    keys = with_core(hearing.analysis, hearing.observed, toys=200, cls=False)
    with dh.Analysis(keys)._command({"workers": 1}) as call:
        core = discovery_subject(call.spec, call.inputs, call.run).level
        assert 0 <= core.at(2.0**21) < 0.1


@pytest.mark.filterwarnings("ignore::deficithawk.DeficitHawkWarning")
@pytest.mark.parametrize("names", [["SR1", "SR2"], ["SR2"]])
def test_a_channel_that_the_regions_name_is_not_trusted(names):
    """Unknown background in it would otherwise lower the limit."""
    factor = modifier("normfactor", "k")
    channels = {
        "SR1": [signal([10]), sample("b", [20], factor)],
        "SR2": [signal([8]), sample("b", [60], factor)],
    }
    keys = {"regions": {"channel": names, "bin": "auto"}, "toys": 999, "workers": 1}
    clean, dirty = (
        dh.upper_limit(None, workspace(channels, {"SR1": [20], "SR2": [count]}), **keys)
        for count in (60, 120)
    )
    assert clean.frozen["control"] == []
    assert dirty.upper_limit >= clean.upper_limit > 2

"""What the referee has found, each reduced to a small model."""

import numpy as np
import pytest
from scipy import stats
from workspace_specs import histosys, modifier, normsys, random_workspace, sample, signal, workspace

import deficithawk as dh
from referee.checks import core_significance
from referee.edits import restated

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

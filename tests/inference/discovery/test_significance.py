import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import deficithawk as dh
from deficithawk.analysis.assembly import plain_subject
from deficithawk.calibration import budget
from deficithawk.calibration.running.progress import Progress
from deficithawk.inference.discovery.critical import _WEIGHTED_TAIL
from deficithawk.inference.discovery.significance import excesses
from deficithawk.inference.level import Level
from deficithawk.inference.limit import upper_limit
from deficithawk.profile.likelihood import ProfileLikelihood

sys.path.append(str(Path(__file__).parents[3] / "benchmarks" / "validation"))

import significances
from significances import opened, significance

COUNT = {
    "signal": {"values": [1]},
    "backgrounds": {"known": {"values": [10]}},
    "discovery": {"core": "full", "method": "profile"},
}
PEAK = {
    "observables": {"x": {"range": [0, 1]}},
    "signal": {"pdf": "exp(-(x - 0.5)**2 / 0.005)", "total": 10},
    "discovery": {"core": "full", "method": "profile"},
}


@pytest.mark.parametrize("count", [13, 22, 36, 45, 100])
def test_against_the_poisson_tail(count):
    value, error = significance({**COUNT, "data": {"values": [count]}})
    assert 0 < error < 0.02
    assert value == pytest.approx(stats.norm.isf(special.pdtrc(count - 1, 10)), abs=3.5 * error)


@pytest.mark.parametrize(
    "case",
    [
        lambda: significances.known([30, 2], [20, 1], [10, 1e-4]),
        lambda: significances.on_off(30, 3, 1.0),
        lambda: significances.on_off(50, 25, 0.4),
        lambda: significances.many_events(7),
    ],
    ids=["two ways to the tail", "on/off, thin", "on/off", "asymptotic"],
)
def test_against_enumeration_and_asymptotics(case):
    spec, truth = case()
    value, error = significance(spec)
    assert error < 0.02
    assert value == pytest.approx(truth, abs=3.5 * error)


def test_the_stated_error_is_the_spread_over_seeds():
    spec, truth = significances.on_off(30, 3, 1.0)
    found = np.array([significance({**spec, "seed": k, "toys": 1000}) for k in range(20)])
    pulls = (found[:, 0] - truth) / found[:, 1]
    assert stats.chi2.ppf(0.001, 20) < np.sum(pulls**2) < stats.chi2.ppf(0.999, 20)


@pytest.mark.parametrize(("count", "claimed"), [(36, False), (37, True)])
def test_min_significance_is_resolved_far_out(count, claimed):
    # These counts are 6.28 and 6.49 sigma.
    discovery = {**COUNT["discovery"], "min_significance": 6.4}
    with opened({**COUNT, "data": {"values": [count]}, "discovery": discovery}) as (core, data):
        assert core.lies_above(0.0, data) == claimed


def test_an_unbinned_core_with_an_uncertainty_matches_fine_bins():
    generator = np.random.default_rng(3)
    events = np.append(generator.random(100), generator.normal(0.5, 0.05, 35))
    flat = {"pdf": "1", "total": 100, "uncertainties": {"rate": 0.2}}
    spec = {**PEAK, "data": {"events": events}, "backgrounds": {"flat": flat}}
    with opened({**spec, "observables": {"x": {"range": [0, 1], "bins": 1000}}}) as (core, data):
        binned = core.evidence(data)
    with opened(spec) as (core, data):
        assert len(core.fits.likelihood.cells_in_use) < 100
        assert core.evidence(data) == pytest.approx(binned, abs=0.05)
    # At these counts the asymptotic formula is good to about a tenth of a sigma.
    assert significance(spec)[0] == pytest.approx(binned, abs=0.15)
    assert binned > 5


def test_an_unbinned_core_without_uncertainties_against_the_poisson_tail():
    flat = {"pdf": "1", "total": 10}
    data = {"events": np.linspace(0.01, 0.99, 36)}
    value, error = significance({**PEAK, "signal": flat, "backgrounds": {"b": flat}, "data": data})
    assert value == pytest.approx(6.2824, abs=3.5 * error)


@pytest.mark.parametrize("errors", [None, [1, 1, 1]], ids=["known", "thin"])
def test_a_weighted_toy_is_the_same_in_any_range_and_weights_average_to_one(errors):
    background = {"values": [3, 2, 1]} | ({"errors": errors} if errors else {})
    spec = {**COUNT, "data": {"values": [3, 4, 5]}, "signal": {"values": [1, 1, 1]}}
    with opened({**spec, "backgrounds": {"b": background}}) as (core, _):
        sampler = core.fits.far_sampler(3)
        whole = sampler.sample(0.0, 1, 0, 250)
        pieces = [sampler.sample(0.0, 1, *ends) for ends in [(0, 7), (7, 100), (100, 250)]]
        assert_array_equal(np.concatenate(pieces), whole)
        toys = excesses(core.run, sampler, 0.0, 8000)
    everyone = np.ones(toys.values.shape, bool)
    assert toys.weights.max() <= 1 + 1e-12
    assert toys.mean(everyone) == pytest.approx(1, abs=3.5 * toys.error(everyone))


def test_weighted_critical_values_against_the_gaussian_ones():
    with opened(significances.many_events(0)[0]) as (core, _):
        far = core.fits.reaching(4)
        critical = [core.criticals.critical(strength, 8192) for strength in (0.0, far)]
        share, error = core.criticals.alpha_lower(far, 8192)
    assert_allclose(critical, stats.norm.isf([0.1, 0.05]), atol=0.035)
    assert error < 0.001
    assert share == pytest.approx(0.05, abs=3.5 * error)


def test_the_lower_limit_of_a_count_has_no_large_error():
    # Feldman and Cousins give 1.51, where a count's rank changes: toys can hardly move that.
    spec = {**COUNT, "data": {"values": [8]}, "backgrounds": {"b": {"values": [3]}}}
    with opened(spec) as (core, data):
        verdict = core.verdict(data)
    assert verdict.lower_error < 0.04
    assert verdict.lower == pytest.approx(1.51, abs=0.01 + 3.5 * verdict.lower_error)


def test_the_cores_own_limit_is_not_interpolated_across_a_jump():
    # Feldman and Cousins give 3.04, where 11 events overtake 2 in rank. Its score falls meanwhile.
    spec = {"signal": [1, 2], "backgrounds": {"b": [3, 1]}, "data": [2, 30], "toys": 20_000}
    discovery = {"core": {"bin": [0, 1]}, "method": "profile"}
    with opened({**spec, "discovery": discovery}) as (core, data):
        assert core.verdict(data).upper / 3 == pytest.approx(3.036, rel=0.01)


def test_a_missed_precision_is_reported_though_the_hawk_is_exact():
    class Noisy(Level):
        exact = False

        def error(self, strength):
            return 0.02

    spec = {"signal": {"values": [1]}, "data": {"values": [3]}, "regions": "full"}
    with dh.Analysis(spec)._command({"workers": 1}) as call:
        hawk = plain_subject(call.spec, call.inputs, call.run).hawk
        limit = upper_limit(hawk, call.inputs.data, Noisy(0.1), call.run, pictures=False)
    assert limit.method == "exact"
    assert any("comes from the core's toys" in warning for warning in call.run.warnings)


def test_the_lower_limit_gets_the_toys_that_its_precision_needs():
    with opened(significances.many_events(3)[0]) as (core, data):
        core.criticals.count = 512
        verdict = core.verdict(data)
        assert core.run.warnings == []
    assert 0 < verdict.lower_error < 0.01 * verdict.lower


def test_a_lower_limit_that_misses_its_precision_says_so(monkeypatch):
    monkeypatch.setattr(budget, "_MOST_SECONDS", 0)
    with opened(significances.many_events(3)[0]) as (core, data):
        core.criticals.count = 256
        verdict = core.verdict(data)
    assert verdict.lower_error > 0.01 * verdict.lower
    assert any("lower limit's Monte Carlo error" in warning for warning in core.run.warnings)


@pytest.mark.parametrize(("method", "bound"), [("profile", 30), ("feldman-cousins", 37.05)])
def test_a_significance_past_the_range_of_a_double_is_a_bound(method, bound):
    spec = {**COUNT, "data": {"values": [500]}, "discovery": {"core": "full", "method": method}}
    with opened(spec) as (core, data):
        found = core.significance(core.evidence(data))
    assert found.is_bound
    assert found.value == pytest.approx(bound, abs=0.15)


@pytest.mark.parametrize(("count", "error"), [(13, 0.05), (22, 0.02)])
def test_slow_toys_spare_their_time_only_on_a_weak_excess(count, error):
    with opened({**COUNT, "data": {"values": [count]}}) as (core, data):
        core.fits.seconds_per_toy = 1e-3
        found = core.significance(core.evidence(data))
    assert error / 2 < found.error < error
    exact = stats.norm.isf(special.pdtrc(count - 1, 10))
    assert found.value == pytest.approx(exact, abs=3.5 * found.error)


@pytest.mark.parametrize("seconds", [1e-6, 1e-3], ids=["quick", "slow"])
def test_both_limits_of_a_smooth_core_are_the_gaussian_ones(seconds, monkeypatch):
    monkeypatch.setattr(ProfileLikelihood, "seconds_per_toy", seconds)
    spec = significances.many_events(4)[0]
    formula = spec | {"discovery": spec["discovery"] | {"asymptotic": True}}
    with opened(spec) as (core, data), opened(formula) as (asymptotic, _):
        found, truth = core.verdict(data), asymptotic.verdict(data)
        assert core.criticals.monotonic
    assert found.lower == pytest.approx(truth.lower, abs=3.5 * found.lower_error)
    assert found.upper == pytest.approx(truth.upper, rel=0.03)


def test_a_slow_core_shows_one_time_left_for_the_whole_command(capsys, monkeypatch):
    monkeypatch.setattr(ProfileLikelihood, "seconds_per_toy", 1e-3)
    monkeypatch.setattr(Progress.__init__, "__defaults__", (itertools.count(step=20).__next__,))
    analysis = dh.Analysis(significances.many_events(1)[0] | {"regions": "full"})
    analysis.discover(workers=1, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) > 20
    assert all("discover, about " in line for line in lines[1:])


def test_toys_that_fall_short_of_the_tail_are_aimed_further(monkeypatch):
    with opened({**COUNT, "data": {"values": [45]}}) as (core, data):
        aimed = core.fits.far_sampler
        monkeypatch.setattr(core.fits, "far_sampler", lambda root: aimed(root - 6))
        found = core.significance(core.evidence(data))
    exact = stats.norm.isf(special.pdtrc(44, 10))
    assert found.error < 0.02
    assert found.value == pytest.approx(exact, abs=3.5 * found.error)


@pytest.mark.parametrize("cl", [0.68, 0.9, 0.9973])
def test_a_tenth_of_the_toys_lie_past_a_critical_value_at_any_confidence_level(cl):
    with opened(significances.many_events(0)[0] | {"cl": cl}) as (core, _):
        for strength in (0.0, core.fits.reaching(5)):
            scores = -core.criticals.scores(strength, 2048).values
            assert np.mean(scores > core.criticals.critical(strength, 2048)) > _WEIGHTED_TAIL

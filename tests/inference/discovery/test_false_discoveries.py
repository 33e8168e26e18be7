import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import deficithawk as dh
from deficithawk.inference.discovery.shapes.templates import event_weights

sys.path.append(str(Path(__file__).parents[3] / "benchmarks" / "validation"))

from significances import on_off, opened, significance

PROFILE = {"core": "full", "method": "profile"}
QUICK = {"regions": "full", "toys": 500, "workers": 1}


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def simulated(counts, events, weight, **keys):
    background = {"values": np.multiply(events, weight), "errors": np.sqrt(events) * weight, **keys}
    return {
        "data": {"values": counts},
        "signal": {"values": np.ones(len(counts))},
        "backgrounds": {"simulated": background},
        "discovery": PROFILE,
    }


@pytest.mark.parametrize("mc_statistics", [False, True])
def test_events_in_a_thin_templates_empty_bins_are_no_discovery(mc_statistics):
    generator, roots = np.random.default_rng(0), []
    for _ in range(10):
        flat = {"events": generator.random(400), "total": 100, "mc_statistics": mc_statistics}
        spec = {
            "observables": {"x": {"bins": 150, "range": [0, 1]}},
            "data": {"events": generator.random(100)},
            "signal": {"pdf": "1", "total": 10},
            "backgrounds": {"flat": flat},
            "discovery": PROFILE,
        }
        with opened(spec) as (core, data):
            roots.append(core.evidence(data))
    assert max(roots) < 1.5


def test_an_unbinned_core_allows_for_a_thin_histogram():
    hist = pytest.importorskip("hist")
    generator = np.random.default_rng(1)
    template = hist.Hist.new.Reg(50, 0, 1, name="x").Weight().fill(generator.random(80), weight=0.5)
    events = generator.random(40)
    assert (template.values()[(events * 50).astype(int)] == 0).any()
    spec = {
        "observables": {"x": {"range": [0, 1]}},
        "data": {"events": events},
        "signal": {"pdf": "x", "total": 10},
        "backgrounds": {"flat": template},
        "discovery": PROFILE,
        "toys": 500,
    }
    assert significance(spec)[0] < 2.5


@pytest.mark.parametrize("mc_statistics", [False, True])
def test_thin_bins_give_the_exact_conditional_test(mc_statistics):
    # Given each bin's sum of seen and simulated events, the seen ones are binomial.
    counts, events, weight = np.array([4, 3, 2, 3]), np.array([0, 2, 1, 4]), 0.25
    spec = simulated(counts, events, weight, mc_statistics=mc_statistics)
    sums = counts + events
    every = np.indices(sums + 1).reshape(4, -1).T.astype(float)
    with opened(spec) as (core, data):
        likelihood, observed = core.fits.likelihood, core.evidence(data)
        samples = likelihood.model
        auxdata = np.tile(samples.auxdata, (len(every), 1))
        for cell in range(4):
            (factor,) = samples.factors.parameter[samples.factors.entry == 4 + cell]
            auxdata[:, samples.constrained == factor] = sums[cell] - every[:, [cell]]
        roots = likelihood.signed_roots(0.0, every, auxdata)
    chances = stats.binom.pmf(every, sums, weight / (1 + weight)).prod(axis=1)
    exact = stats.norm.isf(chances[roots >= observed - 1e-4].sum())
    value, error = significance(spec)
    assert value == pytest.approx(exact, abs=3.5 * error)
    assert 3 < value < 5


def test_one_light_simulated_event_is_no_precise_background():
    light = simulated([2, 3, 2, 3, 2], [5, 4, 1, 6, 5], np.array([0.5, 0.5, 1e-4, 0.5, 0.5]))
    empty = simulated([2, 3, 2, 3, 2], [5, 4, 0, 6, 5], 0.5)
    assert 0 < significance(light)[0] < significance(empty)[0]


def test_a_counting_core_allows_for_a_thin_total():
    # Four simulated events of weight 2.5. Taken as exact, 24 events on 10 would be 3.7 sigma.
    spec = simulated([10, 14], [1, 3], 2.5) | {"discovery": {"core": "full"}}
    result = dh.Analysis(spec).discover(**QUICK)
    assert result.core_method == "feldman-cousins"
    expected = on_off(24, 4, 2.5)[1]
    assert result.significance == pytest.approx(expected, abs=3.5 * result.significance_error)
    assert expected < 2


def test_a_counting_core_in_a_templates_empty_part():
    spec = simulated([2, 9], [0, 10], 1.0) | {"discovery": {"core": {"bin": [0, 1]}}}
    value, error = significance(spec)
    assert value == pytest.approx(on_off(2, 0, 1.0)[1], abs=3.5 * error)


def test_a_thick_template_leaves_a_counting_core_exact():
    spec = simulated([20, 16], [50_000, 50_000], 1e-4) | {"discovery": {"core": "full"}}
    assert significance(spec) == (pytest.approx(6.2824, abs=1e-4), None)


@pytest.mark.parametrize(
    ("counts", "background", "words"),
    [
        ([10, 1], [10, 0], "no background at all"),
        ([10, 1], [10, 1e-4], "One event"),
        ([10, 12], [10, 2], "One bin"),
    ],
)
def test_the_bin_that_carries_a_significance_is_named(counts, background, words):
    model = {"signal": [1, 1], "backgrounds": {"b": background}}
    result = dh.discover(counts, model, **PROFILE, **QUICK)
    assert warned(result, words, "bin 1")


def test_an_excess_in_many_bins_is_not_blamed_on_one():
    model = {"signal": [1] * 4, "backgrounds": {"b": [10] * 4}}
    result = dh.discover([17, 18, 16, 19], model, core="full", **QUICK)
    assert result.significance > 4
    assert result.warnings == []


def test_a_counting_core_says_when_the_shape_would_help():
    model = {"signal": [1, 1], "backgrounds": {"b": [20, 0.5]}}
    assert warned(dh.discover([20, 1], model, core="full", **QUICK), "method: profile")


@pytest.mark.parametrize(
    ("kind", "nominal", "seen"),
    [("normfactor", [100, 10], [1500, 150]), ("shapefactor", [1, 1], [50, 50])],
)
def test_a_factor_past_its_default_bound_is_no_discovery(kind, nominal, seen):
    def sample(name, value, factor, kind):
        modifier = {"name": factor, "type": kind, "data": None}
        return {"name": name, "data": [value], "modifiers": [modifier]}

    control, signal_region = ([sample("b", value, "k", kind)] for value in nominal)
    signal_region.append(sample("s", 10, "mu", "normfactor"))
    workspace = {
        "channels": [{"name": "CR", "samples": control}, {"name": "SR", "samples": signal_region}],
        "observations": [{"name": "CR", "data": seen[:1]}, {"name": "SR", "data": seen[1:]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    spec = {"workspace": {"path": workspace}, "discovery": PROFILE}
    result = dh.Analysis(spec).discover(**QUICK)
    assert (result.significance, result.discovery) == (0, False)
    assert warned(result, "takes k outside")


def test_few_events_with_scattered_weights_fake_no_excess():
    # Taking their own error at its word would put 5.4% of these above 2 sigma.
    generator, roots = np.random.default_rng(0), []
    for _ in range(2000):
        cells = generator.integers(4, size=generator.poisson(30))
        weights = generator.lognormal(-0.5, 1, len(cells)) * 200 / 30
        yields, variances = (np.bincount(cells, each, 4) for each in (weights, weights**2))
        weight = yields @ event_weights(yields, variances) / yields.sum()
        seen, events = generator.poisson(200), yields.sum() / weight
        pooled = (seen + events) / (1 + weight)
        half = seen * np.log(seen / pooled / weight) + events * np.log(events / pooled)
        roots.append(np.sign(seen - yields.sum()) * np.sqrt(2 * max(half, 0)))
    assert np.count_nonzero(np.array(roots) > 2) < stats.binom.isf(0.001, 2000, stats.norm.sf(2))

"""The draws of the hybrid treatment, against known distributions and plain fits."""

import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from workspace_specs import (
    histosys,
    load,
    modifier,
    normsys,
    random_workspace,
    sample,
    signal,
    workspace,
)

import deficithawk as dh
from deficithawk.calibration.draw import Drawer
from deficithawk.calibration.streams import stream_key
from deficithawk.nuisances import refits
from deficithawk.nuisances.distributions import Distributions
from deficithawk.nuisances.evaluate import Evaluator, Sums, totals
from deficithawk.regions.choices import Product
from deficithawk.regions.resolve import resolve

KEY, FREE = stream_key(1, "test"), modifier("normfactor", "k")


def drawn_backgrounds(spec, count=20_000, **block):
    yields = load(spec, nuisances="hybrid", **block).yields
    draws = yields.variations.draws
    blocks = [draws.block(KEY, k).background for k in range(count // draws.block_size + 1)]
    return np.vstack(blocks) * yields.background


def follows(values, law):
    return stats.kstest(values, law.cdf).pvalue > 1e-3


def follows_capped(values, law, best):
    """With the high tail capped, and scaled so that the mean is the best estimate."""
    low, median, high = law.ppf([0.05, 0.5, 0.95])
    cap = median + min(2 * (high - median), 4 * (median - low))
    scale = best / (law.expect(ub=cap) + cap * law.sf(cap))
    below = values[values < 0.97 * cap * scale] / scale
    fits = stats.kstest(below, lambda x: law.cdf(x) / law.cdf(0.97 * cap)).pvalue > 1e-3
    return fits and values.max() == pytest.approx(cap * scale, rel=0.03)


@pytest.mark.parametrize("shape", [0.2, 1, 3.5, 1e6])
def test_gamma_draws(shape):
    assert follows(
        Distributions.of_counts("n", np.array([shape])).draw(KEY, 0, 50_000)[0], stats.gamma(shape)
    )


def test_normal_draws_with_their_tails():
    laws = Distributions.of_counts("z", np.zeros(2))._replace(
        widths=np.ones(2), floors=np.full(2, -np.inf)
    )
    values = laws.draw(KEY, 0, 1_000_000)
    assert follows(values[0], stats.norm)
    assert abs(np.corrcoef(values)[0, 1]) < 0.004
    beyond = 2 * stats.norm.sf(3.7) * values.size
    assert np.count_nonzero(np.abs(values) > 3.7) == pytest.approx(beyond, abs=4 * beyond**0.5)
    assert_allclose(laws.draw(KEY, 700, 5), values[:, 700:705], rtol=0)


@pytest.mark.parametrize("codes", [("code4p", "code4"), ("code0", "code1"), ("code2", "code4")])
def test_many_evaluations_equal_the_plain_one(codes):
    settings = {
        kind: {"interpcode": code}
        for kind, code in zip(("histosys", "normsys"), codes, strict=True)
    }
    samples = load(
        pyhf.Workspace(random_workspace(0)).model(modifier_settings=settings)
    ).model.samples
    points = samples.inits[:, None] + np.random.default_rng(0).normal(
        size=(len(samples.inits), 150)
    )
    entries = np.arange(samples.nominal.size).reshape(samples.nominal.shape)
    found = Evaluator(Sums(samples, entries, entries.size), totals(samples))(points)
    plain = [np.append(each, each.sum(axis=0)) for each in map(samples.by_sample, points.T)]
    assert_allclose(found, np.maximum(plain, 0), atol=1e-10)


def test_each_constraint_gives_its_law():
    channels = {
        name: [signal([1]), sample("b", [50], change)]
        for name, change in {
            "A": modifier("staterror", "a", [5]),
            "B": modifier("shapesys", "b", [25]),
            "C": normsys("c", 0.5, 2),
        }.items()
    }
    gaussian, poisson, skewed = drawn_backgrounds(workspace(channels)).T
    assert follows_capped(gaussian, stats.norm(50, 5), 50)
    assert follows_capped(poisson, stats.gamma(4, scale=12.5), 50)
    assert follows_capped(skewed, stats.lognorm(np.log(2), scale=50), 50)


@pytest.mark.parametrize("count", [1, 4, 1e6])
def test_an_off_region_gives_a_gamma_law_whatever_else_scales_both(count):
    shared = normsys("both", 0.7, 1.5)
    channels = {
        "SR": [signal([1]), sample("b", [3], FREE, shared)],
        "CR": [sample("b", [6], FREE, shared)],
    }
    spec = workspace(channels, {"CR": [count]})
    drawn = drawn_backgrounds(spec, control="CR", channels="SR")[:, 0]
    drawn_shape = drawn * count / 2 / drawn.mean()
    law = stats.gamma(count, scale=0.5)
    assert follows(drawn_shape, law) if count > 100 else follows_capped(drawn, law, count / 2)
    assert drawn.mean() == pytest.approx(count / 2, rel=0.03 / count**0.5)


def test_a_control_channel_narrows_a_constrained_parameter():
    rate = normsys("rate", 1 / 1.5, 1.5)
    channels = {"SR": [signal([1]), sample("b", [1e3], rate)], "CR": [sample("b", [1e6], rate)]}
    drawn = drawn_backgrounds(workspace(channels, {"CR": [1.44e6]}), control="CR", channels="SR")
    assert drawn.mean() == pytest.approx(1440, abs=0.1)
    assert drawn.std() == pytest.approx(1.2, rel=0.05)


def test_the_linear_errors_of_a_control_fit_match_the_scatter_of_its_refits():
    other = sample("other", [200, 100], histosys("x", [180, 95], [220, 105]))
    channels = {
        "CR": [sample("b", [800, 1600], FREE, normsys("y", 0.95, 1.05)), other],
        "SR": [
            signal([1]),
            sample("b", [80], FREE),
            sample("other", [50], histosys("x", [40], [60])),
        ],
    }
    spec, block = workspace(channels, {"CR": [1100, 1750]}), {"control": "CR", "channels": "SR"}
    lowered = load(spec, **block).yields
    error = lowered.expected_background - lowered.background
    assert_allclose(drawn_backgrounds(spec, **block).std(), error, rtol=0.03)


@pytest.mark.parametrize("scale", [0.05, 30])
def test_toy_counts_have_the_models_mean_and_covariance(scale):
    """At the small scale, events are drawn and thinned; at the large, bins are drawn."""
    means, errors = (
        scale * np.array([1.0, 2, 4, 1, 3, 2]),
        scale * np.array([0.3, -0.4, 0.8, 0, 0.6, 0]),
    )
    spec = workspace(
        {"SR": [signal([1] * 6), sample("b", means, histosys("h", means - errors, means + errors))]}
    )
    yields = load(spec, nuisances="hybrid").yields
    drawer = Drawer(yields.quiet, resolve(yields, [Product("all")]), yields.space)
    assert drawer.by_event == (scale < 1)
    count = 400_000 if scale < 1 else 20_000
    counts = drawer.draw(KEY, 0, count).dense(6)
    covariance = np.diag(means) + np.outer(errors, errors)
    variances = covariance.diagonal()
    assert (np.abs(counts.mean(axis=0) - means) < 4 * np.sqrt(variances / count)).all()
    noise = np.sqrt((2 * np.outer(variances, variances) + np.diag(variances)) / count)
    assert (np.abs(np.cov(counts.T) - covariance) < 4 * noise).all()
    assert_allclose(drawer.draw(KEY, 1500, 2600).dense(6), counts[1500:2600], rtol=0)
    spread = yields.background_spread
    assert_allclose(spread.shared.T @ spread.shared, np.outer(errors, errors), atol=0.01 * scale**2)


def many_variations(size):
    """Ten control and ten tested bins, with 30 lopsided variations of about this size."""
    rng, channels, counts = np.random.default_rng(0), {}, {}
    for name, events in (("CR", 1000), ("SR", 100)):
        yields = events * rng.uniform(0.5, 1.5, 10)
        sides = yields * (1 + size * rng.normal(size=(30, 1, 10)) * np.array([[-0.7], [1]]))
        changes = [histosys(f"p{k}", *each) for k, each in enumerate(sides)]
        channels[name] = [sample("b", yields, FREE, normsys(name, 0.95, 1.05), *changes)]
        counts[name] = rng.poisson(yields).tolist()
    channels["SR"].append(signal(np.linspace(1, 3, 10)))
    return workspace(channels, counts)


@pytest.mark.slow
def test_linear_refits_move_a_limit_by_less_than_its_error(monkeypatch):
    keys = {"control": "CR", "regions": "full", "cls": True, "workers": 1}
    exact = dh.upper_limit(many_variations(0.003), **keys)
    monkeypatch.setattr(refits, "SLOW_FIT", 0)
    linear = dh.upper_limit(many_variations(0.003), **keys)
    assert 0 < abs(linear.upper_limit - exact.upper_limit) < exact.upper_limit_error


@pytest.mark.slow
def test_refits_stay_exact_where_linear_ones_are_off(monkeypatch):
    block = {"count": 100, "control": "CR", "channels": "SR"}
    exact = drawn_backgrounds(many_variations(0.1), **block)
    monkeypatch.setattr(refits, "SLOW_FIT", 0)
    assert_allclose(drawn_backgrounds(many_variations(0.1), **block), exact, rtol=0)

"""Monte Carlo events as unbinned yields, against the densities that they were drawn from."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import deficithawk as dh
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.sources.expected import expected_yields, shapes_of
from deficithawk.adapters.sources.source import Source
from deficithawk.model.space import Axis, Space

X = Axis("x", np.linspace(0, 10, 4001), binned=False)


def estimate(given, axes=(X,), is_signal=True):
    source = Source.parse(given, "signal", False, Path(), Ledger())
    return expected_yields(source, Space.grid(axes), is_signal)


@pytest.mark.parametrize("step", [0, 0.05])
@pytest.mark.parametrize("truth", [stats.uniform(0, 10), stats.expon(0, 0.4), stats.norm(5, 0.3)])
def test_no_interval_is_overestimated_beyond_the_samples_own_error(rng, truth, step):
    x = truth.rvs(10_000, random_state=rng)
    found = estimate({"events": np.round(x / step) * step if step else x}).values
    given, true = np.append(0, np.cumsum(found))[::4], len(x) * truth.cdf(X.edges[::4])
    low, high = np.triu_indices(len(true), 1)
    pulls = (given[high] - given[low] - true[high] + true[low]) / np.sqrt(
        true[high] - true[low] + 9
    )
    assert pulls.max() < 5
    assert found.sum() == pytest.approx(len(x))


def test_the_last_block_of_a_thin_tail_is_not_too_low(rng):
    """A signal there would be seen in pure background. Cuts at the best place gave -0.9 sigma."""
    truth, pulls = stats.truncexpon(6, scale=10 / 6), []
    for _ in range(150):
        found = estimate({"events": truth.rvs(160, random_state=rng)}, is_signal=False).values
        last = np.flatnonzero(~np.isclose(found, found[-1]))[-1] + 1
        expected = 160 * truth.sf(X.edges[last])
        pulls.append((found[last:].sum() - expected) / np.sqrt(expected))
    assert abs(np.mean(pulls)) < 0.4


def test_a_small_even_sample_is_neither_noisy_nor_one_block(rng):
    """Blocks of sqrt(N) events would scatter by 20%."""
    found = np.array([estimate({"events": rng.uniform(0, 10, 300)}).values for _ in range(40)])
    assert 0.05 < np.median(found.std(axis=1)) / found.mean() < 0.13


def test_one_heavy_event_is_no_spike(rng):
    x, w = np.append(rng.uniform(0, 10, 60), 0.001), np.append(np.ones(60), 4)
    found = estimate({"events": x, "weight": w}).values
    assert found.max() < 2 * found.mean()


def test_weights_scale_and_variances_are_carried(rng):
    x, w = rng.uniform(0, 11, 3000), rng.normal(2, 1, 3000)
    found = estimate({"events": x, "weight": w, "scale": 0.1})
    assert found.values.sum() == pytest.approx(0.1 * w[x <= 10].sum())
    assert found.variances.sum() == pytest.approx(0.01 * (w[x <= 10] ** 2).sum())


def test_only_a_signal_ends_with_its_last_event(rng):
    given = {"events": rng.uniform(0, 3, 500)}
    assert estimate(given).values[1300:].sum() == 0
    tail = estimate(given, is_signal=False).values[1300:]
    assert tail.min() > 0
    assert tail.sum() < 3


def test_correlations_and_bins_are_kept(rng):
    x, run = rng.uniform(0, 10, 20_000), rng.random(20_000) < 0.3
    events = {"x": x, "y": np.clip(x + rng.normal(0, 0.3, len(x)), 0, 10), "run": run}
    fine = [Axis(name, np.linspace(0, 10, 101), binned=False) for name in "xy"]
    found = estimate({"events": events}, (*fine, Axis("run", np.arange(3.0))))
    grid = found.values.reshape(100, 100, 2)
    assert grid[..., 1].sum() == pytest.approx(run.sum())
    assert np.triu(grid.sum(axis=2), 20).sum() < 0.002 * len(x)


def test_the_grid_is_told_where_the_events_are(rng):
    given, observables = {"events": {"e": rng.random(999)}}, {"x": {"expr": "2 * e"}}
    source = Source.parse(given, "signal", False, Path(), Ledger(), observables)
    axes = (Axis("x", np.array([0, 1e6]), binned=False),)
    (shape,) = shapes_of(source, axes)
    assert np.count_nonzero(shape.knots["x"] < 2) > 20


def test_the_limit_is_that_of_the_true_density(rng):
    keys = {"observables": {"x": {"range": [0, 10]}}, "regions": {"x": "above"}}
    data = rng.exponential(0.5, 30)
    exact = dh.upper_limit(data, signal={"pdf": "exp(-x / 2)", "total": 1}, **keys)
    simulated = dh.upper_limit(
        data, signal={"events": rng.exponential(2, 50_000), "total": 1}, **keys
    )
    assert simulated.upper_limit == pytest.approx(exact.upper_limit, rel=0.03)

"""Per-bin factors that rest on few events, against the exact conditional test."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import deficithawk as dh
from deficithawk.inference.discovery.toys.truth import roots as toy_roots

sys.path.append(str(Path(__file__).parents[3] / "benchmarks" / "validation"))

from significances import opened, significance, stated, tied


def roots(seen, control, ratio):
    """t at zero for on/off bins with a flat signal, by a scan of the closed-form profile."""
    s, n, m = np.meshgrid(np.linspace(0, 2.5, 200) ** 2, range(25), range(25), indexing="ij")
    linear = (1 + ratio) * s - n - m
    b = (np.sqrt(linear**2 + 4 * (1 + ratio) * m * s) - linear) / (2 * (1 + ratio))
    table = special.kl_div(n, s + b) + special.kl_div(m, ratio * b)
    losses = np.array([each[seen, control].sum(axis=-1) for each in table])
    return np.sqrt(2 * (losses[0] - losses.min(axis=0)))


def binomial_significance(seen, control, ratio):
    """With its error. Given a bin's sum, its count in the signal region is binomial."""
    sums = seen + control
    drawn = np.random.default_rng(0).binomial(sums, 1 / (1 + ratio), (10_000, len(sums)))
    p = np.mean(roots(drawn, sums - drawn, ratio) >= roots(seen, control, ratio) - 1e-4)
    value = stats.norm.isf(p)
    return value, np.sqrt(p / len(drawn)) / stats.norm.pdf(value)


def excess(bins, events, ratio):
    """A dataset without signal that has an empty control bin, and a t between 1.5 and 2.5."""
    generator = np.random.default_rng(bins)
    seen, control = (generator.poisson(mean, (500, bins)) for mean in (events, events * ratio))
    chosen = (np.abs(roots(seen, control, ratio) - 2) < 0.5) & (control == 0).any(axis=1)
    first = np.flatnonzero(chosen & ((seen + control).max(axis=1) < 12))[0]
    return seen[first], control[first]


@pytest.mark.parametrize(
    ("how", "bins", "events", "ratio"),
    [
        ("control", 50, 1, 1),
        ("control", 10, 4, 0.2),
        ("control", 20, 0.4, 8),
        ("core", 20, 1, 1),
        ("normfactor", 8, 2, 0.5),
        ("staterror", 20, 1, 2),
        ("shapesys", 20, 2, 0.5),
    ],
)
def test_the_significance_is_that_of_the_binomial_test(how, bins, events, ratio):
    seen, control = excess(bins, events, ratio)
    if how in ("staterror", "shapesys"):
        spec = stated(seen, control, 1 / ratio, how)
    else:
        spec = tied(seen, control, ratio, kind=how if how == "normfactor" else "shapefactor")
    if how == "core":
        del spec["workspace"]["control"]
    exact, exact_error = binomial_significance(seen, control, ratio)
    value, error = significance(spec | {"toys": 2000})
    assert value == pytest.approx(exact, abs=3.5 * np.hypot(error, exact_error))


@pytest.mark.parametrize(("known", "poi"), [(3, 0), (0, 1.5)])
def test_toys_have_the_true_bias_where_no_test_is_exact(known, poi):
    # Toys that keep each factor's fitted sum would be 0.3 too low.
    generator, toys = np.random.default_rng(0), []
    seen, control = (generator.poisson(mean, (1500, 30)) for mean in (3 + known + poi, 0.9))
    for trial in range(15):
        with opened(tied(seen[trial], control[trial], 0.3, known)) as (core, _):
            fits = core.fits
            distribution = fits.truth(poi * fits.events_per_poi).distribution
            rows = distribution.draw(np.uint64(trial), np.arange(100))
            toys.append(toy_roots(fits.likelihood, poi, rows))
    counts = np.hstack([control, seen] if fits.model.control_cells[0] else [seen, control])
    true = fits.likelihood.signed_roots(poi, counts.astype(float), np.empty((1500, 0)))
    assert np.quantile(toys, 0.75) == pytest.approx(np.quantile(true, 0.75), abs=0.15)


def test_a_thin_factor_beside_a_million_events_is_cheap_and_harmless():
    spec = tied(np.array([1_002_000, 1_001_000, 1_000_500]), np.array([1, 2, 0]), 1e3, known=1e6)
    with opened(spec) as (core, _):
        assert core.fits.truth(0.0).distribution.pools.sizes.sum() < 200
    value, error = significance(spec)
    assert value == pytest.approx(3500 / np.sqrt(3e6), abs=3.5 * error)


def test_asymptotic_formulas_are_said_to_fail_for_thin_factors():
    spec = tied(*excess(20, 1, 1), 1) | {"discovery": {"core": "full", "asymptotic": True}}
    result = dh.Analysis(spec).discover(regions="full", toys=200, workers=1)
    assert any("rest on few events" in warning for warning in result.warnings)


def test_a_staterror_of_many_events_stays_gaussian():
    spec = stated(np.array([12, 9, 14]), np.array([400, 380, 410]), 0.025, "staterror")
    with opened(spec) as (core, _):
        assert core.fits.likelihood.model.widths.all()

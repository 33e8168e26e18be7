"""t for a signal that is not linear in the POI, against closed forms and fine scans."""

from math import log1p, log2, sqrt

import numpy as np
import pytest
from problems import hawk_value, intervals
from scipy import optimize
from workspace_specs import normsys, sample, workspace

import deficithawk
from deficithawk.adapters.expressions.expression import Expression
from deficithawk.model.datasets import Datasets
from deficithawk.model.space import Axis, Space
from deficithawk.model.yields import Yields
from deficithawk.regions.parse import parse_regions
from deficithawk.regions.resolve import resolve
from deficithawk.statistic.hawk import Hawk
from deficithawk.statistic.method import Constraint, Method
from deficithawk.statistic.nonlinear import Likelihood


def yields_of(background, growth):
    space = Space.grid((Axis("x", np.arange(len(background) + 1.0)),))
    return Yields(space, growth(1.0), {"known": np.array(background, float)}, growth)


def hawk_of(yields, regions, **method):
    products = parse_regions(regions, yields.space, Expression)
    return Hawk(yields, resolve(yields, products), Method(**method))


def one_bin(count, background, growth, constraint=None):
    """t as a function of the POI."""
    yields, unit = yields_of([background], lambda poi: np.array([growth(poi)])), growth(1.0)
    likelihood = Likelihood(yields, constraint and Constraint(*np.multiply(constraint, unit)))
    return lambda poi: likelihood.roots(poi * unit, np.array([[count]]), np.array([[True]]))[0]


def doubling(size):
    return lambda strength: size * (2 ** min(strength, 300) - 1)


def root(count, mean):
    excess = (mean - count) / count
    return -np.sign(excess) * sqrt(2 * count * (excess - log1p(excess)))


@pytest.mark.parametrize("count", [1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("share", [0, 0.9, 0.9999])
@pytest.mark.parametrize("size", [None, 1e-6, 10, 1e9])
def test_one_bin_has_its_closed_form(count, share, size):
    background, growth = share * count, float if size is None else doubling(size)
    t = one_bin(count, background, growth)
    for mean in (count + 0.1 * sqrt(count), count + 3 * sqrt(count)):
        poi = mean - background if size is None else log2(1 + (mean - background) / size)
        assert t(poi) == pytest.approx(root(count, background + growth(poi)), abs=1e-5)


@pytest.mark.parametrize("count", [1, 1e9])
def test_a_deficit_fits_at_exactly_zero(count):
    background = count + sqrt(count)
    for growth in (float, doubling(1e-6), doubling(1e6)):
        gain = growth(20) - count * log1p(growth(20) / background)
        assert one_bin(count, background, growth)(20) == pytest.approx(-sqrt(2 * gain), abs=1e-5)


@pytest.mark.parametrize("count", [10.5e3, 11.5e3])
def test_the_lower_of_two_minima_is_found(count):
    pois = np.linspace(0, 14, 140_001)
    means = 1e4 + 0.5 * (2**pois - 1)
    losses = means - count * np.log(means) + pois**2 / 2
    expected = np.sign(pois[losses.argmin()] - 5) * sqrt(2 * (losses[50_000] - losses.min()))
    assert one_bin(count, 1e4, doubling(0.5), (0, 1))(5) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("sigma", [1e-9, 1e-3])
def test_a_narrow_constraint_holds_the_fit(sigma):
    t = one_bin(30, 3, float, (7, sigma))
    assert t(7 + 2 * sigma**2 + 2 * sigma) == pytest.approx(-2, abs=1e-4)


def fitted(poi, counts, background, growth, cells):
    def loss(value):
        means = (growth(value) + background)[cells]
        return means.sum() - counts[cells] @ np.log(means)

    best = optimize.minimize_scalar(loss, bounds=(0, 12), options={"xatol": 1e-10})
    return np.sign(best.x - poi) * sqrt(2 * max(loss(poi) - best.fun, 0))


@pytest.mark.parametrize("choice", ["all", "below", {"max_events": 9}])
@pytest.mark.parametrize("factors", [[2, 2, 2, 2], [1.5, 2, 3, 2.5]])
def test_toys_give_the_lowest_of_each_regions_own_fit(choice, factors):
    def growth(poi):
        return np.array([1, 3, 0.5, 2]) * (np.array(factors, float) ** min(poi, 200) - 1)

    rng, background = np.random.default_rng(0), np.array([4, 0.2, 1, 3])
    hawk = hawk_of(yields_of(background, growth), {"x": choice})
    assert hawk.compiled == (len(set(factors)) == 1)
    counts = rng.poisson(growth(1.2) + background, (12, 4)) * 1.0
    counts[-1] = counts[0]
    toys = Datasets(4 * np.arange(13), np.tile(range(4), 12), counts.ravel(), np.empty((0, 48)))
    for poi in (0, 0.4, 1.7):
        values = hawk.at(poi * hawk.events_per_poi).values(toys)
        for value, row in zip(values, counts, strict=True):
            roots = [fitted(poi, row, background, growth, cut) for cut in intervals(4, choice, row)]
            assert value == pytest.approx(min(roots), abs=1e-5 if poi else 1e-4)
            assert value == hawk_value(hawk, poi, row)


def test_a_normsys_as_poi_has_the_t_of_its_count():
    samples = [sample("a", [10], normsys("c", 0.5, 2)), sample("b", [1e4])]
    spec = workspace({"SR": samples}, {"SR": [11_000]}, poi="c")
    analysis = {"version": 1, "workspace": {"path": spec}, "regions": "full"}
    with pytest.warns(deficithawk.DeficitHawkWarning, match="constraint term"):
        result = deficithawk.hypotest(6.827, analysis, toys=100, workers=1)
    # At 6.827 the count is at the 10% quantile.
    assert result.statistic == pytest.approx(root(11_000, 1e4 + 10 * 2**6.827), abs=1e-5)
    assert result.statistic == pytest.approx(-1.28, abs=0.01)

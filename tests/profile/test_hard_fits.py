"""Fits past a workspace's bounds, on plateaus, at high counts and with empty templates."""

from dataclasses import replace
from math import log, sqrt

import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from workspace_reference import plain_loss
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

from deficithawk.profile import fits
from deficithawk.profile.likelihood import ProfileLikelihood
from deficithawk.profile.problem import reduce

NO_AUXDATA = np.empty(0)
K = modifier("normfactor", "k")
both_fitters = pytest.mark.parametrize("fitter", ["auto", "minuit"])


def likelihood(spec, fitter="auto"):
    model = load(spec).histfactory() if isinstance(spec, dict) else spec
    return ProfileLikelihood(model, np.ones(model.size, bool), fitter)


def fluctuated(core, parameters, n):
    rng, model = np.random.default_rng(0), core.model
    counts, auxdata = (np.tile(row, (n, 1)) for row in core.expected(parameters))
    gaussian = rng.normal(auxdata, model.widths)
    return rng.poisson(counts), np.where(model.rates > 0, rng.poisson(abs(auxdata)), gaussian)


def deviance(count, mean):
    return 2 * (mean - count + (count * log(count / mean) if count else 0))


def lowest(function, grid):
    """The global minimum of a function of one number: a fine scan, and Brent's method."""
    i = int(np.argmin([function(x) for x in grid]))
    bounds = grid[max(i - 1, 0)] - grid[i], grid[i + 1] - grid[i]
    options = {"xatol": 1e-13}
    found = optimize.minimize_scalar(
        lambda x: function(grid[i] + x), bounds=bounds, options=options
    )
    return grid[i] + found.x, found.fun


@both_fitters
@pytest.mark.parametrize("kind", ["normfactor", "shapefactor"])
@pytest.mark.parametrize("factor", [1e-6, 15, 1e6])
@pytest.mark.parametrize("bounds", [[0, 10], [0.8, 1.2], [0, 1e30]])
def test_a_factor_of_any_size_fakes_no_discovery(fitter, kind, factor, bounds):
    free = modifier(kind, "k")
    channels = {
        "CR": [sample("b", [1500 / factor], free)],
        "SR": [signal([10]), sample("b", [150 / factor], free)],
    }
    core = likelihood(workspace(channels, None, [{"name": "k", "bounds": [bounds]}]), fitter)
    counts = np.array([1500.0, 150])
    assert core.signed_root(0, counts, NO_AUXDATA) == pytest.approx(0, abs=1e-4)
    fitted = core.conditional(0, counts, NO_AUXDATA)
    assert fitted[core.model.groups["k"]] == pytest.approx(factor, rel=1e-6)
    inside = bounds[0] <= factor <= bounds[1]
    assert core.beyond_bounds(counts, NO_AUXDATA) == ([] if inside else ["k"])
    li_and_ma = deviance(1500, 1700 / 1.1) + deviance(200, 170 / 1.1)
    assert core.signed_root(0, np.array([1500.0, 200]), NO_AUXDATA) ** 2 == pytest.approx(li_and_ma)


@both_fitters
def test_a_pull_past_five_sigma_is_followed_and_named(fitter):
    background = sample("b", [1e4], histosys("tilt", [9e3], [11e3]))
    core = likelihood(workspace({"SR": [signal([1]), background]}), fitter)
    _, ratio = lowest(lambda a: a * a + deviance(17e3, 1e4 + 1e3 * a), np.linspace(0, 9, 50))
    counts, auxdata = np.array([17e3]), np.zeros(1)
    assert core.signed_root(0, counts, auxdata) ** 2 == pytest.approx(ratio)
    assert core.beyond_bounds(counts, auxdata) == ["tilt"]
    assert core.beyond_bounds(np.array([12e3]), auxdata) == []


@both_fitters
def test_a_factor_is_never_negative(fitter):
    channels = {"SR": [signal([1, 0]), sample("b", [5, 5], K), sample("c", [9, 9])]}
    core = likelihood(workspace(channels, None, [{"name": "k", "bounds": [[-5, 5]]}]), fitter)
    counts = np.array([9.0, 2])
    assert core.signed_root(0, counts, NO_AUXDATA) == 0
    assert_allclose(core.conditional(0, counts, NO_AUXDATA), 0, atol=1e-8)


@both_fitters
@pytest.mark.parametrize("kind", ["normsys", "histosys"])
@pytest.mark.parametrize(
    ("size", "background", "count"),
    [(10, 1e4, 11e3), (0.5, 1e4, 11.5e3), (0.5, 1e4, 10.5e3), (10, 1e9, 1.001e9), (1e9, 0, 3.3e9)],
)
def test_a_poi_inside_an_interpolation_finds_the_lowest_minimum(
    fitter, kind, size, background, count
):
    effect = normsys("c", 0.5, 2) if kind == "normsys" else histosys("c", [0], [2 * size])
    samples = [sample("a", [size], effect), sample("b", [background])]
    core = likelihood(workspace({"SR": samples}, poi="c"), fitter)
    counts, auxdata = np.array([count]), np.zeros(1)

    def loss(poi):
        return plain_loss(core.model, np.array([poi]), counts, auxdata)

    best, least = lowest(loss, np.linspace(0, 25, 200))
    assert core.fit(counts, auxdata) == pytest.approx(best, abs=1e-4)
    for poi in (0, 1.001 * best, 2 * best):
        expected = 2 * (loss(poi) - least)
        assert core.signed_root(poi, counts, auxdata) ** 2 == pytest.approx(
            expected, abs=1e-5, rel=1e-9
        )


@both_fitters
@pytest.mark.parametrize("size", [1e6, 1e9])
def test_a_narrow_curved_valley_is_followed_to_its_end(fitter, size):
    """The factor times the normsys is fixed by CR, so the normsys alone must make SR's excess."""
    channels = {
        "CR": [sample("b", [size], K, normsys("n", 1 / 1.5, 1.5))],
        "SR": [signal([size]), sample("b", [size], K, normsys("n", 1 / 1.8, 1.8))],
    }
    core = likelihood(workspace(channels), fitter)
    counts = size * np.array([3, 3 * 1.2**2])

    def profiled(pull):
        share = 1 / (1 + 1.2**pull)
        means = counts.sum() * np.array([share, 1 - share])
        return pull**2 + 2 * sum(
            n * (m / n - 1 - log(m / n)) for n, m in zip(counts, means, strict=True)
        )

    _, ratio = lowest(profiled, np.linspace(1, 3, 21))
    assert core.signed_root(0, counts, np.zeros(1)) == pytest.approx(sqrt(ratio), abs=1e-5)


def test_a_fit_leaves_the_saddle_of_a_symmetric_variation():
    background = sample("b", [10], histosys("h", [20], [20]))
    core = likelihood(workspace({"SR": [signal([1]), background]}))
    counts, auxdata = np.array([30.0]), np.zeros(1)

    def loss(pull):
        parameters = core.model.with_poi(np.full(2, pull), 0.0)
        return plain_loss(core.model, parameters, counts, auxdata)

    _, half = lowest(loss, np.linspace(0, 4, 50))
    assert core.signed_root(0, counts, auxdata) ** 2 == pytest.approx(2 * half)


@both_fitters
def test_empty_template_bins_have_their_closed_form(fitter):
    """Each bin is an on/off problem with `simulated` events off, each worth `weight`."""
    rng, weight = np.random.default_rng(0), 0.5
    simulated, counts = rng.poisson(1.0, 150).astype(float), rng.poisson(0.7, 150).astype(float)
    shape = np.linspace(0.01, 0.2, 150)
    background = sample("b", [weight] * 150, modifier("shapesys", "g", [weight] * 150))
    model = load(workspace({"SR": [signal(shape), background]})).histfactory()
    inits = model.inits.copy()
    inits[model.constrained] = simulated
    core = likelihood(replace(model, auxdata=simulated, inits=inits), fitter)
    assert (counts[simulated == 0] > 0).any()

    def profiled(poi):
        s, a = poi * shape, weight * (1 + weight)
        b = (1 + weight) * s - weight * (counts + simulated)
        gamma = (np.sqrt(b * b + 4 * a * simulated * s) - b) / (2 * a)
        return sum(map(deviance, [*counts, *simulated], [*(s + weight * gamma), *gamma]))

    best, least = lowest(profiled, np.linspace(0, 8, 20))
    assert core.fit(counts, simulated) == pytest.approx(best, abs=1e-4)
    for poi in (0, 5):
        root = core.signed_root(poi, counts, simulated)
        assert root**2 == pytest.approx(profiled(poi) - least, abs=1e-6)


def wild_workspace():
    """Variations that turn yields negative, and a signal whose auxiliary count is often 0."""
    background = sample("b", [0.5, 0.2], histosys("h", [-1, 1], [2, -0.5]), normsys("n", 0.3, 3))
    return workspace({"SR": [signal([5, 1], modifier("shapesys", "g", [4, 1])), background]})


@pytest.mark.parametrize("spec", [wild_workspace(), *(random_workspace(6, n) for n in (0.1, 1e9))])
def test_the_newton_solver_never_fails_and_needs_no_neighbours(spec):
    core = likelihood(spec)
    parameters = np.where(core.model.free, 1.0, core.true_parameters(1.0))
    counts, auxdata = fluctuated(core, parameters, 300)
    for poi in (0, 1, 4):
        roots = core.signed_roots(poi, counts, auxdata)
        assert not np.isnan(roots).any()
        assert_array_equal(core.signed_roots(poi, counts[::-7], auxdata[::-7]), roots[::-7])
        assert core.signed_root(poi, counts[5], auxdata[5]) == roots[5]


def test_minuit_prints_nothing(capfd):
    core = likelihood(wild_workspace(), "minuit")
    roots = core.signed_roots(1.0, *fluctuated(core, core.true_parameters(1.0), 60))
    assert not np.isnan(roots).any()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("size", [1e4, 1e8])
def test_fits_that_end_on_bounds_and_corners_leave_nothing_to_gain(size):
    codes = {"normsys": {"interpcode": "code1"}, "histosys": {"interpcode": "code0"}}
    model = load(pyhf.Workspace(random_workspace(5, size)).model(modifier_settings=codes))
    core = likelihood(model.histfactory())
    reduced = reduce(core.model, core.cells)
    datasets = reduced.datasets(*fluctuated(core, core.true_parameters(0.0), 300))
    first = fits.minimise(reduced, fits.newton, datasets, reduced.starts(datasets))
    nearby = first.points * np.random.default_rng(0).normal(1, 1e-4, first.points.shape)
    again = fits.minimise(reduced, fits.newton, datasets, nearby)
    assert (again.values > first.values - 1e-5).all()


@both_fitters
def test_a_fit_recovers_from_a_start_with_a_negative_yield(fitter):
    """There a free factor cannot help: it only takes the yield to zero, from below."""
    control = sample("b", [1e-3], K, histosys("h", [0], [2e-3]))
    channels = {
        "CR": [control],
        "SR": [signal([1]), sample("c", [1e4], histosys("h", [9e3], [11e3]))],
    }
    core = likelihood(workspace(channels), fitter)
    counts, auxdata = np.array([2.0, 1e4]), np.array([-3.0])
    _, ratio = lowest(lambda a: (a + 3) ** 2 + deviance(1e4, 1e4 + 1e3 * a), np.linspace(-1, 1, 21))
    parameters = core.conditional(0, counts, auxdata)
    assert 2 * plain_loss(core.model, parameters, counts, auxdata) == pytest.approx(ratio)


def test_no_toy_fails_where_published_variations_multiply_to_absurd_yields(public_data):
    folder = public_data / "workspaces" / "sleptons"
    loaded = load(str(folder / "bkgonly.json.gz"), patch=str(folder / "invented_signal.json"))
    core = likelihood(loaded.histfactory())
    roots = core.signed_roots(1.0, *fluctuated(core, core.true_parameters(1.0), 300))
    assert not np.isnan(roots).any()
    assert np.abs(roots).max() < 5


def test_a_fit_starts_with_the_variations_off_where_they_multiply_to_absurd_yields():
    for count, absurd in ((40, True), (2, False)):
        varied = sample("b", [1], *(normsys(f"p{k}", 25, 25) for k in range(count)))
        reduced = reduce(
            likelihood(workspace({"SR": [signal([1]), varied]})).model, np.ones(1, bool)
        )
        datasets = reduced.datasets(np.ones((1, 1)), np.ones((1, count)))
        (start,) = fits.first_starts(reduced, datasets, reduced.starts(datasets))
        assert_allclose(start[reduced.interpolated], 0 if absurd else 1, atol=0.02)

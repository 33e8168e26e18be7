"""The background-only fit of control cells."""

import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose, assert_array_equal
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

from deficithawk.profile.control import fit_backgrounds

K = modifier("normfactor", "k")
CONTROL = np.array([True, False])


def model_of(*control, parameters=()):
    channels = {"CR": list(control), "SR": [signal([1]), sample("b", [10], K)]}
    return load(workspace(channels, None, parameters)).histfactory()


def best_fit(model, cells, counts, auxdata):
    return fit_backgrounds(model, cells, counts[None], auxdata[None])[0]


@pytest.mark.parametrize("bounds", [[0.8, 1.2], [0, 10], [0, 1e30]])
@pytest.mark.parametrize("nominal", [1e-6, 1000, 1e9])
def test_a_factor_is_the_ratio_of_counts_whatever_its_bounds(bounds, nominal):
    control = sample("b", [nominal], K, normsys("n", 0.8, 1.25))
    model = model_of(control, parameters=[{"name": "k", "bounds": [bounds]}])
    for count in (0, 1, 200, 1e6, 1e9):
        best = best_fit(model, CONTROL, np.array([count, 5.0]), np.array([-6.0]))
        assert best[model.groups["n"]] == pytest.approx(-6, abs=1e-3)
        assert best[model.groups["k"]] == pytest.approx(count / nominal * 1.25**6, rel=1e-4, abs=0)


@pytest.mark.parametrize("count", [0, 3, 1e6])
def test_degenerate_factors_still_give_the_right_yield(count):
    first = sample("b", [10], K, modifier("normfactor", "j"))
    model = model_of(first, sample("c", [30], modifier("normfactor", "i")))
    best = best_fit(model, CONTROL, np.array([count, 5.0]), np.empty(0))
    assert (best >= 0).all()
    assert model.by_sample(best)[:, 0].sum() == pytest.approx(count, rel=1e-6, abs=1e-8)


def test_cells_without_a_floating_parameter_leave_each_at_its_constraint():
    model = model_of(sample("c", [30]))
    best = best_fit(model, CONTROL, np.array([20.0, 5]), np.empty(0))
    assert_array_equal(best, model.with_poi(model.inits, 0.0))


def test_the_fit_is_pyhfs_alone_or_among_other_rows():
    spec = random_workspace(3)
    reference = pyhf.Workspace(spec).model()
    data = np.array(pyhf.Workspace(spec).data(reference))
    model, cells = load(spec).histfactory(), np.ones(8, bool)
    best = best_fit(model, cells, data[:8], data[8:])
    expected = pyhf.infer.mle.fixed_poi_fit(0.0, data, reference, tolerance=1e-12)
    assert_allclose(best, expected, atol=1e-4)
    rows = np.array([1.5 * data, data])
    assert_array_equal(fit_backgrounds(model, cells, rows[:, :8], rows[:, 8:])[1], best)


def test_a_fit_at_high_counts_follows_a_vanishing_yield_to_its_end():
    """The datum would make the last bin negative. Its factor grows as the variation empties it."""
    yields = np.array([3e6, 1e6])
    tilt = histosys("h", yields * [0.9, 1.5], yields * [1.1, 0.5])
    model = model_of(sample("b", yields, modifier("shapefactor", "f"), tilt))
    counts = np.random.default_rng(0).poisson([3e6, 1e6, 5], (20, 3)).astype(float)
    auxdata = np.linspace(1.5, 3.5, 20)[:, None]
    best = fit_backgrounds(model, np.array([True, True, False]), counts, auxdata)
    assert_allclose(best[:, model.groups["h"]], np.minimum(auxdata, 2), atol=0.01)
    assert_allclose([model.by_sample(row).sum(axis=0)[:2] for row in best], counts[:, :2], 1e-5)

"""Toys of the profile likelihood."""

import pickle

import numpy as np
import pyhf
from numpy.testing import assert_allclose, assert_array_equal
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

from deficithawk.inference.discovery.toys.distribution import DataDistribution, Pools
from deficithawk.inference.discovery.toys.truth import distribution_at, roots
from deficithawk.profile.likelihood import ProfileLikelihood


def likelihood(path, **block):
    arrays = load(path, **block).histfactory()
    return ProfileLikelihood(arrays, np.ones(arrays.size, bool))


def toy_roots(core, poi, parameters, key, start, stop):
    rows = distribution_at(core, parameters).draw(np.uint64(key), np.arange(start, stop))
    return roots(core, poi, rows)


def test_toys_are_distributed_as_those_drawn_directly():
    model = pyhf.Workspace(random_workspace(9, 2000)).model()
    core = likelihood(model)
    parameters = core.true_parameters(1.0)
    rng = np.random.default_rng(0)
    counts = rng.poisson(model.expected_actualdata(parameters), (2000, 8))
    columns = []
    for name in model.config.auxdata_order:
        group = model.config.param_set(name)
        size = (2000, group.n_parameters)
        if group.pdf_type == "poisson":
            columns.append(rng.poisson(group.auxdata, size))
        else:
            columns.append(rng.normal(group.auxdata, group.width(), size))
    independent = core.signed_roots(1.0, counts, np.hstack(columns))
    assert stats.ks_2samp(toy_roots(core, 1.0, parameters, 0, 0, 2000), independent).pvalue > 0.01


def test_toys_follow_wilks_where_the_model_is_gaussian():
    background = sample(
        "b",
        [1e5, 2e5],
        histosys("tilt", [0.99e5, 2.01e5], [1.01e5, 1.99e5]),
        modifier("shapesys", "g", [500, 900]),
    )
    core = likelihood(workspace({"SR": [signal([1e4, 3e3]), background]}))
    roots = toy_roots(core, 1.0, core.true_parameters(1.0), 0, 0, 2000)
    assert stats.kstest(roots, "norm").pvalue > 0.01


def test_a_toy_is_the_same_however_it_is_asked_for():
    core = likelihood(random_workspace(10))
    parameters = core.true_parameters(1.0)
    roots = toy_roots(core, 1.0, parameters, 3, 0, 60)
    twin = pickle.loads(pickle.dumps(core))
    assert_array_equal(toy_roots(twin, 1.0, parameters, 3, 17, 41), roots[17:41])
    nearby = toy_roots(core, 1.05, core.true_parameters(1.05), 3, 0, 60)
    assert np.corrcoef(roots, nearby)[0, 1] > 0.98
    assert abs(np.corrcoef(roots, toy_roots(core, 1.0, parameters, 4, 0, 60))[0, 1]) < 0.5


def test_split_and_tilted_columns_keep_their_means_and_pools_their_events():
    pools = Pools(*map(np.array, ([0, 9], [0, 1, 1], [-1, 0, 1], [1, 0.4, 0.6])))
    whole = DataDistribution(np.array([0, 0, 50.0]), np.zeros(3), np.ones(3, bool), pools)
    split = whole.split(np.array([0, 1, 1, 2, 2]), np.array([1, 0.5, 0.5, 0.1, 0.9]))
    tilted, cumulant = split.tilted(np.log([1, 2, 1, 1, 2]))
    assert_allclose(cumulant, 9 * np.log(1.3) + 45)
    rows = tilted.draw(np.uint64(0), np.arange(20_000))
    assert_array_equal(rows[:, :3].sum(axis=1), 9)
    assert_allclose(rows.mean(axis=0), [*np.array([4, 6, 3]) * 9 / 13, 5, 90], rtol=0.015)


def test_auxiliary_data_fluctuate_as_their_constraints():
    background = sample("b", [10], normsys("x", 0.9, 1.1), modifier("shapesys", "g", [2]))
    core = likelihood(workspace({"SR": [signal([1]), background]}), truth={"x": 0.5, "g": 0.8})
    distribution = distribution_at(core, core.true_parameters(1))
    auxdata = distribution.draw(np.uint64(0), np.arange(20_000))[:, 1:]
    assert_allclose(auxdata.mean(axis=0), [0.5, 20], atol=0.03, rtol=0.005)
    assert_allclose(auxdata.var(axis=0), [1, 20], rtol=0.04)
    assert (auxdata[:, 1] % 1 == 0).all()

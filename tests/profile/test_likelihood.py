"""The profile likelihood against closed forms, pyhf and iminuit."""

import pickle
from math import inf, log, sqrt

import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose
from workspace_reference import pyhf_ratio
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

from deficithawk.errors import ComputationError, InputError
from deficithawk.inference.discovery.toys.truth import distribution_at, roots
from deficithawk.profile.kernels.layout import allocate
from deficithawk.profile.kernels.newton import descend
from deficithawk.profile.kernels.terms import NEGATIVE_EVENTS, add_cross_terms
from deficithawk.profile.likelihood import ProfileLikelihood
from deficithawk.profile.problem import reduce

NO_AUXDATA = np.empty(0)
FITTERS = ["auto", "minuit"]
CODES = [("code4", "code4p"), ("code1", "code0"), ("code4", "code2")]


def likelihood(path, fitter="auto", cells=None, **block):
    arrays = load(path, **block).histfactory()
    return ProfileLikelihood(arrays, np.ones(arrays.size, bool) if cells is None else cells, fitter)


def coded(spec, codes):
    settings = {"normsys": {"interpcode": codes[0]}, "histosys": {"interpcode": codes[1]}}
    return pyhf.Workspace(spec).model(modifier_settings=settings)


@pytest.mark.parametrize("codes", CODES)
def test_the_kernel_is_pyhfs_logpdf_with_its_derivatives(codes):
    spec = random_workspace(4)
    model = coded(spec, codes)
    data = np.array(pyhf.Workspace(spec).data(model))
    reduced = reduce(load(model).histfactory(), np.ones(8, bool))
    dataset = reduced.datasets(data[None, :8], data[None, 8:])
    problem, at, _ = memory = allocate(reduced.problem)
    rng = np.random.default_rng(0)

    def evaluate(x):
        value = np.empty(1)
        descend(*memory, dataset, x[None], x[None], x[None], 0, value, value)
        return value[0], at.gradient.copy()

    def hessian_column(x, move):
        """What the solver takes for it, but for the diagonal's own part."""
        evaluate(x)
        at.multiplier[:] = at.first
        column = np.zeros(len(x))
        add_cross_terms(problem, at, x, move, column)
        slopes = np.zeros((problem.terms, problem.size))
        slopes[:8, : problem.padded].flat = at.slopes[: 8 * problem.padded]
        slopes[problem.link_term, problem.link_parameter] = at.slopes[8 * problem.padded :][
            : problem.links
        ]
        curvatures = dataset[0, : problem.terms] / at.mean[: problem.terms] ** 2
        return column + slopes.T @ (curvatures * (slopes @ move))

    offsets = []
    for _ in range(4):
        reach = np.where(reduced.inits == 0, 1 if "code2" in codes else 2, 0.3)
        x = reduced.inits + reach * rng.uniform(-1, 1, len(reach))
        x[reduced.poi] = rng.uniform(1, 30)
        parameters = reduced.fill(np.empty(model.config.npars), x)
        parameters[model.config.poi_index] /= reduced.unit
        value, gradient = evaluate(x)
        offsets.append(value + model.logpdf(parameters, data)[0])
        for j, step in enumerate(1e-6 * np.eye(len(x))):
            up, down = evaluate(x + step), evaluate(x - step)
            assert gradient[j] == pytest.approx((up[0] - down[0]) / 2e-6, abs=1e-6)
            error = hessian_column(x, 1e6 * step) - (up[1] - down[1]) / 2e-6
            assert_allclose(np.delete(error, j), 0, atol=1e-6)
    assert np.ptp(offsets) < 1e-9


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize("unit", [1.0, 1e-45, 1e6])
@pytest.mark.parametrize("background", [0.0, 3.0])
def test_a_counting_experiment_has_its_closed_form(fitter, unit, background):
    core = likelihood(workspace({"SR": [signal([2 / unit]), sample("b", [background])]}), fitter)
    assert core.floating == 0
    for count in (0, 1, 7, 4000):
        best = max(count - background, 0) / 2
        counts = np.array([float(count)])
        assert core.fit(counts, NO_AUXDATA) == pytest.approx(best * unit, rel=1e-4, abs=0)
        for poi in (0, 0.7, 30):
            tested, fitted = 2 * poi + background, 2 * best + background
            if count and not tested:
                expected = inf
            else:
                half = tested - fitted + (count * log(fitted / tested) if count else 0)
                expected = np.sign(best - poi) * sqrt(2 * half)
            single = core.signed_root(poi * unit, counts, NO_AUXDATA)
            (batched,) = core.signed_roots(poi * unit, counts[None], NO_AUXDATA[None])
            assert [single, batched] == pytest.approx([expected] * 2, rel=1e-6, abs=0)


@pytest.mark.parametrize("fitter", FITTERS)
def test_the_on_off_problem_has_li_and_mas_significance(fitter):
    free = modifier("normfactor", "k")
    channels = {"off": [sample("b", [40], free)], "on": [signal([1]), sample("b", [10], free)]}
    core = likelihood(workspace(channels), fitter)
    off, on, ratio = 60, 31, 0.25
    half = on * log((1 + ratio) / ratio * on / (on + off)) + off * log(1.25 * off / (on + off))
    counts = np.array([off, on], float)
    assert core.signed_root(0, counts, NO_AUXDATA) == pytest.approx(sqrt(2 * half), abs=1e-6)
    assert_allclose(core.conditional(0, counts, NO_AUXDATA), [91 / 50, 0], rtol=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_ratios_are_pyhfs(seed):
    spec = random_workspace(seed)
    model = pyhf.Workspace(spec).model()
    data = np.array(pyhf.Workspace(spec).data(model))
    best, ratio = pyhf_ratio(model, data, 2.5)
    for fitter in FITTERS:
        core = likelihood(spec, fitter)
        assert core.fit(data[:8], data[8:]) == pytest.approx(best, abs=1e-3)
        assert core.signed_root(2.5, data[:8], data[8:]) ** 2 == pytest.approx(ratio, abs=1e-5)


def test_a_poi_inside_an_interpolation_is_fitted_as_by_pyhf():
    rising = sample("b", [10, 20], normsys("c", 0.8, 1.5), modifier("staterror", "g", [1, 2]))
    spec = workspace({"SR": [rising]}, {"SR": [19, 33]}, poi="c")
    model = pyhf.Workspace(spec).model()
    data = np.array(pyhf.Workspace(spec).data(model))
    _, ratio = pyhf_ratio(model, data, 0.2)
    assert likelihood(spec).signed_root(0.2, data[:2], data[2:]) ** 2 == pytest.approx(ratio)


@pytest.mark.parametrize("codes", CODES)
@pytest.mark.parametrize("size", [0.3, 3, 1000])
def test_the_compiled_solver_agrees_with_iminuit(codes, size):
    model = coded(random_workspace(6, size), codes)
    fast, general = (likelihood(model, fitter) for fitter in FITTERS)
    for poi in (0.0, 1.0):
        rows = distribution_at(fast, fast.true_parameters(poi)).draw(np.uint64(5), np.arange(6))
        first, second = (roots(core, poi, rows) for core in (fast, general))
        assert_allclose(first * abs(first), second * abs(second), atol=1e-5, equal_nan=False)


def test_cells_outside_the_core_and_their_parameters_are_dropped():
    spec = random_workspace(7)
    pruned = pyhf.Workspace({**spec, "channels": spec["channels"][:2]})
    whole = load(spec).data
    alone = load(pruned).data
    core = likelihood(spec, cells=np.arange(8) < 6)
    assert core.floating == pruned.model().config.npars - 1
    assert core.signed_root(2, whole.counts, whole.auxdata) == pytest.approx(
        likelihood(pruned).signed_root(2, alone.counts, alone.auxdata)
    )


def test_a_bin_without_any_yield_does_not_inform_the_fit():
    core = likelihood(workspace({"SR": [signal([2, 0]), sample("b", [1, 0])]}))
    roots = core.signed_roots(1.0, np.array([[5.0, 0], [5, 40]]), np.empty((2, 0)))
    assert roots[0] == roots[1] == pytest.approx(sqrt(2 * (5 * log(5 / 3) - 2)))
    with pytest.raises(InputError, match="no signal"):
        ProfileLikelihood(core.model, np.array([False, True]))


@pytest.mark.parametrize("fitter", FITTERS)
def test_a_negative_yield_does_not_rescue_a_large_signal(fitter):
    core = likelihood(workspace({"SR": [signal([1], histosys("e", [0.7], [1.3]))]}), fitter)
    roots = [core.signed_root(poi, np.zeros(1), np.zeros(1)) for poi in (20, 100, 1000)]
    # The cheapest way to expect nothing is to pull the efficiency to zero, 1 / 0.3 sigma away.
    assert_allclose(roots, -1 / 0.3, atol=2 * NEGATIVE_EVENTS)


def test_a_failed_fit_is_reported():
    free = modifier("normfactor", "k")
    core = likelihood(workspace({"SR": [signal([1, 0]), sample("b", [1, -1], free)]}))
    counts = np.array([[3.0, 1], [3, 0]])
    assert np.isnan(core.signed_roots(1, counts, np.empty((2, 0)))).tolist() == [True, False]
    with pytest.raises(ComputationError, match="did not converge"):
        core.signed_root(1, counts[0], NO_AUXDATA)


def test_asimov_data_give_back_their_parameters():
    core = likelihood(random_workspace(8), truth={"jes": 0.7, "k_top": 1.4, "mc_SR": 0.9})
    parameters = core.true_parameters(1.3)
    counts, auxdata = core.expected(parameters)
    assert core.fit(counts, auxdata) == pytest.approx(1.3, abs=1e-4)
    assert_allclose(core.conditional(1.3, counts, auxdata), parameters, atol=1e-5)


def test_the_digest_follows_what_determines_the_toys():
    spec = random_workspace(11)
    core = likelihood(spec)
    assert core.digest == likelihood(spec).digest == pickle.loads(pickle.dumps(core)).digest
    others = [
        likelihood(spec, "minuit"),
        likelihood(spec, cells=np.arange(8) > 0),
        likelihood(spec, fix={"k_top": 1}),
        likelihood(coded(spec, CODES[1])),
        ProfileLikelihood(core.model.scaled(0.5), core.cells),
    ]
    assert len({item.digest for item in [core, *others]}) == 6

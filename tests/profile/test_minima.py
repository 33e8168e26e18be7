"""Likelihoods with several minima, against brute-force scans of pyhf's yields."""

import numpy as np
import pyhf
import pytest
from numpy.testing import assert_array_equal
from scipy import special
from workspace_reference import plain_loss
from workspace_specs import histosys, load, modifier, normsys, sample, signal, workspace

from deficithawk.profile.asymptotic import AsymptoticTest
from deficithawk.profile.control import fit_backgrounds
from deficithawk.profile.likelihood import ProfileLikelihood


def one_bin(low, high):
    return workspace({"SR": [signal([1]), sample("b", [1000], normsys("n", low, high))]})


def likelihood(spec):
    model = load(spec).histfactory()
    return ProfileLikelihood(model, np.ones(model.size, bool))


def lopsided_workspace(generator, parameters):
    """Each side of each variation goes up or down by anything from 3% to a factor of two."""
    bins, size = generator.integers(1, 5), 10 ** generator.uniform(0.5, 3.5)

    def side(*shape):
        return np.exp(generator.normal(0, 10 ** generator.uniform(-1.5, -0.3), shape))

    samples = [signal(generator.uniform(0.1, 1, bins) * size**0.5)]
    for name in "ab":
        yields, modifiers = size * generator.uniform(0.2, 1, bins), []
        for number in range(parameters):
            if (kind := generator.random()) < 0.6:
                modifiers.append(normsys(f"p{number}", float(side()), float(side())))
            if kind > 0.5:
                modifiers.append(histosys(f"p{number}", yields * side(bins), yields * side(bins)))
        samples.append(sample(name, yields, *modifiers))
    return workspace({"SR": samples})


class Scan:
    """The negative log likelihood on a grid of every normsys and histosys parameter."""

    def __init__(self, spec, steps):
        config = pyhf.Workspace(spec).model().config
        axes = np.meshgrid(*[np.linspace(-5, 5, steps)] * (config.npars - 1))
        self.pulls = np.column_stack([axis.ravel() for axis in axes])
        model = pyhf.Workspace(spec).model(batch_size=len(self.pulls))
        self.background, whole = (
            model.expected_actualdata(np.insert(self.pulls, config.poi_index, poi, axis=1))
            for poi in (0, 1)
        )
        self.signal = whole - self.background

    def lowest(self, pois, counts, auxdata):
        least = np.inf
        for poi in pois:
            means = self.background + poi * self.signal
            terms = special.kl_div(counts, means).sum(axis=1)
            least = min(least, (terms + ((self.pulls - auxdata) ** 2).sum(axis=1) / 2).min())
        return least


@pytest.mark.parametrize(
    ("low", "high", "count", "root"),
    [(0.3, 1.1, 1300, 2.64), (1.2, 1.02, 1300, 1.42), (0.5, 1.05, 1259, 4.08)],
)
def test_a_lopsided_normsys_fakes_no_discovery(low, high, count, root):
    spec, counts, auxdata = one_bin(low, high), np.array([float(count)]), np.zeros(1)
    scanned = np.sqrt(2 * Scan(spec, 20_001).lowest([0], counts, auxdata))
    assert scanned == pytest.approx(root, abs=0.01)
    core = likelihood(spec)
    assert core.signed_root(0, counts, auxdata) == pytest.approx(scanned, abs=1e-4)
    assert core.signed_roots(0, counts[None], auxdata[None]) == pytest.approx(scanned, abs=1e-4)


@pytest.mark.parametrize("thorough", [False, True])
def test_a_control_fit_takes_the_side_that_explains_the_count(thorough):
    model = load(one_bin(1.2, 1.02)).histfactory()
    data = np.array([[1200.0]]), np.zeros((1, 1))
    (best,) = fit_backgrounds(model, np.ones(1, bool), *data, thorough)
    assert best[model.groups["n"]] == pytest.approx(-0.98, abs=0.01)


def test_the_asymptotic_limit_starts_from_the_lowest_minimum():
    spec, counts, auxdata = one_bin(1.2, 1.02), np.array([1300.0]), np.zeros(1)
    test = AsymptoticTest(load(spec).histfactory(), counts)
    scan, (asimov, centre) = Scan(spec, 20_001), test._asimov
    at_fit = special.kl_div(counts, asimov).sum() + centre[0] ** 2 / 2
    assert at_fit == pytest.approx(scan.lowest([0], counts, auxdata), abs=1e-4)


@pytest.mark.parametrize(("parameters", "steps"), [(1, 1001), (2, 81), (3, 27)])
def test_no_point_of_a_scan_is_below_the_fits(parameters, steps):
    generator, missed_by_toys = np.random.default_rng(parameters), 0
    for _ in range(12):
        spec = lopsided_workspace(generator, parameters)
        core, scan = likelihood(spec), Scan(spec, steps)
        model, nominal = core.model, core.expected(core.true_parameters(0.0))[0]
        counts = generator.poisson(nominal * generator.lognormal(0, 0.2, (4, 1))).astype(float)
        auxdata = generator.normal(size=(4, parameters))
        control = fit_backgrounds(model, core.cells, counts, auxdata, thorough=True)
        for row, data in enumerate(zip(counts, auxdata, strict=True)):
            held, scanned = core.conditional(0.0, *data), scan.lowest([0], *data)
            assert plain_loss(model, held, *data) < scanned + 1e-6
            assert plain_loss(model, control[row], *data) < scanned + 1e-6
            free = core.conditional(core.fit(*data), *data)
            scanned = scan.lowest(np.geomspace(0.3, 30, 8), *data)
            assert plain_loss(model, free, *data) < scanned + 1e-6
        observed = [core.signed_root(0, *data) for data in zip(counts, auxdata, strict=True)]
        missed_by_toys += np.sum(np.abs(core.signed_roots(0, counts, auxdata) - observed) > 0.01)
    assert missed_by_toys <= 1


def test_toys_find_a_signal_whose_histosys_moves_it_to_another_bin():
    moving = signal([1, 0.01], histosys("h", [2, 0], [0.01, 1]))
    core = likelihood(workspace({"SR": [moving, sample("b", [100, 100])]}))
    counts, auxdata = np.array([85.0, 135]), np.zeros(1)
    observed = core.signed_root(0, counts, auxdata)
    assert observed > 3
    assert core.signed_roots(0, counts[None], auxdata[None]) == pytest.approx(observed, abs=1e-4)


def test_a_toys_search_does_not_depend_on_its_neighbours():
    generator = np.random.default_rng(0)
    core = likelihood(lopsided_workspace(generator, 4))
    nominal = core.expected(core.true_parameters(0.0))[0]
    counts, auxdata = (
        generator.poisson(nominal, (200, len(nominal))),
        generator.normal(size=(200, 4)),
    )
    roots = core.signed_roots(1.0, counts, auxdata)
    assert_array_equal(core.signed_roots(1.0, counts[::-7], auxdata[::-7]), roots[::-7])


def with_a_free_factor(generator):
    """A histosys can take the factor's sample to zero, where the factor runs off."""
    bins, size = generator.integers(1, 4), 10 ** generator.uniform(-0.5, 2.5)

    def side(*shape):
        return np.exp(generator.normal(0, 0.5, shape))

    yields, free = size * generator.uniform(0.2, 1, bins), modifier("normfactor", "k")
    first = signal(generator.uniform(0.1, 1, bins) * size**0.5)
    shape = histosys("h", yields * side(bins) * generator.choice([0, 1]), yields * side(bins))
    other = sample("b", yields[::-1], normsys("n", float(side()), float(side())))
    control = sample("a", [size * generator.uniform(0.05, 1)], free, histosys("h", [0], [size]))
    return workspace({"SR": [first, sample("a", yields, free, shape), other], "CR": [control]})


@pytest.mark.parametrize(
    ("seed", "counts", "auxdata"),
    [(9, [0, 5, 7], [0.41, 1.04]), (24, [0, 15, 15], [-1.93, -0.24])],
    ids=["the factor runs off", "the signal is far from zero"],
)
def test_a_toys_free_fit_does_not_lead_its_held_fit_astray(seed, counts, auxdata):
    core = likelihood(with_a_free_factor(np.random.default_rng(seed)))
    counts, auxdata = np.array(counts, float), np.array(auxdata)
    observed = core.signed_root(0, counts, auxdata)
    assert core.signed_roots(0, counts[None], auxdata[None]) == pytest.approx(observed, abs=1e-3)

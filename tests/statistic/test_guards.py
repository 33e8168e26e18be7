"""The case that each of the statistic's constants is there for. docs/constants.md lists them."""

import itertools
import math

import numpy as np
import plain
import pytest
from problems import grid_model, hawk_value, make_hawk, region_value

from deficithawk.model.builder import SampleBuilder
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.model import Model
from deficithawk.model.space import Axis, Channel, Space
from deficithawk.regions.auto import with_priced_cuts
from deficithawk.regions.sets import Place
from deficithawk.statistic import definition
from deficithawk.statistic.hawk import Hawk


def uncertain_model(signal, background, efficiency=0.0, rate=0.0, tilt=0.0):
    """With relative errors on the signal, on the background, and on the slopes of both."""
    builder = SampleBuilder(["signal", "known"], [signal, background])
    builder.make_signal(0)
    slope = tilt * np.linspace(-1, 1, len(signal))
    for sample, (yields, error) in enumerate([(signal, efficiency), (background, rate)]):
        builder.add_histosys(sample, f"rate {sample}", yields * (1 - error), yields * (1 + error))
        builder.add_histosys(sample, f"tilt {sample}", yields * (1 - slope), yields * (1 + slope))
    return Model(Space.grid((Axis("x", np.arange(len(signal) + 1.0)),)), builder.build())


def auto_hawk(model):
    hawk = make_hawk(model, "auto")
    return Hawk(hawk.yields, with_priced_cuts(hawk.regions, hawk.yields))


def dataset_of(hawk, counts):
    return Datasets.observed(Data(np.ravel(counts) * 1.0), hawk.yields.space, ())


def covariance_of(uncertain):
    return uncertain.spread.shared.T @ uncertain.spread.shared + np.diag(uncertain.spread.own)


@pytest.mark.parametrize("statistic", ["t0", "poisson", "yellin"])
def test_an_overwhelming_deficit_has_a_chance_just_under_one_in_a_billion(statistic):
    hawk = make_hawk(grid_model([1], [0]), "full", statistic=statistic, known_backgrounds="ignore")
    likelier, rarer = (hawk.at(-math.log(p)).values(dataset_of(hawk, [0])) for p in (1e-9, 1e-10))
    assert rarer < hawk.overwhelming < likelier


def test_t_at_no_signal_is_its_limit_from_above():
    signal, background, counts = np.array([[2, 1, 1], [1e-6, 3, 0.5], [1, 5, 2.0]])
    hawk = make_hawk(grid_model(signal, background), "full")
    expected = plain.signed_root(0.0, counts, signal, background)
    assert hawk_value(hawk, 0.0, counts) == pytest.approx(expected, rel=1e-9)


def test_negligible_channels_cost_little_to_leave_out_and_equal_ones_their_full_price():
    def price(signal, dirty):
        channels = tuple(Channel(f"c{k}", (Axis("bin", np.arange(2.0)),)) for k in range(30))
        hawk = auto_hawk(Model(Space(channels), grid_model(signal, 0 * signal).samples))
        value = hawk_value(hawk, 1.0, 50 * dirty)
        return signal[~dirty].sum() - value**2 / 2

    assert 0 < price(np.array([3] + [1e-5] * 29), np.arange(30) > 0) < 0.2
    assert price(np.ones(30), np.arange(30) < 4) == pytest.approx(4 * 0.5)


@pytest.mark.parametrize(
    ("shape", "clean", "share"),
    [
        ((100, 100), np.s_[:43, :57], 0.8),
        ((30, 30, 30), np.s_[:13, :19, 5:], 0.8),
        ((2000, 3), np.s_[3:], 0.997),
    ],
)
def test_cuts_on_quantiles_keep_most_of_a_clean_box(shape, clean, share):
    hawk, counts = auto_hawk(grid_model(np.ones(shape), np.zeros(shape))), np.full(shape, 50)
    counts[clean] = 0
    _, place = hawk.at(300).winner(dataset_of(hawk, counts))
    kept = hawk.regions.share(place)
    assert kept @ counts.ravel() == 0
    assert kept.sum() > share * (counts == 0).sum()


def test_regions_on_a_fine_grid_share_their_weights_and_lose_little(monkeypatch):
    x = np.linspace(0, 1, 20_000)
    signal, background = 1e-3 * (0.2 + x), 3e-3 * (1.2 - x)
    model = uncertain_model(signal, background, efficiency=0.1, rate=0.1, tilt=0.1)
    shared = make_hawk(model, {"x": {"quantiles": 10}})
    assert shared.weights_each_region == [False]
    monkeypatch.setattr(definition, "_MOST_FITTED_NUMBERS", math.inf)
    own = make_hawk(model, {"x": {"quantiles": 10}})
    assert hawk_value(shared, 1, background) == pytest.approx(hawk_value(own, 1, background), 0.02)


def test_a_large_error_on_the_whole_signal_leaves_empty_regions_their_rank():
    """With all of an error of 40%, the t of each would level off at -2.5."""
    model = uncertain_model(np.ones(10), np.zeros(10), efficiency=0.4)
    hawk = make_hawk(model, {"x": "all"})
    wide, narrow = (hawk_value(hawk, 10.0, 1000 * (np.arange(10) >= size)) for size in (5, 1))
    assert wide < narrow - 1 < -4
    # A small error still counts in full.
    hawk = make_hawk(uncertain_model(np.ones(10), np.zeros(10), efficiency=0.1), {"x": "all"})
    assert hawk_value(hawk, 1e4, np.zeros(10)) == pytest.approx(-10, rel=0.05)


@pytest.mark.parametrize(("bins", "error"), [(300, 1e-6), (400, 0.01)])
def test_variances_by_blocks_give_nearly_the_exact_t(bins, error):
    x = np.linspace(0, 1, bins)
    signal, background = 60 / bins * (0.2 + x), 300 / bins * (1.2 - x)
    hawk = make_hawk(uncertain_model(signal, background, rate=0.05, tilt=0.4), {"x": "all"})
    counts = background + 5 * ((x < 0.37) | (x > 0.71))
    tested, uncertain = hawk.at(signal.sum()), hawk.uncertain_at(signal.sum())
    value, place = tested.winner(dataset_of(hawk, counts))
    weights = tested.weight * hawk.regions.share(place)
    moments = weights @ uncertain.rate, weights @ covariance_of(uncertain) @ weights
    assert value == pytest.approx(plain.hybrid_root(counts, weights, *moments), rel=error)


def test_covariances_by_blocks_are_nearly_those_by_cells():
    signal, background = np.full(500, 0.2), np.full(500, 5.0)
    hawk = auto_hawk(uncertain_model(signal, background, rate=0.01, tilt=0.1))
    tested, uncertain = hawk.at(100), hawk.uncertain_at(100)
    weights, f = tested.weight, tested.fit_values[0]
    by_cells = weights @ np.maximum(covariance_of(uncertain), 0) @ weights
    lowering = weights @ uncertain.rate - tested.cell_means()[:, 0].sum()
    assert lowering == pytest.approx(f * by_cells / 2, rel=2e-4)


def test_weights_without_any_background_are_nearly_the_best():
    for tilt, strength in itertools.product([0.3, 0.9], [30, 300, 3000]):
        model = uncertain_model(np.linspace(0.1, 1, 6) ** 2, np.zeros(6), 0.1, tilt=tilt)
        hawk = make_hawk(model, "full")
        uncertain, none = hawk.uncertain_at(strength), np.zeros(6)
        covariance = covariance_of(uncertain)
        found, best = (
            plain.hybrid_root(
                none, weights, weights @ uncertain.rate, weights @ covariance @ weights
            )
            for weights in (
                hawk.at(strength).weights_in(Place(0, 0)),
                plain.best_weights(uncertain.signal, none, covariance),
            )
        )
        assert found < 0.995 * best


def test_excesses_in_uncertain_intervals_tie_and_the_slightest_deficit_does_not():
    signal, background = np.ones(30), np.full(30, 5.0)
    hawk = make_hawk(uncertain_model(signal, background, rate=0.1), {"x": "all"})
    rate = hawk.uncertain_at(30).rate
    small, large, deficit = (
        hawk.at(30).values(dataset_of(hawk, factor * rate))[0] for factor in (1.1, 3, 1 - 1e-5)
    )
    assert deficit + hawk.tie_tolerance(deficit) < small == large < 0


@pytest.mark.parametrize("bins", [12, 30])
def test_a_flooded_bin_does_not_hide_the_lowest_t_of_those_after_it(bins):
    """Their share of a running sum of squared weights is then mostly rounding."""
    rng = np.random.default_rng(0)
    for _ in range(6):
        signal, background = rng.uniform(5e-4, 1e-3, bins), np.full(bins, 1e4)
        counts = background + rng.integers(100, 200, bins)
        background[0], counts[0] = 0, 10 ** rng.uniform(5, 6.5)
        hawk = make_hawk(grid_model(signal, background), {"x": "all"})
        cuts = itertools.starmap(slice, itertools.combinations(range(1, bins + 1), 2))
        lowest = min(region_value(1, counts[cut], signal[cut], background[cut]) for cut in cuts)
        assert hawk_value(hawk, 1.0, counts) == pytest.approx(lowest, abs=1e-6)


def test_a_tie_goes_to_the_region_without_priced_cuts():
    """Without events, f = 1 is the best fit, and the search over cuts finds the same H."""
    rng = np.random.default_rng(0)
    hawk = auto_hawk(grid_model(rng.random(7), rng.random(7)))
    for strength in np.geomspace(0.1, 100, 20):
        assert hawk.at(strength).winner(dataset_of(hawk, np.zeros(7)))[1] == Place(0, 0)

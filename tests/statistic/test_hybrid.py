"""t under systematic uncertainties: the kernels against the definition, and H is countlike."""

import itertools

import numpy as np
import plain
import pytest
from problems import hawk_value, make_hawk, moments_in, random_bins

from deficithawk.model.builder import SampleBuilder
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.model import Model
from deficithawk.model.space import Axis, Space
from deficithawk.regions.sets import Place


def uncertain_model(rng, shape, binned=True):
    """Rate, shape and per-bin uncertainties of up to 50%, and counts to go with them."""
    signal, background, counts = (part.ravel() for part in random_bins(rng, shape))
    second = background * rng.random(signal.size) * (rng.random(signal.size) > 0.5)
    builder = SampleBuilder(["signal", "first", "second"], [signal, background, second])
    builder.make_signal(0)
    for sample, yields in enumerate(builder.nominal):
        size = rng.uniform(0.01, 0.5)
        builder.add_normsys(sample, f"rate {rng.integers(2)}", 1 / (1 + size), 1 + size)
        tilt = rng.uniform(-0.5, 0.5, signal.size) * (rng.random() < 0.5)
        builder.add_histosys(sample, "shape", yields * (1 - tilt), yields * (1 + tilt))
    errors = background * rng.uniform(0, 0.5, signal.size) * (rng.random() < 0.7)
    builder.add_shapesys(1, "statistics", errors**2, np.arange(signal.size))
    axes = tuple(
        Axis("xy"[k], np.arange(size + 1.0), binned=binned or k > 0) for k, size in enumerate(shape)
    )
    return Model(Space.grid(axes), builder.build()), counts


def moments(hawk, poi):
    signal, background, spread = hawk.uncertain_at(poi * hawk.events_per_poi)
    return signal, background, spread.shared.T @ spread.shared + np.diag(spread.own)


def root_of(counts, weights, rate, covariance):
    if not weights.any():
        return np.inf
    return plain.hybrid_root(counts, weights, weights @ rate, weights @ covariance @ weights)


def lone_weights(signal, background, covariance):
    cells = [slice(k, k + 1) for k in range(len(signal))]
    return np.hstack(
        [plain.best_weights(signal[c], background[c], covariance[c, c]) for c in cells]
    )


def test_without_variance_it_is_the_papers_t():
    rng = np.random.default_rng(0)
    for _ in range(50):
        signal, background, counts = random_bins(rng, 4)
        weights = signal / np.where(signal > 0, signal + background, 1)
        paper = plain.signed_root(1.0, counts, signal, background)
        assert plain.hybrid_root(counts, weights, signal.sum(), 0) == pytest.approx(paper, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_regions_weights_are_the_best(seed):
    model, counts = uncertain_model(np.random.default_rng(seed), (5,))
    hawk = make_hawk(model, "full")
    signal, background, covariance = moments(hawk, 2.0)
    weights = hawk.at(2 * hawk.events_per_poi).weights_in(Place(0, 0))
    best = plain.best_weights(signal, background, covariance)
    found, expected = (
        root_of(background, w, signal + background, covariance) for w in (weights, best)
    )
    assert found <= expected * (1 - 1e-3)
    assert ((weights >= 0) & (weights <= 1)).all()
    observed = root_of(counts, weights, signal + background, covariance)
    assert hawk_value(hawk, 2.0, counts) == pytest.approx(observed, abs=1e-6)
    slow = make_hawk(model, "full", fitter="minuit")
    assert hawk_value(slow, 2.0, counts) == pytest.approx(observed, abs=1e-4)


@pytest.mark.parametrize(
    ("shape", "choice"), [((13,), "all"), ((27,), "all"), ((9,), "gaps"), ((26, 2), "all")]
)
@pytest.mark.parametrize("seed", range(4))
def test_large_sets_against_a_loop_over_their_regions(shape, choice, seed):
    model, counts = uncertain_model(np.random.default_rng(seed), shape)
    hawk = make_hawk(model, {"x": choice} | ({"y": "below"} if len(shape) > 1 else {}))
    signal, background, covariance = moments(hawk, 1.5)
    weights = hawk.at(1.5 * hawk.events_per_poi).weight
    assert weights == pytest.approx(lone_weights(signal, background, covariance), rel=1e-3)
    lowest = np.inf
    for low, high in itertools.combinations(range(shape[0] + 1), 2):
        for rows in range(1, np.prod(shape[1:], dtype=int) + 1):
            mask = np.zeros(shape).reshape(shape[0], -1)
            mask[low:high, :rows] = 1
            if choice != "gaps" or not counts @ mask.ravel():
                value = root_of(counts, weights * mask.ravel(), signal + background, covariance)
                lowest = min(lowest, value)
    assert hawk_value(hawk, 1.5, counts) == pytest.approx(lowest, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_no_interval_of_a_long_chain_beats_the_winner(seed):
    rng = np.random.default_rng(seed)
    model, counts = uncertain_model(rng, (400,))
    hawk = make_hawk(model, {"x": "all"})
    tested = hawk.at(hawk.events_per_poi)
    value, winner = tested.winner(Datasets.observed(Data(counts), model.space, ()))

    def root(low, high):
        place, cells = Place(0, 0, low, high), slice(int(low), int(high))
        mean, variance = moments_in(tested, place)
        return plain.hybrid_root(counts[cells], tested.weight[cells], mean, variance) if mean else 9

    assert root(winner.low, winner.high) == pytest.approx(value, abs=1e-6)
    near = itertools.product(*(range(int(end) - 6, int(end) + 7) for end in winner[2:4]))
    for low, high in [*near, *np.sort(rng.integers(0, 401, (300, 2)))]:
        assert not 0 <= low < high <= 400 or root(low, high) >= value - 1e-6


@pytest.mark.parametrize(
    ("shape", "regions"),
    [
        ((6,), "full"),
        ((6,), {"x": "all"}),
        ((5, 4), {"x": "all", "y": "all"}),
        ((30,), {"x": "all", "min_signal_fraction": 0.05}),
        ((30,), {"x": {"max_events": 3}}),
        ((400,), {"x": "all"}),
        ((400,), {"x": {"around": 150}}),
    ],
)
def test_an_added_count_never_lowers_h(shape, regions):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        model, counts = uncertain_model(rng, shape)
        hawk, poi = make_hawk(model, regions), 10 ** rng.uniform(0, 1.5)
        counts = rng.binomial(counts.astype(int), rng.choice([0.02, 1])).astype(float)
        before = hawk_value(hawk, poi, counts)
        for cell in rng.integers(counts.size, size=40):
            counts[cell] += rng.integers(1, 4)
            before, earlier = hawk_value(hawk, poi, counts), before
            assert before >= earlier - 1e-7


@pytest.mark.parametrize(
    "choice", ["all", "below", "above", "gaps", {"around": 7}, {"around": 7, "symmetric": True}]
)
def test_an_added_unbinned_event_never_lowers_h(choice):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        hawk = make_hawk(uncertain_model(rng, (20,), binned=False)[0], {"x": choice})
        poi = 10 ** rng.uniform(0.5, 2.5) / hawk.events_per_poi
        # Whole numbers are the cells' edges, where the variances change.
        events = np.where(rng.random(40) < 0.2, rng.integers(20, size=40), rng.uniform(0, 20, 40))
        values = [hawk_value(hawk, poi, events=events[:n, None]) for n in range(41)]
        assert (np.diff(values) >= -1e-7).all()

"""Every fast path against a loop over all regions with the plain definitions."""

import itertools
import math

import numpy as np
import plain
import pytest
from problems import grid_model, hawk_value, intervals, make_hawk, random_bins, region_value
from scipy import stats

from deficithawk.calibration.draw import Drawer
from deficithawk.calibration.streams import stream_key
from deficithawk.model.yields import Rates
from deficithawk.regions.members import members_of
from deficithawk.statistic.kernels.counting import YELLIN, counting_value, poisson_cdf
from deficithawk.statistic.method import Constraint

METHODS = [
    {},
    {"constraint": Constraint(0.7, 0.8)},
    {"statistic": "t0", "known_backgrounds": "adjusted"},
    {"statistic": "t0", "known_backgrounds": "joint"},
    {"statistic": "poisson", "known_backgrounds": "joint"},
    {"statistic": "poisson", "known_backgrounds": "adjusted"},
    {"statistic": "chi", "known_backgrounds": "ignore"},
]
each_method = pytest.mark.parametrize(
    "method", METHODS, ids=lambda m: "-".join(map(str, m.values()))
)


def same(value):
    return pytest.approx(value, rel=1e-9, abs=1e-9)


def lowest(poi, arrays, selections, least=0, **method):
    signal = arrays[1]
    return min(
        (
            region_value(poi, *(array[cut].ravel() for array in arrays), **method)
            for cut in selections
            if signal[cut].sum() >= least * signal.sum()
        ),
        default=math.inf,
    )


@each_method
@pytest.mark.parametrize("choice", ["below", "above", "all", "around", "gaps", "max_events"])
def test_one_binned_observable(method, choice):
    rng = np.random.default_rng(1)
    for size in [1, 2, 5, 9, 27, 36] * 2:
        signal, background, counts = random_bins(rng, size)
        picked = {"around": {"around": size // 2}, "max_events": {"max_events": 4}}.get(
            choice, choice
        )
        least, poi = rng.choice([0, 0, 0.3]), 10 ** rng.uniform(-1, 0.7)
        regions = {"x": picked, "min_signal_fraction": least}
        hawk = make_hawk(grid_model(signal, background), regions, **method)
        cuts = intervals(size, picked, counts)
        expected = lowest(poi, (counts, signal, background), cuts, least, **method)
        assert hawk_value(hawk, poi, counts) == same(expected)


@each_method
@pytest.mark.parametrize(
    ("shape", "choices"),
    [
        ((5, 4), ("below", "above")),
        ((4, 3), ("all", "all")),
        ((2, 26), ("above", "all")),
        ((3, 2, 3), ("all", "above", "below")),
    ],
)
def test_products(method, shape, choices):
    rng = np.random.default_rng(2)
    for _ in range(5):
        signal, background, counts = random_bins(rng, shape)
        hawk = make_hawk(
            grid_model(signal, background), dict(zip("xyz", choices, strict=False)), **method
        )
        cuts = itertools.product(*map(intervals, shape, choices))
        expected = lowest(1.3, (counts, signal, background), cuts, **method)
        assert hawk_value(hawk, 1.3, counts) == same(expected)


@each_method
def test_union_of_masks_and_a_slanted_cut(method):
    rng = np.random.default_rng(3)
    x, y = np.indices((5, 5)) + 0.5
    for _ in range(8):
        signal, background, counts = random_bins(rng, (5, 5))
        masks = [rng.random((5, 5)) < 0.5 for _ in range(3)] + [np.ones((5, 5), dtype=bool)]
        regions = [*masks, {"x": "below", "where": "x + y < 6"}]
        masks = masks + [(x < high) & (x + y < 6) for high in range(1, 6)]
        hawk = make_hawk(grid_model(signal, background), regions, **method)
        expected = lowest(0.8, (counts, signal, background), masks, **method)
        assert hawk_value(hawk, 0.8, counts) == same(expected)


def unbinned_lowest(poi, events, signal, background, spans, **method):
    """The first axis is unbinned. `spans` are (low, high, holds low, holds high, lanes)."""
    best, cells = math.inf, np.arange(len(signal))
    for low, high, with_low, with_high, lanes in spans:
        share = (np.clip(high - cells, 0, 1) - np.clip(low - cells, 0, 1))[:, None] * lanes
        x, y = events.T
        inside = ((x > low) | (with_low & (x == low))) & ((x < high) | (with_high & (x == high)))
        inside &= lanes[y.astype(int)]
        counts = np.zeros(signal.shape)
        np.add.at(counts, (x[inside].astype(int), y[inside].astype(int)), 1)
        # A sliver of each occupied cell keeps its signal-to-background ratio in the likelihood.
        share = np.maximum(share, 1e-200 * counts)
        if (signal * share).sum() > 1e-100:
            arrays = (array.ravel() for array in (counts, signal * share, background * share))
            best = min(best, region_value(poi, *arrays, **method))
    return best


@each_method
@pytest.mark.parametrize("choice", ["below", "above", "all", "around", "gaps"])
def test_unbinned_observable_crossed_with_fixed_cuts(method, choice):
    rng = np.random.default_rng(4)
    for count in (0, 1, 4, 12, 25):
        signal, background = rng.exponential(size=(2, 4, 2))
        # Rounding makes ties, and events on the boundaries.
        x = np.round(rng.uniform(0, 3.94, count), 1)
        events = np.column_stack([x, rng.integers(2, size=count) + 0.5])
        spans = []
        for lanes in (np.array([True, False]), np.array([True, True])):
            own = x[lanes[events[:, 1].astype(int)]]
            lows = [(0, True)] + [(at, False) for at in own if choice != "below"]
            highs = [(4, True)] + [(at, False) for at in own if choice != "above"]
            for (low, with_low), (high, with_high) in itertools.product(lows, highs):
                held = np.sum(((own > low) | with_low) & ((own < high) | with_high))
                if choice == "around" and not low < 1.5 < high:
                    continue
                if low < high and not (choice == "gaps" and held):
                    spans.append((low, high, with_low, with_high, lanes))
        regions = {"x": {"around": 1.5} if choice == "around" else choice, "y": "below"}
        hawk = make_hawk(grid_model(signal, background, binned=False), regions, **method)
        expected = unbinned_lowest(2.0, events, signal, background, spans, **method)
        assert hawk_value(hawk, 2.0, events=events) == same(expected)


@each_method
def test_symmetric_intervals(method):
    rng = np.random.default_rng(5)
    for count in (0, 3, 15):
        signal, background = rng.exponential(size=(2, 4, 1))
        events = np.column_stack([rng.uniform(0, 4, count), np.full(count, 0.5)])
        below = np.concatenate([[0], np.cumsum(signal)])
        centre = np.interp(1.7, range(5), below)
        reach = min(centre, below[-1] - centre)
        distances = np.abs(np.interp(events[:, 0], range(5), below) - centre)
        spans = [
            (*np.interp([centre - d, centre + d], below, range(5)), False, False, np.array([True]))
            for d in [*distances[distances < reach] * (1 - 1e-13), reach]
        ]
        regions = {"x": {"around": 1.7, "symmetric": True}}
        hawk = make_hawk(grid_model(signal, background, binned=False), regions, **method)
        expected = unbinned_lowest(2.0, events, signal, background, spans, **method)
        assert hawk_value(hawk, 2.0, events=events) == same(expected)


@pytest.mark.parametrize("statistic", ["t0", "poisson", "chi", "yellin"])
@pytest.mark.parametrize(("true", "tested"), [(8, 8), (300, 300), (300, 240), (200, 500)])
def test_many_events_against_the_double_loop(statistic, true, tested):
    hawk = make_hawk(
        grid_model([1], [0], binned=False), {"x": "all"},
        statistic=statistic, known_backgrounds="adjusted",
    )  # fmt: skip
    toys = Drawer(Rates(true * hawk.shape), hawk.regions, hawk.yields.space).draw(
        stream_key(1, "t"), 0, 12
    )
    at = hawk.at(tested)
    for number, value in enumerate(hawk.reported(at.values(toys))):
        ends = tested * np.concatenate([[0], toys.select(np.array([number])).positions[0], [1]])
        widest = np.array([np.max(ends[n + 1 :] - ends[: -n - 1]) for n in range(len(ends) - 1)])
        counts = np.arange(len(widest), dtype=float)
        if statistic == "yellin":
            each = [
                counting_value(YELLIN, *pair, float(tested), at.table)
                for pair in zip(counts, widest, strict=True)
            ]
            each = hawk.reported(np.array(each))
        else:
            each = plain.COUNTING[statistic](counts, widest)
        assert value == pytest.approx(np.min(each), rel=1e-9)


@pytest.mark.parametrize("true", [0, 30, 90])
def test_likelihood_on_all_intervals_of_many_bins(true):
    centres = (np.arange(300) + 0.5) / 300
    signal, background = np.full(300, 1 / 300), 40 * 2 * centres / 300
    hawk = make_hawk(grid_model(signal, background), {"x": "all"})
    drawer = Drawer(Rates(true * signal + background), hawk.regions, hawk.yields.space)
    toys = drawer.draw(stream_key(2, "t"), 0, 4)
    for number, value in enumerate(hawk.at(30).values(toys)):
        toy = toys.select(np.array([number]))
        counts = toy.dense(300)[0]
        (members,) = members_of(hawk.regions, toy, signal)
        cuts = [slice(int(a), int(b)) for a, b in zip(members.low, members.high, strict=True)]
        assert value == same(lowest(30, (counts, signal, background), cuts))


@pytest.mark.parametrize("constraint", [None, Constraint(0.5, 2.0)])
def test_kernels_agree_with_iminuit(constraint):
    rng = np.random.default_rng(6)
    for size in [1, 2, 3, 6, 12] * 12:
        signal, background, counts = random_bins(rng, size)
        model, poi = grid_model(signal, background), 10 ** rng.uniform(-1, 0.7)
        compiled, general = (
            hawk_value(make_hawk(model, {"x": "all"}, fitter=f, constraint=constraint), poi, counts)
            for f in ("auto", "minuit")
        )
        assert general == pytest.approx(compiled, abs=1e-5)


def test_iminuit_on_unbinned_events():
    rng = np.random.default_rng(7)
    model = grid_model(*rng.exponential(size=(2, 6)), binned=False)
    events = rng.uniform(0, 6, (14, 1))
    compiled, general = (
        hawk_value(make_hawk(model, {"x": "all"}, fitter=fitter), 2.0, events=events)
        for fitter in ("auto", "minuit")
    )
    assert general == pytest.approx(compiled, abs=1e-5)


@pytest.mark.parametrize("mean", [1e-3, 0.7, 12.5, 400, 3e4])
def test_poisson_cdf_against_scipy(mean):
    counts = np.unique(np.maximum(np.rint(mean + np.arange(-8, 9) * math.sqrt(mean + 1)), 0))
    found = [poisson_cdf(n, float(mean)) for n in counts]
    assert found == pytest.approx(stats.poisson.cdf(counts, mean), rel=1e-9)

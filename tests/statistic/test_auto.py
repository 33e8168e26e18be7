"""H with `regions: auto` against every region listed, and that it is countlike."""

import itertools
import math
from pathlib import Path
from types import SimpleNamespace

import boost_histogram as bh
import numpy as np
import plain
import pytest
from problems import FLAT, random_bins

from deficithawk.analysis import assembly
from deficithawk.analysis.combination_inputs import open_inputs
from deficithawk.analysis.resources import Resources
from deficithawk.calibration.draw import Drawer
from deficithawk.calibration.reduce import reduced
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.regions.prices import channel_price
from deficithawk.statistic.combination_scoring import CombinedAt
from deficithawk.statistic.priced_scoring import fit_values
from deficithawk.statistic.scoring import HawkAt


def hawk_of(**keys):
    spec = {"version": 1, **keys}
    with Resources(workers=1, cache=False).run(spec) as run:
        return assembly.study_subject(spec, open_inputs(spec, Path()), run).hawk


def dataset_of(hawk, data):
    return Datasets.observed(data, hawk.yields.space, hawk.regions.scanned)


def binned(signal, known, uncertain=False):
    keys = {"signal": {"values": signal}, "backgrounds": {"b": {"values": known}}}
    if uncertain:
        keys["signal"]["uncertainties"] = {"efficiency": 0.3}
        keys["backgrounds"]["b"]["uncertainties"] = {"rate": 0.2}
    return keys


def workspace(signals, knowns):
    def channel(name, signal, known):
        poi = {"name": "mu", "type": "normfactor", "data": None}
        samples = [
            {"name": "signal", "data": signal.tolist(), "modifiers": [poi]},
            {"name": "known", "data": known.tolist(), "modifiers": []},
        ]
        return {"name": name, "samples": samples}

    names = "ABCDEF"[: len(signals)]
    document = {
        "version": "1.0.0",
        "channels": list(map(channel, names, signals, knowns)),
        "observations": [
            {"name": n, "data": [0] * len(s)} for n, s in zip(names, signals, strict=True)
        ],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }
    return {"workspace": {"path": document, "control": []}}


def score(tested, counts, kept, price):
    """Of one binned region. Under uncertainties, the bins' lowered means are taken as given."""
    fs, signal, known = tested.fit_values, tested.signal, tested.hawk.yields.background
    weights = np.divide(signal, signal + known, out=np.zeros(len(signal)), where=signal > 0)
    means = signal[kept].sum()
    if tested.hawk.method.statistic != "t":
        weights, means = np.ones(len(signal)), means + tested.hawk.joint * known[kept].sum()
    if tested.hawk.method.statistic == "chi":
        return (fs * (means - counts[kept].sum()) - fs**2 * means / 2).max() - price
    if tested.hawk.weighted:
        weights, means = tested.weight, tested.cell_means()[kept].sum(axis=0)
    return plain.priced_score(fs, counts[kept], weights[kept], means, price)


def check(hawk, strength, counts, members, unpriced):
    """`members(prices)` lists the regions, and `unpriced` is the hawk without priced cuts."""
    tested, dataset = hawk.at(strength), dataset_of(hawk, Data(counts=counts))
    top = max(score(tested, counts, *member) for member in members(tested.prices))
    expected = unpriced.at(strength).winner(dataset)[0]
    if top > 0:
        expected = min(expected, -math.sqrt(2 * top))
    value, place = tested.winner(dataset)
    assert value == pytest.approx(expected, rel=1e-8, abs=1e-7)
    assert tested.values(dataset)[0] == value
    if any(piece.kept for piece in place.pieces):
        price = sum(piece.price for piece in place.pieces)
        own = score(tested, counts, hawk.regions.share(place) > 0, price)
        assert own == pytest.approx(value**2 / 2, rel=1e-8, abs=1e-7)
    return any(piece.price for piece in place.pieces)


def without_prices(hawk):
    """Under uncertainties it allows for less of the signal's than `full` does."""
    return SimpleNamespace(at=lambda s: (CombinedAt if hawk.regions.combined else HawkAt)(hawk, s))


def dirty_bins(rng, shape):
    """With a few signal events a bin, so that cuts are often worth their price."""
    signal = rng.uniform(0.2, 1, shape) * (rng.random(shape) > 0.1)
    signal.flat[0] = 1
    known = rng.exponential(size=shape) * rng.choice([0, 0.3, 3]) * (rng.random(shape) > 0.2)
    counts = rng.poisson(known + rng.choice([0, 0, 2, 30], shape))
    return signal.ravel(), known.ravel(), counts.ravel() * 1.0, rng.uniform(1, 12) * signal.sum()


METHODS = [
    {},
    {"statistic": "t0", "known_backgrounds": "joint"},
    {"statistic": "chi", "known_backgrounds": "adjusted"},
]


@pytest.mark.parametrize("method", METHODS)
def test_bins_give_the_best_of_all_unions(method):
    rng, priced = np.random.default_rng(METHODS.index(method)), 0
    for trial in range(30):
        signal, known, counts, strength = dirty_bins(rng, 7)
        if trial % 2 and not method:
            signal, known, counts = random_bins(rng, 7)
            strength = signal.sum() * 10 ** rng.uniform(-1, 1)
        keys = binned(signal, known) | method
        hawk, full = hawk_of(**keys), hawk_of(**keys, regions="full")
        priced += check(hawk, strength, counts, lambda p: plain.priced_unions(7, *p), full)
    assert priced > 10


def test_uncertain_bins_give_the_best_of_all_unions():
    rng, priced = np.random.default_rng(3), 0
    for _ in range(12):
        signal, known, counts, strength = dirty_bins(rng, 6)
        hawk = hawk_of(**binned(signal, known, uncertain=True))
        unions = lambda prices: plain.priced_unions(6, *prices)  # noqa: E731
        priced += check(hawk, strength, counts, unions, without_prices(hawk))
    assert priced > 4


def test_a_region_pays_at_least_for_its_variance_where_pulls_are_small():
    rng = np.random.default_rng(4)
    keys = binned(rng.uniform(1, 3, 6), rng.uniform(20, 50, 6), uncertain=True)
    hawk = hawk_of(**keys)
    tested, uncertain = hawk.at(10), hawk.uncertain_at(10)
    for kept, _ in plain.priced_unions(6, 0, 0):
        weights, f = tested.weight * kept, tested.fit_values
        exact = f * (weights @ uncertain.rate) - f**2 * uncertain.spread.variance(weights) / 2
        gains = f * tested.cell_means()[kept].sum(axis=0)
        assert gains == pytest.approx(exact) if kept.all() else np.all(gains < exact)


def test_the_list_of_fit_values_misses_little_of_a_deficit_near_the_threshold():
    for expected in np.geomspace(3, 1e9, 60):
        fs = fit_values(math.sqrt(expected))
        counts = np.unique(np.floor(expected - np.linspace(2, 4, 40) * math.sqrt(expected)))
        for count in counts[counts >= 0]:
            found = plain.priced_score(fs, np.array([count]), np.ones(1), expected, 0)
            assert 0.93 < found / (plain.t0(count, expected) ** 2 / 2) < 1 + 1e-5


@pytest.mark.slow
def test_a_plane_gives_the_best_union_in_one_observable_and_interval_in_the_other():
    def members(prices):
        for shape, transposed in (((3, 4), False), ((4, 3), True)):
            pairs = itertools.product(*(plain.priced_unions(size, *prices) for size in shape))
            for (union, first), (interval, second) in pairs:
                if np.diff(np.pad(interval, 1)).sum() == 2:
                    kept = np.outer(union, interval)
                    yield (kept.T if transposed else kept).ravel(), first + second

    rng, priced = np.random.default_rng(5), 0
    plane = {"x": {"bins": 3, "range": [0, 1]}, "y": {"bins": 4, "range": [0, 1]}}
    for _ in range(15):
        signal, known, counts, strength = dirty_bins(rng, (3, 4))
        keys = binned(signal, known) | {"observables": plane}
        priced += check(hawk_of(**keys), strength, counts, members, hawk_of(**keys, regions="full"))
    assert priced > 8


def test_fixed_cuts_beside_auto_are_free():
    def members(prices):
        for (union, price), low in itertools.product(plain.priced_unions(5, *prices), (0, 1)):
            yield np.outer(np.arange(3) >= low, union).ravel(), price

    rng, priced = np.random.default_rng(6), 0
    plane = {"time": {"bins": 3, "range": [0, 3]}, "r": {"bins": 5, "range": [0, 1]}}
    for _ in range(12):
        signal, known, counts, strength = dirty_bins(rng, (3, 5))
        keys, times = binned(signal, known) | {"observables": plane}, {"time": {"above": [0, 1]}}
        hawk = hawk_of(**keys, regions={"r": "auto", **times})
        priced += check(hawk, 3 * strength, counts, members, hawk_of(**keys, regions=times))
    assert priced > 4


def joined(options):
    """Every choice of one region from each list, side by side."""
    for pieces in itertools.product(*options):
        yield np.concatenate([kept for kept, _ in pieces]), sum(price for _, price in pieces)


def test_channels_are_cut_and_left_out_each_on_its_own():
    rng, priced, starts = np.random.default_rng(7), 0, [1, 4, 5]
    for _ in range(10):
        signal, known, counts, strength = dirty_bins(rng, 8)
        signal += 0.1
        signals = np.split(signal, starts)

        def members(prices, signals=signals, total=signal.sum()):  # noqa: B008
            nothing = [(np.zeros(len(s), bool), channel_price(s.sum() / total)) for s in signals]
            return joined([none, *plain.priced_unions(len(none[0]), *prices)] for none in nothing)

        keys = workspace(signals, np.split(known, starts))
        priced += check(hawk_of(**keys), strength, counts, members, hawk_of(**keys, regions="full"))
    assert priced > 5


def test_categories_are_left_out_each_on_its_own_in_any_order():
    def keys(values, order):
        histogram = bh.Histogram(bh.axis.StrCategory(["abcde"[k] for k in order]))
        histogram[...] = values[order]
        return {"signal": histogram}

    def members(_):
        each = np.array([channel_price(share) for share in signal / signal.sum()])
        return ((kept, each[~kept].sum()) for kept, _ in plain.priced_unions(5, 0, 0))

    signal, counts = np.array([3, 0.05, 2, 4, 1]), np.array([0.0, 9, 1, 30, 0])
    hawk, order = hawk_of(**keys(signal, np.arange(5))), np.array([3, 1, 4, 0, 2])
    assert check(hawk, 20, counts, members, without_prices(hawk))
    shuffled = hawk_of(**keys(signal, order))
    value = shuffled.at(20).values(dataset_of(shuffled, Data(counts=counts[order])))
    assert value == pytest.approx(hawk.at(20).values(dataset_of(hawk, Data(counts=counts))))


@pytest.mark.parametrize("named", [False, True])
def test_parts_are_cut_each_on_its_own_and_left_out_freely(named):
    def members(prices):
        second = plain.priced_unions(4, *prices)
        if named:
            second = [(np.arange(4) < high, 0) for high in range(1, 5)]
        nothing = np.zeros(4, bool), 0
        return joined([[nothing, *plain.priced_unions(4, *prices)], [nothing, *second]])

    rng, priced = np.random.default_rng(8), 0
    for _ in range(12):
        signal, known, counts, strength = dirty_bins(rng, 8)
        signal += 0.1
        parts = {"a": binned(signal[:4], known[:4]), "b": binned(signal[4:], known[4:])}
        if named:
            parts["b"]["regions"] = {"bin": "below"}
        hawk = hawk_of(combine=parts)
        priced += check(hawk, strength, counts, members, without_prices(hawk))
    assert priced > 4


def test_a_part_with_a_core_always_holds_it():
    def members(prices):
        first = [(kept, price) for kept, price in plain.priced_unions(4, *prices) if kept[1]]
        first.append((np.arange(4) == 1, 0))
        return joined([first, [(np.zeros(4, bool), 0), *plain.priced_unions(4, *prices)]])

    rng, priced = np.random.default_rng(13), 0
    for _ in range(10):
        signal, known, counts, strength = dirty_bins(rng, 8)
        signal += 0.1
        parts = {"a": binned(signal[:4], known[:4]), "b": binned(signal[4:], known[4:])}
        hawk = hawk_of(combine=parts, discovery={"core": {"a": {"bin": [1, 2]}}})
        priced += check(hawk, 2 * strength, counts, members, without_prices(hawk))
    assert priced > 3


@pytest.mark.parametrize("plane", [False, True])
def test_every_region_holds_the_core(plane):
    def members(prices):
        for union, price in plain.priced_unions(6, *prices):
            if union[2:4].all():
                yield (np.repeat(union, 2) if plane else union), price

    rng, priced = np.random.default_rng(9), 0
    for _ in range(15):
        signal, known, counts, strength = dirty_bins(rng, 12 if plane else 6)
        axes = {"x": {"bins": 6, "range": [0, 6]}}
        if plane:
            axes["y"] = {"bins": 2, "range": [0, 1]}
        keys = binned(signal + 0.1, known) | {
            "observables": axes,
            "discovery": {"core": {"x": [2, 4]}},
        }
        priced += check(
            hawk_of(**keys), 3 * strength, counts, members, hawk_of(**keys, regions="full")
        )
    assert priced > 3


@pytest.mark.parametrize("core", [None, [0.4, 0.5]])
def test_events_give_the_best_union_of_the_stretches_between_them(core):
    rng, priced = np.random.default_rng(10), 0
    keys = FLAT | {"signal": {"pdf": "2 * x"}, "backgrounds": {"b": {"pdf": "1", "total": 2}}}
    keys |= {"discovery": {"core": {"x": core}}} if core else {}
    hawk, full = hawk_of(**keys), hawk_of(**keys, regions="full")
    for _ in range(15):
        events, strength = np.sort(rng.random(4) ** 0.5), rng.uniform(4, 30)
        tested, dataset = hawk.at(strength), dataset_of(hawk, Data(events=events[:, None]))
        # Stretches and events take turns.
        ends = np.concatenate([[0], np.repeat(events, 2), [1]])
        means, counts = strength * np.diff(ends**2), np.arange(9) % 2.0
        weights = np.zeros(9)
        weights[1::2] = tested.weight[dataset.cells]
        needed = (ends[1:] > core[0]) & (ends[:-1] < core[1]) if core else np.zeros(9, bool)
        fs = tested.fit_values
        top = max(
            plain.priced_score(fs, counts[kept], weights[kept], means[kept].sum(), price)
            for kept, price in plain.priced_unions(9, *tested.prices)
            if kept[needed].all()
        )
        unpriced = full.at(strength).winner(dataset)[0]
        value, place = tested.winner(dataset)
        assert value == pytest.approx(min(unpriced, -math.sqrt(2 * max(top, 0)) or unpriced), 1e-6)
        if place.kept:
            inside, mean = (
                hawk.regions.entries_inside(place, dataset),
                tested.signal @ hawk.regions.share(place),
            )
            own = plain.priced_score(
                fs, np.ones(inside.sum()), weights[1::2][inside], mean, place.price
            )
            assert own == pytest.approx(value**2 / 2)
            priced += 1
    assert priced > 4


def test_toys_in_a_batch_score_as_they_do_alone():
    keys = {
        "observables": {"x": {"range": [0, 1]}, "y": {"range": [0, 1], "bins": 3}},
        "signal": {"pdf": "1 + x * y"},
    }
    for regions in ("auto", {"x": "auto"}):
        hawk = hawk_of(**keys, regions=regions)
        drawer = Drawer(hawk.rates_at(600), hawk.regions, hawk.yields.space)
        toys, tested = drawer.draw(np.uint64(1), 0, 20), hawk.at(600)
        alone = [tested.winner(toys.select(np.array([k])))[0] for k in range(20)]
        assert tested.values(toys).tolist() == alone


def test_without_background_only_the_signal_s_cumulative_distribution_matters():
    steep = hawk_of(**FLAT | {"signal": {"pdf": "x**3"}})
    flat, rng = reduced(steep), np.random.default_rng(11)
    assert flat.yields.space.size == 1
    assert flat.digest == reduced(hawk_of(**FLAT)).digest
    for strength in (3, 20, 1000):
        shares = rng.random((30, 1)) ** 3
        pairs = (steep, shares**0.25), (flat, shares)
        first, second = (h.at(strength).values(dataset_of(h, Data(events=x))) for h, x in pairs)
        assert first == pytest.approx(second, rel=1e-5)


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.slow
def test_an_added_event_never_lowers_h(uncertain):
    rng = np.random.default_rng(12)
    errors = {"uncertainties": {"efficiency": 0.4}} if uncertain else {}
    line = FLAT | {"signal": {"pdf": "exp(-3 * x)", "total": 30, **errors}}
    line["backgrounds"] = {"b": {"pdf": "x", "total": 5}}
    plane = {"observables": {name: {"bins": 6, "range": [0, 1]} for name in "xy"}}
    plane |= binned(rng.random(36), rng.random(36), uncertain)
    for named in ({}, {"regions": {"x": "all"}}):
        hawk = hawk_of(combine={"line": line, "plane": plane, "other": line | named})
        for strength in (10, 100, 3000):
            events, counts = [np.empty((0, 1)), np.empty((0, 1))], np.zeros(36)
            tested, values = hawk.at(strength), []
            for k in rng.integers(3, size=60):
                datas = [Data(events=events[0]), Data(counts=counts), Data(events=events[1])]
                values.append(tested.values(dataset_of(hawk, Data.combining(datas)))[0])
                if k == 2:
                    counts = counts + np.eye(36)[rng.integers(36)]
                else:
                    events[k] = np.vstack([events[k], rng.random((1, 1)) ** 2])
            assert np.all(np.diff(values) >= -hawk.tie_tolerance(np.array(values[1:])))

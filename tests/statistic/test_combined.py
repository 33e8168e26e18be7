"""H of a combination against its listed product, and that it is countlike."""

import itertools
import math
from pathlib import Path

import numpy as np
import plain
import pytest
from problems import intervals, moments_in, random_bins, region_value

from deficithawk.analysis import assembly
from deficithawk.analysis.combination_inputs import open_inputs
from deficithawk.analysis.resources import Resources
from deficithawk.calibration.draw import Drawer
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.regions import resolve
from deficithawk.regions.members import family_members

METHODS = [
    {},
    {"statistic": "t0", "known_backgrounds": "adjusted"},
    {"statistic": "t0", "known_backgrounds": "joint"},
    {"statistic": "chi", "known_backgrounds": "joint"},
    {"statistic": "chi", "known_backgrounds": "ignore"},
]
CHOICES = ["all", "all", "below", "above", "gaps", {"max_events": 2}, {"around": 0.5}]


def hawk_of(parts, **keys):
    spec = {"combine": dict(zip("abcdefghij", parts, strict=False)), **keys}
    with Resources(workers=1, cache=False).run(spec) as run:
        return assembly.study_subject(spec, open_inputs(spec, Path()), run).hawk


def dataset_of(hawk, datas):
    return Datasets.observed(Data.combining(datas), hawk.yields.space, hawk.regions.scanned)


def binned_part(rng, size, uncertain=False):
    signal, background, counts = random_bins(rng, size)
    choice = CHOICES[rng.integers(len(CHOICES))]
    part = {"signal": {"values": signal}, "backgrounds": {"b": {"values": background}}}
    if uncertain:
        part["signal"]["uncertainties"] = {"efficiency": rng.uniform(0.05, 0.8)}
        part["backgrounds"]["b"]["uncertainties"] = {f"rate{rng.integers(2)}": 0.3}
    return part | {"regions": {"bin": choice}}, Data(counts=counts)


def unbinned_part(rng, most, uncertain=False):
    choices = [*CHOICES, {"around": 0.5, "symmetric": True}, {"quantiles": 2}]
    regions = {"x": choices[rng.integers(len(choices))]}
    regions["min_signal_fraction"] = rng.choice([0, 0, 0.2])
    edges = [0, 0.3, 0.7, 1]
    part = {
        "observables": {"x": {"range": [0, 1]}},
        "signal": {
            "spectrum": {"x": edges, "y": rng.exponential(size=4) * 10 ** rng.uniform(0, 2)}
        },
        "regions": regions,
    }
    if rng.random() < 0.6:
        part["backgrounds"] = {"b": {"pdf": "1", "total": 10 ** rng.uniform(-1, 1)}}
    if uncertain:
        part["signal"]["uncertainties"] = {"efficiency": rng.uniform(0.05, 1.5)}
    return part, Data(events=rng.random((rng.integers(most + 1), 1)) ** rng.uniform(0.5, 2))


def listed(hawk, strength, dataset, required=()):
    """The lowest t over the product, from each region's weights and moments."""
    tested, options = hawk.at(strength), {}
    for members in family_members(hawk.regions, dataset, hawk.shape):
        name = hawk.regions.part_of(members.family).part.name
        own = options.setdefault(name, [] if name in required else [None])
        for k, share in enumerate(members.cell_sums(hawk.shape)):
            place = members.place(k)
            entries = hawk.regions.entries_inside(place, dataset)
            weights = tested.weights_in(place)[dataset.cells[entries]]
            moments = moments_in(tested, place) if hawk.weighted else (strength * share, 0.0)
            own.append((dataset.counts[entries], weights, *moments))
    roots = [math.inf]
    for pieces in itertools.product(*options.values()):
        if pieces := [piece for piece in pieces if piece is not None]:
            counts, weights, means, variances = zip(*pieces, strict=True)
            counts, weights = np.concatenate(counts), np.concatenate(weights)
            roots.append(plain.hybrid_root(counts, weights, sum(means), sum(variances)))
    return min(roots)


@pytest.mark.parametrize("chains", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_binned_parts_give_the_lowest_of_the_listed_product(method, chains, monkeypatch):
    monkeypatch.setattr(resolve, "_LONGEST_LIST", 0 if chains else 300)
    rng = np.random.default_rng([METHODS.index(method), chains])
    for _ in range(12):
        sizes = [(4, 5), (3, 2, 3)][rng.integers(2)]
        parts, datas = zip(*(binned_part(rng, size) for size in sizes), strict=True)
        signal = np.concatenate([part["signal"]["values"] for part in parts])
        known = np.concatenate([part["backgrounds"]["b"]["values"] for part in parts])
        counts, options, start = np.concatenate([data.counts for data in datas]), [], 0
        for part, data, size in zip(parts, datas, sizes, strict=True):
            spans = intervals(size, part["regions"]["bin"], data.counts)
            cells = [np.arange(start, start + size)[span] for span in spans]
            options.append([np.arange(0), *(own for own in cells if signal[own].any())])
            start += size
        hawk, poi = hawk_of(parts, **method), 10 ** rng.uniform(-1, 1)
        expected = min(
            region_value(poi, counts[cells], signal[cells], known[cells], **method)
            for cells in map(np.concatenate, itertools.product(*options))
        )
        value, place = hawk.at(poi * hawk.events_per_poi).winner(dataset_of(hawk, datas))
        assert value == pytest.approx(expected, rel=1e-7, abs=1e-7)
        if place is not None:
            cells = hawk.regions.share(place) > 0
            own = region_value(poi, counts[cells], signal[cells], known[cells], **method)
            assert own == pytest.approx(value, rel=1e-7, abs=1e-7)


def test_unbinned_and_binned_parts_give_the_lowest_of_the_listed_product():
    rng = np.random.default_rng(1)
    for _ in range(25):
        parts, datas = zip(
            unbinned_part(rng, 4), binned_part(rng, 2), unbinned_part(rng, 3), strict=True
        )
        hawk = hawk_of(parts)
        dataset, strength = dataset_of(hawk, datas), 10 ** rng.uniform(0, 2)
        value, place = hawk.at(strength).winner(dataset)
        assert value == pytest.approx(listed(hawk, strength, dataset), rel=1e-7, abs=1e-7)
        inside = hawk.regions.entries_inside(place, dataset)
        weights = hawk.at(strength).weight[dataset.cells[inside]]
        mean = strength * hawk.shape @ hawk.regions.share(place)
        own = plain.hybrid_root(dataset.counts[inside], weights, mean, 0.0)
        assert own == pytest.approx(value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("kind", ["own weights", "shared weights", "chains"])
def test_uncertain_parts_give_the_lowest_of_the_listed_product(kind, monkeypatch):
    monkeypatch.setattr(resolve, "_LONGEST_LIST", 0 if kind == "chains" else 300)
    if kind == "shared weights":
        monkeypatch.setattr("deficithawk.statistic.definition._MOST_FITTED_REGIONS", 1)
    rng = np.random.default_rng(len(kind))
    for _ in range(12):
        parts, datas = zip(*(binned_part(rng, size, True) for size in (4, 3)), strict=True)
        for part in parts:
            part["regions"] = {"bin": "all"}
        hawk = hawk_of(parts)
        if kind == "chains":
            # With variances, an interval can also end between bins that are empty.
            datas = [Data(counts=data.counts + 1e-12) for data in datas]
        dataset, strength = dataset_of(hawk, datas), hawk.events_per_poi * 10 ** rng.uniform(-1, 1)
        value = hawk.at(strength).winner(dataset)[0]
        assert value == pytest.approx(listed(hawk, strength, dataset), rel=1e-7, abs=1e-7)


def test_maps_with_several_families_give_the_lowest_of_the_listed_product():
    rng = np.random.default_rng(2)
    plane = {name: {"bins": 3, "range": [0, 3]} for name in "xy"}
    lanes = {"y": {"bins": 2, "range": [0, 2]}, "x": {"range": [0, 1]}}
    for _ in range(6):
        signal, background, counts = random_bins(rng, 9)
        first = {"observables": plane, "signal": signal, "backgrounds": {"b": background}}
        first["regions"] = [{"x": "below", "y": "above"}, {"where": "x + y < 3"}]
        second = {"observables": lanes, "signal": {"pdf": "1 + x * y", "total": signal.sum()}}
        second["regions"] = [{"x": "all", "y": "below"}, {"x": [0.2, 0.6]}]
        third, events = unbinned_part(rng, 1)
        hawk = hawk_of([first, second, third])
        datas = [Data(counts=counts), Data(events=rng.random((3, 2)) * [2, 1]), events]
        dataset, strength = dataset_of(hawk, datas), 10 ** rng.uniform(0.5, 2)
        value = hawk.at(strength).winner(dataset)[0]
        assert value == pytest.approx(listed(hawk, strength, dataset), rel=1e-7, abs=1e-7)


def test_a_part_with_a_core_is_never_left_out():
    rng, deficits = np.random.default_rng(3), 0
    for _ in range(25):
        parts, datas = zip(*(binned_part(rng, 4) for _ in range(3)), strict=True)
        for part in parts:
            part["signal"]["values"][1] += 0.5
            part["regions"] = {"bin": "all"}
        hawk = hawk_of(parts, discovery={"core": {name: {"bin": [1, 2]} for name in "ac"}})
        dataset, strength = dataset_of(hawk, datas), hawk.events_per_poi * 10 ** rng.uniform(-1, 1)
        value, place = hawk.at(strength).winner(dataset)
        assert hawk.regions.share(place)[[1, 9]].all()
        lowest = listed(hawk, strength, dataset, required="ac")
        deficits += lowest < 0
        assert value == pytest.approx(lowest, rel=1e-7) if lowest < 0 else value >= lowest - 1e-7
    assert 10 < deficits < 25


@pytest.mark.parametrize("uncertain", [False, True])
def test_an_added_event_never_lowers_h(uncertain):
    rng = np.random.default_rng(4)
    for _ in range(15):
        makers = [(unbinned_part, 12), (binned_part, 30), (unbinned_part, 3)]
        parts, datas = map(list, zip(*(f(rng, n, uncertain) for f, n in makers), strict=True))
        hawk = hawk_of(parts)
        tested, values = hawk.at(10 ** rng.uniform(0.5, 3)), []
        for k in rng.integers(3, size=40):
            values.append(tested.values(dataset_of(hawk, datas))[0])
            if k == 1:
                datas[k] = Data(counts=datas[k].counts + np.eye(30)[rng.integers(30)])
            else:
                datas[k] = Data(events=np.vstack([datas[k].events, rng.random((1, 1))]))
        assert np.all(np.diff(values) >= -hawk.tie_tolerance(np.array(values[1:])))


@pytest.mark.parametrize("scale", [0.02, 3, 1e5])
def test_many_parts_match_a_search_over_f(scale):
    """Too many to list, but at a fixed f each part's best interval can be."""
    rng = np.random.default_rng(5)
    signal, known = scale * rng.exponential(size=(2, 6, 40))
    known[:2] = 0
    parts = [
        {"signal": s, "backgrounds": {"b": b}, "regions": {"bin": "all"}}
        for s, b in zip(signal, known, strict=True)
    ]
    hawk, weights = hawk_of(parts), signal / (signal + known)
    toys = Drawer(hawk.rates_at(hawk.events_per_poi), hawk.regions, hawk.yields.space).draw(
        np.uint64(1), 0, 8
    )
    values = hawk.at(hawk.events_per_poi).values(toys)
    grid = 1 / (1 + np.exp(np.linspace(-25, 9, 3000)))[:, None, None]
    for value, counts in zip(values, toys.dense(240).reshape(-1, 6, 40), strict=True):
        gains = np.cumsum(grid * signal + counts * np.log1p(-grid * weights), axis=2)
        best = (gains - np.minimum(np.minimum.accumulate(gains, axis=2), 0)).max(axis=2).sum(axis=1)
        assert best.max() * (1 - 1e-7) <= value**2 / 2 <= best.max() * (1 + 1e-4)


def test_toys_of_mixed_parts_have_each_part_s_rates_and_share_its_uncertainty():
    uncertainties = {"uncertainties": {"efficiency": 0.3}}
    crowded = {"signal": {"values": [4e8, 1e8], **uncertainties}, "regions": {"bin": "all"}}
    sparse = {
        "observables": {"x": {"range": [0, 1]}},
        "signal": {"pdf": "x", "total": 200, **uncertainties},
        "regions": {"x": "all"},
    }
    hawk = hawk_of([sparse, crowded, sparse])
    drawer = Drawer(hawk.rates_at(hawk.events_per_poi), hawk.regions, hawk.yields.space)
    toys = drawer.draw(np.uint64(1), 0, 400)
    assert drawer.entries < 500
    counts = toys.dense(hawk.yields.space.size)
    first, second, third = (counts[:, part.cells].sum(axis=1) for part in hawk.yields.space.parts)
    assert second.mean() == pytest.approx(5e8, rel=0.05)
    # Given the shared efficiency, the two sparse parts are independent and Poisson.
    pulls = [(own - second * 4e-7) / np.sqrt(second * 4e-7) for own in (first, third)]
    assert np.cov(pulls) == pytest.approx(np.eye(2), abs=0.2)
    assert np.mean(pulls) == pytest.approx(0, abs=0.12)
    later = drawer.draw(np.uint64(1), 300, 400)
    assert np.array_equal(later.positions, toys.select(np.arange(300, 400)).positions)

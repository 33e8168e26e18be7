"""Random small problems, and their H worked out from the definitions alone."""

import itertools
import math

import numpy as np
import plain

from deficithawk.adapters.expressions.expression import Expression
from deficithawk.model.builder import SampleBuilder
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.model import Model
from deficithawk.model.space import Axis, Space
from deficithawk.nuisances.treatment import Treatment, assumed_yields
from deficithawk.regions.parse import parse_regions
from deficithawk.regions.resolve import aligned, resolve, without_quantiles
from deficithawk.statistic.hawk import Hawk
from deficithawk.statistic.method import Method

FLAT = {"observables": {"x": {"range": [0, 1]}}, "signal": {"pdf": "1", "total": 1}}
THREE_BINS = {
    "signal": {"values": [2, 1.5, 1]},
    "backgrounds": {"known": {"values": [0.5, 1.5, 3]}},
    "data": {"values": [1, 2, 14]},
    "regions": {"bin": "below"},
}


def grid_model(signal, background, binned=True):
    """Axes x, y, z with edges at the whole numbers."""
    signal = np.asarray(signal, dtype=float)
    axes = tuple(
        Axis("xyz"[k], np.arange(size + 1.0), binned=binned or k > 0)
        for k, size in enumerate(signal.shape)
    )
    builder = SampleBuilder(["signal", "known"], [signal.ravel(), np.ravel(background)])
    builder.make_signal(0)
    return Model(Space.grid(axes), builder.build())


def make_hawk(model, regions, **method):
    products = parse_regions(regions, model.space, Expression)
    products = without_quantiles(products, model.space, model.signal)
    yields = assumed_yields(aligned(model, products), Treatment())
    return Hawk(yields, resolve(yields, products), Method(**method))


def hawk_value(hawk, poi, counts=None, events=None):
    data = Data(None if counts is None else np.ravel(counts) * 1.0, events)
    dataset = Datasets.observed(data, hawk.yields.space, hawk.regions.scanned)
    return hawk.reported(hawk.at(poi * hawk.events_per_poi).winner(dataset)[0])


def moments_in(tested, place):
    """The mean and the systematic variance that t takes for a region's sum of weights."""
    tables = tested._tables[place.family]
    if tables.expected.ndim == 1:
        return tables.expected[place.number], tables.variance[place.number]
    below = tables.expected[place.number]
    low, high = np.interp([place.low, place.high], np.arange(len(below)), below)
    first, last = tables.block[[int(place.low), math.ceil(place.high) - 1]]
    (linear, quadratic, *_), mean = tables.variance[place.number, first, last], high - low
    return mean, mean * (linear + mean * quadratic)


def random_bins(rng, shape):
    """Signal, background and counts, over many scales and with exact zeros in each."""
    scale = 10 ** rng.uniform(-1.5, 2)
    signal = scale * rng.exponential(size=shape) ** 2 * (rng.random(shape) > 0.15)
    signal.flat[rng.integers(signal.size)] += scale
    background = scale * 10 ** rng.uniform(-2, 1.5) * rng.exponential(size=shape)
    background *= rng.random(shape) > rng.choice([0, 0.3, 1], p=[0.4, 0.45, 0.15])
    unknown = scale * rng.choice([0, 5]) * (rng.random(shape) > 0.7)
    counts = rng.poisson(rng.choice([0, 0.5, 1, 3]) * signal + background + unknown)
    return signal, background, counts * 1.0


def region_value(poi, counts, signal, background, **method):
    """One region's statistic from the plain definitions; infinite if it has no signal."""
    if not signal.sum() > 0:
        return math.inf
    statistic = method.get("statistic", "t")
    if statistic == "t":
        return plain.signed_root(poi, counts, signal, background, method.get("constraint"))
    expected = poi * signal.sum() + background.sum() * (method["known_backgrounds"] == "joint")
    return float(plain.COUNTING[statistic](counts.sum(), expected))


def intervals(size, choice, counts=None):
    """The slices that a binned choice stands for."""
    every = list(itertools.combinations(range(size + 1), 2))
    if choice == "below":
        every = [(low, high) for low, high in every if low == 0]
    elif choice == "above":
        every = [(low, high) for low, high in every if high == size]
    elif choice == "gaps" or "max_events" in choice:
        most = 0 if choice == "gaps" else choice["max_events"]
        every = [(low, high) for low, high in every if counts[low:high].sum() <= most]
    elif "around" in choice:
        every = [(low, high) for low, high in every if low <= choice["around"] < high]
    return [slice(*pair) for pair in every]

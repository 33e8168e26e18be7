"""Background-only toys, each of which is tested for every signal of a scan.

Most are drawn with an excess that looks like one of the signals, and are weighted back. The weights
are exact, so a poor choice of these tilts costs precision and never biases a result.
"""

import functools
import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from deficithawk.calibration.running.engine import Engine
from deficithawk.calibration.streams import stream_key
from deficithawk.digests import digest
from deficithawk.inference.discovery.elsewhere.background import Background, Reading
from deficithawk.model.arrays import Floats, Ints
from deficithawk.profile.distribution import DataDistribution

# Raise this with any change to how these toys are drawn: stored ones then stop matching.
_RECIPE = 1
# A group has toys from this many tilts, and so many from each, which share the work of tilting.
_TILTS, _TOYS_PER_TILT = 8, 4
_GROUP = _TILTS * _TOYS_PER_TILT
# At least this share of the toys has no tilt, which bounds the weights, and this share has one.
_LEAST_SHARE = 0.1
_NUMBERS_PER_BATCH = 1_000_000
_DRAWING_SECONDS = 2e-5

# A toy's number, a bin, and the events in it. A bin may be listed more than once.
Entries = tuple[Ints, Ints, Floats]


class SharedToys:
    """What `significance` needs, for the highest statistic among the signals."""

    def __init__(self, background: Background, engine: Engine) -> None:
        self._background, self._engine = background, engine
        self._samplers: dict[int, _HighestSampler] = {}
        # For each signal, so that the toys get the time that one signal's own would get.
        costs = [reading.statistic.seconds_per_toy for reading in background.readings]
        self.seconds_per_toy = _DRAWING_SECONDS + sum(costs) / len(costs)

    def far_sampler(self, root: int) -> "_HighestSampler":
        if root not in self._samplers:
            readings = self._background.readings
            tasks = [functools.partial(each.statistic.tilts, root) for each in readings]
            found = dict(self._engine.run(tasks, compiled=False))
            tilts = [
                _Tilts.of(self._background, each, *found[k]) for k, each in enumerate(readings)
            ]
            # Plain toys serve best if the global p-value is large, and this is a bound on it.
            plain = np.clip(len(readings) * NormalDist().cdf(-root), _LEAST_SHARE, 1 - _LEAST_SHARE)
            self._samplers[root] = _HighestSampler(
                self._background, tilts, float(plain), self.seconds_per_toy
            )
        return self._samplers[root]


@dataclass(frozen=True, eq=False)
class _Tilts:
    """Those towards one signal, a row each: of its columns, and of the rows that it reads."""

    on_columns: Floats
    on_rows: Floats
    cumulants: Floats

    @classmethod
    def of(
        cls, background: Background, reading: Reading, on_columns: Floats, on_auxdata: Floats
    ) -> "_Tilts":
        on_rows = on_auxdata * reading.slope
        pairs = zip(on_columns, on_rows, strict=True)
        return cls(
            on_columns, on_rows, np.array([_tilted(background, reading, *p)[2] for p in pairs])
        )

    def log_ratio(self, counts: Floats, rows: Floats) -> Floats:
        """Of each toy's chance under an even mixture of these tilts, over that without any."""
        # Not a matrix product, whose rounding depends on the number of toys.
        ratios = [
            (counts * on_columns).sum(axis=1) + (rows * on_rows).sum(axis=1) - cumulant
            for on_columns, on_rows, cumulant in zip(*vars(self).values(), strict=True)
        ]
        return np.logaddexp.reduce(ratios) - math.log(len(ratios))


def _tilted(
    background: Background, reading: Reading, on_columns: Floats, on_rows: Floats
) -> tuple[DataDistribution, Floats, float]:
    """The tilted distribution, the bins' shares under it, and the cumulant."""
    distribution, row = background.distribution, background.row
    shares = background.share * np.exp(np.append(on_columns, 0.0))[reading.column]
    sums = np.bincount(row, shares, len(distribution.means) + len(distribution.centres))
    tilt = np.log(np.where(sums > 0, sums, 1.0))
    tilt[reading.rows] = on_rows
    tilted, cumulant = distribution.tilted(tilt)
    return tilted, shares / sums[row], cumulant


@dataclass(frozen=True, eq=False)
class _HighestSampler:
    """The highest statistic of each toy, and its weight. A share `plain` of them has no tilt."""

    background: Background
    tilts: list[_Tilts]
    plain: float
    seconds: float
    shape = (_GROUP, 2)
    compiled = True

    @functools.cached_property
    def digest(self) -> str:
        background, distribution = self.background, self.background.distribution
        parts = [
            distribution.means,
            distribution.centres,
            distribution.widths,
            *vars(distribution.pools).values(),
        ]
        parts += [background.row, background.share]
        for (statistic, *arrays), tilts in zip(background.readings, self.tilts, strict=True):
            parts += [statistic.digest, *arrays, tilts.on_columns, tilts.on_rows]
        return digest(f"highest {_RECIPE} {self.plain!r}", *parts)

    def seconds_per_toy(self, strength: float) -> float:
        # For one signal: a task then has toys enough for each signal's fits to be efficient.
        return self.seconds

    def sample(self, strength: float, seed: int, start: int, stop: int) -> Floats:
        models = (reading.statistic.samples for reading in self.background.readings)
        entries = min(self.background.distribution.means.sum(), len(self.background.row))
        width = entries + max(model.size + len(model.auxdata) for model in models)
        batch, key = 1 + int(_NUMBERS_PER_BATCH / (_GROUP * width)), stream_key(seed, "elsewhere")
        groups = (range(first, min(first + batch, stop)) for first in range(start, stop, batch))
        toys = [self._tested(*self._drawn(int(key), each)) for each in groups]
        return np.concatenate(toys).reshape(-1, *self.shape)

    def _drawn(self, key: int, groups: range) -> tuple[Entries, Floats]:
        """The entries of these groups' toys, and a row of the distribution for each toy."""
        entries, rows = [], list[Floats]()
        for group in groups:
            generator = np.random.default_rng([key, group])
            # Evenly spaced levels give each group about its due of plain toys and of each signal.
            for level in (np.arange(_TILTS) + generator.random()) / _TILTS:
                distribution, shares = self._source(level, generator)
                (toy, *others), own = _draw(distribution, self.background.row, shares, generator)
                entries.append((toy + _TOYS_PER_TILT * len(rows), *others))
                rows.append(own)
        toy, place, events = map(np.concatenate, zip(*entries, strict=True))
        return (toy, place, events), np.concatenate(rows)

    def _source(
        self, level: float, generator: np.random.Generator
    ) -> tuple[DataDistribution, Floats]:
        if level >= 1 - self.plain:
            return self.background.distribution, self.background.share
        signal = min(int(level / (1 - self.plain) * len(self.tilts)), len(self.tilts) - 1)
        tilts, reading = self.tilts[signal], self.background.readings[signal]
        step = generator.integers(len(tilts.cumulants))
        return _tilted(self.background, reading, tilts.on_columns[step], tilts.on_rows[step])[:2]

    def _tested(self, entries: Entries, rows: Floats) -> Floats:
        (toy, place, events), size = entries, len(rows)
        highest, tilted = np.full((2, size), -np.inf)
        for reading, tilts in zip(self.background.readings, self.tilts, strict=True):
            model, drawn = reading.statistic.samples, reading.statistic.drawn
            flat = toy * (model.size + 1) + reading.column[place] + 1
            sums = np.bincount(flat, events, size * (model.size + 1)).reshape(size, -1)
            counts, read = sums[:, 1:].astype(float), rows[:, reading.rows]
            auxdata, floor = (
                np.tile(model.auxdata, (size, 1)),
                np.where(model.rates > 0, 0, -np.inf),
            )
            auxdata[:, drawn] = np.maximum(reading.offset + reading.slope * read, floor[drawn])
            highest = np.maximum(highest, reading.statistic.values(counts, auxdata))
            tilted = np.logaddexp(tilted, tilts.log_ratio(counts, read))
        tilted += math.log((1 - self.plain) / len(self.tilts))
        weights = np.exp(-np.logaddexp(math.log(self.plain), tilted)) / _GROUP
        return np.column_stack([highest, weights])


def _draw(
    distribution: DataDistribution, row: Ints, shares: Floats, generator: np.random.Generator
) -> tuple[Entries, Floats]:
    """A few toys. Events are placed one by one, unless a count has more of them than bins."""
    size, width = _TOYS_PER_TILT, len(distribution.means)
    bins = np.bincount(row, minlength=width)
    crowded = (distribution.means > bins) & (bins > 0)
    counts = generator.poisson(distribution.means * ~crowded, (size, width))
    if pooled := int(distribution.pools.sizes.sum()):
        counts += distribution.pools.draw(generator.random((size, pooled)), width)
    smooth = distribution.centres + distribution.widths * generator.standard_normal(
        (size, len(distribution.centres))
    )

    toy, own = np.divmod(np.repeat(np.arange(counts.size), (counts * (bins > 0)).ravel()), width)
    stops, running = np.cumsum(bins)[own], np.cumsum(shares)
    # The shares of each count add up to 1.
    place = np.searchsorted(running, running[stops - 1] - generator.random(len(own)))
    place = np.maximum(place, stops - bins[own])
    full = np.flatnonzero(crowded[row])
    many = generator.poisson(distribution.means[row[full]] * shares[full], (size, len(full)))
    entries = (
        np.append(toy, np.repeat(np.arange(size), len(full))),
        np.append(place, np.tile(full, size)),
        np.append(np.ones(len(toy)), many).astype(float),
    )
    return entries, np.hstack([counts, smooth])

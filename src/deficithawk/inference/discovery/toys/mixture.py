"""Toys from several tilts of a distribution, weighted to stand for the untilted one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from deficithawk.calibration.importance import pooled_weights, tilt_log_ratios
from deficithawk.calibration.streams import stream_key
from deficithawk.digests import digest
from deficithawk.inference.discovery.toys.distribution import DataDistribution
from deficithawk.model.arrays import Floats, Ints

# Raise this with any change to how these toys are drawn: stored ones then stop matching.
_RECIPE = 4
_NUMBERS_PER_BATCH = 1_000_000


class Tested(NamedTuple):
    """A statistic that toys are tested with.

    Attributes
    ----------
    name
        A digest of all that determines it.
    values
        Its value for each of some rows, or NaN where a fit failed.
    column
        For each column of the toys, the one of those rows that it is added to, or -1.
    tilts
        Those that lead to its tails, a row each, in its own columns.
    """

    name: str
    values: Callable[[Floats], Floats]
    column: Ints
    tilts: Floats


class Mixture:
    """A `Sampler` of the highest of some `statistics`, and of each toy's weight.

    On average a group has `plain` toys without any tilt, and `aimed` ones for each statistic,
    which its tilts share evenly. `seconds` is about what a toy costs.
    """

    def __init__(
        self,
        distribution: DataDistribution,
        statistics: Sequence[Tested],
        plain: float,
        aimed: float,
        seconds: float,
        compiled: bool = True,
    ) -> None:
        self.distribution, self.statistics = distribution, statistics
        self.seconds, self.compiled = seconds, compiled
        self.shape = round(plain + aimed * len(statistics)), 2
        self._sources = [(own, 0 * own.tilts[0]) for own in statistics[:1]]
        self._sources += [(own, tilt) for own in statistics for tilt in own.tilts]
        self._counts = np.array([plain, *(aimed / len(own.tilts) for own, _ in self._sources[1:])])
        self._cumulants = [
            np.array([self._tilted(own, tilt)[1] for tilt in own.tilts]) for own in statistics
        ]
        self.digest = digest(
            f"{_RECIPE} {' '.join(own.name for own in statistics)}",
            distribution.means,
            distribution.widths,
            distribution.counted,
            *distribution.pools,
            self._counts,
            *(array for own in statistics for array in (own.column, own.tilts)),
        )

    def seconds_per_toy(self, strength: float) -> float:
        return self.seconds

    def sample(self, strength: float, seed: int, start: int, stop: int) -> Floats:
        width = len(self.distribution.means) + len(self._sources)
        batch, key = 1 + _NUMBERS_PER_BATCH // (self.shape[0] * width), stream_key(seed, "core")
        spans = ((first, min(first + batch, stop)) for first in range(start, stop, batch))
        toys = [self._tested(self._drawn(key, *span)) for span in spans]
        return np.concatenate(toys).reshape(-1, *self.shape)

    def _tilted(self, statistic: Tested, tilt: Floats) -> tuple[DataDistribution, float]:
        return self.distribution.tilted(np.append(tilt, 0.0)[statistic.column])

    def _drawn(self, key: np.uint64, start: int, stop: int) -> Floats:
        """The rows of these groups' toys."""
        # Evenly spaced levels give each group its due of every tilt, as nearly as whole toys can.
        offsets = np.random.Generator(np.random.PCG64(int(key)).advance(start)).random(stop - start)
        levels = (offsets[:, None] + np.arange(self.shape[0])).ravel()
        source = np.searchsorted(np.cumsum(self._counts)[:-1], levels, side="right")
        rows = np.empty((len(levels), len(self.distribution.means)))
        for number in np.unique(source):
            toys, tilted = np.flatnonzero(source == number), self._tilted(*self._sources[number])[0]
            rows[toys] = tilted.draw(key, start * self.shape[0] + toys)
        return rows

    def _tested(self, rows: Floats) -> Floats:
        toy, place = np.nonzero(rows)
        entries, values, log_ratios = rows[toy, place], [], [np.zeros((1, len(rows)))]
        for statistic, cumulants in zip(self.statistics, self._cumulants, strict=True):
            width = statistic.tilts.shape[1] + 1
            flat = toy * width + statistic.column[place] + 1
            sums = np.bincount(flat, entries, len(rows) * width).reshape(-1, width)
            own = sums[:, 1:].astype(float)
            values.append(statistic.values(own))
            log_ratios.append(tilt_log_ratios(own, statistic.tilts, cumulants))
        weights = pooled_weights(np.vstack(log_ratios), self._counts)
        return np.column_stack([np.max(values, axis=0), weights])

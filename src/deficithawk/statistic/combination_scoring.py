"""A hawk whose regions take one region, or none, from each part of a combination.

t**2 / 2 is the maximum over 0 < f <= 1 of G(f), the sum of the parts' highest gains at that f. G
can have many peaks. But if no event weighs more than W, then (1 - f W) G(f) / f is convex. For an
event of weight w adds log(1 - f w) / f to G / f, which is the integral of -1 / (1 - f v) over v
from 0 to w, and -(1 - f W) / (1 - f v) is convex for every v <= W. So a chord bounds G between any
two values of f. The search adds values where that bound is above the best so far, until it nowhere
is. The result is the global maximum.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from deficithawk.jit import lean
from deficithawk.jit.simd import WIDTH
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.regions.sets import Place
from deficithawk.statistic.kernels.counting import CHI
from deficithawk.statistic.kernels.gains import Request, box_gains
from deficithawk.statistic.kernels.interval_gains import interval_gains
from deficithawk.statistic.kernels.records import BoxTables, fresh_results
from deficithawk.statistic.scoring import HawkAt, Winner

# Of H: a tenth of what counts as a tie.
_TOLERANCE = 1e-10
# A search takes about three rounds. After this many it counts as a failed fit.
_MOST_ROUNDS = 1000
# Where new values of f go: evenly, or ever closer to 1 if the best so far is there.
_SHARES = np.array([(np.arange(WIDTH) + 0.5) / WIDTH, 1 - 0.6 * 0.3 ** np.arange(WIDTH)])


class CombinedAt(HawkAt):
    """Without a deficit in any part, joining regions only adds to an excess, so a single region
    gives H. If there is a discovery core, which every region must hold, H is then the core's."""

    def part_gains(self, datasets: Datasets) -> Callable[..., Floats]:
        """A function of the numbers of some datasets, and of eight rising values of f for each.

        It returns the highest gain of each part, dataset and f. If given `best`, with a row per
        part, it leaves the regions there.
        """
        parts, size = self.hawk.regions.parts, len(self.weight)
        numbers = np.arange(datasets.size)
        # Entries come part by part, so a bisection finds where each part starts and stops.
        keys = np.repeat(numbers * size, np.diff(datasets.offsets))
        keys += datasets.cells[: len(keys)]
        ends = np.array([[(own.part.cells.start, own.part.cells.stop)] for own in parts])
        spans = np.searchsorted(keys, ends + size * numbers[:, None])
        searches = [
            self._gains_of_family(number, datasets, span)
            for own, span in zip(parts, spans, strict=True)
            for number in own.families
        ]
        chi, most = self.hawk.kind == CHI, self.total + float(self.hawk.yields.background.sum())
        nowhere = fresh_results((len(parts), 0))

        def at(chosen: Ints, fs: Floats, best: np.ndarray = nowhere) -> Floats:
            gains = np.zeros((len(parts), *fs.shape))
            for own, own_gains, own_best in zip(parts, gains, best, strict=True):
                if own.core is not None:
                    own_gains[:] = -math.inf
                for number in own.families:
                    searches[number](Request(chi, most, chosen, fs, own_gains, own_best))
            return gains

        return at

    def part_winners(self, dataset: Datasets, f: float) -> tuple[Floats, list[Winner]]:
        """At one f: each part's highest gain, and its region."""
        best = fresh_results((len(self.hawk.regions.parts), 1))
        gains = self.part_gains(dataset)(np.zeros(1, np.int64), np.full((1, WIDTH), f), best)
        return gains[:, 0, 0], list(map(Winner.of, best[:, 0]))

    def weights_in(self, place: Place) -> Floats:
        weights = self.weight.copy()
        for piece in place.pieces:
            cells = self.hawk.regions.part_of(piece.family).part.cells
            weights[cells] = super().weights_in(piece)[cells]
        return weights

    def _gains_of_family(
        self, number: int, datasets: Datasets, spans: Ints
    ) -> Callable[[Request], None]:
        if isinstance(tables := self._tables[number], BoxTables):
            return box_gains(tables, datasets, spans)
        return interval_gains(tables, datasets, self._positions(number, datasets), spans)

    def _lowest(self, datasets: Datasets, ceilings: Floats) -> Floats:
        values = self._search(datasets, ceilings)[0]
        if len(rest := np.flatnonzero((values == 0) & (ceilings > 0))):
            values[rest] = np.maximum(self._alone._scan(datasets.select(rest))["value"], 0)
        return np.minimum(values, ceilings)

    def _winner(self, dataset: Datasets, ceiling: float) -> Winner:
        (value,), (f,) = self._search(dataset, np.array([ceiling]))
        if not value < ceiling:
            return Winner(float(np.minimum(value, ceiling)), None)
        pieces = [each for each in self.part_winners(dataset, f)[1] if each.place is not None]
        if value < 0 and pieces:
            _, places, expected, variances = zip(*pieces, strict=True)
            return Winner(float(value), Place.joining(places), sum(expected), sum(variances))
        alone = Winner.of(self._alone._scan(dataset)[0])
        place = self.hawk.regions.core_place or alone.place
        return alone._replace(value=max(alone.value, 0.0), place=place)

    @cached_property
    def _core(self) -> HawkAt | None:
        if (core := self.hawk.regions.core) is None:
            return None
        return HawkAt(dataclasses.replace(self.hawk, regions=core), self.strength)

    @property
    def _alone(self) -> HawkAt:
        """The regions that give H where there is no deficit."""
        return self._core or self

    @cached_property
    def _heaviest(self) -> float:
        cells = self.hawk.regions.cells
        weights = (tables.weights[cells].max() for tables in self._tables)
        return 0.0 if self.hawk.kind == CHI else float(max(weights))

    def _search(self, datasets: Datasets, ceilings: Floats) -> tuple[Floats, Floats]:
        """H and its f for each dataset: 0 without a deficit, and NaN if the search fails. An H
        above its ceiling is not made precise."""
        gains_at, chosen = self.part_gains(datasets), np.arange(datasets.size)
        values, best_fs = np.zeros((2, datasets.size))
        # A deficit of t sigmas has -log(1 - f) of about t over the root of the information.
        logs = np.geomspace(3 / max(math.sqrt(self.information), 6), 4, WIDTH - 2)
        new = np.tile([1e-15, *-np.expm1(-logs), 1], (datasets.size, 1))
        fs = gains = np.empty((datasets.size, 0))
        for _ in range(_MOST_ROUNDS):
            fs, gains = np.hstack([fs, new]), np.hstack([gains, gains_at(chosen, new).sum(axis=0)])
            _choose_values(fs, gains, self._heaviest, chosen, ceilings, values, best_fs, new)
            goes_on = new[:, 0] > 0
            chosen, fs, gains, new = chosen[goes_on], fs[goes_on], gains[goes_on], new[goes_on]
            if not len(chosen):
                break
        values[chosen] = math.nan
        return values, best_fs


@lean
def _choose_values(
    fs: Floats,
    gains: Floats,
    heaviest: float,
    chosen: Ints,
    ceilings: Floats,
    values: Floats,
    best_fs: Floats,
    new: Floats,
) -> None:
    """Note the best of each row of `gains`. Spread `new` values of f evenly over the stretches
    where G may be higher, or set them to 0 if there are none."""
    for row, dataset in enumerate(chosen):
        f, gain = fs[row], gains[row]
        for i in range(len(f) - WIDTH, len(f)):
            while i > 0 and f[i - 1] > f[i]:
                f[i - 1], f[i], gain[i - 1], gain[i] = f[i], f[i - 1], gain[i], gain[i - 1]
                i -= 1
        top = 0
        for i in range(len(f)):
            top = i if gain[i] > gain[top] else top
        values[dataset], best_fs[dataset] = -math.sqrt(2 * max(gain[top], 0.0)), f[top]
        lowest = min(values[dataset], ceilings[dataset])
        needed = (lowest - _TOLERANCE * max(-lowest, 1.0)) ** 2 / 2

        # The first pass measures the stretches, and the second fills them.
        shares, whole, count = _SHARES[int(top == len(f) - 1)], math.inf, 0
        new[row, 0] = 0.0
        for _ in range(2):
            passed = 0.0
            for i in range(len(f) - 1):
                # At a share u of the way, the bound less `needed` has the sign of the parabola
                # (1 - u) first + u last + u (1 - u) bulge.
                width, here, there = f[i + 1] - f[i], 1 - f[i] * heaviest, 1 - f[i + 1] * heaviest
                first, last = here * (gain[i] - needed), there * (gain[i + 1] - needed)
                bulge = width * (here * gain[i] / f[i] - there * gain[i + 1] / f[i + 1])
                if not bulge > abs(last - first):
                    continue
                centre = (bulge + last - first) / (2 * bulge)
                half = math.sqrt(max(centre**2 + first / bulge, 0.0))
                low, length = f[i] + (centre - half) * width, 2 * half * width
                while count < WIDTH and shares[count] * whole < passed + length:
                    new[row, count] = min(low + shares[count] * whole - passed, f[i + 1])
                    count += 1
                passed += length
            whole = passed

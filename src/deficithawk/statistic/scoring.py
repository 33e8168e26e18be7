"""A hawk at one strength: its tables, and H of any datasets."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deficithawk.digests import digest
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.regions.boxes import Boxes, least_signal
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.sets import Place, boxes_of
from deficithawk.statistic import minuit, nonlinear, variance
from deficithawk.statistic.definition import HawkDefinition
from deficithawk.statistic.kernels.boxes import scan_boxes
from deficithawk.statistic.kernels.counting import YELLIN
from deficithawk.statistic.kernels.interval_scan import scan_intervals
from deficithawk.statistic.kernels.records import (
    BoxTables,
    Cuts,
    IntervalTables,
    Record,
    Scoring,
    fresh_results,
)
from deficithawk.statistic.yellin import cn_table

# What a scan for deficits gives where it finds none.
NO_DEFICIT = -1e-6

# Few-bin toys repeat each other, so each process remembers what Minuit gave.
_refits: Cache[float] = Cache(200_000)


class Winner(NamedTuple):
    """H, its region if any, and the mean and systematic variance of the region's sum of weights."""

    value: float
    place: Place | None
    expected: float = 0.0
    variance: float = 0.0

    @classmethod
    def of(cls, result: Record) -> "Winner":
        value, _, expected, variance, *where = result.item()
        return cls(value, Place(*where) if where[0] >= 0 else None, expected, variance)


class HawkAt:
    """A hawk with its tables filled in for one strength.

    Attributes
    ----------
    weight
        What an event in each cell counts for, unless each region has weights of its own.
    expected, total
        `Hawk.family_sums` of the count that the statistic compares against, and its sum.
    """

    def __init__(self, hawk: HawkDefinition, strength: float) -> None:
        self.hawk, self.strength = hawk, strength
        yields = hawk.yields
        self.signal = hawk.signal_at(strength)
        self.weight = np.ones(len(self.signal))
        self._uncertain = hawk.uncertain_at(strength) if hawk.weighted else None
        if self._uncertain is not None:
            self.weight = self._uncertain.lone_weights()
        elif hawk.method.statistic == "t":
            rate = self.signal + yields.background
            self.weight = self.signal / np.where(rate > 0, rate, 1)
        if yields.growth is None:
            self._signal_sums = [strength * sums for sums in hawk.shape_sums]
        else:
            self._signal_sums = hawk.family_sums(self.signal)
        self.expected, self.total = self._signal_sums, float(self.signal.sum())
        if hawk.joint:
            self.expected = list(map(np.add, self._signal_sums, hawk.background_sums))
            self.total += float(yields.background.sum())

    @property
    def table(self) -> Floats:
        return cn_table() if self.hawk.kind == YELLIN else np.zeros((0, 0, 0))

    @cached_property
    def information(self) -> float:
        """The signal's squared distance from zero, in its statistical errors."""
        return float((self.weight * self.signal)[self.hawk.regions.cells].sum())

    def values(self, datasets: Datasets, ceiling: Floats | float = math.inf) -> Floats:
        """H of each dataset: infinite if no region qualifies, NaN if a fit failed.

        None is above its `ceiling`, nor above `NO_DEFICIT` unless the hawk `ranks_excesses`.
        """
        if likelihood := self.hawk.nonlinear:
            found = nonlinear.winners(likelihood, self.hawk.regions, self.strength, datasets)
            return np.minimum([value for value, _ in found], ceiling)
        if not self.hawk.compiled:
            singles = (datasets.select(np.array([k])) for k in range(datasets.size))
            return np.minimum(list(map(self._refitted_once, singles)), ceiling)
        highest = np.full(datasets.size, math.inf if self.hawk.ranks_excesses else NO_DEFICIT)
        return self._lowest(datasets, np.minimum(highest, ceiling))

    def winner(self, dataset: Datasets, ceiling: float = math.inf) -> tuple[float, Place | None]:
        """H of a single dataset, and the region that gave it: perhaps none, from `ceiling` up."""
        if likelihood := self.hawk.nonlinear:
            return nonlinear.winners(likelihood, self.hawk.regions, self.strength, dataset)[0]
        value, place, expected, variance = self._winner(dataset, ceiling)
        if place is None or self.hawk.compiled:
            return value, place
        inside = self.hawk.regions.entries_inside(place, dataset)
        counts, weights = dataset.counts[inside], self.weights_in(place)[dataset.cells[inside]]
        target, penalty = expected + self._scoring.pull, variance + self._scoring.penalty
        return minuit.signed_root(counts, weights, target, penalty), place

    def box_values(self, family: int, dataset: Datasets) -> Floats:
        """The statistic of a single dataset in every box of one family."""
        if likelihood := self.hawk.nonlinear:
            masks = boxes_of(self.hawk.regions.families[family]).masks
            return likelihood.roots(self.strength, dataset.dense(len(self.signal)), masks)
        tables, each = self._tables[family], np.empty(len(self.expected[family]))
        assert isinstance(tables, BoxTables)
        scan_boxes(self._scoring, tables, dataset, fresh_results(1), each)
        return each

    def weights_in(self, place: Place) -> Floats:
        """What an event in each cell counts for, if it lies in this region."""
        weights = self.weight if place.kept else self._tables[place.family].weights
        return weights if weights.ndim == 1 else weights[:, place.number % weights.shape[1]]

    def _lowest(self, datasets: Datasets, ceilings: Floats) -> Floats:
        return self._scan(datasets, ceilings)["value"].copy()

    def _winner(self, dataset: Datasets, ceiling: float) -> Winner:
        return Winner.of(self._scan(dataset, ceiling)[0])

    def _refitted_once(self, dataset: Datasets) -> float:
        key = digest(self.hawk.digest, repr(self.strength), *dataset)
        return _refits.get_or_compute(key, lambda: HawkAt.winner(self, dataset)[0])

    def _scan(self, datasets: Datasets, ceiling: Floats | float = math.inf) -> np.ndarray:
        """The best single member of any family, as a `records.BEST` per dataset."""
        best = fresh_results(datasets.size, ceiling)
        for number, tables in enumerate(self._tables):
            if isinstance(tables, BoxTables):
                scan_boxes(self._scoring, tables, datasets, best, np.empty(0))
            else:
                positions = self._positions(number, datasets)
                scan_intervals(self._scoring, tables, datasets, positions, best)
        return best

    def _positions(self, number: int, datasets: Datasets) -> Floats:
        """The entries' positions, if this family's cuts follow the events."""
        family = self.hawk.regions.families[number]
        if isinstance(family, Intervals) and family.row >= 0:
            return family.positions(datasets)
        return np.empty(0)

    @cached_property
    def _scoring(self) -> Scoring:
        constraint, strength = self.hawk.constraint, self.strength
        pull = penalty = least_weight = 0.0
        if constraint is not None:
            penalty = (strength / constraint.sigma) ** 2
            pull = strength * (strength - constraint.mean) / constraint.sigma**2
        elif self._uncertain is None:
            least_weight = float(self.weight.min(where=self.weight > 0, initial=1.0))
        return Scoring(self.hawk.kind, pull, penalty, least_weight, self.total, self.table)

    @cached_property
    def _tables(self) -> list[BoxTables | IntervalTables]:
        return [
            self._box_tables(number, family)
            if isinstance(family, Boxes)
            else self._interval_tables(number, family)
            for number, family in enumerate(self.hawk.regions.families)
        ]

    def _box_tables(self, number: int, family: Boxes) -> BoxTables:
        if self._uncertain is None:
            moments = self.weight.reshape(-1, 1), self.expected[number], np.zeros(len(family))
        elif self.hawk.weights_each_region[number]:
            moments = variance.own_box_moments(self._uncertain, family)
        else:
            moments = variance.shared_box_moments(self._uncertain, self.weight, family)
        shape = np.array(family.shape, dtype=np.int64)
        return BoxTables(number, _cuts_of(family), shape, *family.corners, *moments)

    def _interval_tables(self, number: int, family: Intervals) -> IntervalTables:
        uncertain, expected = self._uncertain, self.expected[number]
        edges, variances = np.zeros(1, np.int64), np.empty((len(family.slices), 0, 0, 4))
        needs_signal = self.hawk.joint
        if uncertain is not None:
            edges, needs_signal = (
                self.hawk.block_edges[number],
                family.product.min_signal_fraction > 0,
            )
            expected = family.cumulative(self.weight * uncertain.rate)
            variances = variance.interval_variances(uncertain, self.weight, family, edges)
        return IntervalTables(
            family=number,
            slices=_cuts_of(family.slices),
            step=family.cut_axis.step if family.row < 0 else np.empty(0, np.int64),
            last_low=float(family.last_low),
            first_high=float(family.first_high),
            max_events=float(family.max_events),
            least_signal=least_signal(family.product) * float(self.signal.sum()),
            weights=self.weight,
            expected=expected,
            signal=self._signal_sums[number] if needs_signal else np.empty((0, 0)),
            block_edges=edges[1:-1].astype(float),
            block=np.repeat(np.arange(len(edges) - 1), np.diff(edges)),
            variance=variances,
        )


def _cuts_of(boxes: Boxes) -> Cuts:
    return Cuts(boxes.slot, boxes.slot_places, boxes.low, boxes.high)

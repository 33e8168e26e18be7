"""A hawk at one strength: its tables, and H of any datasets."""

import math
from functools import cached_property

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.regions.boxes import Boxes, least_signal
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.sets import Place, boxes_of
from deficithawk.statistic import general, variance
from deficithawk.statistic.definition import HawkDefinition
from deficithawk.statistic.kernels import boxes, interval_scan
from deficithawk.statistic.kernels.counting import YELLIN
from deficithawk.statistic.kernels.records import (
    LINEAR,
    QUADRATIC,
    BoxTables,
    Cuts,
    IntervalTables,
    Limits,
    Scoring,
    SummedArea,
    fresh_results,
)
from deficithawk.statistic.yellin import cn_table

_NOTHING, _NO_TABLE = np.zeros((0, 0)), np.zeros((0, 0, 0))
# What a scan for deficits gives where it finds none.
NO_DEFICIT = -1e-6


class HawkAt:
    """A hawk with its tables filled in for one strength.

    Attributes
    ----------
    weight
        What an event in each cell counts for, unless each region has weights of its own.
    expected
        `Hawk.family_sums` of the count that the statistic compares against.
    """

    def __init__(self, hawk: HawkDefinition, strength: float) -> None:
        self.hawk, self.strength = hawk, strength
        self.families: tuple[Boxes | Intervals, ...] = hawk.regions.families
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
            self.signal_sums = [strength * sums for sums in hawk.shape_sums]
        else:
            self.signal_sums = hawk.family_sums(self.signal)
        self.expected = self.signal_sums
        self.total = self.signal_total = float(self.signal.sum())
        if hawk.joint:
            self.expected = list(map(np.add, self.signal_sums, hawk.background_sums))
            self.total += float(yields.background.sum())

    @property
    def table(self) -> Floats:
        return cn_table() if self.hawk.kind == YELLIN else _NO_TABLE

    def values(self, datasets: Datasets) -> Floats:
        """H of each dataset: infinite if no region qualifies, NaN if a fit failed.

        Unless the hawk `ranks_excesses`, none is above `NO_DEFICIT`.
        """
        if self.hawk.compiled:
            ceiling = math.inf if self.hawk.ranks_excesses else NO_DEFICIT
            return self._scan(datasets, ceiling)["value"].copy()
        if self._uncertain is None:
            return np.array([value for value, _ in self._fitter().winners(datasets)])
        singles = (datasets.select(np.array([k])) for k in range(datasets.size))
        return np.array([self.winner(dataset)[0] for dataset in singles])

    def winner(self, dataset: Datasets) -> tuple[float, Place | None]:
        """H of a single dataset, and the region that gave it."""
        if not self.hawk.compiled and self._uncertain is None:
            return self._fitter().winners(dataset)[0]
        value, _, *where = self._scan(dataset, math.inf)[0].item()
        place = Place(*where)
        if place.family < 0:
            return value, None
        return value if self.hawk.compiled else self._refitted(place, dataset), place

    def box_values(self, family: int, dataset: Datasets) -> Floats:
        """The statistic of a single dataset in every box of one family."""
        if not self.hawk.compiled and self._uncertain is None:
            return self._fitter().box_values(family, dataset)
        each = np.empty(len(self.expected[family]))
        self._scan_family(family, dataset, fresh_results(1), each)
        return each

    def weights_in(self, place: Place) -> Floats:
        """What an event in each cell counts for, if it lies in this region."""
        weights = self.weight if place.kept else self._tables[place.family].weights
        return weights if weights.ndim == 1 else weights[:, place.number % weights.shape[1]]

    def moments_in(self, place: Place) -> tuple[float, float]:
        """The mean and the systematic variance that t takes for a region's sum of weights."""
        tables = self._tables[place.family]
        if isinstance(tables, BoxTables):
            return float(tables.expected[place.number]), float(tables.variance[place.number])
        below = tables.expected[place.number]
        low, high = np.interp([place.low, place.high], np.arange(len(below)), below)
        first, last = tables.block[[int(place.low), math.ceil(place.high) - 1]]
        terms, mean = tables.variance[place.number, first, last], float(high - low)
        return mean, mean * float(terms[LINEAR] + mean * terms[QUADRATIC])

    def _refitted(self, place: Place, dataset: Datasets) -> float:
        inside = self.hawk.regions.entries_inside(place, dataset)
        weights = self.weights_in(place)[dataset.cells[inside]]
        return general.hybrid_root(dataset.counts[inside], weights, *self.moments_in(place))

    def _fitter(self) -> general.Fitter:
        hawk = self.hawk
        return general.Fitter(
            hawk.yields,
            hawk.regions,
            hawk.signal_at,
            hawk.constraint,
            hawk.digest,
            self.strength,
            self.weight,
        )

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
            for number, family in enumerate(self.families)
        ]

    def _box_tables(self, number: int, family: Boxes) -> BoxTables:
        if self._uncertain is None:
            return BoxTables(
                self.weight.reshape(-1, 1), self.expected[number], np.zeros(len(family))
            )
        if self.hawk.weights_each_region[number]:
            return variance.own_box_tables(self._uncertain, family)
        return variance.shared_box_tables(self._uncertain, self.weight, family)

    def _interval_tables(self, number: int, family: Intervals) -> IntervalTables:
        signal, uncertain = self.signal_sums[number], self._uncertain
        if uncertain is None:
            signal = signal if self.hawk.joint else _NOTHING
            unvaried = np.empty(0), np.empty(0, np.int64), np.empty((len(family.slices), 0, 0, 4))
            return IntervalTables(self.weight, self.expected[number], signal, *unvaried)
        edges = self.hawk.block_edges[number]
        assert edges is not None
        return IntervalTables(
            weights=self.weight,
            expected=family.cumulative(self.weight * uncertain.rate),
            signal=signal if family.product.min_signal_fraction else _NOTHING,
            block_edges=edges[1:-1].astype(float),
            block=np.repeat(np.arange(len(edges) - 1), np.diff(edges)),
            variance=variance.interval_variances(uncertain, self.weight, family, edges),
        )

    def _scan(self, datasets: Datasets, ceiling: float) -> np.ndarray:
        best = fresh_results(datasets.size, ceiling)
        for number in range(len(self.families)):
            self._scan_family(number, datasets, best, np.empty(0))
        return best

    def _scan_family(self, number: int, datasets: Datasets, best: np.ndarray, each: Floats) -> None:
        family, tables, scoring = self.families[number], self._tables[number], self._scoring
        fixed = boxes_of(family)
        cuts = Cuts(fixed.slot, fixed.slot_places, fixed.low, fixed.high)
        if isinstance(tables, BoxTables):
            area = SummedArea(np.array(fixed.shape, dtype=np.int64), *fixed.corners)
            work = boxes.Work.sized(datasets.offsets, len(fixed.slot_places), len(fixed))
            boxes.scan_boxes(scoring, datasets, number, cuts, area, tables, best, each, work)
            return
        assert isinstance(family, Intervals)
        least = least_signal(family.product) * self.signal_total
        ends = map(float, (family.last_low, family.first_high, family.max_events, least))
        limits = Limits._make([*ends, family.cut_axis.binned])
        room, positions = (
            interval_scan.Work.sized(datasets.offsets, len(tables.block_edges)),
            family.positions(datasets),
        )
        interval_scan.scan_intervals(
            scoring, datasets, positions, number, cuts, limits, tables, best, room
        )

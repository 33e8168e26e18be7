"""Intervals along one observable that are too many to list, or that follow the events."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.choices import Product
from deficithawk.regions.cut_edges import SAME_SHARE, CutAxis, sums_by


@dataclass(frozen=True, eq=False)
class Intervals:
    """In each of the `slices` (fixed cuts on other observables), every interval of positions
    [low, high) with low <= `last_low`, high >= `first_high` and at most `max_events` events.

    Position k is edge k of `cut_axis`. `row` is the row of `Datasets.positions` that places the
    events, or -1 along a binned observable, whose intervals end on whole positions.
    """

    slices: Boxes
    cut_axis: CutAxis
    row: int
    last_low: float
    first_high: float
    max_events: float = math.inf

    @property
    def product(self) -> Product:
        return self.slices.product

    @property
    def steps(self) -> int:
        return self.cut_axis.steps

    @property
    def finite(self) -> bool:
        return self.cut_axis.binned and self.max_events == math.inf

    def cumulative(self, values: Floats | Mask) -> Floats:
        """For each slice, the sum of per-cell values below each whole position."""
        slot, steps, slots = self.slices.slot, self.cut_axis.steps, math.prod(self.slices.shape)
        places = np.where(slot < 0, -1, slot * steps + self.cut_axis.step)
        table = sums_by(places, values, slots * steps).reshape(slots, steps)
        below = np.zeros((len(self.slices), steps + 1))
        below[:, 1:] = np.cumsum(self.slices.table_sums(table), axis=1, dtype=np.longdouble)
        return below

    def positions(self, datasets: Datasets) -> Floats:
        """Each entry's position; anything at or past `steps` is in no interval."""
        if self.row >= 0:
            return datasets.positions[self.row]
        return self.cut_axis.step[datasets.cells].astype(float)

    def axis_span(self, low: float, high: float) -> tuple[float, float]:
        """An interval of positions, as positions on `cut_axis`."""
        return low, high

    def containing(self, core: Mask) -> "Intervals":
        steps: Ints = self.cut_axis.step[core]
        return dataclasses.replace(
            self,
            slices=self.slices.containing(core),
            last_low=min(self.last_low, float(steps.min())),
            first_high=max(self.first_high, steps.max() + 1.0),
        )

    def identity(self) -> list[np.ndarray]:
        limits = [self.row, self.last_low, self.first_high, self.max_events]
        limits.append(self.product.min_signal_fraction)
        return [*self.slices.identity(), self.cut_axis.step, np.array(limits)]


@dataclass(frozen=True, eq=False, kw_only=True)
class SymmetricIntervals(Intervals):
    """Intervals with equal signal on each side of a centre, in a single slice.

    Folding the observable about the centre turns them into upper cuts on the distance, measured
    in signal. `offsets` is that distance, signed, at each edge of `cut_axis`; `knots` is the
    distance at each whole position.
    """

    offsets: Floats
    knots: Floats

    @classmethod
    def about(
        cls, centre: int, one_slice: Boxes, cut_axis: CutAxis, row: int, signal: Floats
    ) -> Intervals:
        below = Intervals(one_slice, cut_axis, row, 0, 0).cumulative(signal)[0]
        offsets = (below - below[centre]) / below[-1]
        reach = min(-offsets[0], offsets[-1])
        knots = np.unique(np.minimum(np.abs(offsets), reach))
        return cls(one_slice, cut_axis, row, 0.0, 0.0, offsets=offsets, knots=knots)

    @property
    def steps(self) -> int:
        return len(self.knots) - 1

    def cumulative(self, values: Floats | Mask) -> Floats:
        below = super().cumulative(values)[0]
        right, left = (np.interp(side * self.knots, self.offsets, below) for side in (1, -1))
        return np.maximum.accumulate(right - left)[None, :]

    def positions(self, datasets: Datasets) -> Floats:
        return self._fold(datasets.positions[self.row])

    def axis_span(self, low: float, high: float) -> tuple[float, float]:
        distance = np.interp(high, np.arange(len(self.knots)), self.knots)
        ends = np.interp([-distance, distance], self.offsets, np.arange(len(self.offsets)))
        return float(ends[0]), float(ends[1])

    def containing(self, core: Mask) -> Intervals:
        steps = self.cut_axis.step[core]
        needed = float(self._fold(np.array([steps.min(), steps.max() + 1.0])).max())
        slices = self.slices.containing(core)
        if needed > self.steps:
            slices = slices.keeping(np.zeros(len(slices), dtype=bool))
        return dataclasses.replace(self, slices=slices, first_high=needed)

    def identity(self) -> list[np.ndarray]:
        return [*super().identity(), self.offsets]

    def _fold(self, axis_positions: Floats) -> Floats:
        distance = np.abs(np.interp(axis_positions, np.arange(len(self.offsets)), self.offsets))
        inner = np.interp(distance, self.knots, np.arange(len(self.knots)))
        last = np.nextafter(float(self.steps), 0)
        return np.where(
            distance > self.knots[-1] + SAME_SHARE, self.steps + 1, np.minimum(inner, last)
        )

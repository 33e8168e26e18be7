"""Every region that can win on one dataset, listed in plain NumPy.

For a countlike statistic, only intervals that end at an event or at the end of the range can
win (appendix B of the paper), so `Intervals` are listed by those.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from deficithawk import ceilings
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.regions.boxes import Boxes, least_signal
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.sets import Place, RegionSet


@dataclass(frozen=True, eq=False)
class BoxMembers:
    family: int
    boxes: Boxes
    dataset: Datasets

    def cell_sums(self, values: Floats) -> Floats:
        """For each member, the sum of per-cell values."""
        return self.boxes.sums(values)

    def entry_sums(self, values: Floats) -> Floats:
        """For each member, the sum of a value per entry of the dataset."""
        return self.boxes.sums(values, self.dataset.cells)

    def __len__(self) -> int:
        return len(self.boxes)

    def masks(self) -> Mask:
        """For each member, the cells that it holds."""
        return self.boxes.masks

    def place(self, member: int) -> Place:
        return Place(self.family, member)


@dataclass(frozen=True, eq=False)
class IntervalMembers:
    """Member i spans positions `low[i]` to `high[i]`, and holds `order[first[i]:stop[i]]`."""

    family: int
    intervals: Intervals
    slice_number: int
    order: Ints
    first: Ints
    stop: Ints
    low: Floats
    high: Floats

    def cell_sums(self, values: Floats) -> Floats:
        return _between(self.intervals.cumulative(values)[self.slice_number], self.low, self.high)

    def entry_sums(self, values: Floats) -> Floats:
        below = np.concatenate([[0], np.cumsum(values[self.order])])
        return below[self.stop] - below[self.first]

    def __len__(self) -> int:
        return len(self.low)

    def masks(self) -> Mask:
        step, in_slice = (
            self.intervals.cut_axis.step,
            self.intervals.slices.holds(self.slice_number),
        )
        return in_slice & (self.low[:, None] <= step) & (step < self.high[:, None])

    def place(self, member: int) -> Place:
        return Place(
            self.family, self.slice_number, float(self.low[member]), float(self.high[member])
        )


Members = BoxMembers | IntervalMembers


@dataclass(frozen=True, eq=False)
class JoinedMembers:
    """Every way to take one member from each of the `parts`, or none from an `optional` one."""

    parts: list[list[Members]]
    optional: list[bool]

    def cell_sums(self, values: Floats) -> Floats:
        return self._added([[each.cell_sums(values) for each in part] for part in self.parts])

    def entry_sums(self, values: Floats) -> Floats:
        return self._added([[each.entry_sums(values) for each in part] for part in self.parts])

    def _added(self, parts: list[list[Floats]]) -> Floats:
        total = np.zeros(1)
        for sums, optional in zip(parts, self.optional, strict=True):
            own = np.concatenate([np.zeros(int(optional)), *sums])
            ceilings.enforce(
                len(total) * len(own),
                10 * ceilings.LISTED_REGIONS,
                "Combined regions to list one by one",
                "Use fewer regions, or leave out `all_extensions`.",
            )
            total = np.add.outer(total, own).ravel()
        return total[int(all(self.optional)) :]


def members_of(
    regions: RegionSet, dataset: Datasets, signal: Floats
) -> Iterable[Members | JoinedMembers]:
    members = family_members(regions, dataset, signal)
    if not regions.combined:
        return members
    listed = list(members)
    parts = [[each for each in listed if each.family in own.families] for own in regions.parts]
    return [JoinedMembers(parts, [own.core is None for own in regions.parts])]


def family_members(regions: RegionSet, dataset: Datasets, signal: Floats) -> Iterator[Members]:
    for number, family in enumerate(regions.families):
        if isinstance(family, Boxes):
            yield BoxMembers(number, family, dataset)
            continue
        positions = family.positions(dataset)
        least = least_signal(family.product) * signal.sum()
        for slice_number, below in enumerate(family.cumulative(signal)):
            inside = family.slices.holds(slice_number, dataset.cells) & (positions < family.steps)
            order = np.flatnonzero(inside)[np.argsort(positions[inside], kind="stable")]
            at = positions[order]
            past = at + 1 if family.cut_axis.binned else np.nextafter(at, np.inf)
            lows = np.unique([0, *past[at < family.last_low]])
            highs = np.unique([*at[at >= family.first_high], family.steps])
            ceilings.enforce(
                len(lows) * len(highs),
                10 * ceilings.LISTED_REGIONS,
                "Intervals to list one by one",
                "Use fewer regions.",
            )
            low, high = (grid.ravel() for grid in np.meshgrid(lows, highs, indexing="ij"))
            first, stop = np.searchsorted(at, low), np.searchsorted(at, high)
            counts = np.concatenate([[0], np.cumsum(dataset.counts[order])])
            signal_inside = _between(below, low, high)
            kept = (signal_inside > 0) & (signal_inside >= least)
            kept &= counts[stop] - counts[first] <= family.max_events
            yield IntervalMembers(
                number, family, slice_number, order, first[kept], stop[kept], low[kept], high[kept]
            )


def _between(below: Floats, low: Floats, high: Floats) -> Floats:
    whole = np.arange(len(below))
    return np.interp(high, whole, below) - np.interp(low, whole, below)

"""A hawk whose regions take one region, or none, from each part of a combination."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.regions.boxes import least_signal
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.sets import Place, boxes_of
from deficithawk.statistic import general
from deficithawk.statistic.kernels.combination_search import Work, scan_combined, scan_parts
from deficithawk.statistic.kernels.counting import CHI
from deficithawk.statistic.kernels.part_regions import (
    CHOICE,
    GROUP,
    INTERVALS,
    SINGLE,
    TABLE,
    Plan,
    Pool,
)
from deficithawk.statistic.kernels.records import BoxTables, Entries, IntervalTables
from deficithawk.statistic.scoring import NO_DEFICIT, HawkAt


class CombinedAt(HawkAt):
    """Without a deficit in any part, joining regions only adds to an excess, so a single region
    gives H. If there is a discovery core, which every region must hold, H is then the core's."""

    def values(self, datasets: Datasets) -> Floats:
        if not self.hawk.compiled:
            singles = (datasets.select(np.array([k])) for k in range(datasets.size))
            return np.array([self.winner(dataset)[0] for dataset in singles])
        values = self._search(datasets)[0]
        if not self.hawk.ranks_excesses:
            return np.minimum(values, NO_DEFICIT)
        if len(rest := np.flatnonzero(values == 0)):
            values[rest] = self._excesses(datasets.select(rest))["value"]
        return values

    def winner(self, dataset: Datasets) -> tuple[float, Place | None]:
        (value,), pool, work = self._search(dataset)
        if math.isnan(value):
            return value, None
        if value == 0:
            value, _, *where = self._excesses(dataset)[0].item()
            place = self.hawk.regions.core_place or Place(*where)
            return value, place if place.family >= 0 else None
        winners = work.winners[work.winners["group"] >= 0]
        place = Place.joining([_place_of(choice, pool) for choice in winners])
        if not self.hawk.compiled:
            inside = self.hawk.regions.entries_inside(place, dataset)
            weights = self.weights_in(place)[dataset.cells[inside]]
            moments = winners["expected"].sum(), winners["variance"].sum()
            value = general.hybrid_root(dataset.counts[inside], weights, *moments)
        return float(value), place

    def weights_in(self, place: Place) -> Floats:
        weights = self.weight.copy()
        for piece in place.pieces:
            cells = self.hawk.regions.part_of(piece.family).part.cells
            weights[cells] = super().weights_in(piece)[cells]
        return weights

    def part_gains(self, datasets: Datasets, fs: Floats) -> tuple[Floats, list[Place | None]]:
        """The highest gain of each part, dataset and f; and each part's region in the last."""
        plan, pool = self._plan[0], self._pool(datasets)
        winners = np.empty(len(plan.required), CHOICE)
        gains = np.empty((len(winners), datasets.size, len(fs)))
        scan_parts(plan, datasets, self._positions(datasets), pool, fs, winners, gains)
        return gains, [_place_of(each, pool) if each["group"] >= 0 else None for each in winners]

    def _excesses(self, datasets: Datasets) -> np.ndarray:
        best = (self._core or self)._scan(datasets, math.inf)
        best["value"] = np.maximum(best["value"], 0)
        return best

    @cached_property
    def _core(self) -> HawkAt | None:
        core = self.hawk.regions.core
        if core is None:
            return None
        return HawkAt(dataclasses.replace(self.hawk, regions=core), self.strength)

    def _search(self, datasets: Datasets) -> tuple[Floats, Pool, Work]:
        plan, pool, longest = self._plan[0], self._pool(datasets), np.diff(datasets.offsets).max()
        work, values = Work.sized(len(plan.required), int(longest)), np.empty(datasets.size)
        scan_combined(plan, datasets, self._positions(datasets), pool, work, values)
        return values, pool, work

    def _pool(self, datasets: Datasets) -> Pool:
        (plan, groups), longest = self._plan, int(np.diff(datasets.offsets).max())
        room = longest * int(np.diff(plan.group_starts).max()) + int(
            (groups["block_edges"] + 2).sum()
        )
        return Pool(
            groups.copy(),
            Entries(*np.zeros((10, room)), *np.zeros((2, room), dtype=np.int64)),
            intercepts=np.empty(room),
            slopes=np.empty(room),
            sums=np.empty((groups["slots"].max(), 2)),
            box_intercepts=np.empty(len(plan.low)),
            box_slopes=np.empty(len(plan.low)),
            scratch=np.empty(2 * room),
        )

    def _positions(self, datasets: Datasets) -> Floats:
        """Row k places each entry along the k-th family of `Intervals` of its part."""
        rows = np.zeros((self._plan[1]["row"].max() + 1, len(datasets.cells)))
        for row, steps in enumerate(self._binned_steps):
            steps.take(datasets.cells, out=rows[row])
        for own in self.hawk.regions.parts:
            for row, family in enumerate(self._interval_families(own.families)):
                if family.row >= 0:
                    np.copyto(
                        rows[row], family.positions(datasets), where=own.holds(datasets.cells)
                    )
        return rows

    def _interval_families(self, numbers: range) -> list[Intervals]:
        return [family for k in numbers if isinstance(family := self.families[k], Intervals)]

    @cached_property
    def _binned_steps(self) -> Floats:
        steps = np.zeros((self._plan[1]["row"].max() + 1, len(self.weight)))
        for own in self.hawk.regions.parts:
            for row, family in enumerate(self._interval_families(own.families)):
                steps[row, own.part.cells] = family.cut_axis.step[own.part.cells]
        return steps

    @cached_property
    def _plan(self) -> tuple[Plan, np.ndarray]:
        parts, fixed = self.hawk.regions.parts, [boxes_of(family) for family in self.families]
        slots = np.cumsum([0, *(len(boxes.slot_places) for boxes in fixed)])
        firsts = np.cumsum([0, *map(len, fixed)])
        axes = max(len(boxes.shape) for boxes in fixed)
        corners = np.zeros((max(len(boxes.corners[1]) for boxes in fixed), firsts[-1]), np.int64)
        signs, (expected, variance) = (
            np.zeros((len(fixed), len(corners))),
            np.zeros((2, firsts[-1])),
        )
        weights, joined, groups = [self.weight], _JoinedTables(), []
        for part, own in enumerate(parts):
            column, row = 1, 0
            for number in own.families:
                family, tables, boxes = self.families[number], self._tables[number], fixed[number]
                span, count = slice(*firsts[number : number + 2]), len(boxes.corners[1])
                corners[:count, span], signs[number, :count] = boxes.corners
                alone = isinstance(tables, IntervalTables) or tables.weights.shape[1] == len(boxes)
                new = np.zeros(len(boxes) if alone else 1, GROUP)
                new["part"], new["family"], new["number"] = part, number, np.arange(len(new))
                new["box"], new["boxes"] = span.start + new["number"], len(boxes) // len(new)
                new["slot"], new["slots"] = slots[number], len(boxes.slot_places)
                new["corners"] = count
                groups.append(new)
                if isinstance(tables, BoxTables):
                    new["kind"], expected[span] = SINGLE if alone else TABLE, tables.expected
                    variance[span] = tables.expected if self.hawk.kind == CHI else tables.variance
                    if self.hawk.weights_each_region[number]:
                        new["column"], column = column + new["number"], column + len(new)
                        weights += [np.zeros(len(self.weight)) for _ in range(len(weights), column)]
                        for k, values in zip(new["column"], tables.weights.T, strict=True):
                            weights[k] += values
                    continue
                assert isinstance(family, Intervals)
                new["kind"], new["row"], row = INTERVALS, row, row + 1
                new["least_signal"] = least_signal(family.product) * self.signal_total
                joined.add(family, tables, new)

        def padded(arrays: list[np.ndarray], value: int) -> np.ndarray:
            """Axes that a family lacks get one slot, which all of its boxes hold."""
            wide = [np.hstack([a, np.full((len(a), axes - a.shape[1]), value)]) for a in arrays]
            return np.ascontiguousarray(np.concatenate(wide), dtype=np.int64)

        every = np.concatenate(groups, dtype=GROUP)
        plan = Plan(
            np.array([own.part.cells.stop for own in parts]),
            np.searchsorted(every["part"], np.arange(len(parts) + 1)),
            np.array([own.core is not None for own in parts]),
            self.hawk.kind == CHI,
            0.0 if self.hawk.kind == CHI else self._scoring.least_weight,
            np.array(weights),
            np.array([np.where(b.slot < 0, -1, b.slot + slots[k]) for k, b in enumerate(fixed)]),
            padded([boxes.slot_places for boxes in fixed], 1),
            padded([boxes.low for boxes in fixed], 0),
            padded([boxes.high for boxes in fixed], 1),
            padded([np.array([boxes.shape]) for boxes in fixed], 1),
            corners,
            signs,
            expected,
            variance,
            *map(np.concatenate, joined.arrays),
        )
        return plan, every


class _JoinedTables:
    """The tables of all `Intervals`, laid end to end: the last four arrays of a `Plan`."""

    def __init__(self) -> None:
        empty = np.empty(0), np.empty(0), np.empty(0, np.int64), np.empty((0, 4))
        self.arrays: tuple[list[np.ndarray], ...] = tuple([array] for array in empty)

    def add(self, family: Intervals, tables: IntervalTables, groups: np.ndarray) -> None:
        """Also tells the family's groups where their tables are."""
        joint, number = len(tables.signal) > 0, groups["number"]
        below = np.hstack([tables.expected, tables.signal]) if joint else tables.expected
        first = [sum(map(len, arrays)) for arrays in self.arrays]
        blocks = tables.variance.shape[1]
        groups["below"], groups["steps"] = first[0] + number * below.shape[1], family.steps
        groups["block_edge"], groups["block_edges"], groups["block"] = (
            first[1],
            len(tables.block_edges),
            first[2],
        )
        groups["variance"] = first[3] + number * blocks**2
        groups["last_low"], groups["first_high"] = family.last_low, family.first_high
        groups["most_events"], groups["binned"] = family.max_events, family.cut_axis.binned
        groups["joint"], groups["varied"] = joint, blocks > 0
        groups["coarse"] = blocks > 0 and (not family.cut_axis.binned or blocks < family.steps)
        new = below.ravel(), tables.block_edges, tables.block, tables.variance.reshape(-1, 4)
        for arrays, array in zip(self.arrays, new, strict=True):
            arrays.append(array)


def _place_of(choice: np.void, pool: Pool) -> Place:
    group, left, right = pool.groups[choice["group"]], int(choice["left"]), int(choice["right"])
    family, number = int(group["family"]), int(group["number"])
    if group["kind"] != INTERVALS:
        return Place(family, number + left)
    at, observed = pool.entries.position[group["first"] :], pool.entries.observed[group["first"] :]
    low = at[left - 1] if left else 0.0
    if left and observed[left - 1]:
        low = low + 1 if group["binned"] else math.nextafter(low, math.inf)
    high = at[right] if right < group["size"] else group["steps"]
    return Place(family, number, float(low), float(high))

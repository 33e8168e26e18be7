"""Simulated datasets: event by event where events are few, bin by bin where they are many."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deficithawk import ceilings
from deficithawk.calibration.streams import (
    SMALL_MEAN,
    STRIDE,
    exponential,
    mix,
    poisson,
    stream_key,
    unit,
)
from deficithawk.jit import inlined, kernel, lean
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.model.space import Part, Space
from deficithawk.model.variations import Factors
from deficithawk.model.yields import Rates
from deficithawk.regions.sets import RegionSet

# Enough entries to hide the cost of a call, and few enough to stay in the processor's cache.
_BATCH_ENTRIES = 100_000
_BELOW_ONE = 1 - 1e-9


class _Line(NamedTuple):
    """The `live` cells laid end to end, with the cumulative rate `below` each.

    `steps` is each one's place along the scanned axes. If there is one cell per step, `in_line`,
    an event's place in its cell follows from its arrival.
    """

    live: Ints
    below: Floats
    guide: np.ndarray
    steps: Floats
    in_line: bool


class _Parts(NamedTuple):
    """Per cell of the space: the means that a toy's factors multiply, and which those are."""

    signal: Floats
    background: Floats
    steady: Floats
    column: Ints


_UNVARIED = Factors.ones(0, 0)


class Drawer:
    """Draws Poisson datasets at these rates, within the regions' cells."""

    def __init__(self, rates: Rates, regions: RegionSet, space: Space) -> None:
        self._varied, self._drawers = rates.variations is not None, []
        if space.binned or len(space.parts) < 2 or not regions.parts:
            self._drawers.append(_PartDrawer(rates, regions.order, regions.scanned, space, None))
            return
        # A binned part may have far too many events to draw one by one, as another needs.
        for own in regions.parts:
            follows = regions.follows_events(own.families)
            cells, scanned = regions.order[own.holds(regions.order)], regions.scanned * follows
            self._drawers.append(_PartDrawer(rates, cells, scanned, own.part.space, own.part))

    @property
    def by_event(self) -> bool:
        return all(drawer.by_event for drawer in self._drawers)

    @property
    def entries(self) -> float:
        """About how many entries a dataset has."""
        return sum(drawer.entries for drawer in self._drawers)

    def draw(self, key: np.uint64, start: int, stop: int) -> Datasets:
        """Datasets number `start` to `stop`."""
        batches = self.batches(key, start, stop, max(stop - start, 1))
        if not self._varied:
            return next(batches)
        return Datasets.joined([batch.select(np.arange(batch.size)) for batch in batches])

    def batches(
        self, key: np.uint64, start: int, stop: int, size: int | None = None
    ) -> Iterator[Datasets]:
        """The same, a few at a time. Each batch overwrites the one before it."""
        size = size or max(1, min(stop - start, int(_BATCH_ENTRIES / (self.entries + 5))))
        each = [drawer.batches(key, start, stop, size) for drawer in self._drawers]
        return each[0] if len(each) == 1 else map(_side_by_side, zip(*each, strict=True))


def _side_by_side(parts: Sequence[Datasets]) -> Datasets:
    """Each dataset with the entries that it has in all parts."""
    offsets = np.sum([part.offsets for part in parts], axis=0)
    size, rows = int(offsets[-1]), max(len(part.positions) for part in parts)
    whole = Datasets(offsets, np.empty(size, np.int64), np.empty(size), np.zeros((rows, size)))
    filled = offsets[:-1].copy()
    for part in parts:
        _append(part, whole, filled)
    return whole


@lean
def _append(part: Datasets, whole: Datasets, filled: Ints) -> None:
    for toy in range(len(filled)):
        shift = filled[toy] - part.offsets[toy]
        for i in range(part.offsets[toy], part.offsets[toy + 1]):
            whole.cells[i + shift], whole.counts[i + shift] = part.cells[i], part.counts[i]
            for row in range(len(part.positions)):
                whole.positions[row, i + shift] = part.positions[row, i]
        filled[toy] = part.offsets[toy + 1] + shift


class _PartDrawer:
    """Cells that are all drawn one way: those of a whole `space`, or of one `part`'s."""

    def __init__(
        self, rates: Rates, order: Ints, scanned: Sequence[int], space: Space, part: Part | None
    ) -> None:
        mean, self.variations, self.part = rates.mean, rates.variations, part
        self.cells = order[mean[order] > 0]
        self.rate = mean[self.cells]
        below = np.concatenate([[0], np.cumsum(self.rate)])
        self.total = high_total = float(below[-1])
        remedy = "Check the normalisation of the signal and the backgrounds."
        ceilings.enforce(self.total, 10 * ceilings.EXPECTED_EVENTS, "Expected events", remedy)
        self._parts = _Parts(mean, mean, mean, self.cells)
        if self.variations is not None:
            signal, background, steady = (each + np.zeros(len(mean)) for each in rates[:3])
            self._parts = _Parts(signal, background, steady, self.variations.column)
            high_total *= 1 + 3 * self.variations.largest_error
        self.by_event = bool(scanned) or high_total < len(self.cells)
        steps = np.zeros((len(scanned), len(self.cells)))
        if scanned:
            remedy = "Bin the observables (`bins` with `range`)."
            ceilings.enforce(self.total, ceilings.UNBINNED_EVENTS, "Unbinned events", remedy)
            first = 0 if part is None else part.cells.start
            indices = np.unravel_index(self.cells - first, space.channels[0].shape)
            steps[:] = [indices[axis if axis < len(indices) else 0] for axis in scanned]
        in_line = len(steps) == 1 and bool(np.all(np.diff(steps[0]) > 0))
        guide = _guide(below) if self.by_event else np.empty(0, dtype=np.int32)
        self._line = _Line(self.cells, below, guide, steps, in_line)

    @property
    def entries(self) -> float:
        return self.total if self.by_event else len(self.cells)

    def batches(self, key: np.uint64, start: int, stop: int, size: int) -> Iterator[Datasets]:
        # Parts share their nuisance parameters, and count independently.
        spans = self._spans(key, start, stop, size)
        if self.part is not None:
            key = stream_key(int(key), f"part at {self.part.cells.start}")
        chance_of_none = np.empty(0) if self.by_event else np.exp(-self.rate)
        cells = np.zeros(0, dtype=np.int64)
        for first, count, factors in spans:
            # Varied events are drawn at a rate that no cell exceeds, and then thinned.
            boosts = self._boosts(factors)
            wanted = (boosts.sum() if len(boosts) else size) * self.entries
            if len(cells) < _room(wanted):
                cells = np.zeros(_room(wanted * (1.2 if len(boosts) else 1)), dtype=np.int64)
                counts, positions = (
                    np.ones(len(cells)),
                    np.zeros((len(self._line.steps), len(cells))),
                )
            batch = Datasets(np.zeros(count + 1, dtype=np.int64), cells, counts, positions)
            if not self.by_event:
                _draw_bins(
                    key, first, self.cells, self.rate, chance_of_none, self._parts, factors, batch
                )
            else:
                arrivals = np.empty(_room(self.total * boosts.max(initial=1)))
                _draw_events(key, first, self._line, boosts, arrivals, batch)
                if len(boosts):
                    _thin(key, first, self._parts, factors, boosts, batch)
            yield batch

    def _spans(
        self, key: np.uint64, start: int, stop: int, size: int
    ) -> Iterator[tuple[int, int, Factors]]:
        """Each batch's first dataset, its size, and its factors."""
        if self.variations is None:
            for first in range(start, stop, size):
                yield first, min(size, stop - first), _UNVARIED
            return
        draws = self.variations.draws
        for block in range(start // draws.block_size, -(-stop // draws.block_size)):
            (signal, background), origin = draws.block(key, block), block * draws.block_size
            end = min(stop, origin + draws.block_size)
            for first in range(max(start, origin), end, size):
                rows = slice(first - origin, min(first + size, end) - origin)
                yield first, rows.stop - rows.start, Factors(signal[rows], background[rows])

    def _boosts(self, factors: Factors) -> Floats:
        if self.variations is None or not self.by_event:
            return np.empty(0)
        if self.part is not None:
            own = np.unique(self.variations.column[self.part.cells])
            factors = Factors(factors.signal[:, own], factors.background[:, own])
        boosts = np.maximum(factors.signal.max(axis=1), factors.background.max(axis=1, initial=1))
        boosts = boosts.astype(float)
        remedy = "Bin the observables, or check the sizes of the uncertainties."
        most = self.total * boosts.max()
        ceilings.enforce(most, 10 * ceilings.UNBINNED_EVENTS, "Events in one toy", remedy)
        return boosts


def _room(mean: float) -> int:
    return int(mean + 12 * math.sqrt(mean) + 100)


@kernel
def _guide(below: Floats) -> np.ndarray:
    """For equal slices of the total rate, the first cell that reaches into each."""
    slices = min(16 * len(below), 2 * len(below) + 4096)
    guide = np.empty(slices + 1, dtype=np.int32)
    index = 0
    for k in range(slices + 1):
        while index < len(below) - 2 and below[index + 1] < below[-1] * k / slices * _BELOW_ONE:
            index += 1
        guide[k] = index
    return guide


@lean
def _draw_events(
    key: np.uint64, first: int, line: _Line, boosts: Floats, arrivals: Floats, batch: Datasets
) -> None:
    """A Poisson process along the cumulative rate: events come out sorted by cell."""
    live, below, guide, steps, in_line = line
    offsets, cells, _, positions = batch
    total = below[-1]
    to_slice = (len(guide) - 1) / total
    for toy in range(len(offsets) - 1):
        state = mix(key + np.uint64(first + toy) * STRIDE)
        times = arrivals[: _arrive(state, total * boosts[toy] if len(boosts) else total, arrivals)]
        if len(boosts):
            slowed = _BELOW_ONE / boosts[toy]
            for i in range(len(times)):
                times[i] *= slowed
        start, stop = offsets[toy], offsets[toy] + len(times)
        if stop > len(cells) or len(times) == len(arrivals):
            raise OverflowError("a toy fluctuated upward by more than twelve sigma")
        offsets[toy + 1] = stop
        own_cells = cells[start:stop]
        if in_line and len(live) == 1:
            along, step, cell = positions[0, start:stop], steps[0, 0], live[0]
            for i in range(len(times)):
                own_cells[i], along[i] = cell, step + times[i] * (_BELOW_ONE / total)
            continue
        for i in range(len(times)):
            index = np.uint64(guide[np.uint32(times[i] * to_slice)])
            # One step is common, and cheaper without a branch.
            index += np.uint64(below[index + np.uint64(1)] <= times[i])
            while below[index + np.uint64(1)] <= times[i]:
                index += np.uint64(1)
            own_cells[i] = live[index]
            if in_line:
                through = (times[i] - below[index]) / (below[index + np.uint64(1)] - below[index])
                positions[0, start + i] = steps[0, index] + through * _BELOW_ONE
            else:
                bits = state + np.uint64(i + 1) * STRIDE
                for row in range(len(steps)):
                    bits = mix(~bits)
                    positions[row, start + i] = steps[row, index] + unit(bits) * _BELOW_ONE


@lean
def _arrive(state: np.uint64, total: float, arrivals: Floats) -> int:
    """Fill in the arrival times before `total`, and return how many there are."""
    time = 0.0
    for i in range(len(arrivals)):
        state += STRIDE
        time += exponential(mix(state))
        if time >= total:
            return i
        arrivals[i] = time
    return len(arrivals)


@lean
def _thin(
    key: np.uint64, first: int, parts: _Parts, factors: Factors, boosts: Floats, batch: Datasets
) -> None:
    """Keep each event with the chance that brings its cell down to this toy's rate."""
    offsets, cells, _, positions = batch
    start = kept = 0
    for toy in range(len(boosts)):
        state, stop = mix(~(key + np.uint64(first + toy) * STRIDE)), offsets[toy + 1]
        for i in range(start, stop):
            state += STRIDE
            cell = cells[kept] = cells[i]
            for row in range(len(positions)):
                positions[row, kept] = positions[row, i]
            mean = parts.signal[cell] + parts.background[cell] + parts.steady[cell]
            kept += unit(mix(state)) * boosts[toy] * mean < _varied(parts, factors, toy, cell)
        offsets[toy + 1], start = kept, stop


@inlined
def _varied(parts: _Parts, factors: Factors, toy: int, cell: int) -> float:
    column = parts.column[cell]
    signal = parts.signal[cell] * factors.signal[toy, column]
    return signal + parts.background[cell] * factors.background[toy, column] + parts.steady[cell]


@lean
def _draw_bins(
    key: np.uint64,
    first: int,
    live: Ints,
    rate: Floats,
    chance_of_none: Floats,
    parts: _Parts,
    factors: Factors,
    batch: Datasets,
) -> None:
    offsets, cells, counts, _ = batch
    size = 0
    for toy in range(len(offsets) - 1):
        state = mix(key + np.uint64(first + toy) * STRIDE)
        for index in range(len(live)):
            state += STRIDE
            mean, none = rate[index], chance_of_none[index]
            if len(factors.signal):
                mean = _varied(parts, factors, toy, live[index])
                none = math.exp(-mean) if mean < SMALL_MEAN else 0.0
            count = poisson(mix(state), mean, none)
            cells[size], counts[size] = live[index], count
            size += count > 0
        offsets[toy + 1] = size

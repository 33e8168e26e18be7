"""Simulated datasets: event by event where events are few, bin by bin where they are many."""

import math
from collections.abc import Iterator

import numpy as np

from deficithawk import ceilings
from deficithawk.calibration.streams import STRIDE, exponential, mix, poisson, unit
from deficithawk.jit import kernel, lean
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.model.space import Space
from deficithawk.regions.sets import RegionSet

# Enough entries to hide the cost of a call, and few enough to stay in the processor's cache.
_BATCH_ENTRIES = 100_000
_BELOW_ONE = 1 - 1e-9


class Drawer:
    """Draws Poisson datasets with these expected counts per cell, within the regions' cells."""

    def __init__(self, rate: Floats, regions: RegionSet, space: Space) -> None:
        self.cells = regions.order[rate[regions.order] > 0]
        self.rate = rate[self.cells]
        self.below = np.concatenate([[0], np.cumsum(self.rate)])
        self.total = float(self.below[-1])
        remedy = "Check the normalisation of the signal and the backgrounds."
        ceilings.enforce(self.total, 10 * ceilings.EXPECTED_EVENTS, "Expected events", remedy)
        self.by_event = bool(regions.scanned) or self.total < len(self.cells)
        self.steps = np.zeros((len(regions.scanned), len(self.cells)))
        if regions.scanned:
            remedy = "Bin the observables (`bins` with `range`)."
            ceilings.enforce(self.total, ceilings.UNBINNED_EVENTS, "Unbinned events", remedy)
            indices = np.unravel_index(self.cells, space.channels[0].shape)
            self.steps[:] = [indices[axis] for axis in regions.scanned]
        # With one cell per step, an event's place in its cell follows from its arrival.
        self.in_line = len(self.steps) == 1 and bool(np.all(np.diff(self.steps[0]) > 0))
        self.guide = _guide(self.below) if self.by_event else np.empty(0, dtype=np.int32)

    @property
    def entries(self) -> float:
        """About how many entries a dataset has."""
        return self.total if self.by_event else len(self.cells)

    def draw(self, key: np.uint64, start: int, stop: int) -> Datasets:
        """Datasets number `start` to `stop`."""
        return next(self.batches(key, start, stop, max(stop - start, 1)))

    def batches(
        self, key: np.uint64, start: int, stop: int, size: int | None = None
    ) -> Iterator[Datasets]:
        """The same, a few at a time. Each batch overwrites the one before it."""
        size = size or max(1, min(stop - start, int(_BATCH_ENTRIES / (self.entries + 5))))
        room = _room(size * self.entries)
        cells, counts = np.zeros(room, dtype=np.int64), np.ones(room)
        positions = np.zeros((len(self.steps), room))
        chance_of_none = np.empty(0) if self.by_event else np.exp(-self.rate)
        for first in range(start, stop, size):
            offsets = np.zeros(min(size, stop - first) + 1, dtype=np.int64)
            if self.by_event:
                _draw_events(
                    key, first, self.cells, self.below, self.guide, self.steps, self.in_line,
                    offsets, cells, positions, np.empty(_room(self.total)),
                )  # fmt: skip
            else:
                _draw_bins(
                    key, first, self.cells, self.rate, chance_of_none, offsets, cells, counts
                )
            yield Datasets(offsets, cells, counts, positions)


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
    key: np.uint64,
    first: int,
    live: Ints,
    below: Floats,
    guide: np.ndarray,
    steps: Floats,
    in_line: bool,
    offsets: Ints,
    cells: Ints,
    positions: Floats,
    arrivals: Floats,
) -> None:
    """A unit-rate Poisson process along the cumulative rate: events come out sorted by cell."""
    total = below[-1]
    to_slice = (len(guide) - 1) / total
    for toy in range(len(offsets) - 1):
        state = mix(key + np.uint64(first + toy) * STRIDE)
        times = arrivals[: _arrive(state, total, arrivals)]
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
def _draw_bins(
    key: np.uint64,
    first: int,
    live: Ints,
    rate: Floats,
    chance_of_none: Floats,
    offsets: Ints,
    cells: Ints,
    counts: Floats,
) -> None:
    size = 0
    for toy in range(len(offsets) - 1):
        state = mix(key + np.uint64(first + toy) * STRIDE)
        for index in range(len(live)):
            state += STRIDE
            count = poisson(mix(state), rate[index], chance_of_none[index])
            cells[size], counts[size] = live[index], count
            size += count > 0
        offsets[toy + 1] = size

"""One dataset in one slice of a family of `Intervals`, made ready for a search."""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inlined, inner
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.kernels.records import IntervalTables, Record, holds


class Entries(NamedTuple):
    """The entries in order of their `position`, each with its `observed` count and its `weight`.

    Interval (l, r) holds entries l to r - 1: it starts just past entry l - 1 and ends just short
    of entry r. It expects `end[r] - start[l]`, and holds `events[r] - events[l]`.
    """

    position: Floats
    observed: Floats
    weight: Floats
    events: Floats
    start: Floats
    end: Floats
    # As `start` and `end`, but of the signal alone.
    signal_start: Floats
    signal_end: Floats
    # The blocks in which an interval starts and ends.
    start_block: Ints
    end_block: Ints

    @classmethod
    def sized(cls, tables: IntervalTables, longest: int) -> "Entries":
        """Room for a dataset of up to so many entries."""
        room = longest + len(tables.block_edges) + 2
        rows, blocks = np.empty((8, room)), np.empty((2, room), dtype=np.int64)
        rows[:, 0] = blocks[0, 0] = 0
        signal_ends = rows[6:] if len(tables.signal) else rows[4:6]
        return cls(*rows[:6], *signal_ends, *blocks)


@inlined
def load_slice(
    entries: Entries,
    tables: IntervalTables,
    number: int,
    datasets: Datasets,
    positions: Floats,
    first: int,
    stop: int,
) -> int:
    """Fill in those of the entries `first` to `stop` that slice `number` holds. Returns their
    number. `positions` places them along an unbinned observable."""
    at, observed, weights = entries.position, entries.observed, entries.weight
    binned, steps = len(tables.step) > 0, tables.expected.shape[1] - 1
    # Unsigned indices spare the test for negative ones.
    used, in_order, previous = np.uint64(0), True, 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        cell = np.uint64(datasets.cells[i])
        position = float(tables.step[cell]) if binned else positions[i]
        if holds(tables.slices, number, cell) and position < steps:
            at[used], observed[used] = position, datasets.counts[i]
            weights[used] = tables.weights[cell]
            in_order &= position >= previous
            used, previous = used + np.uint64(1), position
    size = np.intp(used).item()
    if not in_order:
        sort_entries(at[:size], observed, weights)
    if len(tables.block):
        size = _add_block_edges(entries, size, tables.block_edges, tables.block, binned)
    _place_ends(at[:size], observed, tables.expected[number], binned, entries.start, entries.end)
    if len(tables.signal):
        below = tables.signal[number]
        _place_ends(at[:size], observed, below, binned, entries.signal_start, entries.signal_end)
    if tables.max_events < math.inf:
        for i in range(size):
            entries.events[i + 1] = entries.events[i] + observed[i]
    return size


@inner
def sort_entries(at: Floats, observed: Floats, weights: Floats) -> None:
    """Shell sort by `at`: as quick as any on the nearly sorted entries that toys give."""
    gap = 1
    while 9 * gap < len(at):
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, len(at)):
            entry, j = (at[i], observed[i], weights[i]), i
            while j >= gap and at[j - gap] > entry[0]:
                at[j], observed[j], weights[j] = at[j - gap], observed[j - gap], weights[j - gap]
                j -= gap
            at[j], observed[j], weights[j] = entry
        gap //= 3


@inner
def _add_block_edges(
    entries: Entries, size: int, block_edges: Floats, block: Ints, binned: bool
) -> int:
    """Merge in an entry without events at each block edge. Returns the new size."""
    at, observed, weights = entries.position, entries.observed, entries.weight
    entry, block_edge = size - 1, len(block_edges) - 1
    size += len(block_edges)
    entries.end_block[size] = len(block_edges)
    for i in range(size - 1, -1, -1):
        if block_edge >= 0 and (entry < 0 or at[entry] < block_edges[block_edge]):
            at[i], observed[i], weights[i] = block_edges[block_edge], 0.0, 0.0
            entries.start_block[i + 1], entries.end_block[i] = block_edge + 1, block_edge
            block_edge -= 1
        else:
            at[i], observed[i], weights[i] = at[entry], observed[entry], weights[entry]
            entries.start_block[i + 1] = block[min(int(at[i]) + binned, len(block) - 1)]
            entries.end_block[i] = block[max(math.ceil(at[i]) - 1, 0)]
            entry -= 1
    return size


@inner
def _place_ends(
    at: Floats, observed: Floats, below: Floats, binned: bool, starts: Floats, ends: Floats
) -> None:
    for i in range(len(at)):
        step = np.uint32(at[i])
        here, beyond = below[step], below[step + np.uint32(1)]
        ends[i] = here + (at[i] - step) * (beyond - here)
        starts[i + 1] = beyond if binned & (observed[i] != 0) else ends[i]
    ends[len(at)] = below[-1]


@inlined
def allowed_ends(entries: Entries, size: int, tables: IntervalTables) -> tuple[int, int]:
    """Interval (l, r) is allowed if l is below the first, and r is at least the second."""
    at = entries.position[:size]
    before = int(np.searchsorted(at, tables.last_low))
    # A block edge has no width, so an interval may start on one that sits at the last low end.
    on_edge = before < size and entries.observed[before] == 0
    lefts = 1 + before + (on_edge and at[before] == tables.last_low)
    return lefts, int(np.searchsorted(at, tables.first_high))


@inlined
def record_ends(
    result: Record, entries: Entries, size: int, tables: IntervalTables, left: int, right: int
) -> None:
    """Give a result the positions at which interval (left, right) starts and ends."""
    past = entries.position[left - 1]
    if entries.observed[left - 1] != 0:
        past = past + 1 if len(tables.step) else np.nextafter(past, math.inf)
    result.low = past if left > 0 else 0.0
    result.high = entries.position[right] if right < size else tables.expected.shape[1] - 1

"""The most deficit-like member of a family of `Intervals`, for many datasets."""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inlined, inner, lean
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.kernels.fit import RELIABLE, bound_needed
from deficithawk.statistic.kernels.intervals import search_pairs
from deficithawk.statistic.kernels.records import (
    SEARCH,
    Cuts,
    Entries,
    IntervalTables,
    Limits,
    Scoring,
    Tree,
)
from deficithawk.statistic.kernels.tree import search_tree


class Work(NamedTuple):
    entries: Entries
    search: np.ndarray
    tree: Tree

    @classmethod
    def sized(cls, offsets: Ints, block_edges: int) -> "Work":
        longest = int(np.diff(offsets).max()) + block_edges
        entries = Entries(*np.zeros((10, longest + 2)), *np.zeros((2, longest + 2), dtype=np.int64))
        pairs = np.empty((4, (128 if block_edges else 32) * longest + 4096), dtype=np.uint32)
        starts, ends = np.empty((2, 4 * longest + 4))
        return cls(entries, np.zeros(1, SEARCH), Tree(starts, ends, pairs))


@lean
def scan_intervals(
    scoring: Scoring,
    datasets: Datasets,
    positions: Floats,
    family: int,
    slices: Cuts,
    limits: Limits,
    tables: IntervalTables,
    best: np.ndarray,
    work: Work,
) -> None:
    """Lower each dataset's record in `best` with these intervals."""
    entries, search, tree = work.entries, work.search[0], work.tree
    expected, binned, most_events = tables.expected, limits.binned, limits.most_events
    steps, longest = expected.shape[1] - 1, len(entries.position) - 2
    search.most_events, search.least_signal = most_events, limits.least_signal
    search.joint = len(tables.signal) > 0

    # An observable transformed to one flat cell: all events weigh alike, in every dataset.
    flat = len(slices.slot) == 1 and not binned and not search.joint
    if flat:
        for i in range(longest):
            entries.observed[i], entries.weight[i] = 1, tables.weights[0]
        _sum_up(entries, longest, most_events)

    for dataset in range(len(best)):
        first, stop, result = (
            datasets.offsets[dataset],
            datasets.offsets[dataset + 1],
            best[dataset],
        )
        for number in range(len(expected)):
            size, variances = stop - first, tables.variance[number]
            if flat:
                _fill_flat(entries, positions[first:stop], expected[number, 1])
            else:
                cells, counts = datasets.cells[first:stop], datasets.counts[first:stop]
                size = gather(
                    entries,
                    tables.weights,
                    cells,
                    counts,
                    positions[first:stop],
                    steps,
                    slices,
                    number,
                )
                if len(tables.block_edges):
                    size = add_block_edges(entries, size, tables.block_edges, tables.block, binned)
                at, observed = entries.position[:size], entries.observed[:size]
                place_ends(at, observed, expected[number], binned, entries.start, entries.end)
                if search.joint:
                    below = tables.signal[number]
                    place_ends(
                        at, observed, below, binned, entries.signal_start, entries.signal_end
                    )
                _sum_up(entries, size, most_events)
            search.lefts = allowed_lefts(entries, size, limits.last_low)
            search.first_right = entries_below(entries.position, size, limits.first_high)
            search.size, search.left, search.right = size, -1, -1
            search.value, search.threshold = result.value, result.threshold
            search.needed, search.noise = (
                bound_needed(result.threshold),
                RELIABLE * entries.m2[size],
            )

            many = min(search.lefts, size + 1 - search.first_right) > 5 and most_events == math.inf
            if not many or not search_tree(scoring, entries, variances, search, tree):
                search_pairs(scoring, entries, variances, search)

            if search.left >= 0:
                left, right = search.left, search.right
                result.value, result.threshold = search.value, search.threshold
                result.family, result.number = family, number
                past = entries.position[left - 1]
                if entries.observed[left - 1] != 0:
                    past = past + 1 if binned else np.nextafter(past, math.inf)
                result.low = past if left > 0 else 0.0
                result.high = entries.position[right] if right < size else steps


@inner
def gather(
    entries: Entries,
    cell_weight: Floats,
    cells: Ints,
    counts: Floats,
    positions: Floats,
    steps: int,
    slices: Cuts,
    number: int,
) -> int:
    """Copy a slice's entries in order. Returns their number."""
    at, observed, weights = entries.position, entries.observed, entries.weight
    slot, places, low, high = slices.slot, slices.places, slices.low[number], slices.high[number]
    size, in_order, previous = np.uint64(0), True, 0.0
    for i in range(len(cells)):
        cell = np.uint64(cells[i])
        inside = (slot[cell] >= 0) & (positions[i] < steps)
        for axis in range(len(low)):
            place = places[slot[cell], axis]
            inside &= (low[axis] < place) & (place <= high[axis])
        at[size], observed[size], weights[size] = positions[i], counts[i], cell_weight[cell]
        size += np.uint64(inside)
        in_order &= positions[i] >= previous
        previous = positions[i]
    if not in_order:
        sort_entries(at[:size], observed, weights)
    return np.intp(size).item()


@inner
def add_block_edges(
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
def _fill_flat(entries: Entries, positions: Floats, total: float) -> None:
    at, starts, ends = entries.position, entries.start[1:], entries.end
    for i in range(len(positions)):
        at[i] = positions[i]
        starts[i] = ends[i] = positions[i] * total
    ends[len(positions)] = total


@inner
def place_ends(
    at: Floats, observed: Floats, below: Floats, binned: bool, starts: Floats, ends: Floats
) -> None:
    for i in range(len(at)):
        step = np.uint32(at[i])
        here, beyond = below[step], below[step + np.uint32(1)]
        ends[i] = here + (at[i] - step) * (beyond - here)
        starts[i + 1] = beyond if binned & (observed[i] != 0) else ends[i]
    ends[len(at)] = below[-1]


@inner
def _sum_up(entries: Entries, size: int, most_events: float) -> None:
    observed, weights, first, second = (
        entries.observed,
        entries.weight,
        entries.m1[1:],
        entries.m2[1:],
    )
    m1 = m2 = events = 0.0
    for i in range(size):
        m1 += observed[i] * weights[i]
        m2 += observed[i] * weights[i] * weights[i]
        first[i], second[i] = m1, m2
    if most_events < math.inf:
        for i in range(size):
            events += observed[i]
            entries.events[i + 1] = events


@inlined
def allowed_lefts(entries: Entries, size: int, last_low: float) -> int:
    # A block edge has no width, so an interval may start on one that sits at the last low end.
    before = entries_below(entries.position, size, last_low)
    on_edge = before < size and entries.observed[before] == 0
    return 1 + before + (on_edge and entries.position[before] == last_low)


@inner
def entries_below(at: Floats, size: int, position: float) -> int:
    low, high = 0, size
    while low < high:
        middle = (low + high) // 2
        if at[middle] < position:
            low = middle + 1
        else:
            high = middle
    return low

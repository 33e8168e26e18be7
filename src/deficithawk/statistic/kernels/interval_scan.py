"""The most deficit-like member of a family of `Intervals`, for many datasets."""

import math

import numpy as np

from deficithawk.jit import inner, lean
from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.kernels.entries import Entries, allowed_ends, load_slice, record_ends
from deficithawk.statistic.kernels.fit import RELIABLE, bound_needed
from deficithawk.statistic.kernels.intervals import SEARCH, Slice, search_pairs, variance_of
from deficithawk.statistic.kernels.records import IntervalTables, Scoring
from deficithawk.statistic.kernels.tree import Tree, search_tree

# With up to so many allowed starts or ends, trying every interval is quicker than the tree.
_FEW_ENDS = 5


def scan_intervals(
    scoring: Scoring,
    tables: IntervalTables,
    datasets: Datasets,
    positions: Floats,
    best: np.ndarray,
) -> None:
    """Lower each dataset's record in `best` with these intervals."""
    entries = Entries.sized(tables, (datasets.offsets[1:] - datasets.offsets[:-1]).max())
    room = len(entries.position)
    # If the tree's pairs outgrow this room, every interval is tried instead.
    pairs = np.empty((4, (128 if len(tables.block) else 32) * room + 4096), dtype=np.uint32)
    tree = Tree(np.empty(4 * room), np.empty(4 * room), pairs)
    moments, search = np.empty((2, room)), np.zeros(1, SEARCH)
    _scan(scoring, tables, datasets, positions, best, entries, moments, search, tree)


@lean
def _scan(
    scoring: Scoring,
    tables: IntervalTables,
    datasets: Datasets,
    positions: Floats,
    best: np.ndarray,
    entries: Entries,
    moments: Floats,
    searches: np.ndarray,
    tree: Tree,
) -> None:
    search, m1, m2 = searches[0], moments[0], moments[1]
    m1[0] = m2[0] = 0.0
    search.max_events, search.least_signal = tables.max_events, tables.least_signal

    # An observable transformed to one flat cell: all events weigh alike, in every dataset.
    flat = len(tables.weights) == 1 and not len(tables.step) and not len(tables.signal)
    if flat:
        for i in range(len(m1)):
            entries.observed[i], entries.weight[i], entries.events[i] = 1, tables.weights[0], i
        _sum_up(entries.observed[:-1], entries.weight, m1[1:], m2[1:])

    for dataset, result in enumerate(best):
        first, stop = datasets.offsets[dataset], datasets.offsets[dataset + 1]
        for number in range(len(tables.expected)):
            size = stop - first
            if flat:
                _place_flat(entries, positions[first:stop], tables.expected[number, 1])
            else:
                size = load_slice(entries, tables, number, datasets, positions, first, stop)
                _sum_up(entries.observed[:size], entries.weight, m1[1:], m2[1:])
            search.lefts, search.first_right = allowed_ends(entries, size, tables)
            search.size, search.left, search.right = size, -1, -1
            search.value, search.threshold = result.value, result.threshold
            search.needed, search.noise = bound_needed(result.threshold), RELIABLE * m2[size]

            data = Slice(entries, m1, m2, tables.variance[number])
            many = min(search.lefts, size + 1 - search.first_right) > _FEW_ENDS
            capped = search.max_events < math.inf
            if capped or not many or not search_tree(scoring, data, search, tree):
                search_pairs(scoring, data, search)

            if search.left >= 0:
                left, right = search.left, search.right
                result.value, result.threshold = search.value, search.threshold
                result.family, result.number = tables.family, number
                result.expected = entries.end[right] - entries.start[left]
                result.variance = variance_of(data, left, right)
                record_ends(result, entries, size, tables, left, right)


@inner
def _place_flat(entries: Entries, positions: Floats, total: float) -> None:
    at, starts, ends = entries.position, entries.start[1:], entries.end
    for i in range(len(positions)):
        at[i] = positions[i]
        starts[i] = ends[i] = positions[i] * total
    ends[len(positions)] = total


@inner
def _sum_up(observed: Floats, weights: Floats, m1: Floats, m2: Floats) -> None:
    first = second = 0.0
    for i in range(len(observed)):
        first += observed[i] * weights[i]
        second += observed[i] * weights[i] * weights[i]
        m1[i], m2[i] = first, second

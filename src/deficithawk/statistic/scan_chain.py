"""The most deficit-like interval of a chain, for many datasets."""

import math

import numpy as np

from deficithawk.jit import kernel
from deficithawk.model.arrays import Floats, Ints
from deficithawk.statistic.counting import YELLIN
from deficithawk.statistic.fit import (
    CUT,
    FAMILY,
    HIGH,
    LOW,
    NUMBER,
    RELIABLE,
    VALUE,
    promise_needed,
)
from deficithawk.statistic.intervals import (
    COUNT,
    END,
    EVENTS,
    JOINT,
    LEAST_SIGNAL,
    M1,
    M2,
    MOST_EVENTS,
    NEEDED,
    NOISE,
    POSITION,
    ROWS,
    SIGNAL_END,
    SIGNAL_START,
    START,
    STATE_SIZE,
    WEIGHT,
    search_pairs,
    search_tree,
    search_widest,
)


@kernel
def scan_chain(
    kind: int,
    settings: Floats,
    table: Floats,
    cell_weight: Floats,
    offsets: Ints,
    cells: Ints,
    counts: Floats,
    positions: Floats,
    family: int,
    slot: Ints,
    places: Ints,
    low: Ints,
    high: Ints,
    limits: Floats,
    binned: bool,
    expected: Floats,
    signal: Floats,
    best: Floats,
) -> None:
    """Lower each dataset's row of `best` with this chain.

    `expected` has each lane's cumulative expectation. So has `signal`, where the expectation
    includes background; otherwise it is empty. `limits` is the last low end, the first high end,
    the most events and the least signal that an interval may have.
    """
    last_low, first_high, most_events = limits[0], limits[1], limits[2]
    steps = expected.shape[1] - 1
    longest = 0
    for dataset in range(len(best)):
        longest = max(longest, offsets[dataset + 1] - offsets[dataset])
    lane = np.zeros((ROWS, longest + 2))
    tree = np.empty((2, 4 * longest + 4))
    pairs = np.empty((4, 32 * longest + 4096), dtype=np.int64)
    state = np.empty(STATE_SIZE)
    state[MOST_EVENTS], state[LEAST_SIGNAL], state[JOINT] = most_events, limits[3], len(signal)

    for dataset in range(len(best)):
        for number in range(len(expected)):
            size, in_order, single, previous = 0, True, True, 0.0
            for i in range(offsets[dataset], offsets[dataset + 1]):
                here, at = slot[cells[i]], positions[i]
                inside = (here >= 0) & (at < steps)
                for axis in range(low.shape[1]):
                    place = places[here, axis]
                    inside &= (low[number, axis] < place) & (place <= high[number, axis])
                lane[POSITION, size], lane[COUNT, size] = at, counts[i]
                lane[WEIGHT, size] = cell_weight[cells[i]]
                size += inside
                in_order &= at >= previous
                single &= counts[i] == 1
                previous = at
            if not in_order:
                _sort(lane, size)
            _place_ends(lane, size, expected[number], binned, START, END)
            if len(signal):
                _place_ends(lane, size, signal[number], binned, SIGNAL_START, SIGNAL_END)
            _sum_up(lane, size, most_events < math.inf)
            lefts = 1 + _entries_below(lane, size, last_low)
            first_right = _entries_below(lane, size, first_high)

            state[VALUE], state[CUT] = best[dataset, VALUE], best[dataset, CUT]
            state[NEEDED], state[NOISE] = promise_needed(state[CUT]), RELIABLE * lane[M2, size]
            state[LOW] = state[HIGH] = -1
            many = min(lefts, size + 1 - first_right) > 5 and most_events == math.inf
            if kind == YELLIN and single and not len(signal):
                search_widest(kind, settings, table, lane, state, size, lefts, first_right)
            elif (
                kind == YELLIN
                or not many
                or not search_tree(
                    kind, settings, table, lane, state, size, lefts, first_right, tree, pairs
                )
            ):
                search_pairs(kind, settings, table, lane, state, size, lefts, first_right)

            if state[LOW] >= 0:
                left, right = int(state[LOW]), int(state[HIGH])
                best[dataset, VALUE], best[dataset, CUT] = state[VALUE], state[CUT]
                best[dataset, FAMILY], best[dataset, NUMBER] = family, number
                past = lane[POSITION, left - 1]
                past = past + 1 if binned else np.nextafter(past, math.inf)
                best[dataset, LOW] = past if left > 0 else 0.0
                best[dataset, HIGH] = lane[POSITION, right] if right < size else steps


@kernel
def _sort(lane: Floats, size: int) -> None:
    """Shell sort by position: as quick as any on the nearly sorted lanes that toys give."""
    gap = 1
    while 9 * gap < size:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, size):
            at, count, weight = lane[POSITION, i], lane[COUNT, i], lane[WEIGHT, i]
            j = i
            while j >= gap and lane[POSITION, j - gap] > at:
                for row in (POSITION, COUNT, WEIGHT):
                    lane[row, j] = lane[row, j - gap]
                j -= gap
            lane[POSITION, j], lane[COUNT, j], lane[WEIGHT, j] = at, count, weight
        gap //= 3


@kernel
def _place_ends(lane: Floats, size: int, below: Floats, binned: bool, start: int, end: int) -> None:
    positions, starts, ends = lane[POSITION], lane[start, 1:], lane[end]
    for i in range(size):
        step = np.uint32(positions[i])
        here, beyond = below[step], below[step + np.uint32(1)]
        ends[i] = here + (positions[i] - step) * (beyond - here)
        starts[i] = beyond if binned else ends[i]
    ends[size] = below[-1]


@kernel
def _sum_up(lane: Floats, size: int, with_events: bool) -> None:
    m1 = m2 = events = 0.0
    for i in range(size):
        m1 += lane[COUNT, i] * lane[WEIGHT, i]
        m2 += lane[COUNT, i] * lane[WEIGHT, i] ** 2
        lane[M1, i + 1], lane[M2, i + 1] = m1, m2
    if with_events:
        for i in range(size):
            events += lane[COUNT, i]
            lane[EVENTS, i + 1] = events


@kernel
def _entries_below(lane: Floats, size: int, position: float) -> int:
    low, high = 0, size
    while low < high:
        middle = (low + high) // 2
        if lane[POSITION, middle] < position:
            low = middle + 1
        else:
            high = middle
    return low

"""The best union of intervals at a price per cut, for eight values of f at a time.

At a fixed f, a region's gain (see `fit`) is a sum over its stretches of expected signal and its
events. So one pass finds the best union, by following the best gain so far in each of four states:
keeping the events or cutting them away, before the first cut or after it (Viterbi's algorithm).

A stretch without events never loses. So a region starts keeping only at the start of one, and
stops only at its end.
"""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inlined, kernel, lean
from deficithawk.jit.simd import WIDTH, accumulate, load, maximum, pointer, spread, store
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.kernels.entries import sort_entries

# The columns of `Tables.spans`.
STOP, PRICE, CORE_LOW, CORE_HIGH = range(4)
_UNCUT, _UNKEPT, _KEPT, _CUT = range(4)


class Tables(NamedTuple):
    """One `Unions` at one strength. `expected` has a column per f.

    Attributes
    ----------
    step
        Per cell: its position, or -1. With slices, its row of `expected`.
    spans
        `Unions.span_table`.
    expected
        The gain without any event: cumulative along the positions, or else per slot and position.
    first, further
        The prices of cuts.
    """

    step: Ints
    spans: Floats
    expected: Floats
    first: float
    further: float


class Losses(NamedTuple):
    """An event of entry i adds row `rows[i]` of `table` to the gain, with a column per f."""

    table: Floats
    rows: Ints


class Slices(NamedTuple):
    """`Unions.slice_slots`, each slice's price, and any room for its gains in the last dataset."""

    slots: Ints
    starts: Ints
    prices: Floats
    gains: Floats


class _States(NamedTuple):
    """The best gain so far that keeps everything, nothing, this event, or others but not this.

    The first two have paid in advance for the first cut, which is the only way out of them.
    """

    uncut: Floats
    unkept: Floats
    kept: Floats
    cut: Floats


@inlined
def _start(first: float) -> _States:
    return _States(spread(-first), spread(-first), spread(-math.inf), spread(-math.inf))


@inlined
def _in_core(states: _States) -> _States:
    return _States(states.uncut, spread(-math.inf), states.kept, spread(-math.inf))


@inlined
def _may_start_keeping(states: _States, further: float) -> _States:
    kept = maximum(maximum(states.kept, states.unkept), states.cut - further)
    return _States(states.uncut, states.unkept, kept, states.cut)


@inlined
def _may_stop_keeping(states: _States, further: float) -> _States:
    cut = maximum(maximum(states.cut, states.uncut), states.kept - further)
    return _States(states.uncut, states.unkept, states.kept, cut)


@inlined
def _gaining(states: _States, gain: Floats) -> _States:
    return _States(states.uncut + gain, states.unkept, states.kept + gain, states.cut)


@inlined
def _best(states: _States, first: float, price_of_none: float) -> Floats:
    keeping = maximum(states.uncut + first, states.kept)
    return maximum(keeping, maximum(states.cut, spread(-price_of_none)))


@lean
def scan_unions(
    tables: Tables,
    datasets: Datasets,
    event_losses: Losses,
    positions: Floats,
    entries: Floats,
    gains: Floats,
) -> None:
    """Fill a row of `gains` for each dataset. `entries` has three rows of room for its own.

    `positions` has a row that places the entries along an unbinned observable, or else none.
    """
    binned = not len(positions)
    first, further, spans = tables.first, tables.further, tables.spans
    at, counts, rows = pointer(entries[0], 0), pointer(entries[1], 0), pointer(entries[2], 0)
    width = gains.shape[1]
    for dataset in range(len(gains)):
        _gather(tables.step, datasets, event_losses.rows, positions, dataset, entries)
        for k in range(0, width, WIDTH):
            below, losses = pointer(tables.expected, k), pointer(event_losses.table, k)
            total, i, here = spread(0.0), 0, 0.0
            for span in range(len(spans)):
                stop, low, high = spans[span, STOP], spans[span, CORE_LOW], spans[span, CORE_HIGH]
                states, passed = _start(first), load(below, int(here) * width)
                while at[i] < stop:
                    position, step = at[i], int(at[i])
                    before, after = load(below, step * width), load(below, (step + 1) * width)
                    loss = counts[i] * load(losses, int(rows[i]) * width)
                    i += 1
                    if binned:
                        while at[i] == position:
                            loss += counts[i] * load(losses, int(rows[i]) * width)
                            i += 1
                        loss += after - before
                    else:
                        before = after = before + (position - step) * (after - before)
                    states = _gaining(_may_start_keeping(states, further), before - passed)
                    if low < position and here < high:
                        states = _in_core(states)
                    states = _gaining(_may_stop_keeping(states, further), loss)
                    if low <= position < high:
                        states = _in_core(states)
                    here, passed = position + binned, after
                rest = load(below, int(stop) * width) - passed
                states = _gaining(_may_start_keeping(states, further), rest)
                if here < high:
                    states = _in_core(states)
                total += _best(states, first, spans[span, PRICE])
                here = stop
            store(pointer(gains, k), dataset * width, total)


@inlined
def _gather(
    step: Ints,
    datasets: Datasets,
    loss_rows: Ints,
    positions: Floats,
    dataset: int,
    entries: Floats,
) -> None:
    """Copy the entries that a region can hold, in order, and end them with an infinite position."""
    at, counts, rows = entries[0], entries[1], entries[2]
    size, in_order, previous = np.uint64(0), True, 0.0
    for k in range(datasets.offsets[dataset], datasets.offsets[dataset + 1]):
        i = np.uint64(k)
        cell = np.uint64(datasets.cells[i])
        if step[cell] >= 0:
            position = positions[0, i] if len(positions) else float(step[cell])
            at[size], counts[size], rows[size] = position, datasets.counts[i], loss_rows[i]
            in_order &= position >= previous
            size, previous = size + np.uint64(1), position
    if not in_order:
        sort_entries(at[:size], counts, rows)
    at[size] = math.inf


@lean
def scan_slices(
    tables: Tables,
    slices: Slices,
    datasets: Datasets,
    event_losses: Losses,
    room: Floats,
    gains: Floats,
) -> None:
    """`scan_unions` for one span in each of many slices. `room` is shaped like `expected`."""
    table, losses, width = pointer(room, 0), pointer(event_losses.table, 0), gains.shape[1]
    for dataset in range(len(gains)):
        for k in range(0, room.size, WIDTH):
            store(table, k, load(pointer(tables.expected, 0), k))
        for i in range(datasets.offsets[dataset], datasets.offsets[dataset + 1]):
            row, loss_row = tables.step[datasets.cells[i]] * width, event_losses.rows[i] * width
            for k in range(0, width if row >= 0 else 0, WIDTH):
                accumulate(table, row + k, datasets.counts[i] * load(losses, loss_row + k))
        for k in range(0, width, WIDTH):
            best = spread(-math.inf)
            for number, price in enumerate(slices.prices):
                slots = slices.slots[slices.starts[number] : slices.starts[number + 1]]
                gain = _best_in_slots(tables, slots, pointer(room, k), width) - price
                if len(slices.gains):
                    store(pointer(slices.gains, k), number * width, gain)
                best = maximum(best, gain)
            store(pointer(gains, k), dataset * width, best)


@inlined
def _best_in_slots(tables: Tables, slots: Ints, table: Floats, width: int) -> Floats:
    """Of one slice, from a `table` of the gains in each slot and position."""
    span, further, states = tables.spans[0], tables.further, _start(tables.first)
    steps, low, high = int(span[STOP]), span[CORE_LOW], span[CORE_HIGH]
    for step in range(steps):
        gain = spread(0.0)
        for slot in slots:
            gain += load(table, (slot * steps + step) * width)
        states = _gaining(_may_stop_keeping(_may_start_keeping(states, further), further), gain)
        if low <= step < high:
            states = _in_core(states)
    return _best(_may_start_keeping(states, further), tables.first, span[PRICE])


@kernel
def sums_by_row(values: Floats, rows: Ints, size: int, cumulative: bool) -> Floats:
    """Add each row of `values` to the one of `size` that `rows` names, if any. `cumulative` sums
    start with a row of zeros."""
    sums = np.zeros((size + cumulative, values.shape[1]))
    for i in range(len(rows)):
        if rows[i] >= 0:
            for k in range(sums.shape[1]):
                sums[rows[i] + cumulative, k] += values[i, k]
    for i in range(size if cumulative else 0):
        for k in range(sums.shape[1]):
            sums[i + 1, k] += sums[i, k]
    return sums


@kernel
def best_union(gains: Floats, core: Mask, first: float, further: float) -> tuple[float, Mask]:
    """The same search at one f, which also tells the `gains` that are kept. Some always are."""
    best, came_from = np.array([0, 0, -math.inf, -math.inf]), np.empty((len(gains), 4), np.int8)
    for i in range(len(gains)):
        uncut, unkept, kept, cut = best
        for state in range(4):
            came_from[i, state] = state
        # Of equal gains, the one that keeps more wins.
        for source, value in ((_UNKEPT, unkept - first), (_CUT, cut - further)):
            if value > best[_KEPT]:
                best[_KEPT], came_from[i, _KEPT] = value, source
        for source, value in ((_KEPT, kept - further), (_UNCUT, uncut - first)):
            if i > 0 and value >= best[_CUT]:
                best[_CUT], came_from[i, _CUT] = value, source
        best[_UNCUT] += gains[i]
        best[_KEPT] += gains[i]
        if core[i]:
            best[_UNKEPT] = best[_CUT] = -math.inf
    state = _UNCUT
    for other in (_KEPT, _CUT):
        state = other if best[other] > best[state] else state
    gain, inside = best[state], np.empty(len(gains), dtype=np.bool_)
    for i in range(len(gains) - 1, -1, -1):
        inside[i] = state in (_UNCUT, _KEPT)
        state = came_from[i, state]
    return gain, inside

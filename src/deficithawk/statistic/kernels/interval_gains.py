"""`gains` for a family of `Intervals`."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inlined, inner, lean
from deficithawk.jit.simd import WIDTH, exceeds, load, maximum, pointer, spread, store, total
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.kernels.entries import Entries, allowed_ends, load_slice, record_ends
from deficithawk.statistic.kernels.gains import Request, fill_losses
from deficithawk.statistic.kernels.records import LEAST_LINEAR, LINEAR, IntervalTables

# The number of a slice's entries, and their `allowed_ends`.
Ends = tuple[int, int, int]


class _Work(NamedTuple):
    """In lanes: the entries' `losses`, and binary trees of the most that an interval's start and
    its end add to its gain. `pairs` of their nodes wait on a stack, with their height."""

    losses: Floats
    starts: Floats
    ends: Floats
    pairs: Ints


def interval_gains(
    tables: IntervalTables, datasets: Datasets, positions: Floats, spans: Ints
) -> Callable[[Request], None]:
    entries = Entries.sized(tables, np.diff(spans).max())
    size = len(entries.position) * WIDTH
    work = _Work(
        np.empty(size), np.empty(4 * size), np.empty(4 * size), np.empty((128, 3), np.int64)
    )
    return functools.partial(_raise_gains, tables, datasets, positions, spans, entries, work)


@lean
def _raise_gains(
    tables: IntervalTables,
    datasets: Datasets,
    positions: Floats,
    spans: Ints,
    entries: Entries,
    work: _Work,
    request: Request,
) -> None:
    weights, counts = pointer(entries.weight, 0), pointer(entries.observed, 0)
    losses = pointer(work.losses, 0)
    restricted = tables.least_signal > 0 or tables.max_events < math.inf or len(tables.signal)
    for row, dataset in enumerate(request.chosen):
        fs, gains = pointer(request.fs, row * WIDTH), pointer(request.gains, row * WIDTH)
        first, stop = spans[dataset, 0], spans[dataset, 1]
        for number in range(len(tables.expected)):
            size = load_slice(entries, tables, number, datasets, positions, first, stop)
            ends = (size, *allowed_ends(entries, size, tables))
            fill_losses(fs, request.chi, request.most, weights, counts, size, losses)
            if restricted or len(tables.block) or len(request.best):
                _fill_trees(fs, request.chi, entries.start, entries.end, ends, work)
                _search_trees(request, row, tables, number, entries, size, work)
            else:
                _scan(fs, request.chi, entries.start, entries.end, ends, losses, gains)


@inner
def _scan(
    fs: Floats, chi: bool, start: Floats, end: Floats, ends: Ends, losses: Floats, gains: Floats
) -> None:
    """Kadane's scan, for gains that are plain sums: follow the best interval to each end."""
    (size, lefts, first_right), f = ends, load(fs, 0)
    scale, top, gain = f - 0.5 * chi * f * f, load(gains, 0), spread(-math.inf)
    for i in range(size + 1):
        if i > 0:
            gain += (end[i] - end[i - 1]) * scale + load(losses, (i - 1) * WIDTH)
        if i < lefts:
            gain = maximum(gain, (end[i] - start[i]) * scale)
        if i >= first_right:
            top = maximum(top, gain)
    store(gains, 0, top)


@inner
def _fill_trees(fs: Floats, chi: bool, start: Floats, end: Floats, ends: Ends, work: _Work) -> None:
    """Node k has its children at 2k and 2k + 1. The losses become their running sum."""
    (size, lefts, first_right), f = ends, load(fs, 0)
    losses, lows, highs = pointer(work.losses, 0), pointer(work.starts, 0), pointer(work.ends, 0)
    scale, running, leaves = f - 0.5 * chi * f * f, spread(0.0), 1 << _depth(size)
    for i in range(leaves):
        low = high = spread(-math.inf)
        if i < lefts:
            low = -start[i] * scale - running
        if first_right <= i <= size:
            high = end[i] * scale + running
        store(lows, (leaves + i) * WIDTH, low)
        store(highs, (leaves + i) * WIDTH, high)
        if i <= size:
            loss = load(losses, i * WIDTH)
            store(losses, i * WIDTH, running)
            running += loss
    for k in range((leaves - 1) * WIDTH, 0, -WIDTH):
        store(lows, k, maximum(load(lows, 2 * k), load(lows, 2 * k + WIDTH)))
        store(highs, k, maximum(load(highs, 2 * k), load(highs, 2 * k + WIDTH)))


@inlined
def _depth(size: int) -> int:
    return int(math.log2(size + 0.5)) + 1


@inner
def _search_trees(
    request: Request,
    row: int,
    tables: IntervalTables,
    number: int,
    entries: Entries,
    size: int,
    work: _Work,
) -> None:
    """Branch and bound over pairs of a node of starts and a node of ends."""
    running, lows, highs = pointer(work.losses, 0), pointer(work.starts, 0), pointer(work.ends, 0)
    f, gains = load(pointer(request.fs, 0), row * WIDTH), pointer(request.gains, row * WIDTH)
    scale, top = f - 0.5 * request.chi * f * f, load(gains, 0)
    variances, pairs, leaves = tables.variance[number], work.pairs, 1 << _depth(size)
    # Unless each bin is a block, an interval's ends follow the events within their blocks.
    follows = not len(tables.step) or len(variances) < len(tables.block)
    capped = tables.max_events < math.inf
    waiting, pairs[0, 0], pairs[0, 1], pairs[0, 2] = 1, 1, 1, _depth(size)
    while waiting:
        waiting -= 1
        a, b, height = pairs[waiting, 0], pairs[waiting, 1], pairs[waiting, 2]
        bound = load(lows, a * WIDTH) + load(highs, b * WIDTH)
        if not exceeds(bound, top):
            continue
        # The pair's widest interval is (first, last), and its narrowest is (left, right).
        first, right = (a << height) - leaves, (b << height) - leaves
        left, last = min(first + (1 << height) - 1, size), min(right + (1 << height) - 1, size)
        signal = entries.signal_end[last] - entries.signal_start[first]
        too_full = capped and entries.events[right] - entries.events[left] > tables.max_events
        if too_full or signal <= 0 or signal < tables.least_signal:
            continue
        narrowest = entries.end[right] - entries.start[left]
        expected, variance = spread(narrowest), spread(0.0)
        if len(variances) and left <= right and narrowest > 0:
            terms = variances[entries.start_block[left], entries.end_block[right]]
            term = LEAST_LINEAR if height else LINEAR
            if follows:
                expected = _best_expected(f, narrowest, terms[term], terms[term + 1])
            variance = expected * (terms[term] + terms[term + 1] * expected)
            if not exceeds(bound - f * (narrowest - expected + 0.5 * f * variance), top):
                continue
        if height:
            # The more promising child of each node goes on the stack last, and so is tried first.
            i = int(total(load(lows, 2 * a * WIDTH)) > total(load(lows, (2 * a + 1) * WIDTH)))
            j = int(total(load(highs, 2 * b * WIDTH)) > total(load(highs, (2 * b + 1) * WIDTH)))
            for child in range(4):
                low, high = 2 * a + (i ^ child >> 1), 2 * b + (j ^ child & 1)
                pairs[waiting, 0], pairs[waiting, 1], pairs[waiting, 2] = low, high, height - 1
                waiting += low <= high
        elif narrowest > 0:
            losses = load(running, right * WIDTH) - load(running, left * WIDTH)
            top = maximum(top, expected * scale - 0.5 * f * f * variance + losses)
            if len(request.best):
                result = request.best[row]
                result.family, result.number = tables.family, number
                result.expected, result.variance = total(expected) / WIDTH, total(variance) / WIDTH
                record_ends(result, entries, size, tables, left, right)
    store(gains, 0, top)


@inlined
def _best_expected(f: Floats, expected: float, linear: float, quadratic: float) -> Floats:
    """What an interval counts as expected: no more than serves it best.

    Other parts have a say in f, so the variance can make an interval gain by narrowing. An added
    event, which offers a new end, would then lower H.
    """
    if not exceeds((quadratic * expected + linear / 2) * f, spread(1.0)):
        return spread(expected)
    negated = maximum(1.0 - 0.5 * linear * f, spread(0.0)) / (-max(quadratic, 1e-100) * f)
    return 0.0 - maximum(negated, spread(-expected))

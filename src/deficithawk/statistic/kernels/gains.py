"""The highest gain (see `fit`) of any region in a family, at eight fixed values of f at a time.

At a fixed f, the gain is a sum over a region's expected signal and its events. So the parts of a
combination each find their own best region, and their gains add up.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inner, kernel, lean
from deficithawk.jit.simd import (
    WIDTH,
    accumulate,
    clear,
    exceeds,
    load,
    maximum,
    pointer,
    spread,
    store,
)
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.kernels.boxes import to_summed_area
from deficithawk.statistic.kernels.fit import LEAST_RATIO
from deficithawk.statistic.kernels.records import BoxTables, holds

# Up to this f * w, a series in all lanes is quicker than a logarithm in each.
_SERIES_REACH = 0.5
# As a share of the largest gain, more than rounding can move a sum in the summed-area table.
_TABLE_ROUNDING = 1e-13
_ODD_INVERSES, _ONE = 1 / np.arange(1, 32, 2), np.ones(1)


class Request(NamedTuple):
    """Each row asks for the gains of dataset `chosen[row]`, at the rising values `fs[row]`.

    Attributes
    ----------
    chi
        Whether the gain is that of `chi`, f (M - n) - f**2 M / 2.
    most
        No region expects more, in all parts together.
    gains
        The highest so far, which a family raises.
    best
        If not empty, receives the region of each row, whose values of f must then be equal.
    """

    chi: bool
    most: float
    chosen: Ints
    fs: Floats
    gains: Floats
    best: np.ndarray


@inner
def fill_losses(
    fs: Floats, chi: bool, most: float, weights: Floats, counts: Floats, size: int, losses: Floats
) -> None:
    """What each entry adds to the gains: its count times log(1 - f * weight)."""
    f, previous, each = load(fs, 0), 0.0, spread(0.0)
    for i in range(size):
        weight = weights[i]
        if weight != previous and counts[i] > 0:
            previous, z, highest = weight, weight * f, weight * fs[WIDTH - 1]
            # 2 atanh(u), with enough terms for 14 digits.
            u, series = z / (z - 2.0), spread(0.0)
            for k in range(3 + int(20 * min(highest, _SERIES_REACH)), -1, -1):
                series = series * (u * u) + _ODD_INVERSES[k]
            each = 0.0 - z if chi else 2.0 * u * series
            if highest > _SERIES_REACH and not chi:
                store(losses, i * WIDTH, each)
                for lane in range(WIDTH):
                    if weight * fs[lane] > _SERIES_REACH:
                        losses[i * WIDTH + lane] = math.log(max(1 - weight * fs[lane], LEAST_RATIO))
                each = load(losses, i * WIDTH)
        # No region with a lower loss can win, and it would drown the others in a running sum.
        store(losses, i * WIDTH, maximum(counts[i] * each, -most * f))


@kernel
def event_losses(fs: Floats, chi: bool, weights: Floats) -> Floats:
    """`fill_losses` for one event of each weight (a row), at a multiple of eight values of f."""
    losses = np.empty((len(weights), len(fs)))
    for i in range(len(weights)):
        if i > 0 and weights[i] == weights[i - 1]:
            for k in range(len(fs)):
                losses[i, k] = losses[i - 1, k]
            continue
        for k in range(0, len(fs), WIDTH):
            out = pointer(losses, i * len(fs) + k)
            fill_losses(
                pointer(fs, k), chi, math.inf, pointer(weights, i), pointer(_ONE, 0), 1, out
            )
    return losses


def box_gains(tables: BoxTables, datasets: Datasets, spans: Ints) -> Callable[[Request], None]:
    """What answers requests. `spans` has the first entry of each dataset to use, and the stop."""
    longest = np.diff(spans).max() + 1
    per_slot = np.empty((len(tables.cuts.slot_places), WIDTH))
    per_box, per_entry = np.empty((len(tables.expected), WIDTH)), np.empty((longest, WIDTH))
    room = np.empty((2, longest)), per_slot, per_box, per_entry
    return functools.partial(_box_gains, tables, datasets, spans, *room)


@lean
def _box_gains(
    tables: BoxTables,
    datasets: Datasets,
    spans: Ints,
    gathered: Floats,
    sums: Floats,
    per_box: Floats,
    per_entry: Floats,
    request: Request,
) -> None:
    """A summed-area table shows which boxes can win. Those add up their own entries, so that
    rounding in the table cannot break a tie."""
    family, cuts, shape, corners, signs, cell_weights, expected, variance = tables
    table, estimates, losses = pointer(sums, 0), pointer(per_box, 0), pointer(per_entry, 0)
    weights, observed = pointer(gathered[0], 0), pointer(gathered[1], 0)
    chi, most, shared = request.chi, request.most, cell_weights.shape[1] < len(expected)
    for row, dataset in enumerate(request.chosen):
        span = slice(spans[dataset, 0], spans[dataset, 1])
        cells, counts = datasets.cells[span], datasets.counts[span]
        fs, gains = pointer(request.fs, row * WIDTH), pointer(request.gains, row * WIDTH)
        f, top = load(fs, 0), load(gains, 0)
        scale, curve, needed = f - 0.5 * chi * f * f, 0.5 * f * f, top
        if shared:
            for i, cell in enumerate(cells):
                weights[i] = cell_weights[cell, 0]
            fill_losses(fs, chi, most, weights, pointer(counts, 0), len(cells), losses)
            clear(table, sums.size)
            for i, cell in enumerate(cells):
                if cuts.slot[cell] >= 0:
                    accumulate(table, cuts.slot[cell] * WIDTH, load(losses, i * WIDTH))
            to_summed_area(sums, shape, WIDTH)
            for box in range(len(expected)):
                gain = expected[box] * scale - variance[box] * curve
                for corner in range(len(signs)):
                    gain += signs[corner] * load(table, corners[corner, box] * WIDTH)
                store(estimates, box * WIDTH, gain)
                needed = maximum(needed, gain)
            needed = needed - _TABLE_ROUNDING * most * f

        for box in range(len(expected)):
            if shared and not exceeds(load(estimates, box * WIDTH), needed):
                continue
            gain = expected[box] * scale - variance[box] * curve
            if shared:
                for i, cell in enumerate(cells):
                    if holds(cuts, box, cell):
                        gain += load(losses, i * WIDTH)
            else:
                size, m1, m2 = 0, 0.0, 0.0
                for i, cell in enumerate(cells):
                    if holds(cuts, box, cell):
                        weight = cell_weights[cell, box]
                        weights[size], observed[size] = weight, counts[i]
                        size, m1, m2 = size + 1, m1 + counts[i] * weight, m2 + counts[i] * weight**2
                if not (chi or exceeds(gain - m1 * f - m2 * curve, top)):
                    continue
                fill_losses(fs, chi, most, weights, observed, size, losses)
                for i in range(size):
                    gain += load(losses, i * WIDTH)
            if exceeds(gain, top) and len(request.best):
                result = request.best[row]
                result.family, result.number, result.low, result.high = family, box, 0, 0
                result.expected, result.variance = expected[box], variance[box]
            top = maximum(top, gain)
        store(gains, 0, top)

"""What the searches over regions take and fill in."""

import math
from typing import Any, NamedTuple

import numpy as np

from deficithawk.jit import inlined
from deficithawk.model.arrays import Floats, Ints

# One element of a structured array, which kernels read and write by field name.
Record = Any

# A dataset's best region so far. Another can beat its `value` only if its t (its t0, for a counting
# statistic) is below `threshold`. `expected` and `variance` are those of the region's sum of
# weights, and the other fields are those of a `Place`.
BEST = np.dtype(
    [(name, float) for name in ("value", "threshold", "expected", "variance")]
    + [("family", np.int64), ("number", np.int64), ("low", float), ("high", float)]
)


def fresh_results(size: int | tuple[int, int], ceiling: Floats | float = math.inf) -> np.ndarray:
    """Results that no region has lowered yet."""
    best = np.zeros(size, BEST)
    best["value"], best["threshold"], best["family"] = ceiling, ceiling, -1
    return best


class Scoring(NamedTuple):
    """How a region's entries become a statistic.

    Attributes
    ----------
    kind
        One of `counting.KINDS`.
    pull, penalty
        The terms of an external constraint; see `fit`.
    least_weight
        No event weighs less. 0 is always safe, and a higher value prunes more.
    total, table
        For Yellin's C_n: the expected count in all, and `yellin.cn_table`.
    """

    kind: int
    pull: float
    penalty: float
    least_weight: float
    total: float
    table: Floats


class Cuts(NamedTuple):
    """Which cells lie in which boxes: the arrays of these names in `Boxes`."""

    slot: Ints
    slot_places: Ints
    low: Ints
    high: Ints


@inlined
def holds(cuts: Cuts, box: int, cell: int | np.uint64) -> bool:
    slot = cuts.slot[cell]
    inside = slot >= 0
    for axis in range(cuts.low.shape[1]):
        place = cuts.slot_places[slot, axis]
        inside &= (cuts.low[box, axis] < place) & (place <= cuts.high[box, axis])
    return inside


class BoxTables(NamedTuple):
    """Family number `family`, a list of `Boxes`, at one strength.

    Attributes
    ----------
    shape, corners, signs
        Of the summed-area table, as in `Boxes`.
    weights
        A row per cell, with one column for all boxes or a column for each.
    expected, variance
        Per box: the mean of its sum of weights, and the variance from systematic uncertainties.
    """

    family: int
    cuts: Cuts
    shape: Ints
    corners: Ints
    signs: Floats
    weights: Floats
    expected: Floats
    variance: Floats


class IntervalTables(NamedTuple):
    """Family number `family`, of `Intervals`, at one strength.

    Attributes
    ----------
    step
        Each cell's position along a binned observable. Empty for an unbinned one.
    last_low, first_high, max_events, least_signal
        Which intervals are allowed, as in `Intervals`.
    weights
        Per cell.
    expected, signal
        Per slice, the cumulative sum of weights that is expected, and that of the signal alone.
        `signal` is empty where the first will do to tell which intervals are allowed.
    block_edges, block, variance
        With systematic uncertainties: the positions that divide the axis into blocks, the block of
        each step, and per slice `variance.interval_variances`. Without, they are empty.
    """

    family: int
    slices: Cuts
    step: Ints
    last_low: float
    first_high: float
    max_events: float
    least_signal: float
    weights: Floats
    expected: Floats
    signal: Floats
    block_edges: Floats
    block: Ints
    variance: Floats


# The last axis of a variance table. An interval that expects M has the variance
# M * (LINEAR + M * QUADRATIC). The LEAST_ values hold for it and for every wider interval.
LINEAR, QUADRATIC, LEAST_LINEAR, LEAST_QUADRATIC = range(4)

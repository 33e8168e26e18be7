"""What the scans take and fill in."""

import math
from typing import Any, NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Ints

# One element of a structured array, which kernels read and write by field name.
Record = Any

# A dataset's running result. A region can beat `value` only if its t (its t0, for a counting
# statistic) is below `threshold`. The other fields are those of a `Place`.
BEST = np.dtype(
    [
        ("value", float),
        ("threshold", float),
        ("family", np.int64),
        ("number", np.int64),
        ("low", float),
        ("high", float),
    ]
)


def fresh_results(size: int, ceiling: float = math.inf) -> np.ndarray:
    """Running results that no region has lowered yet."""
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
    """Which cells lie in which boxes, as `Boxes` describes it."""

    slot: Ints
    places: Ints
    low: Ints
    high: Ints


class SummedArea(NamedTuple):
    """The shape of the table of slots, and where each box's corners lie in it."""

    shape: Ints
    corners: Ints
    signs: Floats


class BoxTables(NamedTuple):
    """Per box, the `expected` sum of weights and its `variance` from systematic uncertainties.

    `weights` has a row per cell, with one column for all boxes or a column for each.
    """

    weights: Floats
    expected: Floats
    variance: Floats


class Limits(NamedTuple):
    """Which intervals a family allows, as `Intervals` describes it."""

    last_low: float
    first_high: float
    most_events: float
    least_signal: float
    binned: bool


class IntervalTables(NamedTuple):
    """The model of a family of `Intervals` at one strength.

    Attributes
    ----------
    weights
        Per cell.
    expected, signal
        Per slice, the cumulative expectation. `signal` is that of the signal alone where the
        expectation includes background, and otherwise empty.
    block_edges, block, variance
        With systematic uncertainties: the positions that divide the axis into blocks, the block of
        each step, and per slice the table of `statistic.variance`. Without, they are empty.
    """

    weights: Floats
    expected: Floats
    signal: Floats
    block_edges: Floats
    block: Ints
    variance: Floats


# The last axis of a variance table. An interval that expects M has the variance
# M * (LINEAR + M * QUADRATIC). The LEAST_ values hold for it and for every wider interval.
LINEAR, QUADRATIC, LEAST_LINEAR, LEAST_QUADRATIC = range(4)


class Entries(NamedTuple):
    """One dataset's entries in one slice, sorted, and the running sums over them.

    Interval (l, r) holds entries l to r - 1: it starts just past entry l - 1 and ends just short
    of entry r. It expects `end[r] - start[l]`, holds `m1[r] - m1[l]`, and so on.
    """

    position: Floats
    observed: Floats
    weight: Floats
    start: Floats
    end: Floats
    m1: Floats
    m2: Floats
    events: Floats
    # As `start` and `end`, but of the signal alone.
    signal_start: Floats
    signal_end: Floats
    # The blocks in which an interval starts and ends.
    start_block: Ints
    end_block: Ints


# The search of one slice. An interval's bound must exceed `needed`; the best is (left, right).
SEARCH = np.dtype(
    [
        ("value", float),
        ("threshold", float),
        ("needed", float),
        ("left", np.int64),
        ("right", np.int64),
        # The number of entries, and which ends are allowed: l < lefts and r >= first_right.
        ("size", np.int64),
        ("lefts", np.int64),
        ("first_right", np.int64),
        # An m2 below this may be rounding left by a subtraction.
        ("noise", float),
        ("least_signal", float),
        ("most_events", float),
        ("joint", np.bool_),
    ],
    align=True,
)


class Tree(NamedTuple):
    """Heaps of the lowest starts and highest ends, and two generations of pairs of their nodes."""

    starts: Floats
    ends: Floats
    pairs: np.ndarray


class Pairs(NamedTuple):
    """Pairs of a node of starts and a node of ends, `height` levels above the `leaves`."""

    firsts: np.ndarray
    seconds: np.ndarray
    height: int
    leaves: int

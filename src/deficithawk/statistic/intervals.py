"""The most deficit-like interval between the sorted events of one lane.

Interval (l, r) holds entries l to r - 1: it starts just past entry l - 1 and ends just short of
entry r. Everything about it is a difference of two rows of the `lane` work array.
"""

import math

import numpy as np

from deficithawk.jit import inlined, kernel
from deficithawk.model.arrays import Floats, Ints
from deficithawk.statistic.counting import LIKELIHOOD
from deficithawk.statistic.fit import (
    CUT,
    HIGH,
    LEAST_WEIGHT,
    LOW,
    PULL,
    STIFFNESS,
    VALUE,
    YELLIN_TOTAL,
    counted,
    fitted_root,
    promise,
    promise_needed,
    worth_fitting,
)

# Rows of `lane`. START and END are the expectation below where an interval may start or end;
# SIGNAL_START and SIGNAL_END count signal alone; M1, M2 and EVENTS are running sums.
START, END, M1, M2, WEIGHT, COUNT, POSITION, EVENTS, SIGNAL_START, SIGNAL_END = range(10)
ROWS = 10
# Slots of `state`, after the running result's columns.
NEEDED, NOISE, LEAST_SIGNAL, MOST_EVENTS, JOINT = range(6, 11)
STATE_SIZE = 11


@kernel
def consider(
    kind: int, settings: Floats, table: Floats, lane: Floats, state: Floats, left: int, right: int
) -> None:
    """Let one interval replace the best so far, if it is allowed and more deficit-like."""
    expected = signal = lane[END, right] - lane[START, left]
    if state[JOINT]:
        signal = lane[SIGNAL_END, right] - lane[SIGNAL_START, left]
    if signal <= 0 or expected <= 0 or signal < state[LEAST_SIGNAL]:
        return
    m1, m2 = lane[M1, right] - lane[M1, left], lane[M2, right] - lane[M2, left]
    if kind != LIKELIHOOD:
        value, cut = counted(
            kind, m1, expected, state[VALUE], state[CUT], settings[YELLIN_TOTAL], table
        )
    elif settings[STIFFNESS] > 0 or worth_fitting(expected, m1, m2, state[NOISE], state[CUT]):
        value = cut = fitted_root(
            expected, lane[WEIGHT], lane[COUNT], left, right, settings[PULL], settings[STIFFNESS]
        )
    else:
        return
    if value < state[VALUE] or math.isnan(value):
        state[VALUE], state[CUT], state[NEEDED] = value, cut, promise_needed(cut)
        state[LOW], state[HIGH] = left, right


@inlined
def _promise(settings: Floats, lane: Floats, noise: float, left: int, right: int) -> float:
    deficit = lane[END, right] - lane[START, left] - (lane[M1, right] - lane[M1, left])
    m2 = lane[M2, right] - lane[M2, left]
    return promise(deficit + settings[PULL], m2 + settings[STIFFNESS], noise)


@kernel
def search_pairs(
    kind: int,
    settings: Floats,
    table: Floats,
    lane: Floats,
    state: Floats,
    size: int,
    lefts: int,
    first_right: int,
) -> None:
    """Try every l < `lefts` with every r >= `first_right`, the most promising one first."""
    most, noise = state[MOST_EVENTS], state[NOISE]
    capped = most < math.inf
    top, top_left, top_right = state[NEEDED], -1, 0
    for closely in (False, True):
        for left in range(lefts):
            for right in range(max(left, first_right), size + 1):
                if capped and lane[EVENTS, right] - lane[EVENTS, left] > most:
                    break
                promised = _promise(settings, lane, noise, left, right)
                if not closely:
                    if promised > top:
                        top, top_left, top_right = promised, left, right
                elif promised > state[NEEDED] and (left != top_left or right != top_right):
                    consider(kind, settings, table, lane, state, left, right)
        if top_left < 0:
            return
        if not closely:
            consider(kind, settings, table, lane, state, top_left, top_right)


@kernel
def search_widest(
    kind: int,
    settings: Floats,
    table: Floats,
    lane: Floats,
    state: Floats,
    size: int,
    lefts: int,
    first_right: int,
) -> None:
    """For a counting statistic on single events: only the widest interval with n can win."""
    longest = int(min(size, state[MOST_EVENTS]))
    widest = np.zeros(longest + 1)
    for left in range(lefts):
        fewest = max(first_right - left, 0)
        start, ends, row = lane[START, left], lane[END, left + fewest :], widest[fewest:]
        for i in range(min(longest, size - left) + 1 - fewest):
            width = ends[i] - start
            row[i] = width if width > row[i] else row[i]
    lowest, winner = state[VALUE], -1
    for n in range(longest + 1):
        if widest[n] > 0 and widest[n] >= state[LEAST_SIGNAL]:
            value, _ = counted(
                kind, float(n), widest[n], lowest, math.inf, settings[YELLIN_TOTAL], table
            )
            if value < lowest:
                lowest, winner = value, n
    if winner >= 0:
        for left in range(max(first_right - winner, 0), min(lefts, size - winner + 1)):
            if lane[END, left + winner] - lane[START, left] == widest[winner]:
                consider(kind, settings, table, lane, state, left, left + winner)
                return


@kernel
def search_tree(
    kind: int,
    settings: Floats,
    table: Floats,
    lane: Floats,
    state: Floats,
    size: int,
    lefts: int,
    first_right: int,
    tree: Floats,
    pairs: Ints,
) -> bool:
    """Branch and bound over pairs of blocks of ends, in time about linear in `size`.

    An interval's deficit is a difference of two running deficits, so a binary tree of their
    minima and maxima bounds it for whole blocks at once. Returns False if that did not settle
    the search: when no interval shows a deficit, or when `pairs` is too small.
    """
    depth = 1
    while (1 << depth) <= size:
        depth += 1
    leaves = 1 << depth
    starts, ends, m2 = tree[0], tree[1], lane[M2]
    widest_gap, gap = 0.0, -1
    for i in range(size + 1):
        starts[leaves + i] = lane[START, i] - lane[M1, i] - settings[PULL]
        ends[leaves + i] = lane[END, i] - lane[M1, i]
    starts[leaves + lefts : 2 * leaves] = math.inf
    ends[leaves : leaves + first_right] = -math.inf
    ends[leaves + size + 1 : 2 * leaves] = -math.inf
    for i in range(size + 1):
        if ends[leaves + i] - starts[leaves + i] > widest_gap:
            widest_gap, gap = ends[leaves + i] - starts[leaves + i], i
    for node in range(leaves - 1, 0, -1):
        starts[node] = min(starts[2 * node], starts[2 * node + 1])
        ends[node] = max(ends[2 * node], ends[2 * node + 1])
    if gap >= 0:
        consider(kind, settings, table, lane, state, gap, gap)

    stiffness, noise = settings[STIFFNESS], state[NOISE]
    least_signal = 0.0 if state[JOINT] else state[LEAST_SIGNAL]
    now, count = 0, 1
    pairs[0, 0] = pairs[1, 0] = 1
    for height in range(depth - 1, -1, -1):
        if 4 * count > pairs.shape[1]:
            return False
        # A gain of G needs a deficit above G, and above sqrt(2 G m2) + 2 G w / 3.
        twice_gain = max(state[NEEDED], 0.0)
        offset = twice_gain * settings[LEAST_WEIGHT] / 3
        kept, new = 0, 2 - now
        for pair in range(count):
            for child in range(4):
                a, b = 2 * pairs[now, pair] + (child >> 1), 2 * pairs[now + 1, pair] + (child & 1)
                deficit = ends[b] - starts[a]
                last_left = min(((a + 1) << height) - 1 - leaves, size)
                first_end = min((b << height) - leaves, size)
                inner = max(m2[first_end] - m2[last_left] - noise, 0.0) + stiffness
                keep = (a <= b) & (2 * deficit > twice_gain)
                keep &= (deficit - offset) ** 2 > twice_gain * inner
                if least_signal > 0:
                    first_left = min((a << height) - leaves, size)
                    last_end = min(((b + 1) << height) - 1 - leaves, size)
                    keep &= lane[END, last_end] - lane[START, first_left] >= least_signal
                pairs[new, kept], pairs[new + 1, kept] = a, b
                kept += keep
        now, count = new, kept

        # Follow the likeliest pair down to one interval, for a tighter bound at the next level.
        likeliest, top = -1, 0.0
        for pair in range(count):
            a, b = pairs[now, pair], pairs[now + 1, pair]
            deficit = ends[b] - starts[a]
            middle = m2[(b << height) - leaves] - m2[(a << height) - leaves]
            spread = middle + stiffness + deficit * (0.1 + 0.5 * settings[LEAST_WEIGHT])
            if (deficit * deficit > top * spread) & (a < b):
                likeliest, top = pair, deficit * deficit / spread
        if likeliest >= 0:
            a, b = pairs[now, likeliest], pairs[now + 1, likeliest]
            for _ in range(height):
                a = 2 * a + (starts[2 * a + 1] < starts[2 * a])
                b = 2 * b + (ends[2 * b + 1] > ends[2 * b])
            if _is_news(settings, lane, state, a - leaves, b - leaves):
                consider(kind, settings, table, lane, state, a - leaves, b - leaves)

    for pair in range(count):
        left, right = pairs[now, pair] - leaves, pairs[now + 1, pair] - leaves
        if _is_news(settings, lane, state, left, right):
            consider(kind, settings, table, lane, state, left, right)
    return not state[NEEDED] < 0


@inlined
def _is_news(settings: Floats, lane: Floats, state: Floats, left: int, right: int) -> bool:
    is_best = left == state[LOW] and right == state[HIGH]
    return not is_best and _promise(settings, lane, state[NOISE], left, right) > state[NEEDED]

"""Branch and bound over all intervals of a slice, in time about linear in its events.

An interval's deficit is the running deficit at its end minus that at its start. Binary trees of
the highest such ends and the lowest such starts therefore bound it for a whole pair of nodes at
once. Pairs are split level by level, and dropped as soon as they cannot beat the best so far.
Node k of a tree has its children at 2k and 2k + 1.
"""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inlined, inner
from deficithawk.model.arrays import Floats
from deficithawk.statistic.kernels.counting import YELLIN, tabulated_cn, uniform_root
from deficithawk.statistic.kernels.intervals import Slice, consider, interval_bound, variance_of
from deficithawk.statistic.kernels.records import LEAST_LINEAR, Record, Scoring

# More than rounding in the running sums can move a bound on C_n.
_ROUNDING = 1e-8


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


@inner
def search_tree(scoring: Scoring, data: Slice, search: Record, tree: Tree) -> bool:
    """False if this did not settle it: no interval shows a deficit, or the pairs are too many."""
    depth = int(math.log2(search.size + 0.5)) + 1
    leaves = 1 << depth
    gap = _fill_trees(tree, data, search, leaves, scoring.pull)
    if gap >= 0:
        consider(scoring, data, search, gap, gap)

    starts, ends, store = tree
    m2 = data.m2[: search.size + 1]
    now, count = 0, 1
    store[0, 0] = store[1, 0] = 1
    for height in range(depth - 1, -1, -1):
        if 4 * count > store.shape[1]:
            return False
        parents = Pairs(store[now, :count], store[now + 1, :count], height + 1, leaves)
        now = 2 - now
        firsts, seconds, pair = store[now], store[now + 1], -1
        if scoring.kind == YELLIN:
            count, pair = _split_by_cn(scoring, tree, data, search, parents, firsts, seconds)
        else:
            count = _split(scoring, tree, m2, search, parents, firsts, seconds)
        pairs = Pairs(firsts[:count], seconds[:count], height, leaves)
        if search.least_signal > 0:
            count = _wide_enough(data, search, pairs)
            pairs = Pairs(firsts[:count], seconds[:count], height, leaves)
        if len(data.variances):
            count, pair = _prune_with_variance(tree, data, search, pairs)
        elif scoring.kind != YELLIN or search.least_signal > 0:
            pair = _likeliest(scoring, tree, m2, pairs)

        # Follow the likeliest pair down to one interval, for a tighter bound at the next level.
        # At the leaves, every pair that is left is an interval to look at.
        for turn in range(-1 if pair >= 0 else 0, count if height == 0 else 0):
            chosen = pair if turn < 0 else turn
            a, b = int(firsts[chosen]), int(seconds[chosen])
            for _ in range(height):
                a = 2 * a + (starts[2 * a + 1] < starts[2 * a])
                b = 2 * b + (ends[2 * b + 1] > ends[2 * b])
            left, right = a - leaves, b - leaves
            if left == search.left and right == search.right:
                continue
            if interval_bound(scoring, data, search.noise, left, right) > search.needed:
                consider(scoring, data, search, left, right)
    return scoring.kind == YELLIN or not search.needed < 0


@inner
def _fill_trees(tree: Tree, data: Slice, search: Record, leaves: int, pull: float) -> int:
    """Fill the trees. Returns the widest gap between events that is allowed, or -1."""
    starts, ends = tree.starts[leaves:], tree.ends[leaves:]
    start, end, m1, size = data.entries.start, data.entries.end, data.m1, search.size
    for i in range(size + 1):
        starts[i] = start[i] - m1[i] - pull
    for i in range(size + 1):
        ends[i] = end[i] - m1[i]
    _fill(starts[search.lefts : leaves], math.inf)
    _fill(ends[: search.first_right], -math.inf)
    _fill(ends[size + 1 : leaves], -math.inf)
    widest, gap = 0.0, -1
    for i in range(size + 1):
        if ends[i] - starts[i] > widest:
            widest, gap = ends[i] - starts[i], i

    width = leaves // 2
    while width > 0:
        above, below = tree.starts[width:], tree.starts[2 * width :]
        for i in range(width):
            above[i] = np.minimum(below[2 * i], below[2 * i + 1])
        above, below = tree.ends[width:], tree.ends[2 * width :]
        for i in range(width):
            above[i] = np.maximum(below[2 * i], below[2 * i + 1])
        width //= 2
    return gap


@inner
def _fill(values: Floats, value: float) -> None:
    for i in range(len(values)):
        values[i] = value


@inlined
def _m2_at(m2: Floats, leaf: np.uint64, leaves: int) -> float:
    """The running m2 at a node of the lowest level; past the last entry it stays level."""
    return m2[min(leaf - np.uint64(leaves), np.uint64(len(m2) - 1))]


@inner
def _split(
    scoring: Scoring,
    tree: Tree,
    m2: Floats,
    search: Record,
    parents: Pairs,
    new_firsts: np.ndarray,
    new_seconds: np.ndarray,
) -> int:
    """Keep those of each pair's four children that may hold a better interval."""
    starts, ends = tree.starts, tree.ends
    firsts, seconds, height, leaves = parents
    up = np.uint64(height - 1)
    # A gain of G needs a deficit above G, and above sqrt(2 G m2) + 2 G w / 3.
    twice_gain = max(search.needed, 0.0)
    gain, offset = twice_gain / 2, twice_gain * scoring.least_weight / 3
    shift = scoring.penalty - search.noise
    kept, one = np.uint64(0), np.uint64(1)
    for pair in range(len(firsts)):
        a0, b0 = np.uint64(firsts[pair]) << one, np.uint64(seconds[pair]) << one
        for i in range(2):
            for j in range(2):
                a, b = a0 + np.uint64(i), b0 + np.uint64(j)
                deficit = ends[b] - starts[a]
                narrowest = _m2_at(m2, b << up, leaves) - _m2_at(
                    m2, ((a + one) << up) - one, leaves
                )
                new_firsts[kept], new_seconds[kept] = a, b
                kept += np.uint64(
                    (a <= b)
                    & (deficit > gain)
                    & ((deficit - offset) ** 2 > twice_gain * (narrowest + shift))
                )
    return np.intp(kept).item()


@inner
def _split_by_cn(
    scoring: Scoring,
    tree: Tree,
    data: Slice,
    search: Record,
    parents: Pairs,
    new_firsts: np.ndarray,
    new_seconds: np.ndarray,
) -> tuple[int, int]:
    """`_split` for Yellin's C_n, which also returns the most promising pair or -1.

    The bound takes each argument of
    `tabulated_cn` at its lowest among a pair's intervals.
    """
    firsts, seconds, height, leaves = parents
    table, total, width = scoring.table, scoring.total, 1 << (height - 1)
    kept, likeliest, top = 0, -1, search.value
    for child in range(4 * len(firsts)):
        a = 2 * np.int64(firsts[child >> 2]) + (child >> 1 & 1)
        b = 2 * np.int64(seconds[child >> 2]) + (child & 1)
        deficit = tree.ends[b] - tree.starts[a]
        if a > b or deficit == -math.inf:
            continue
        left, right = a * width - leaves, b * width - leaves
        last_left = min(left + width - 1, search.size)
        last_right = min(right + width - 1, search.size)
        widest = data.entries.end[last_right] - data.entries.start[left]
        if widest <= 0:
            continue
        fewest = max(data.m1[right] - data.m1[last_left], 0.0)
        most = data.m1[last_right] - data.m1[left]
        if fewest + deficit >= widest:
            root = uniform_root(fewest + 1, widest, 1.0)
        else:
            # More events make a given deficit milder, and a given excess too.
            n = fewest if deficit > 1 else most
            root = uniform_root(n + 1, max(n + deficit, 1e-300), 1.0)
        if tabulated_cn(table, fewest, total / widest, root) >= search.value + _ROUNDING:
            continue
        if height > 1 and a + 1 < b and deficit > 1:
            n = (fewest + most) / 2
            root = uniform_root(n + 1, n + deficit, 1.0)
            estimate = tabulated_cn(table, n, total / (n + deficit), root)
            if estimate < top:
                likeliest, top = kept, estimate
        new_firsts[kept], new_seconds[kept] = a, b
        kept += 1
    return kept, likeliest


@inner
def _wide_enough(data: Slice, search: Record, pairs: Pairs) -> int:
    """Keep the pairs whose widest interval has the least signal that is asked for."""
    firsts, seconds, height, leaves = pairs
    kept, start, end = 0, data.entries.signal_start, data.entries.signal_end
    for pair in range(len(firsts)):
        a, b = int(firsts[pair]), int(seconds[pair])
        right = min(((b + 1) << height) - 1 - leaves, search.size)
        firsts[kept], seconds[kept] = a, b
        kept += end[right] - start[(a << height) - leaves] >= search.least_signal
    return kept


@inner
def _prune_with_variance(tree: Tree, data: Slice, search: Record, pairs: Pairs) -> tuple[int, int]:
    """Keep the pairs that may win even with the least variance that their intervals can have.

    Returns their number, and the one with the highest estimated gain, or -1.
    """
    firsts, seconds, height, leaves = pairs
    twice_gain, kept, likeliest, top = max(search.needed, 0.0), 0, -1, 0.0
    for pair in range(len(firsts)):
        a, b = int(firsts[pair]), int(seconds[pair])
        deficit = tree.ends[b] - tree.starts[a]
        left, right = min(((a + 1) << height) - 1 - leaves, search.size), (b << height) - leaves
        least = 0.0
        if left <= right and data.entries.end[right] > data.entries.start[left]:
            least = data.m2[right] - data.m2[left] + variance_of(data, left, right, LEAST_LINEAR)
        if deficit * deficit > twice_gain * (least - search.noise):
            spread = least + deficit
            if deficit * deficit > top * spread and a + 1 < b:
                likeliest, top = kept, deficit * deficit / spread
            firsts[kept], seconds[kept] = a, b
            kept += 1
    return kept, likeliest


@inner
def _likeliest(scoring: Scoring, tree: Tree, m2: Floats, pairs: Pairs) -> int:
    """The pair of distinct nodes with the highest estimated gain, or -1."""
    firsts, seconds, height, leaves = pairs
    starts, ends, up = tree.starts, tree.ends, np.uint64(height)
    penalty, skew = scoring.penalty, 0.1 + 0.5 * scoring.least_weight
    likeliest, top = -1, 0.0
    for pair in range(len(firsts)):
        a, b = np.uint64(firsts[pair]), np.uint64(seconds[pair])
        deficit = ends[b] - starts[a]
        middle = _m2_at(m2, b << up, leaves) - _m2_at(m2, a << up, leaves)
        spread = middle + penalty + deficit * skew
        if (deficit * deficit > top * spread) & (a < b):
            likeliest, top = pair, deficit * deficit / spread
    return likeliest

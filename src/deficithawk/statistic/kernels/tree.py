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
from deficithawk.statistic.kernels.fit import SLACK
from deficithawk.statistic.kernels.intervals import Slice, consider, interval_bound, variance_of
from deficithawk.statistic.kernels.records import LEAST_LINEAR, Record, Scoring


class Tree(NamedTuple):
    """Heaps of the lowest starts and highest ends, and two generations of pairs of their nodes."""

    starts: Floats
    ends: Floats
    pairs: np.ndarray


@inner
def search_tree(scoring: Scoring, data: Slice, search: Record, tree: Tree) -> bool:
    """False if this did not settle it: no interval shows a deficit, or the pairs are too many."""
    depth = int(math.log2(search.size + 0.5)) + 1
    leaves = 1 << depth
    gap = _fill_trees(tree, data, search, leaves, scoring.pull)
    if gap >= 0:
        consider(scoring, data, search, gap, gap)

    starts, ends, store = tree
    now, count = 0, 1
    store[0, 0] = store[1, 0] = 1
    for height in range(depth - 1, -1, -1):
        if 4 * count > store.shape[1]:
            return False
        parents = store[now, :count], store[now + 1, :count]
        now = 2 - now
        firsts, seconds = store[now], store[now + 1]
        count = _split(scoring, tree, data.m2, search, parents, firsts, seconds, height, leaves)
        count, pair = _prune(scoring, tree, data, search, firsts[:count], seconds, height, leaves)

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
    starts[search.lefts : leaves] = math.inf
    ends[: search.first_right] = ends[size + 1 : leaves] = -math.inf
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
def _split(
    scoring: Scoring,
    tree: Tree,
    m2: Floats,
    search: Record,
    parents: tuple[np.ndarray, np.ndarray],
    firsts: np.ndarray,
    seconds: np.ndarray,
    height: int,
    leaves: int,
) -> int:
    """Keep those of each pair's four children, at this `height`, whose deficit is large enough.

    Returns their number. This is the hot loop: it has no branches, and no signed indices.
    """
    starts, ends = tree.starts, tree.ends
    up, first, size = np.uint64(height), np.uint64(leaves), np.uint64(search.size)
    # A gain of G needs a deficit above G, and above sqrt(2 G m2) + 2 G w / 3. C_n needs none.
    twice_gain = max(search.needed, 0.0)
    gain = -math.inf if scoring.kind == YELLIN else twice_gain / 2
    offset, shift = twice_gain * scoring.least_weight / 3, scoring.penalty - search.noise
    kept, one = np.uint64(0), np.uint64(1)
    for pair in range(len(parents[0])):
        a0, b0 = np.uint64(parents[0][pair]) << one, np.uint64(parents[1][pair]) << one
        for i in range(2):
            for j in range(2):
                a, b = a0 + np.uint64(i), b0 + np.uint64(j)
                deficit = ends[b] - starts[a]
                left, right = ((a + one) << up) - one - first, (b << up) - first
                narrowest = m2[min(right, size)] - m2[min(left, size)]
                firsts[kept], seconds[kept] = a, b
                kept += np.uint64(
                    (a <= b)
                    & (deficit > gain)
                    & ((deficit - offset) ** 2 >= twice_gain * (narrowest + shift))
                )
    return np.intp(kept).item()


@inlined
def _prune(
    scoring: Scoring,
    tree: Tree,
    data: Slice,
    search: Record,
    firsts: np.ndarray,
    seconds: np.ndarray,
    height: int,
    leaves: int,
) -> tuple[int, int]:
    """Keep the pairs that may win despite a least signal, a variance or the table of C_n.

    Returns their number, and the most promising one or -1.
    """
    entries, width, kept, likeliest, top = data.entries, 1 << height, 0, -1, 0.0
    twice_gain = max(search.needed, 0.0)
    # A pair's promise is a rough t**2, with this allowance for few events. It only sets the order.
    skew = 0.1 + 0.5 * scoring.least_weight
    for pair in range(len(firsts)):
        a, b = int(firsts[pair]), int(seconds[pair])
        deficit = tree.ends[b] - tree.starts[a]
        # The pair's widest interval is (first, last), and its narrowest is (left, right).
        first, right = a * width - leaves, b * width - leaves
        left, last = min(first + width - 1, search.size), min(right + width - 1, search.size)
        least = search.least_signal
        if least > 0 and entries.signal_end[last] - entries.signal_start[first] < least:
            continue
        spread = data.m2[right] - data.m2[first] + scoring.penalty + deficit * skew
        if scoring.kind == YELLIN:
            widest = entries.end[last] - entries.start[first]
            counts = max(data.m1[right] - data.m1[left], 0.0), data.m1[last] - data.m1[first]
            if widest <= 0 or _least_cn(scoring, deficit, widest, *counts) >= search.value:
                continue
        elif len(data.variances) and left <= right and entries.end[right] > entries.start[left]:
            variance = variance_of(data, left, right, LEAST_LINEAR)
            spread, noise = spread + variance, search.noise
            if deficit**2 <= twice_gain * (data.m2[right] - data.m2[left] + variance - noise):
                continue
        if (deficit * abs(deficit) > top * spread) & (a < b) & (spread > 0):
            likeliest, top = kept, deficit * deficit / spread
        firsts[kept], seconds[kept] = a, b
        kept += 1
    return kept, likeliest


@inner
def _least_cn(scoring: Scoring, deficit: float, widest: float, fewest: float, most: float) -> float:
    """`tabulated_cn` with each argument at its lowest among intervals of so many events."""
    if fewest + deficit >= widest:
        root = uniform_root(fewest + 1, widest, 1.0)
    else:
        # More events make a given deficit milder, and a given excess too.
        n = fewest if deficit > 1 else most
        root = uniform_root(n + 1, max(n + deficit, 1e-300), 1.0)
    return tabulated_cn(scoring.table, fewest, scoring.total / widest, root) - SLACK

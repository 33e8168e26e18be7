"""Which pairs of nodes in the search over intervals may hold a higher C_n. See `tree`."""

import math

import numpy as np

from deficithawk.jit import inner
from deficithawk.statistic.kernels.counting import tabulated_cn, uniform_root
from deficithawk.statistic.kernels.records import Entries, Pairs, Record, Scoring, Tree

# More than rounding in the running sums can move a bound.
_ROUNDING = 1e-8


@inner
def split_by_cn(
    scoring: Scoring,
    tree: Tree,
    entries: Entries,
    search: Record,
    parents: Pairs,
    new_firsts: np.ndarray,
    new_seconds: np.ndarray,
) -> tuple[int, int]:
    """Keep those of each pair's four children that may hold a better interval.

    Returns their number, and the most promising one or -1. The bound takes each argument of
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
        last_left, last_right = (
            min(left + width - 1, search.size),
            min(right + width - 1, search.size),
        )
        widest = entries.end[last_right] - entries.start[left]
        if widest <= 0:
            continue
        fewest = max(entries.m1[right] - entries.m1[last_left], 0.0)
        most = entries.m1[last_right] - entries.m1[left]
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

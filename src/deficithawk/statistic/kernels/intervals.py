"""The statistic of one interval between the entries of a slice, and the search that tries all."""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inlined, inner
from deficithawk.model.arrays import Floats
from deficithawk.statistic.kernels.counting import LIKELIHOOD
from deficithawk.statistic.kernels.entries import Entries
from deficithawk.statistic.kernels.fit import (
    bound_needed,
    counted,
    deficit_bound,
    fitted_root,
    may_beat,
)
from deficithawk.statistic.kernels.records import LINEAR, Record, Scoring

# The state of one slice's search. The best interval so far is (left, right), with the `value` and
# `threshold` of `records.BEST`. To beat it, an interval's bound must exceed `needed`. An m2 below
# `noise` may be rounding. `size` counts the entries; `allowed_ends` gives the last two.
SEARCH = np.dtype(
    [(name, float) for name in ("value", "threshold", "needed", "noise")]
    + [(name, float) for name in ("least_signal", "max_events")]
    + [(name, np.int64) for name in ("left", "right", "size", "lefts", "first_right")]
)


class Slice(NamedTuple):
    """With the running sums of `fit`'s two moments, and the slice's table of variances."""

    entries: Entries
    m1: Floats
    m2: Floats
    variances: Floats


@inner
def consider(scoring: Scoring, data: Slice, search: Record, left: int, right: int) -> None:
    """Let one interval replace the best so far, if it is allowed and more deficit-like."""
    entries = data.entries
    expected = entries.end[right] - entries.start[left]
    signal = entries.signal_end[right] - entries.signal_start[left]
    if signal <= 0 or expected <= 0 or signal < search.least_signal:
        return
    m1, m2 = data.m1[right] - data.m1[left], data.m2[right] - data.m2[left]
    variance = variance_of(data, left, right)
    if scoring.kind != LIKELIHOOD:
        value, threshold = counted(scoring, m1, expected, search.threshold)
    elif may_beat(scoring, expected, variance, m1, m2, search.noise, search.threshold):
        weights, observed = entries.weight[left:right], entries.observed[left:right]
        penalty = scoring.penalty + variance
        value = threshold = fitted_root(expected, weights, observed, scoring.pull, penalty)
    else:
        return
    if value < search.value or math.isnan(value):
        search.value, search.threshold, search.needed = value, threshold, bound_needed(threshold)
        search.left, search.right = left, right


@inlined
def variance_of(data: Slice, left: int, right: int, linear: int = LINEAR) -> float:
    """From systematic uncertainties. With LEAST_LINEAR, a lower bound for all wider intervals."""
    if not len(data.variances):
        return 0.0
    first, last = data.entries.start_block[left], data.entries.end_block[right]
    expected = data.entries.end[right] - data.entries.start[left]
    return expected * (
        data.variances[first, last, linear] + expected * data.variances[first, last, linear + 1]
    )


@inlined
def interval_bound(scoring: Scoring, data: Slice, noise: float, left: int, right: int) -> float:
    deficit = data.entries.end[right] - data.entries.start[left] - (data.m1[right] - data.m1[left])
    m2 = data.m2[right] - data.m2[left] + variance_of(data, left, right)
    return deficit_bound(deficit + scoring.pull, m2 + scoring.penalty, noise)


@inner
def search_pairs(scoring: Scoring, data: Slice, search: Record) -> None:
    """Try every interval that is allowed, the one with the highest bound first."""
    events, most, noise = data.entries.events, search.max_events, search.noise
    capped = most < math.inf
    # Typed, or numba compiles `consider` once more for the literal values.
    top, top_left, top_right = search.needed, np.int64(-1), np.int64(0)
    for closely in (False, True):
        for left in range(search.lefts):
            for right in range(max(left, search.first_right), search.size + 1):
                if capped and events[right] - events[left] > most:
                    break
                bound = interval_bound(scoring, data, noise, left, right)
                if not closely:
                    if bound > top:
                        top, top_left, top_right = bound, np.int64(left), np.int64(right)
                elif bound > search.needed and (left != top_left or right != top_right):
                    consider(scoring, data, search, left, right)
        if top_left < 0:
            return
        if not closely:
            consider(scoring, data, search, int(top_left), int(top_right))

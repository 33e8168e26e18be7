"""The most deficit-like interval between the sorted entries of one slice."""

import math

import numpy as np

from deficithawk.jit import inlined, inner
from deficithawk.model.arrays import Floats
from deficithawk.statistic.kernels.counting import LIKELIHOOD
from deficithawk.statistic.kernels.fit import (
    bound_needed,
    counted,
    deficit_bound,
    fitted_root,
    may_beat,
)
from deficithawk.statistic.kernels.records import LINEAR, QUADRATIC, Entries, Record, Scoring


@inner
def consider(
    scoring: Scoring, entries: Entries, variances: Floats, search: Record, left: int, right: int
) -> None:
    """Let one interval replace the best so far, if it is allowed and more deficit-like."""
    expected = signal = entries.end[right] - entries.start[left]
    if search.joint:
        signal = entries.signal_end[right] - entries.signal_start[left]
    if signal <= 0 or expected <= 0:
        return
    if signal < search.least_signal:
        return
    m1, m2 = entries.m1[right] - entries.m1[left], entries.m2[right] - entries.m2[left]
    variance = _variance(entries, variances, left, right)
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
def _variance(entries: Entries, variances: Floats, left: int, right: int) -> float:
    if not len(variances):
        return 0.0
    first, last = entries.start_block[left], entries.end_block[right]
    expected = entries.end[right] - entries.start[left]
    return expected * (
        variances[first, last, LINEAR] + expected * variances[first, last, QUADRATIC]
    )


@inlined
def interval_bound(
    scoring: Scoring, entries: Entries, variances: Floats, noise: float, left: int, right: int
) -> float:
    deficit = entries.end[right] - entries.start[left] - (entries.m1[right] - entries.m1[left])
    m2 = entries.m2[right] - entries.m2[left] + _variance(entries, variances, left, right)
    return deficit_bound(deficit + scoring.pull, m2 + scoring.penalty, noise)


@inner
def search_pairs(scoring: Scoring, entries: Entries, variances: Floats, search: Record) -> None:
    """Try every interval that is allowed, the one with the highest bound first."""
    most, noise = search.most_events, search.noise
    capped = most < math.inf
    # Typed, or numba compiles `consider` once more for the literal values.
    top, top_left, top_right = search.needed, np.int64(-1), np.int64(0)
    for closely in (False, True):
        for left in range(search.lefts):
            for right in range(max(left, search.first_right), search.size + 1):
                if capped and entries.events[right] - entries.events[left] > most:
                    break
                bound = interval_bound(scoring, entries, variances, noise, left, right)
                if not closely:
                    if bound > top:
                        top, top_left, top_right = bound, np.int64(left), np.int64(right)
                elif bound > search.needed and (left != top_left or right != top_right):
                    consider(scoring, entries, variances, search, left, right)
        if top_left < 0:
            return
        if not closely:
            consider(scoring, entries, variances, search, int(top_left), int(top_right))

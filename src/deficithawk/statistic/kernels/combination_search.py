"""The most deficit-like combination of one region, or none, from each part.

t**2 / 2 is the maximum over 0 < f <= 1 of f times the sum of the parts' best gains over f. Under
the tangents of `part_regions` that sum is convex, so a chord between two values of f bounds it. The
search splits chords until none rises above the best fit so far. Where it is the tangents that
are too loose, it comes back with nearer ones. The result is the global maximum.
"""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inlined, inner, lean
from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.kernels.fit import gain_at
from deficithawk.statistic.kernels.part_regions import (
    CHOICE,
    INTERVALS,
    SINGLE,
    Plan,
    Pool,
    bound_by_tangents,
    choose,
    evaluate_at,
    gather,
    holds,
)
from deficithawk.statistic.kernels.records import Record
from deficithawk.statistic.kernels.tangents import stretched, unstretched

# Of t**2 / 2: well within what counts as a tie.
_TOLERANCE = 1e-10
# The first tangents, at f = 0, only have to show where to look.
_FIRST_SLACK = 0.02
_MOST_POINTS, _MOST_RANGES, _MOST_PASSES = 96, 2048, 10_000

# A value of f with the sum of the parts' lines there, and the chord `start + x * rise` up to the
# `next` point, which bounds the gain by `bound`, at f = `peak`.
_POINT = np.dtype(
    [(name, float) for name in ("f", "x", "intercept", "slope", "bound", "peak", "start", "rise")]
    + [("next", np.int64), ("straight", np.bool_)],
    align=True,
)


class Work(NamedTuple):
    """`choices` has a row per point. `winners` are the last dataset's regions, one per part."""

    points: np.ndarray
    choices: np.ndarray
    winners: np.ndarray
    ranges: Floats
    weights: Floats
    observed: Floats

    @classmethod
    def sized(cls, parts: int, longest: int) -> "Work":
        points, choices = np.empty(_MOST_POINTS, _POINT), np.empty((_MOST_POINTS, parts), CHOICE)
        scratch = np.empty((2, longest + 1))
        return cls(points, choices, np.empty(parts, CHOICE), np.empty((_MOST_RANGES, 3)), *scratch)


@lean
def scan_combined(
    plan: Plan, datasets: Datasets, positions: Floats, pool: Pool, work: Work, values: Floats
) -> None:
    """H of each dataset: 0 if no combination shows a deficit, NaN if the search fails."""
    for dataset in range(len(values)):
        used = gather(plan, datasets, positions, dataset, pool)
        values[dataset] = -math.sqrt(2 * _highest_gain(plan, pool, used, work))


@lean
def scan_parts(
    plan: Plan,
    datasets: Datasets,
    positions: Floats,
    pool: Pool,
    fs: Floats,
    winners: np.ndarray,
    gains: Floats,
) -> None:
    """The highest gain of each part, dataset and f, with the `winners` of the last of these."""
    for dataset in range(gains.shape[1]):
        used = gather(plan, datasets, positions, dataset, pool)
        for k, f in enumerate(fs):
            evaluate_at(plan, pool, used, f)
            for part, winner in enumerate(winners):
                choose(plan, pool, part, f, winner)
                gains[part, dataset, k] = f * (winner.intercept + f * winner.slope)


@inner
def _highest_gain(plan: Plan, pool: Pool, used: int, work: Work) -> float:
    ranges, best, best_f, least = work.ranges, 0.0, -1.0, plan.least_weight
    # x is infinite where an event would make the gain so. The fits themselves reach f = 1.
    ranges[0, 0], ranges[0, 1], ranges[0, 2] = 0.0, 1 - 1e-13 * least, math.inf
    waiting = 1
    for turn in range(_MOST_PASSES):
        while waiting and ranges[waiting - 1, 2] <= best * (1 + _TOLERANCE):
            waiting -= 1
        if not waiting:
            return best
        waiting -= 1
        low, high = ranges[waiting, 0], ranges[waiting, 1]
        tangent_at = min(best_f, high) if low <= best_f <= high + 1e-13 else (low + high) / 2
        bound_by_tangents(plan, pool, used, tangent_at if turn else 0.0, low)
        top = _explore(plan, pool, work, low, high, best, _TOLERANCE if turn else _FIRST_SLACK)
        if turn and top >= 0:
            top = _best_at_tangent(work.points, top, tangent_at, least, best * (1 + _TOLERANCE))

        longest, needed = 0.7 * (high - low), best * (1 + _TOLERANCE)
        if top >= 0:
            start = _peak(work.points[top].intercept, work.points[top].slope, low, high, least)[0]
            f, gain, noise = _fit(plan, pool, work.choices[top], start, work)
            if gain > best:
                longest = math.inf if gain > needed else longest
                best, best_f = gain, f
                for part in range(len(work.winners)):
                    work.winners[part] = work.choices[top, part]
            needed = best * (1 + _TOLERANCE) + noise
        if waiting + 2 * _MOST_POINTS > len(ranges):
            break
        if high - low > 1e-12:
            waiting = _queue_ranges(work, waiting, needed, longest, least)
    return math.nan


@inner
def _explore(
    plan: Plan, pool: Pool, work: Work, low: float, high: float, best: float, slack: float
) -> int:
    """The point whose combination has the highest bound, or -1 if none beats `best`."""
    points, choices, least = work.points, work.choices, plan.least_weight
    top, highest_peak, needed = -1, best * (1 + _TOLERANCE), best * (1 + _TOLERANCE)
    left = right = np.int64(0)
    for new in range(len(points)):
        point = points[new]
        if new < 2:
            point.f, point.next = (low, 1) if new == 0 else (high, -1)
        else:
            left, highest = np.int64(-1), needed
            for k in range(new):
                if points[k].next >= 0 and not points[k].straight and points[k].bound > highest:
                    left, highest = np.int64(k), points[k].bound
            if left < 0:
                break
            right = points[left].next
            point.f, point.next = _crossing(points[left], points[right], least), right
            points[left].next = new
        point.x, point.intercept, point.slope = stretched(point.f, least), 0.0, 0.0
        for part in range(choices.shape[1]):
            # A line that is the highest at both ends is the highest between them.
            if new >= 2 and _same(choices[left, part], choices[right, part]):
                choices[new, part] = choices[left, part]
            else:
                choose(plan, pool, part, point.x, choices[new, part])
            point.intercept += choices[new, part].intercept
            point.slope += choices[new, part].slope
        if point.intercept == -math.inf:
            # A part that must give a region has none.
            points[0].next = -1
            return -1
        if new >= 1:
            _bound(points[left], point, least)
        if new >= 2:
            _bound(point, points[right], least)
        peak = _peak(point.intercept, point.slope, low, high, least)[1]
        if peak > highest_peak:
            top, highest_peak, needed = new, peak, peak * (1 + slack)
    return top


@inner
def _best_at_tangent(
    points: np.ndarray, top: int, tangent_at: float, least: float, needed: float
) -> int:
    """The point that beats `needed` by most where the tangents are exact; or else `top`."""
    x, number = stretched(tangent_at, least), 0
    while number >= 0:
        gain = tangent_at * (points[number].intercept + x * points[number].slope)
        if gain > needed:
            top, needed = number, gain
        number = points[number].next
    return top


@inlined
def _same(first: Record, second: Record) -> bool:
    return first.intercept == second.intercept and first.slope == second.slope


@inner
def _peak(
    intercept: float, slope: float, low: float, high: float, least: float
) -> tuple[float, float]:
    """Where in a range f * (intercept + x(f) * slope) is highest, and its value there."""
    if slope < 0:
        f = (
            min(max(intercept / (intercept * least - 2 * slope), low), high)
            if intercept > 0
            else low
        )
        return f, f * (intercept + stretched(f, least) * slope)
    first = low * (intercept + stretched(low, least) * slope)
    last = high * (intercept + stretched(high, least) * slope)
    return (high, last) if last > first else (low, first)


@inner
def _crossing(left: Record, right: Record, least: float) -> float:
    x = (left.intercept - right.intercept) / (right.slope - left.slope)
    f = unstretched(x, least) if left.x < x < right.x else left.f
    return f if left.f < f < right.f else (left.f + right.f) / 2


@inner
def _bound(left: Record, right: Record, least: float) -> None:
    first, last = left.intercept + left.x * left.slope, right.intercept + right.x * right.slope
    left.straight = _same(left, right) or right.f - left.f <= 1e-14 * right.f
    slope = left.slope if left.straight else (last - first) / (right.x - left.x)
    left.start, left.rise = first - left.x * slope, slope
    left.peak, left.bound = _peak(left.start, slope, left.f, right.f, least)


@inner
def _range_end(chord: Record, end: float, needed: float, least: float) -> float:
    """How far from its peak towards `end` a chord's bound stays above `needed`, rounded up."""
    inside = chord.peak
    for _ in range(10):
        f = (inside + end) / 2
        if f * (chord.start + stretched(f, least) * chord.rise) > needed:
            inside = f
        else:
            end = f
    return end


@inner
def _queue_ranges(work: Work, waiting: int, needed: float, longest: float, least: float) -> int:
    """Queue each run of chords that rise above `needed`, in halves if it is too long."""
    points, ranges, point = work.points, work.ranges, 0
    while points[point].next >= 0:
        first, last, bound = point, point, -math.inf
        while points[point].next >= 0 and points[point].bound > needed:
            last, bound, point = point, max(bound, points[point].bound), points[point].next
        if bound == -math.inf:
            point = points[point].next
            continue
        low = _range_end(points[first], points[first].f, needed, least)
        high = _range_end(points[last], points[point].f, needed, least)
        if high - low > longest:
            middle = (low + high) / 2
            ranges[waiting, 0], ranges[waiting, 1], ranges[waiting, 2] = low, middle, bound
            waiting, low = waiting + 1, middle
        ranges[waiting, 0], ranges[waiting, 1], ranges[waiting, 2] = low, high, bound
        waiting += 1
    return waiting


@inner
def _fit(
    plan: Plan, pool: Pool, choices: np.ndarray, start: float, work: Work
) -> tuple[float, float, float]:
    """The best f of one combination, its gain, and how much rounding can change that."""
    entries, weights, observed = pool.entries, work.weights, work.observed
    size, expected, variance, summed = 0, 0.0, 0.0, 0.0
    for choice in choices:
        if choice.group < 0:
            continue
        group = pool.groups[choice.group]
        expected, variance = expected + choice.expected, variance + choice.variance
        # A region's line is a difference of running sums, which hold the events outside it too.
        for i in range(group.first, group.first + group.size):
            summed += abs(pool.intercepts[i]) + abs(pool.slopes[i])
        first, stop = (choice.left, choice.right) if group.kind == INTERVALS else (0, group.size)
        for i in range(group.first + first, group.first + stop):
            weights[size], observed[size] = entries.weight[i], entries.observed[i]
            size += entries.observed[i] > 0 and (
                group.kind in (INTERVALS, SINGLE)
                or holds(plan, group.box + choice.left, entries.start_block[i])
            )
    target = expected
    if plan.chi:
        for i in range(size):
            target -= observed[i]
        size = 0
    f = _best_f(target, variance, weights[:size], observed[:size], start)
    gain = gain_at(f, target, variance, weights[:size], observed[:size])
    return f, gain, f * (1e-14 * expected + 1e-15 * summed)


@inner
def _best_f(target: float, variance: float, weights: Floats, counts: Floats, f: float) -> float:
    low, high, tried_bound = 0.0, 1.0, False
    for _ in range(200):
        rate, curvature = 0.0, variance
        for i in range(len(weights)):
            ratio = weights[i] / (1 - f * weights[i])
            rate += counts[i] * ratio
            curvature += counts[i] * ratio * ratio
        slope = target - variance * f - rate
        tried_bound |= f == 1
        low, high = (f, high) if slope > 0 else (low, f)
        step = slope / curvature
        if high - low <= 1e-15 or (abs(step) <= 1e-4 * min(f, 1 - f) and low <= f + step <= high):
            return f + step if low <= f + step <= high else f
        # As in `fitted_root`: 1 / rate is nearly linear in f.
        f += step * (rate / target if variance == 0 and rate > 0 else 1.0)
        if f >= 1 and not tried_bound:
            f = 1.0
        elif not low < f < high:
            f = (low + high) / 2
    return f

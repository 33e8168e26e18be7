"""The regions of all parts of a combination, and each part's best one at a given f.

A region's gain (see `fit`) over f lies under a line: the sum of its entries' `tangents`. Running
sums therefore find the highest line in each part. Here f stands for the tangents' stretched x,
which is f itself wherever there is a variance.

A *group* of regions shares one list of entries and one set of weights. It is a table of boxes, a
single box, or the intervals in one slice.
"""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inlined, inner
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.kernels import interval_scan
from deficithawk.statistic.kernels.boxes import box_sums
from deficithawk.statistic.kernels.fit import LEAST_RATIO
from deficithawk.statistic.kernels.records import Cuts, Entries, Record, SummedArea
from deficithawk.statistic.kernels.tangents import tangents

TABLE, SINGLE, INTERVALS = range(3)

_WHOLE_NUMBERS = (
    *("kind", "part", "family", "number"),
    # Its row of `Plan.weights`, and of the positions.
    *("column", "row"),
    # Where its own sections of the plan's arrays start, and how long they are.
    *(
        "box",
        "boxes",
        "slot",
        "slots",
        "corners",
        "below",
        "steps",
        "block_edge",
        "block_edges",
        "block",
    ),
    "variance",
    # Where the present dataset's entries lie in the pool, and a slice's allowed ends.
    *("first", "size", "lefts", "first_right"),
)
GROUP = np.dtype(
    [(name, np.int64) for name in _WHOLE_NUMBERS]
    + [(name, float) for name in ("last_low", "first_high", "most_events", "least_signal")]
    + [(name, np.bool_) for name in ("binned", "joint", "varied", "coarse")],
    align=True,
)

# One part's region, which is box `left` or interval (left, right) of a group, or none if that is
# -1. Its gain over f is at most `intercept + f * slope`.
CHOICE = np.dtype(
    [(name, np.int64) for name in ("group", "left", "right")]
    + [(name, float) for name in ("intercept", "slope", "expected", "variance")]
)


class Plan(NamedTuple):
    """All families laid end to end, with the arrays of `Cuts`, `SummedArea` and their tables.

    Part p has the cells below `cell_stops[p]`, and groups `group_starts[p]` up to the next. It
    must give a region if it is `required`. For `chi`, the gain is f (M - n) - f**2 M / 2.
    """

    cell_stops: Ints
    group_starts: Ints
    required: Mask
    chi: bool
    least_weight: float
    weights: Floats
    slot: Ints
    places: Ints
    low: Ints
    high: Ints
    shapes: Ints
    corners: Ints
    signs: Floats
    expected: Floats
    variance: Floats
    below: Floats
    block_edges: Floats
    block: Ints
    block_variances: Floats


class Pool(NamedTuple):
    """The entries of all groups. Their `m1` and `m2` sum up the `intercepts` and `slopes`."""

    groups: np.ndarray
    entries: Entries
    intercepts: Floats
    slopes: Floats
    sums: Floats
    box_intercepts: Floats
    box_slopes: Floats
    scratch: Floats


@inner
def gather(plan: Plan, datasets: Datasets, positions: Floats, dataset: int, pool: Pool) -> int:
    """Fill the pool from a dataset that lists its entries part by part. Returns the room used."""
    stop, end, used = datasets.offsets[dataset], datasets.offsets[dataset + 1], 0
    for part in range(len(plan.required)):
        start = stop
        while stop < end and datasets.cells[stop] < plan.cell_stops[part]:
            if part > 0 and datasets.cells[stop] < plan.cell_stops[part - 1]:
                raise ValueError("the entries of a combination must come part by part")
            stop += 1
        cells, counts = datasets.cells[start:stop], datasets.counts[start:stop]
        for number in range(plan.group_starts[part], plan.group_starts[part + 1]):
            group = pool.groups[number]
            group.first, entries = used, _from(pool.entries, used)
            if group.kind == INTERVALS:
                _gather_slice(plan, group, cells, counts, positions[group.row, start:stop], entries)
            else:
                _gather_boxes(plan, group, cells, counts, entries)
            entries.observed[group.size] = entries.weight[group.size] = 0.0
            used += group.size + 1
    return used


@inlined
def _from(entries: Entries, first: int) -> Entries:
    return Entries(
        entries.position[first:],
        entries.observed[first:],
        entries.weight[first:],
        entries.start[first:],
        entries.end[first:],
        entries.m1[first:],
        entries.m2[first:],
        entries.events[first:],
        entries.signal_start[first:],
        entries.signal_end[first:],
        entries.start_block[first:],
        entries.end_block[first:],
    )


@inlined
def holds(plan: Plan, box: int, slot: int) -> bool:
    inside = True
    for axis in range(plan.low.shape[1]):
        place = plan.places[slot, axis]
        inside &= (plan.low[box, axis] < place) & (place <= plan.high[box, axis])
    return inside


@inner
def _gather_boxes(plan: Plan, group: Record, cells: Ints, counts: Floats, entries: Entries) -> None:
    """Each entry's slot is kept as its `start_block`."""
    size = 0
    for i in range(len(cells)):
        slot = plan.slot[group.family, cells[i]]
        if slot >= 0 and (group.kind == TABLE or holds(plan, group.box, slot)):
            entries.observed[size], entries.weight[size] = (
                counts[i],
                plan.weights[group.column, cells[i]],
            )
            entries.start_block[size] = slot
            size += 1
    group.size = size


@inner
def _gather_slice(
    plan: Plan, group: Record, cells: Ints, counts: Floats, positions: Floats, entries: Entries
) -> None:
    steps, binned = group.steps, group.binned
    cuts = Cuts(plan.slot[group.family], plan.places, plan.low, plan.high)
    size = interval_scan.gather(
        entries, plan.weights[0], cells, counts, positions, steps, cuts, group.box
    )
    entries.start[0] = entries.signal_start[0] = entries.events[0] = 0.0
    entries.start_block[0] = 0
    if group.varied:
        block_edges = plan.block_edges[group.block_edge : group.block_edge + group.block_edges]
        size = interval_scan.add_block_edges(
            entries, size, block_edges, plan.block[group.block :][:steps], binned
        )
    at, observed, below = (
        entries.position[:size],
        entries.observed[:size],
        plan.below[group.below :],
    )
    interval_scan.place_ends(at, observed, below[: steps + 1], binned, entries.start, entries.end)
    if group.joint:
        signal = below[steps + 1 : 2 * steps + 2]
        interval_scan.place_ends(
            at, observed, signal, binned, entries.signal_start, entries.signal_end
        )
    if group.most_events < math.inf:
        for i in range(size):
            entries.events[i + 1] = entries.events[i] + observed[i]
    group.size, group.lefts = size, interval_scan.allowed_lefts(entries, size, group.last_low)
    group.first_right = interval_scan.entries_below(entries.position, size, group.first_high)


@inner
def bound_by_tangents(plan: Plan, pool: Pool, used: int, tangent_at: float, lowest: float) -> None:
    """Bound every region's gain over f by its tangent at `tangent_at`, for use from `lowest` up."""
    weights, observed, intercepts, slopes = (
        pool.entries.weight,
        pool.entries.observed,
        pool.intercepts,
        pool.slopes,
    )
    if plan.chi:
        for i in range(used):
            intercepts[i], slopes[i] = -observed[i], 0.0
    else:
        tangents(
            weights[:used], observed, plan.least_weight, tangent_at, lowest, intercepts, slopes
        )
    _sum_up(plan, pool)


@inner
def evaluate_at(plan: Plan, pool: Pool, used: int, f: float) -> None:
    """Give every region the line that equals its gain over f at this f, taken as x."""
    weights, observed = pool.entries.weight, pool.entries.observed
    for i in range(used):
        each = -1.0 if plan.chi else math.log(max(1 - f * weights[i], LEAST_RATIO)) / f
        pool.intercepts[i], pool.slopes[i] = observed[i] * each, 0.0
    _sum_up(plan, pool)


@inner
def _sum_up(plan: Plan, pool: Pool) -> None:
    intercepts, slopes = pool.intercepts, pool.slopes
    for number in range(len(pool.groups)):
        group = pool.groups[number]
        first, stop = group.first, group.first + group.size
        if group.kind == TABLE:
            _tabulate(plan, group, pool)
            continue
        own_intercepts, own_slopes = intercepts[first:stop], slopes[first:stop]
        m1, m2 = pool.entries.m1[first + 1 :], pool.entries.m2[first + 1 :]
        intercept = slope = pool.entries.m1[first] = pool.entries.m2[first] = 0.0
        for i in range(group.size):
            intercept += own_intercepts[i]
            slope += own_slopes[i]
            m1[i], m2[i] = intercept, slope


@inner
def _tabulate(plan: Plan, group: Record, pool: Pool) -> None:
    sums, first, stop = pool.sums[: group.slots], group.box, group.box + group.boxes
    for i in range(group.slots):
        sums[i, 0] = sums[i, 1] = 0.0
    for i in range(group.first, group.first + group.size):
        slot = pool.entries.start_block[i] - group.slot
        sums[slot, 0] += pool.intercepts[i]
        sums[slot, 1] += pool.slopes[i]
    signs = plan.signs[group.family, : group.corners]
    area = SummedArea(plan.shapes[group.family], plan.corners[:, first:stop], signs)
    box_sums(sums, area, pool.box_intercepts[first:stop], pool.box_slopes[first:stop])
    for box in range(first, stop):
        pool.box_intercepts[box] += plan.expected[box]
        pool.box_slopes[box] -= plan.variance[box] / 2


@inner
def choose(plan: Plan, pool: Pool, part: int, f: float, choice: Record) -> None:
    """The region of a part whose line is highest at f."""
    choice.group, choice.left, choice.right = -1, 0, 0
    choice.intercept = -math.inf if plan.required[part] else 0.0
    choice.slope = choice.expected = choice.variance = 0.0
    for number in range(plan.group_starts[part], plan.group_starts[part + 1]):
        group = pool.groups[number]
        if group.kind != INTERVALS:
            _choose_box(plan, pool, number, f, choice)
        elif group.varied or group.joint or group.least_signal or group.most_events < math.inf:
            _choose_pair(plan, pool, number, f, choice)
        else:
            _choose_interval(plan, pool, number, f, choice)


@inner
def _choose_box(plan: Plan, pool: Pool, number: int, f: float, choice: Record) -> None:
    group = pool.groups[number]
    intercepts, slopes = pool.box_intercepts[group.box :], pool.box_slopes[group.box :]
    if group.kind == SINGLE:
        intercepts[0] = plan.expected[group.box] + pool.entries.m1[group.first + group.size]
        slopes[0] = pool.entries.m2[group.first + group.size] - plan.variance[group.box] / 2
    top, best = choice.intercept + f * choice.slope, -1
    for box in range(group.boxes):
        if intercepts[box] + f * slopes[box] > top:
            top, best = intercepts[box] + f * slopes[box], box
    if best >= 0:
        choice.group, choice.left, choice.right = number, best, 0
        choice.intercept, choice.slope = intercepts[best], slopes[best]
        choice.expected = plan.expected[group.box + best]
        choice.variance = plan.variance[group.box + best]


@inner
def _choose_interval(plan: Plan, pool: Pool, number: int, f: float, choice: Record) -> None:
    """Kadane's scan: the best interval to each end starts at the lowest start before it."""
    group, entries = pool.groups[number], pool.entries
    first, lefts, first_right = group.first, group.lefts, group.first_right
    starts, ends = entries.start[first:], entries.end[first:]
    m1, m2 = entries.m1[first:], entries.m2[first:]
    scale = 1 - f / 2 if plan.chi else 1.0
    # Values first and places afterwards: following the places would cost a branch per entry.
    lows, values = pool.scratch[: group.size + 1], pool.scratch[group.size + 1 :]
    for i in range(len(lows)):
        running = m1[i] + f * m2[i]
        lows[i] = scale * starts[i] + running if i < lefts else math.inf
        values[i] = scale * ends[i] + running if i >= first_right else -math.inf
    top, lowest = -math.inf, math.inf
    for i in range(len(lows)):
        lows[i] = lowest = lows[i] if lows[i] < lowest else lowest
        values[i] = value = values[i] - lowest
        top = value if value > top else top
    if top > choice.intercept + f * choice.slope:
        right = left = 0
        for i in range(len(lows)):
            right = max(right, i if values[i] == top else 0)
        lowest = lows[right]
        for i in range(right):
            left += lows[i] > lowest
        expected = ends[right] - starts[left]
        _take(pool, number, left, right, expected, expected * plan.chi, choice)


@inner
def _take(
    pool: Pool, number: int, left: int, right: int, expected: float, variance: float, choice: Record
) -> None:
    first, m1, m2 = pool.groups[number].first, pool.entries.m1, pool.entries.m2
    choice.group, choice.left, choice.right = number, left, right
    choice.expected, choice.variance = expected, variance
    choice.intercept = expected + (m1[first + right] - m1[first + left])
    choice.slope = m2[first + right] - m2[first + left] - variance / 2


@inner
def _choose_pair(plan: Plan, pool: Pool, number: int, f: float, choice: Record) -> None:
    """Try pairs of ends, a batch of each at a time, unless the batches' extremes rule them out."""
    group = pool.groups[number]
    entries, count = _from(pool.entries, group.first), group.size + 1
    width = max(int(0.6 * math.sqrt(count)), 2)
    batches = (count - 1) // width + 1
    lowest, highest = pool.scratch[:batches], pool.scratch[batches:]
    for batch in range(batches):
        lowest[batch], highest[batch] = math.inf, -math.inf
        for i in range(batch * width, min(batch * width + width, count)):
            running = entries.m1[i] + f * entries.m2[i]
            if i < group.lefts:
                lowest[batch] = min(lowest[batch], entries.start[i] + running)
            if i >= group.first_right:
                highest[batch] = max(highest[batch], entries.end[i] + running)

    # The pair of batches with the highest bound goes first, and prunes the rest.
    top, top_a, top_b = -math.inf, -1, -1
    for closely in (False, True):
        for a in range(batches):
            for b in range(a, batches):
                bound, needed = highest[b] - lowest[a], choice.intercept + f * choice.slope
                if bound <= (needed if closely else max(needed, top)):
                    continue
                left, right = a * width + width - 1, b * width
                if a < b:
                    if group.most_events < math.inf and _too_full(group, entries, left, right):
                        break
                    bound -= _least_loss(plan, group, entries, left, right, f)
                if not closely:
                    if bound > top:
                        top, top_a, top_b = bound, a, b
                elif bound > needed and (a != top_a or b != top_b):
                    ends = a * width, b * width, width
                    _try_pairs(plan, pool, entries, number, f, ends, highest[b], choice)
        if not closely and top_a >= 0:
            ends = top_a * width, top_b * width, width
            _try_pairs(plan, pool, entries, number, f, ends, highest[top_b], choice)


@inner
def _try_pairs(
    plan: Plan,
    pool: Pool,
    entries: Entries,
    number: int,
    f: float,
    batches: tuple[int, int, int],
    highest: float,
    choice: Record,
) -> None:
    group, (a, b, width) = pool.groups[number], batches
    top, capped = choice.intercept + f * choice.slope, group.most_events < math.inf
    for left in range(a, min(a + width, group.lefts)):
        before = entries.m1[left] + f * entries.m2[left]
        loss = _least_loss(plan, group, entries, left, b, f) if left < b else 0.0
        if highest - entries.start[left] - before - loss <= top:
            continue
        for right in range(max(b, left, group.first_right), min(b + width, group.size + 1)):
            if capped and _too_full(group, entries, left, right):
                break
            event_terms = entries.m1[right] + f * entries.m2[right] - before
            expected = signal = entries.end[right] - entries.start[left]
            if expected + event_terms - loss <= top:
                continue
            if group.joint:
                signal = entries.signal_end[right] - entries.signal_start[left]
            if signal <= 0 or expected <= 0 or signal < group.least_signal:
                continue
            linear, quadratic = _terms(plan, group, entries, left, right, 0)
            expected, variance, net = _net(group, expected, linear, quadratic, f)
            if net + event_terms > top:
                top = net + event_terms
                _take(pool, number, left, right, expected, variance, choice)


@inlined
def _least_loss(
    plan: Plan, group: Record, entries: Entries, left: int, right: int, f: float
) -> float:
    """What its variance takes, at least, from the line of any interval that holds this one."""
    narrowest = max(entries.end[right] - entries.start[left], 0.0)
    linear, quadratic = _terms(plan, group, entries, left, right, 2)
    return narrowest - _net(group, narrowest, linear, quadratic, f)[2]


@inlined
def _too_full(group: Record, entries: Entries, left: int, right: int) -> bool:
    return entries.events[right] - entries.events[left] > group.most_events


@inlined
def _terms(
    plan: Plan, group: Record, entries: Entries, left: int, right: int, term: int
) -> tuple[float, float]:
    """An interval's two coefficients of variance, from number `term` of its table on."""
    first, last = entries.start_block[left], entries.end_block[right]
    row = group.variance + first * (group.block_edges + 1) + last
    known = group.varied and first <= last
    linear = plan.block_variances[row, term] if known else 1.0 * plan.chi
    return linear, plan.block_variances[row, term + 1] if known else 0.0


@inlined
def _net(
    group: Record, expected: float, linear: float, quadratic: float, f: float
) -> tuple[float, float, float]:
    """What an interval counts as expected, its variance, and what the two add to its line at f.

    Other parts have a say in f, so the variance can make an interval gain by narrowing. An added
    event, which offers a new end, would then lower H. Therefore an interval whose ends follow
    the events expects no more than serves it best.
    """
    if group.coarse and f * quadratic * expected > 1 - f * linear / 2:
        expected = (1 - f * linear / 2) / (f * quadratic) if f * linear < 2 else 0.0
    variance = expected * (linear + expected * quadratic)
    return expected, variance, expected - f * variance / 2

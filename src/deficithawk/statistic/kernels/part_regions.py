"""The regions of all parts of a combination, and each part's best one at a given f.

A region's gain (see `fit`) over f lies under a line: the sum of its entries' `tangents`. Running
sums therefore find the highest line in each part. Here f stands for the tangents' stretched x,
which is f itself wherever there is a variance.

A *track* is a list of entries with one set of weights: those of a table of boxes, of a single
box, or of a lane of a chain.
"""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inlined, lean
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.kernels import chain
from deficithawk.statistic.kernels.boxes import box_sums
from deficithawk.statistic.kernels.records import Cuts, Lane, Record, SummedArea
from deficithawk.statistic.kernels.tangents import tangents

TABLE, SINGLE, LANE = range(3)

_WHOLE_NUMBERS = (
    *("kind", "part", "family", "number"),
    # Its row of `Plan.weights`, and of the positions.
    *("column", "row"),
    # Where its own stretches of the plan's arrays start, and how long they are.
    *("box", "boxes", "slot", "slots", "corners", "below", "steps", "mark", "marks", "block"),
    "variance",
    # Where the present dataset's entries lie in the pool, and a lane's allowed ends.
    *("first", "entries", "lefts", "first_right"),
)
TRACK = np.dtype(
    [(name, np.int64) for name in _WHOLE_NUMBERS]
    + [(name, float) for name in ("last_low", "first_high", "most_events", "least_signal")]
    + [(name, np.bool_) for name in ("binned", "joint", "varied", "coarse")],
    align=True,
)

# One part's region, which is box `left` or interval (left, right) of a track, or none if that is
# -1. Its gain over f is at most `level + f * slope`.
CHOICE = np.dtype(
    [(name, np.int64) for name in ("track", "left", "right")]
    + [(name, float) for name in ("level", "slope", "expected", "variance")]
)


class Plan(NamedTuple):
    """All families laid end to end, with the arrays of `Cuts`, `SummedArea` and their tables.

    Part p has the cells below `cell_stops[p]`, and tracks `track_starts[p]` up to the next. It
    must give a region if it is `required`. For `chi`, the gain is f (M - n) - f**2 M / 2.
    """

    cell_stops: Ints
    track_starts: Ints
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
    marks: Floats
    block: Ints
    block_variances: Floats


class Pool(NamedTuple):
    """The entries of all tracks. `lanes.m1` and `lanes.m2` sum up their `levels` and `slopes`."""

    tracks: np.ndarray
    lanes: Lane
    levels: Floats
    slopes: Floats
    sums: Floats
    box_levels: Floats
    box_slopes: Floats
    scratch: Floats


@lean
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
        for number in range(plan.track_starts[part], plan.track_starts[part + 1]):
            track = pool.tracks[number]
            track.first, lane = used, _from(pool.lanes, used)
            if track.kind == LANE:
                _gather_lane(plan, track, cells, counts, positions[track.row, start:stop], lane)
            else:
                _gather_boxes(plan, track, cells, counts, lane)
            lane.held[track.entries] = lane.weight[track.entries] = 0.0
            used += track.entries + 1
    return used


@inlined
def _from(lane: Lane, first: int) -> Lane:
    return Lane(
        lane.position[first:],
        lane.held[first:],
        lane.weight[first:],
        lane.start[first:],
        lane.end[first:],
        lane.m1[first:],
        lane.m2[first:],
        lane.events[first:],
        lane.signal_start[first:],
        lane.signal_end[first:],
        lane.start_block[first:],
        lane.end_block[first:],
    )


@inlined
def holds(plan: Plan, box: int, slot: int) -> bool:
    inside = True
    for axis in range(plan.low.shape[1]):
        place = plan.places[slot, axis]
        inside &= (plan.low[box, axis] < place) & (place <= plan.high[box, axis])
    return inside


@lean
def _gather_boxes(plan: Plan, track: Record, cells: Ints, counts: Floats, lane: Lane) -> None:
    """Each entry's slot is kept as its `start_block`."""
    size = 0
    for i in range(len(cells)):
        slot = plan.slot[track.family, cells[i]]
        if slot >= 0 and (track.kind == TABLE or holds(plan, track.box, slot)):
            lane.held[size], lane.weight[size] = counts[i], plan.weights[track.column, cells[i]]
            lane.start_block[size] = slot
            size += 1
    track.entries = size


@lean
def _gather_lane(
    plan: Plan, track: Record, cells: Ints, counts: Floats, positions: Floats, lane: Lane
) -> None:
    steps, binned = track.steps, track.binned
    cuts = Cuts(plan.slot[track.family], plan.places, plan.low, plan.high)
    size, _ = chain.gather(lane, plan.weights[0], cells, counts, positions, steps, cuts, track.box)
    lane.start[0] = lane.signal_start[0] = lane.events[0] = 0.0
    lane.start_block[0] = 0
    if track.varied:
        marks = plan.marks[track.mark : track.mark + track.marks]
        size = chain.add_marks(lane, size, marks, plan.block[track.block :][:steps], binned)
    at, held, below = lane.position[:size], lane.held[:size], plan.below[track.below :]
    chain.place_ends(at, held, below[: steps + 1], binned, lane.start, lane.end)
    if track.joint:
        signal = below[steps + 1 : 2 * steps + 2]
        chain.place_ends(at, held, signal, binned, lane.signal_start, lane.signal_end)
    if track.most_events < math.inf:
        for i in range(size):
            lane.events[i + 1] = lane.events[i] + held[i]
    track.entries, track.lefts = size, chain.allowed_lefts(lane, size, track.last_low)
    track.first_right = chain.entries_below(lane.position, size, track.first_high)


@lean
def lay_tangents(plan: Plan, pool: Pool, used: int, touch: float, lowest: float) -> None:
    """Bound every region's gain over f by its tangent at `touch`, for use from `lowest` up."""
    weights, held, levels, slopes = pool.lanes.weight, pool.lanes.held, pool.levels, pool.slopes
    if plan.chi:
        for i in range(used):
            levels[i], slopes[i] = -held[i], 0.0
    else:
        tangents(weights[:used], held, plan.least_weight, touch, lowest, levels, slopes)
    for number in range(len(pool.tracks)):
        track = pool.tracks[number]
        first, stop = track.first, track.first + track.entries
        if track.kind == TABLE:
            _tabulate(plan, track, pool)
            continue
        own_levels, own_slopes = levels[first:stop], slopes[first:stop]
        m1, m2 = pool.lanes.m1[first + 1 :], pool.lanes.m2[first + 1 :]
        level = slope = pool.lanes.m1[first] = pool.lanes.m2[first] = 0.0
        for i in range(track.entries):
            level += own_levels[i]
            slope += own_slopes[i]
            m1[i], m2[i] = level, slope


@lean
def _tabulate(plan: Plan, track: Record, pool: Pool) -> None:
    sums, first, stop = pool.sums[: track.slots], track.box, track.box + track.boxes
    for i in range(track.slots):
        sums[i, 0] = sums[i, 1] = 0.0
    for i in range(track.first, track.first + track.entries):
        slot = pool.lanes.start_block[i] - track.slot
        sums[slot, 0] += pool.levels[i]
        sums[slot, 1] += pool.slopes[i]
    signs = plan.signs[track.family, : track.corners]
    area = SummedArea(plan.shapes[track.family], plan.corners[:, first:stop], signs)
    box_sums(sums, area, pool.box_levels[first:stop], pool.box_slopes[first:stop])
    for box in range(first, stop):
        pool.box_levels[box] += plan.expected[box]
        pool.box_slopes[box] -= plan.variance[box] / 2


@lean
def choose(plan: Plan, pool: Pool, part: int, f: float, choice: Record) -> None:
    """The region of a part whose line is highest at f."""
    choice.track, choice.left, choice.right = -1, 0, 0
    choice.level = -math.inf if plan.required[part] else 0.0
    choice.slope = choice.expected = choice.variance = 0.0
    for number in range(plan.track_starts[part], plan.track_starts[part + 1]):
        track = pool.tracks[number]
        if track.kind != LANE:
            _choose_box(plan, pool, number, f, choice)
        elif track.varied or track.joint or track.least_signal or track.most_events < math.inf:
            _choose_pair(plan, pool, number, f, choice)
        else:
            _choose_interval(plan, pool, number, f, choice)


@lean
def _choose_box(plan: Plan, pool: Pool, number: int, f: float, choice: Record) -> None:
    track = pool.tracks[number]
    levels, slopes = pool.box_levels[track.box :], pool.box_slopes[track.box :]
    if track.kind == SINGLE:
        levels[0] = plan.expected[track.box] + pool.lanes.m1[track.first + track.entries]
        slopes[0] = pool.lanes.m2[track.first + track.entries] - plan.variance[track.box] / 2
    top, best = choice.level + f * choice.slope, -1
    for box in range(track.boxes):
        if levels[box] + f * slopes[box] > top:
            top, best = levels[box] + f * slopes[box], box
    if best >= 0:
        choice.track, choice.left, choice.right = number, best, 0
        choice.level, choice.slope = levels[best], slopes[best]
        choice.expected = plan.expected[track.box + best]
        choice.variance = plan.variance[track.box + best]


@lean
def _choose_interval(plan: Plan, pool: Pool, number: int, f: float, choice: Record) -> None:
    """Kadane's scan: the best interval to each end starts at the lowest start before it."""
    track, lanes = pool.tracks[number], pool.lanes
    first, lefts, first_right = track.first, track.lefts, track.first_right
    starts, ends = lanes.start[first:], lanes.end[first:]
    m1, m2 = lanes.m1[first:], lanes.m2[first:]
    scale = 1 - f / 2 if plan.chi else 1.0
    # Values first and places afterwards: following the places would cost a branch per entry.
    lows, values = pool.scratch[: track.entries + 1], pool.scratch[track.entries + 1 :]
    for i in range(len(lows)):
        running = m1[i] + f * m2[i]
        lows[i] = scale * starts[i] + running if i < lefts else math.inf
        values[i] = scale * ends[i] + running if i >= first_right else -math.inf
    top, lowest = -math.inf, math.inf
    for i in range(len(lows)):
        lows[i] = lowest = lows[i] if lows[i] < lowest else lowest
        values[i] = value = values[i] - lowest
        top = value if value > top else top
    if top > choice.level + f * choice.slope:
        right = left = 0
        for i in range(len(lows)):
            right = max(right, i if values[i] == top else 0)
        lowest = lows[right]
        for i in range(right):
            left += lows[i] > lowest
        expected = ends[right] - starts[left]
        _take(pool, number, left, right, expected, expected * plan.chi, choice)


@lean
def _take(
    pool: Pool, number: int, left: int, right: int, expected: float, variance: float, choice: Record
) -> None:
    first, m1, m2 = pool.tracks[number].first, pool.lanes.m1, pool.lanes.m2
    choice.track, choice.left, choice.right = number, left, right
    choice.expected, choice.variance = expected, variance
    choice.level = expected + (m1[first + right] - m1[first + left])
    choice.slope = m2[first + right] - m2[first + left] - variance / 2


@lean
def _choose_pair(plan: Plan, pool: Pool, number: int, f: float, choice: Record) -> None:
    """Try pairs of ends, a group of each at a time, unless the groups' extremes rule them out."""
    track = pool.tracks[number]
    lane, count = _from(pool.lanes, track.first), track.entries + 1
    width = max(int(0.6 * math.sqrt(count)), 2)
    groups = (count - 1) // width + 1
    lowest, highest = pool.scratch[:groups], pool.scratch[groups:]
    for group in range(groups):
        lowest[group], highest[group] = math.inf, -math.inf
        for i in range(group * width, min(group * width + width, count)):
            running = lane.m1[i] + f * lane.m2[i]
            if i < track.lefts:
                lowest[group] = min(lowest[group], lane.start[i] + running)
            if i >= track.first_right:
                highest[group] = max(highest[group], lane.end[i] + running)

    # The most promising pair of groups goes first, and prunes the rest.
    top, top_a, top_b = -math.inf, -1, -1
    for closely in (False, True):
        for a in range(groups):
            for b in range(a, groups):
                bound, needed = highest[b] - lowest[a], choice.level + f * choice.slope
                if bound <= (needed if closely else max(needed, top)):
                    continue
                left, right = a * width + width - 1, b * width
                if a < b:
                    if track.most_events < math.inf and _too_full(track, lane, left, right):
                        break
                    bound -= _least_loss(plan, track, lane, left, right, f)
                if not closely:
                    if bound > top:
                        top, top_a, top_b = bound, a, b
                elif bound > needed and (a != top_a or b != top_b):
                    ends = a * width, b * width, width
                    _try_pairs(plan, pool, lane, number, f, ends, highest[b], choice)
        if not closely and top_a >= 0:
            ends = top_a * width, top_b * width, width
            _try_pairs(plan, pool, lane, number, f, ends, highest[top_b], choice)


@lean
def _try_pairs(
    plan: Plan,
    pool: Pool,
    lane: Lane,
    number: int,
    f: float,
    groups: tuple[int, int, int],
    highest: float,
    choice: Record,
) -> None:
    track, (a, b, width) = pool.tracks[number], groups
    top, capped = choice.level + f * choice.slope, track.most_events < math.inf
    for left in range(a, min(a + width, track.lefts)):
        before = lane.m1[left] + f * lane.m2[left]
        loss = _least_loss(plan, track, lane, left, b, f) if left < b else 0.0
        if highest - lane.start[left] - before - loss <= top:
            continue
        for right in range(max(b, left, track.first_right), min(b + width, track.entries + 1)):
            if capped and _too_full(track, lane, left, right):
                break
            held = lane.m1[right] + f * lane.m2[right] - before
            expected = signal = lane.end[right] - lane.start[left]
            if expected + held - loss <= top:
                continue
            if track.joint:
                signal = lane.signal_end[right] - lane.signal_start[left]
            if signal <= 0 or expected <= 0 or signal < track.least_signal:
                continue
            linear, quadratic = _terms(plan, track, lane, left, right, 0)
            expected, variance, net = _net(track, expected, linear, quadratic, f)
            if net + held > top:
                top = net + held
                _take(pool, number, left, right, expected, variance, choice)


@inlined
def _least_loss(plan: Plan, track: Record, lane: Lane, left: int, right: int, f: float) -> float:
    """What its variance takes, at least, from the line of any interval that holds this one."""
    inner = max(lane.end[right] - lane.start[left], 0.0)
    linear, quadratic = _terms(plan, track, lane, left, right, 2)
    return inner - _net(track, inner, linear, quadratic, f)[2]


@inlined
def _too_full(track: Record, lane: Lane, left: int, right: int) -> bool:
    return lane.events[right] - lane.events[left] > track.most_events


@inlined
def _terms(
    plan: Plan, track: Record, lane: Lane, left: int, right: int, term: int
) -> tuple[float, float]:
    """An interval's two coefficients of variance, from number `term` of its table on."""
    first, last = lane.start_block[left], lane.end_block[right]
    row = track.variance + first * (track.marks + 1) + last
    known = track.varied and first <= last
    linear = plan.block_variances[row, term] if known else 1.0 * plan.chi
    return linear, plan.block_variances[row, term + 1] if known else 0.0


@inlined
def _net(
    track: Record, expected: float, linear: float, quadratic: float, f: float
) -> tuple[float, float, float]:
    """What an interval counts as expected, its variance, and what the two add to its line at f.

    Other parts have a say in f, so the variance can make an interval gain by narrowing. An added
    event, which offers a new end, would then lower H. Therefore an interval whose ends follow
    the events expects no more than serves it best.
    """
    if track.coarse and f * quadratic * expected > 1 - f * linear / 2:
        expected = (1 - f * linear / 2) / (f * quadratic) if f * linear < 2 else 0.0
    variance = expected * (linear + expected * quadratic)
    return expected, variance, expected - f * variance / 2

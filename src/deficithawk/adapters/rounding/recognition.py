"""Recognising rounding from the ties that it leaves among events, or from a comb: the evenly spaced
bunches that rounded values leave after a small correction.

Any event may be unknown background, and may lie anywhere. So a step is judged by the events that
lie on its multiples, and never by the shortest distance between two.
"""

import math
from collections.abc import Iterator

import numpy as np

from deficithawk.adapters.rounding.steps import MOST_VALUES, SLACK, Steps
from deficithawk.model.arrays import Floats, Ints

# A coarser step must have more events on each value than a finer one, by about five sigma.
_CAUTION = 12
# A run has so many steps or more, each within this factor of the last. 2 would be a missing value.
_FEWEST_IN_A_RUN, _GROWTH = 3, 1.9
# Chance leaves no run with this many repeated events on every other value of a finer step.
_REPEATS_IN_A_RUN = 12
# So many equal events are no duplicates by accident.
WELL_FILLED = 5
# A step needs this many tied values, or one fewer among so many events.
FEWEST_TIES, MANY_EVENTS = 3, 30
# Exact data may put its ties on the multiples of a step with at most this chance.
_COINCIDENCE = 1e-3
# The steps that are tried: the commonest few distances from a tied value to so many on either side.
_COMMONEST, _NEIGHBOURS = 6, 4
# A count stands out from its surroundings by so many sigmas.
STANDS_OUT = 3

# A bunch adds at most 2 sigma, so it takes seven to reach the threshold: a few lines never do.
_MOST_SIGMAS, _THRESHOLD, _FEWEST_BUNCHES = 2.0, 4.8, 7
# Combs are sought with up to 2 to this power of periods in the range.
_COMB_OCTAVES = 14
# The largest correction, as a share of the value, with which three bunches pass for a comb.
_CORRECTION = 0.01
# Those three lie within this share of the spacing of their multiples, and are at most this wide.
_NEAR_MULTIPLE, _WIDEST_BUNCH = 0.15, 0.1
# Where the spacing changes, it does so by less than this factor from one bunch to the next.
_SPACING_GROWTH = 1.4


def distinct(stored: Floats, span: float) -> tuple[Floats, Ints]:
    """The values and their counts. Those that differ only by arithmetic errors are one."""
    ordered = np.sort(stored)
    is_new = np.diff(ordered, prepend=-np.inf) > 1e-11 * span + 4 * np.spacing(np.abs(ordered))
    first = np.flatnonzero(is_new)
    return ordered[first], np.diff(first, append=len(ordered))


def has_ties(stored: Floats) -> bool:
    """A handful of round numbers shows no step."""
    counts = np.unique(stored, return_counts=True)[1]
    tied = np.count_nonzero(counts > 1)
    is_tied = tied >= FEWEST_TIES and len(counts) > FEWEST_TIES
    return bool(is_tied or (tied >= FEWEST_TIES - 1 and len(stored) >= MANY_EVENTS))


def find_steps(stored: Floats, low: float, high: float) -> Steps | None:
    """One step for the whole range, unless runs of values show others, as significant digits do."""
    if not has_ties(stored):
        return None
    values, counts = distinct(stored, high - low)
    step, offset = _even_step(values, counts, high - low)
    first, last = _steps_in_runs(values, counts)
    sizes = values[last] - values[first]
    differs, is_finer = np.abs(sizes - step) > SLACK * step, sizes < (1 - SLACK) * step
    if is_finer.any():
        # Finer values may only lie on top of the multiples, which then stand out among them too.
        finer = first[is_finer]
        filled = np.count_nonzero(np.abs(((values[finer] - offset) / step + 0.5) % 1 - 0.5) < SLACK)
        own = _even_step(values[finer], counts[finer], high - low)[0]
        if filled * step > sizes[is_finer].sum() / 2 and own > (1 - SLACK) * step:
            differs &= ~is_finer
    if (differs[:-2] & differs[1:-1] & differs[2:] & (last[:-2] == first[1:-1])).any():
        return _joined(values[first], values[last], low, high)
    return Steps.even(step, offset, low, high) if step else None


def _joined(starts: Floats, ends: Floats, low: float, high: float) -> Steps:
    """Between runs the longer step goes on. That only blurs events; a shorter one leaves gaps."""
    sizes, room = ends - starts, starts[1:] - ends[:-1]
    longer = np.maximum(sizes[:-1], sizes[1:])
    reach = np.maximum(np.floor(room / longer - 0.5), 0) * longer
    reached = np.where(sizes[:-1] > sizes[1:], ends[:-1] + reach, starts[1:] - reach)
    known = np.unique(np.concatenate([starts, ends, reached]))
    before = sizes[np.searchsorted(starts, known, "right") - 1]
    after = sizes[np.minimum(np.searchsorted(starts, known), len(sizes) - 1)]
    return Steps.through(known, np.append(sizes[0], np.maximum(before, after)), low, high)


def _even_step(values: Floats, counts: Ints, span: float) -> tuple[float, float]:
    """The best step for all values, or 0, and one of its multiples."""
    scored = (_scored(values, counts, *guess) for guess in _guesses(values, counts))
    usable = [each for each in scored if each[0] and span / each[1] < MOST_VALUES]
    return max(usable, default=(0.0, 0.0, 0.0))[1:]


def _layers(counts: Ints) -> Iterator[Ints]:
    """The values that occur at least once, twice, four times and so on."""
    for power in range(int(counts.max()).bit_length()):
        if len(layer := np.flatnonzero(counts >= 2**power)) > 1 and counts.max() > 1:
            yield layer


def _guesses(values: Floats, counts: Ints) -> Iterator[tuple[float, float]]:
    """The commonest distances from a tied value to those near it, each with such a value."""
    offsets = np.delete(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), _NEIGHBOURS)
    for layer in _layers(counts):
        lower = np.repeat(np.flatnonzero(counts[layer] > 1), len(offsets))
        upper = lower + np.resize(offsets, len(lower))
        exists = (upper >= 0) & (upper < len(layer))
        tied = values[layer[lower[exists]]]
        distances = np.abs(values[layer[upper[exists]]] - tied)
        sizes = np.rint(1e3 * np.log(distances / distances.min()))
        kind = np.unique(sizes, return_inverse=True)[1]
        for common in np.argsort(-np.bincount(kind), kind="stable")[:_COMMONEST]:
            members = np.flatnonzero(kind == common)
            yield float(np.median(distances[members])), float(tied[members[len(members) // 2]])


def _scored(values: Floats, counts: Ints, step: float, offset: float) -> tuple[float, float, float]:
    """A score that rises with the events on each multiple of `step`, and the step refined."""
    tied = values[counts > 1] - offset
    for reach in 8.0 ** np.arange(1, 8):
        whole = np.rint(tied / step)
        near = (np.abs(tied / step - whole) < SLACK) & (whole != 0) & (np.abs(whole) <= reach)
        step = float(np.median(tied[near] / whole[near])) if near.any() else step
    whole = np.rint((values - offset) / step)
    # Single precision is allowed for.
    error = np.minimum(1e-6 * step + 4e-7 * (np.abs(values) + abs(offset)), SLACK * step)
    is_on = np.abs(values - offset - whole * step) <= error
    on = np.flatnonzero(is_on)
    # The lesser of two neighbours counts, and the best pair as the next: lines do not add to that.
    pairs = np.sort(np.minimum(counts[on[:-1]], counts[on[1:]])[np.diff(whole[on]) == 1])
    # Any two tied values lie on the multiples of some step, and in exact data a few more may.
    shown, by_chance = int(np.sum(counts[on] > 1)), (2 * error[counts > 1] / step).sum()
    log_chance = (shown - 2) * np.log(by_chance) - math.lgamma(max(shown - 1, 1))
    if len(pairs) > 1 and shown >= FEWEST_TIES and log_chance < np.log(_COINCIDENCE):
        events = pairs[:-1].sum() + pairs[-2]
        return step * events * np.exp(-_CAUTION / events**0.5), step, offset
    # Two well filled values may be pile-ups in exact data, unless little lies between them.
    is_pair = len(pairs) and pairs[-1] >= WELL_FILLED > counts[~is_on].max(initial=0)
    if is_pair and counts[on].sum() >= counts[on[0] : on[-1] + 1].sum() / 2:
        return step * np.exp(-_CAUTION), step, offset
    return 0.0, step, offset


def _steps_in_runs(values: Floats, counts: Ints) -> tuple[Ints, Ints]:
    """The ends of each step in runs of smoothly spaced values, which exceed all between them."""
    found = np.empty((0, 2), np.int64)
    for layer in _layers(counts):
        lesser = np.minimum(counts[layer[:-1]], counts[layer[1:]])
        others = counts.copy()
        others[layer] = 0
        between = np.maximum.reduceat(others, layer)[:-1]
        stands_out = (between == 0) | (lesser >= between + 2 + STANDS_OUT * np.sqrt(between))
        is_smooth = np.abs(np.diff(np.log(np.diff(values[layer])))) < np.log(_GROWTH)
        run = np.append(0, np.cumsum(~(is_smooth & stands_out[1:] & stands_out[:-1])))
        # Among exact values smooth runs are common, so a step counts by its lesser end.
        repeats = np.bincount(run, np.minimum(lesser - 1 - between, _REPEATS_IN_A_RUN / 2))
        is_kept = ((np.bincount(run) >= _FEWEST_IN_A_RUN) & (repeats >= _REPEATS_IN_A_RUN))[run]
        steps = np.column_stack([layer[:-1], layer[1:]])[is_kept]
        is_covered = np.searchsorted(steps[:, 0], found[:, 0], "right") > np.searchsorted(
            steps[:, 1], found[:, 0], "right"
        )
        found = np.sort(np.concatenate([found[~is_covered], steps]), axis=0)
    return found[:, 0], found[:, 1]


def comb_spacing(events: Floats, low: float, high: float) -> float | None:
    """The widest spacing at which events bunch, trying the strongest period in each octave."""
    ordered = np.sort(events)
    for periods in (2**k for k in range(1, _COMB_OCTAVES) if 2**k < 4 * len(events)):
        # The logarithm keeps a strong line from hiding a comb.
        inner = np.searchsorted(ordered, np.linspace(low, high, 16 * periods + 1)[1:-1])
        heights = np.log1p(np.diff(inner, prepend=0, append=len(ordered)))
        power = np.abs(np.fft.rfft(heights - heights.mean(), 256 * periods))
        spacing = (high - low) / (periods + np.argmax(power[16 * periods : 32 * periods]) / 16)
        eighths = np.arange(-8, 8 * (high - low) / spacing + 17)
        below = np.searchsorted(ordered, low + eighths * spacing / 8)
        is_long = any(_has_long_comb(np.diff(below[phase::2])) for phase in range(8))
        if is_long or _fills_first_multiples(ordered, spacing, low):
            return float(spacing)
    return _changing_spacing(ordered)


def _has_long_comb(quarters: Floats) -> bool:
    """Whether in a stretch of periods the first quarters exceed the three between them."""
    periods = quarters[: len(quarters) // 4 * 4].reshape(-1, 4)
    lesser, between = np.minimum(periods[:-1, 0], periods[1:, 0]), periods[:-1, 1:].max(axis=1)
    sigmas = (lesser - between) / np.sqrt(np.maximum(lesser + between, 1))
    # Single events at even distances are an Asimov data set, and leave no deficit.
    total = np.append(0, np.cumsum(np.clip(sigmas, -1, _MOST_SIGMAS * (lesser > 1))))
    lengths = [n for n in (_FEWEST_BUNCHES - 1, 9, *12 * 2 ** np.arange(12)) if n < len(total)]
    return any((total[n:] - total[:-n]).max() >= _THRESHOLD * n**0.5 for n in lengths)


def _fills_first_multiples(events: Floats, spacing: float, low: float) -> bool:
    """Whether the first three multiples in the range hold narrow bunches, as few counts do."""
    whole, first = np.rint(events / spacing), np.ceil(low / spacing - 0.1)
    near = (np.abs(events / spacing - whole) < _NEAR_MULTIPLE) & (whole != 0) & (whole < first + 3)
    if not near.any():
        return False
    position = events / np.median(events[near] / whole[near])
    offset, tooth = np.abs(position - whole), np.clip(whole - first + 1, 0, 4).astype(np.int64)
    width = np.clip(_CORRECTION * np.abs(whole), _CORRECTION, _WIDEST_BUNCH)
    on = np.bincount(tooth, offset < width, 5)[1:4]
    beside = np.bincount(tooth, (offset >= width) & (offset < 3 * width), 5)[1:4]
    return bool(np.all(on >= beside + STANDS_OUT * np.sqrt(beside + 1)))


def _changing_spacing(ordered: Floats) -> float | None:
    """The typical distance of a row of tight bunches of four or more, if it changes slowly."""
    gaps, spans = np.diff(ordered)[3:-3], ordered[3:] - ordered[:-3]
    if len(ordered) < 4 * _FEWEST_BUNCHES:
        return None
    voids = np.flatnonzero(gaps > 2 * np.maximum(spans[:-4], spans[4:]))
    sizes = gaps[voids]
    # A bunch is narrower than the voids beside it.
    is_tight = ordered[voids[1:] + 3] - ordered[voids[:-1] + 4] < sizes[1:] / 2
    is_next = is_tight & (np.abs(np.diff(np.log(sizes))) < np.log(_SPACING_GROWTH))
    inner = _FEWEST_BUNCHES - 2
    in_a_row = np.flatnonzero(np.convolve(np.append(is_next, 0), np.ones(inner)) == inner)
    return float(sizes[in_a_row[0]]) if len(in_a_row) else None


def is_comb(counts: Floats) -> bool:
    """Whether well filled bins stand alone between empty ones, as when bins are below the step."""
    padded = np.pad(counts, 1)
    alone = (counts >= 3) & (padded[:-2] == 0) & (padded[2:] == 0)
    return bool(np.count_nonzero(alone) >= 5 and counts[alone].sum() > counts.sum() / 2)

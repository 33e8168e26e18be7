"""Finding evenly spaced bunches of events, as rounded values leave after a small correction."""

import numpy as np

from deficithawk.model.arrays import Floats

# A bunch adds at most 2 sigma, so it takes seven to reach the threshold: a few lines never do.
_MOST_SIGMAS, _THRESHOLD = 2.0, 4.8
# The largest correction, as a share of the value, with which three bunches pass for a comb.
_CORRECTION = 0.01
# Those three lie within this share of the spacing of their multiples, are at most this wide, and
# each stand out by this many sigmas.
_NEAR_MULTIPLE, _WIDEST_BUNCH, _BUNCH_SIGMAS = 0.15, 0.1, 3
# Where the spacing changes, it does so by less than this factor from one bunch to the next.
_SPACING_GROWTH = 1.4


def comb_spacing(events: Floats, low: float, high: float) -> float | None:
    """The widest spacing at which events bunch, trying the strongest period in each octave."""
    ordered = np.sort(events)
    for periods in (2**k for k in range(1, 14) if 2**k < 4 * len(events)):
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
    lengths = [n for n in (6, 9, *12 * 2 ** np.arange(12)) if n < len(total)]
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
    return bool(np.all(on >= beside + _BUNCH_SIGMAS * np.sqrt(beside + 1)))


def _changing_spacing(ordered: Floats) -> float | None:
    """The typical distance of seven tight bunches in a row, if it changes only slowly."""
    gaps, spans = np.diff(ordered)[3:-3], ordered[3:] - ordered[:-3]
    if len(ordered) < 28:
        return None
    voids = np.flatnonzero(gaps > 2 * np.maximum(spans[:-4], spans[4:]))
    sizes = gaps[voids]
    # A bunch is narrower than the voids beside it.
    is_tight = ordered[voids[1:] + 3] - ordered[voids[:-1] + 4] < sizes[1:] / 2
    is_next = is_tight & (np.abs(np.diff(np.log(sizes))) < np.log(_SPACING_GROWTH))
    in_a_row = np.flatnonzero(np.convolve(np.append(is_next, 0), np.ones(5)) == 5)
    return float(sizes[in_a_row[0]]) if len(in_a_row) else None


def is_comb(counts: Floats) -> bool:
    """Whether well filled bins stand alone between empty ones, as when bins are below the step."""
    padded = np.pad(counts, 1)
    alone = (counts >= 3) & (padded[:-2] == 0) & (padded[2:] == 0)
    return bool(np.count_nonzero(alone) >= 5 and counts[alone].sum() > counts.sum() / 2)

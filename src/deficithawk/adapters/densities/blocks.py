"""Monte Carlo events on a fine grid as a density that is flat in blocks of cells.

A hawk seeks out places where a yield is too high. Blocks with few events would offer it their
fluctuations, and wide ones the low end of a slope. So a block is cut wherever its events are
significantly uneven, and otherwise only while both halves keep about sqrt(N) of the N events.
"""

from collections.abc import Sequence

import numpy as np

from deficithawk.adapters.binned.alignment import Contents
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.space import Axis, marginal

# Twice the log likelihood ratio at the best cut; an even block passes it a few times in 100.
_UNEVEN = 12.0
# Any cut with this share of the best one's will do: later ones close in on a sharp edge.
_GOOD_SHARE = 0.25
# With several axes, smaller blocks are needed to show how those are correlated.
_FEWEST_EVENTS = 50.0
# Where the test allows for a signal's fluctuations, only slopes can mislead it. With this many
# blocks, the slope within one is small beside its error.
_BLOCKS_WITH_ERRORS = 30

Block = tuple[slice, ...]


def in_blocks(
    found: Contents, axes: Sequence[Axis], is_signal: bool, mc_statistics: bool
) -> Contents:
    """The sums of weights and of their squares spread evenly over blocks, the `source_bins`.

    Blocks never span two bins of a binned axis. Each of a background keeps an event. With
    `mc_statistics`, a signal's squares include the error of taking it as flat.
    """
    shape = [axis.size for axis in axes]
    sums, squares = (np.array(each).reshape(shape) for each in (found.values, found.variances))
    events = sums.sum() ** 2 / squares.sum() if squares.any() else 0.0
    free = [k for k, axis in enumerate(axes) if not axis.binned]
    fewest = max(np.sqrt(events), _FEWEST_EVENTS / len(free))
    if is_signal and mc_statistics:
        fewest = min(fewest, max(events / _BLOCKS_WITH_ERRORS, 2))
    first_cell = np.arange(sums.size).reshape(shape)
    pending: list[Block] = [
        tuple(slice(0, shape[k]) if k in free else slice(i, i + 1) for k, i in enumerate(corner))
        for corner in np.ndindex(*(axis.size if axis.binned else 1 for axis in axes))
    ]
    while pending:
        block = pending.pop()
        edges = {k: axes[k].edges[block[k].start : block[k].stop + 1] for k in free}
        cut = _best_cut(sums[block], squares[block], edges, fewest, is_signal)
        if cut is None:
            shares = np.ones(sums[block].shape)
            for k, own in edges.items():
                np.moveaxis(shares, k, -1)[...] *= np.diff(own) / (own[-1] - own[0])
            variance = squares[block].sum()
            if is_signal and mc_statistics:
                variance += sum(_slope_variance(sums[block], *each) for each in edges.items())
            sums[block], squares[block] = sums[block].sum() * shares, variance * shares
            first_cell[block] = first_cell[block].min()
            continue
        k, middle = cut[0], block[cut[0]].start + cut[1]
        for half in (slice(block[k].start, middle), slice(middle, block[k].stop)):
            pending.append((*block[:k], half, *block[k + 1 :]))
    blocks = np.unique(first_cell.ravel(), return_inverse=True)[1]
    return Contents(sums.ravel(), squares.ravel(), found.outside, blocks)


def _slope_variance(sums: Floats, axis: int, edges: Floats) -> float:
    """The mean square by which a flat block misses the straight line through its events, in units
    of their sum."""
    places = (edges[:-1] + edges[1:] - edges[0] - edges[-1]) / (edges[-1] - edges[0])
    return 3 * float((np.moveaxis(sums, axis, -1) * places).sum()) ** 2


def _best_cut(
    sums: Floats, squares: Floats, edges: dict[int, Floats], fewest: float, is_signal: bool
) -> tuple[int, int] | None:
    """The axis to cut a block along, and how many cells lie below the cut."""
    total = sums.sum()
    if not total > 0:
        return None
    events = total**2 / squares.sum()
    uneven, even = [], []
    for k, own in edges.items():
        if len(own) < 3:
            continue
        shares, variances = _sides(sums / total, k), _sides(squares / total**2, k)
        lower, upper = shares
        lengths = np.array([own[1:-1] - own[0], own[-1] - own[1:-1]]) / (own[-1] - own[0])
        # Negative weights must not leave a side with less than nothing.
        allowed = np.minimum(lower, upper) >= 0 if is_signal else np.minimum(lower, upper) > 0
        # A heavy event on the fuller side is one event, and must not pass for a cluster.
        heavy = np.divide(variances, shares, out=np.zeros(shares.shape), where=shares > lengths)
        gain = 2 * _surprise(shares, lengths).sum(axis=0) / heavy.max(axis=0, initial=1 / events)
        if (best := gain.max(where=allowed, initial=0)) > _UNEVEN:
            # A signal whose tail is too low only weakens a limit. A background's fakes a signal.
            good = gain >= (1 if is_signal else _GOOD_SHARE) * best
            uneven.append((best, k, _roundest(allowed & good)))
        median = int(np.argmin(np.abs(lower - 0.5)))
        if events * min(lower[median], upper[median]) >= fewest:
            even.append((len(own), k, median + 1))
    return max(uneven or even)[1:] if uneven or even else None


def _sides(values: Floats, axis: int) -> Floats:
    """The sums below and above each cut along an axis."""
    along = marginal(values, axis)
    return np.array([np.cumsum(along)[:-1], np.cumsum(along[::-1])[-2::-1]])


def _roundest(good: Mask) -> int:
    """Of these cuts, one that follows no single event. The very best lies just past a chance
    cluster, so that its emptier side would come out too low, and its fuller side too high."""
    below = np.flatnonzero(good) + 1
    return int(below[np.argmax(below & -below)])


def _surprise(share: Floats, even_share: Floats) -> Floats:
    return share * np.log(np.maximum(share, 1e-300) / even_share)

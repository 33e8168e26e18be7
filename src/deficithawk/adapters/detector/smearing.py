"""Moving yields from one grid to another through a Gaussian resolution.

Each true cell is a box, whose convolution with a Gaussian has a closed form. Summing that over
every pair of a true and a measured cell would take seconds, so both grids are thinned to a share
of sigma. Only positive terms are added, which keeps a far tail as accurate as the peak.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from deficithawk.model.arrays import Floats, Ints, runs

# Sigmas to which a Gaussian is followed. Beyond lies 1e-19 of it.
_REACH = 9.0
# True cells are merged into this many boxes per sigma, and into more where the logarithm of sigma,
# or that of the density, would change by more than this within one.
_BOXES_PER_SIGMA, _SIGMA_CHANGE, _DENSITY_CHANGE = 7, 0.01, 0.5
# The result is exact at this many measured edges per sigma, and a cubic between them.
_KNOTS_PER_SIGMA = 6
# A box below this share of sigma smears like a Gaussian of its variance, to 0.1% at 7 sigma.
_NARROW = 0.2
# Up to this many true cells, one matrix for all columns is quicker than merging in each.
_FEW_CELLS = 2000


class _Boxes(NamedTuple):
    """Stretches of even true density. `events` has a row for each."""

    centres: Floats
    widths: Floats
    sigmas: Floats
    events: Floats


def smeared(events: Floats, edges: Floats, new_edges: Floats, sigmas: Floats) -> Floats:
    """`events`, with a row for each cell of `edges`, in the new cells after a Gaussian has moved
    each cell's events by its own one of `sigmas`."""
    if events.min() < 0:
        plus, minus = (
            smeared(np.maximum(s * events, 0), edges, new_edges, sigmas) for s in (1, -1)
        )
        return plus - minus
    cells = _Boxes((edges[:-1] + edges[1:]) / 2, np.diff(edges), sigmas, events)
    if len(events) <= _FEW_CELLS:
        return _convolved(cells, new_edges)
    return np.hstack([_convolved(_merged(cells, own), new_edges) for own in events.T])


def _merged(cells: _Boxes, events: Floats) -> _Boxes:
    """Fewer boxes, each with the mean and the variance of the events in its cells."""
    centres, widths, sigmas, events = (own[events > 0] for own in (*cells[:3], events))
    scales = np.maximum(sigmas, widths)

    def change(values: Floats) -> Floats:
        return np.abs(np.diff(values, prepend=values[:1]))

    # How far each cell lies from the one before, in boxes.
    steps = _BOXES_PER_SIGMA * change(centres) / scales + change(np.log(scales)) / _SIGMA_CHANGE
    steps += change(np.log(events) - np.log(widths)) / _DENSITY_CHANGE
    box = np.cumsum(change(np.floor(np.cumsum(steps))) > 0)
    totals = np.bincount(box, events).astype(float)

    def mean(values: Floats) -> Floats:
        return np.bincount(box, events / totals[box] * values).astype(float)

    means = mean(centres)
    spans = np.sqrt(mean(widths**2 + 12 * (centres - means[box]) ** 2))
    return _Boxes(means, spans, np.sqrt(mean(sigmas**2)), totals[:, None])


def _convolved(boxes: _Boxes, edges: Floats) -> Floats:
    if not len(boxes.centres):
        return np.zeros((len(edges) - 1, boxes.events.shape[1]))
    # The closed form divides by sigma.
    widths, sigmas = boxes.widths, np.maximum(boxes.sigmas, 1e-12 * boxes.widths)
    reach = widths / 2 + _REACH * sigmas
    low, high = boxes.centres - reach, boxes.centres + reach
    knots = edges[_knots(edges, low, high, sigmas)]

    # Each box with each knot that it reaches, and with the next one on either side.
    first = np.maximum(np.searchsorted(knots, low, side="right") - 1, 0)
    last = np.minimum(np.searchsorted(knots, high), len(knots) - 1)
    box, step = runs(last - first + 1)
    knot = first[box] + step
    offset = knots[knot] - boxes.centres[box]
    tail, density = _tail_and_density(np.abs(offset), widths[box], sigmas[box])
    # The cumulative share is 1 - tail above the centre. The 1 is kept apart, for precision.
    above = (offset > 0).astype(float)
    shares, within = np.diff(above) + np.diff(tail * (1 - 2 * above)), step[1:] > 0
    shape = len(knots), len(widths)
    between = sparse.coo_array((shares[within], (knot[:-1][within], box[1:][within])), shape)
    at = sparse.coo_array((density, (knot, box)), shape)
    return _interpolated(knots, between @ boxes.events, at @ boxes.events, edges)


def _tail_and_density(distance: Floats, width: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """Of a smeared box, at a distance from its centre: the share beyond, and the density there."""
    spread = np.sqrt(sigma * sigma + width * width / 12)
    tail, density = special.ndtr(-distance / spread), _gaussian(distance / spread) / spread
    wide = np.flatnonzero(width > _NARROW * sigma)
    distance, width, sigma = distance[wide], width[wide], sigma[wide]
    z = np.array([distance - width / 2, distance + width / 2]) / sigma
    survival = special.ndtr(-z)
    integral = _gaussian(z) - z * survival
    tail[wide] = (integral[0] - integral[1]) * sigma / width
    density[wide] = (survival[0] - survival[1]) / width
    return tail, density


def _gaussian(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def _knots(edges: Floats, low: Floats, high: Floats, sigmas: Floats) -> Ints:
    """Enough of the `edges` to follow every box, each of which reaches from `low` to `high`."""
    widths = np.diff(edges)
    spacings = np.maximum(sigmas / _KNOTS_PER_SIGMA, widths.min() / 2)
    octaves = np.log2(spacings / spacings.min()).astype(int)
    first, stop = np.searchsorted(edges[1:], low), np.searchsorted(edges[:-1], high, side="right")
    kept = np.zeros(len(edges), bool)
    kept[[0, -1]] = True
    for octave in np.unique(octaves):
        spacing, own = spacings.min() * 2.0**octave, octaves == octave
        entering, leaving = (np.bincount(end[own], minlength=len(edges)) for end in (first, stop))
        reached = np.cumsum(entering - leaving)[:-1] > 0
        kept[1:] |= reached & (np.diff(np.floor((edges - edges[0]) / spacing)) > 0)
        kept[:-1] |= reached & (widths > spacing)
        kept[1:-1] |= reached[1:] != reached[:-1]
    return np.flatnonzero(kept)


def _interpolated(knots: Floats, events: Floats, density: Floats, edges: Floats) -> Floats:
    """Each cell's events, by a cubic with the `events` after each knot and the `density` at it."""
    span = np.searchsorted(knots, edges[:-1], side="right") - 1
    length = np.diff(knots)[span]
    t = (np.array([edges[:-1], edges[1:]]) - knots[span]) / length
    basis = np.array([t * t * (3 - 2 * t), length * t * (1 - t) ** 2, length * t * t * (t - 1)])
    whole, left, right = (basis[:, 1] - basis[:, 0])[..., None]
    return np.maximum(whole * events[span] + left * density[span] + right * density[span + 1], 0)

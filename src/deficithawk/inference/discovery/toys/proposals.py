"""Tilts that take many toys into the tails of t. A poor choice only costs precision."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from deficithawk.calibration.importance import tilt_at
from deficithawk.errors import ComputationError
from deficithawk.inference.discovery.toys.truth import Truth, distribution_at, roots
from deficithawk.model.arrays import Floats

# No count is tilted further down than this, so that a proposal still reaches its usual values.
_LOWEST_TILT, _HIGHEST_TILT = -4.0, 500.0
# No tilt is further away than this, in sigmas.
_FARTHEST = 40
# The most tilts towards a far tail: along the likeliest way, and by added signal alone.
_MOST_LIKELIEST, _MOST_ADDING = 24, 8
# A series starts this many sigmas short of the tail. It ends this far beyond, or where its tilts
# fall this far short of their distance.
_NEARER, _SLACK = 2, 0.5
# Events are rare in a bin that is tilted by more than this. Each series that leaves such bins empty
# adds so many of its last tilts.
_RARE_TILT, _LAST_TILTS = 4.0, 3


def both_tails(truth: Truth, sigmas: float) -> Floats:
    """For critical values about `sigmas` to either side."""
    direction = _towards_signal(truth)
    return np.array([_along(truth, side * direction, sigmas) for side in (1, -1)])


def far_tail(truth: Truth, root: float) -> Floats:
    """For the chance that t at POI = 0 exceeds about `root`, where the `truth` has no signal.

    A tilt goes for the bins with the least background. But events are whole, and one there can be
    far rarer than an excess elsewhere with the same t. So further tilts leave such bins empty.
    """
    likeliest, adding = _ways(truth, root)
    found = tilts = [*islice(likeliest, _MOST_LIKELIEST), *islice(adding, _MOST_ADDING)]
    while tilts:
        distribution = truth.distribution
        raised = np.max(tilts, axis=0) * (distribution.counted & (distribution.means > 0))
        means = np.where(raised > raised.max() / 2, 0.0, distribution.means)
        truth = replace(truth, distribution=replace(distribution, means=means))
        if raised.max() < _RARE_TILT or not truth.signal @ truth.distribution.mean > 0:
            break
        tilts = [tilt for way in _ways(truth, root) for tilt in list(way)[-_LAST_TILTS:]]
        found = found + tilts
    return np.array(found)


def _ways(truth: Truth, root: float) -> tuple[Iterator[Floats], Iterator[Floats]]:
    """Two series of tilts, a sigma apart, that end where t is beyond `root`.

    One follows the likeliest way, on which auxiliary data and control counts fall while the signal
    bins rise. Where systematics dominate, only that one arrives. The other only adds signal, which
    is how a few events in pure bins get there.
    """
    distribution, mean = truth.distribution, truth.distribution.mean
    # No dataset is nearer than its own t.
    distances = range(max(math.floor(root) - _NEARER, 1), _FARTHEST)

    def likeliest() -> Iterator[Floats]:
        direction = _towards_signal(truth)
        for distance in distances if truth.likelihood.floating else []:
            # The slope of t at the last guess points to a better one.
            for _ in range(2):
                tilt = _along(truth, direction, distance)
                slope = _slope(truth, distribution.tilted(tilt)[0].mean)
                direction = (tilt + slope) / 2 if slope.any() else direction
            yield tilt

    def until_there(tilts: Iterator[Floats]) -> Iterator[Floats]:
        for distance, tilt in zip(distances, tilts, strict=False):
            yield tilt
            (reached,) = roots(truth.likelihood, 0.0, distribution.tilted(tilt)[0].mean[None])
            if reached > root + _SLACK or distribution.distance(tilt) < distance - _SLACK:
                return

    # No tilt reaches a count that is always zero.
    ratio = truth.signal / np.where(mean > 1e-100, mean, np.inf)
    adding = (
        tilt_at(distance, lambda amount: np.log1p(amount * ratio), distribution.distance)
        for distance in distances
    )
    return until_there(likeliest()), until_there(adding)


def _along(truth: Truth, direction: Floats, sigmas: float) -> Floats:
    """The tilt in this direction that is so many sigmas away."""
    distribution, counted = truth.distribution, truth.distribution.counted
    direction = np.where(counted & (distribution.mean <= 0), 0.0, direction)
    low, high = np.where(counted, _LOWEST_TILT, -np.inf), np.where(counted, _HIGHEST_TILT, np.inf)
    return tilt_at(
        sigmas, lambda amount: np.clip(amount * direction, low, high), distribution.distance
    )


def _towards_signal(truth: Truth) -> Floats:
    """The tilt to the point at the higher POI that is hardest to tell from the truth."""
    likelihood, poi = truth.likelihood, truth.higher_poi
    try:
        other = likelihood.conditional(poi, *likelihood.expected(truth.parameters), thorough=False)
    except ComputationError:
        other = likelihood.model.with_poi(truth.parameters, poi)
    return _between(truth, truth.parameters, other)


def _slope(truth: Truth, row: Floats) -> Floats:
    """The gradient of t^2 / 2 at POI = 0 in the data; zero where it cannot be had."""
    likelihood = truth.likelihood
    counts, auxdata = np.split(row, [likelihood.model.size])
    try:
        best = likelihood.fit(counts, auxdata, thorough=False)
        fits = [likelihood.conditional(poi, counts, auxdata, thorough=False) for poi in (0, best)]
    except ComputationError:
        return np.zeros(len(row))
    return _between(truth, *fits)


def _between(truth: Truth, first: Floats, second: Floats) -> Floats:
    """The tilt from the distribution at the `first` parameters to that at the `second`."""
    start, end = (distribution_at(truth.likelihood, each).means for each in (first, second))
    counted, widths = truth.distribution.counted, truth.distribution.widths
    ratios = np.log(np.maximum(end, 1e-100) / np.maximum(start, 1e-100))
    shifts = (end - start) / np.where(widths > 0, widths**2, np.inf)
    return np.where(counted & (start > 0), np.maximum(ratios, _LOWEST_TILT), shifts)

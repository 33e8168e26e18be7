"""Where to draw toys so that many of them land in the tails of t.

Every mixture holds the untilted distribution, which bounds the weights. A poor choice of the other
tilts therefore costs precision, and never biases a result.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from deficithawk.errors import ComputationError
from deficithawk.model.arrays import Floats
from deficithawk.profile.distribution import DataDistribution
from deficithawk.profile.toys import Layout, Mixture

# No count is tilted further down than this, so that a proposal still reaches its usual values.
_LOWEST_TILT, _HIGHEST_TILT = -4.0, 500.0
# No tilt is further away than this, in sigmas.
_FARTHEST = 40
# The most tilts towards a far tail: along the likeliest way, and by added signal alone.
_MOST_LIKELIEST, _MOST_ADDING = 24, 8

Path = Callable[[float], Floats]


def both_tails(
    layout: Layout,
    distribution: DataDistribution,
    parameters: Floats,
    higher_poi: float,
    sigmas: float,
) -> Mixture:
    """For critical values about `sigmas` to either side. `higher_poi` is about one sigma up."""
    direction = _towards(layout, parameters, higher_poi)
    up, down = (
        _at_distance(distribution, _line(distribution, side * direction), sigmas)
        for side in (1, -1)
    )
    return Mixture(layout, distribution, np.array([0 * up, up, down]), [0, 1, 2, 1, 0, 2, 1, 2])


def far_tail(
    layout: Layout,
    distribution: DataDistribution,
    parameters: Floats,
    higher_poi: float,
    root: float,
) -> Mixture:
    """For the chance that t at POI = 0 exceeds about `root`, where `parameters` have no signal.

    Two series of tilts lead there. One only adds signal, which is how a few events in pure bins
    get there. The other follows the likeliest way, on which auxiliary data and control counts
    fall while the signal bins rise.
    """
    likelihood, mean = layout.likelihood, distribution.mean
    cells = likelihood.cells_in_use
    signal = np.zeros(len(mean))
    signal[: len(cells)] = likelihood.model.split(parameters, higher_poi)[0].sum(axis=0)[cells]
    tilts = [np.zeros(len(mean))]

    def root_at(tilt: Floats) -> float:
        return float(
            likelihood.signed_roots(0.0, *layout.arrays(distribution.tilted(tilt)[0].mean[None]))[0]
        )

    def likeliest() -> Iterator[Floats]:
        direction = _towards(layout, parameters, higher_poi)
        for distance in tilt_distances(root):
            # The slope of t at the last guess points to a better one.
            for _ in range(2):
                tilt = _at_distance(distribution, _line(distribution, direction), distance)
                slope = _slope(layout, distribution.tilted(tilt)[0].mean)
                direction = (tilt + slope) / 2 if slope.any() else direction
            yield tilt

    adding = (
        _at_distance(distribution, added(signal, mean), distance)
        for distance in tilt_distances(root)
    )
    # Where systematics dominate, added signal alone never gets there.
    for series, most in ((likeliest(), _MOST_LIKELIEST), (adding, _MOST_ADDING)):
        for count, tilt in enumerate(series, 1):
            tilts.append(tilt)
            stuck = distribution.distance(tilt) < tilt_distances(root)[count - 1] - 0.5
            if stuck or count == most or root_at(tilt) > root + 0.5:
                break
    return Mixture(layout, distribution, np.array(tilts), range(len(tilts)))


def tilt_distances(root: float) -> range:
    """Distances in sigmas at which to try tilts. No dataset is nearer than its own t."""
    return range(max(math.floor(root) - 2, 1), _FARTHEST)


def added(signal: Floats, mean: Floats) -> Path:
    """The tilts that add signal to Poisson counts, wherever they are not always zero."""
    ratio = np.maximum(signal, 0) / np.where(mean > 1e-100, mean, np.inf)
    return lambda amount: np.log1p(amount * ratio)


def signal_tilts(signal: Floats, background: Floats, root: float, steps: int) -> list[Floats]:
    """Tilts for a model without nuisance parameters.

    Any dataset with a high t is far likelier at its best-fit signal than without signal. So with
    a tilt near every such fit, all weights in the tail are small.
    """
    distribution = DataDistribution(background, np.zeros(0), np.zeros(0))
    path = added(signal, background)
    return [_at_distance(distribution, path, far) for far in tilt_distances(root)[:steps]]


def _line(distribution: DataDistribution, direction: Floats) -> Path:
    counted = np.arange(len(direction)) < len(distribution.means)
    direction = np.where(counted & (distribution.mean <= 0), 0.0, direction)
    low, high = np.where(counted, _LOWEST_TILT, -np.inf), np.where(counted, _HIGHEST_TILT, np.inf)
    return lambda amount: np.clip(amount * direction, low, high)


def _at_distance(distribution: DataDistribution, path: Path, sigmas: float) -> Floats:
    """The tilt on a path that is this far away; if none is, the farthest."""
    low, high = -25.0, 30.0
    while high - low > 0.02 / sigmas:
        middle = (low + high) / 2
        with np.errstate(over="ignore", invalid="ignore"):
            near = distribution.distance(path(math.exp(middle))) < sigmas
        low, high = (middle, high) if near else (low, middle)
    return path(math.exp(low))


def _towards(layout: Layout, parameters: Floats, poi: float) -> Floats:
    """The tilt to the point at another POI that is hardest to tell from `parameters`."""
    likelihood = layout.likelihood
    try:
        other = likelihood.conditional(poi, *likelihood.expected(parameters), thorough=False)
    except ComputationError:
        other = likelihood.model.with_poi(parameters, poi)
    return _between(layout.distribution(parameters), layout.distribution(other))


def _slope(layout: Layout, row: Floats) -> Floats:
    """The gradient of t^2 / 2 at POI = 0 in the data; zero where it cannot be had."""
    likelihood = layout.likelihood
    counts, auxdata = (each[0] for each in layout.arrays(row[None]))
    try:
        best = likelihood.fit(counts, auxdata, thorough=False)
        fits = [likelihood.conditional(poi, counts, auxdata, thorough=False) for poi in (0, best)]
    except ComputationError:
        return np.zeros(len(row))
    return _between(*map(layout.distribution, fits))


def _between(start: DataDistribution, end: DataDistribution) -> Floats:
    ratios = np.log(np.maximum(end.means, 1e-100) / np.maximum(start.means, 1e-100))
    ratios = np.where(start.means > 0, np.maximum(ratios, _LOWEST_TILT), 0.0)
    return np.append(ratios, (end.centres - start.centres) / start.widths**2)

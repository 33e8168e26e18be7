"""The definitions, written for reading. The kernels are tested against these."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize, special

from deficithawk.model.arrays import Floats, Mask
from deficithawk.statistic.method import Constraint


def signed_root(
    poi: float,
    counts: Floats,
    signal: Floats,
    background: Floats,
    constraint: Constraint | None = None,
) -> float:
    """t(poi) of one region's bins: negative for a deficit, with the best fit bounded at 0."""
    total = signal.sum()
    informative = (counts > 0) & (signal > 0)
    n, shift = counts[informative], background[informative] / signal[informative]
    mean, precision = (constraint.mean, constraint.sigma**-2) if constraint else (0.0, 0.0)

    def slope(s: float) -> float:
        return float(np.sum(n / (s + shift)) - total - precision * (s - mean))

    highest = 2 * max(n.sum() / total, mean, poi)
    lowest = 1e-200 * highest
    best = 0.0
    if slope(lowest) > 0:
        best = optimize.brentq(slope, lowest, highest, xtol=lowest, rtol=1e-15, maxiter=2000)
    gain = np.sum(n * np.log((best + shift) / (poi + shift)))
    gain -= (best - poi) * (total + precision * ((best + poi) / 2 - mean))
    return math.copysign(math.sqrt(2 * max(gain, 0)), best - poi)


def hybrid_root(counts: Floats, weights: Floats, mean: float, variance: float) -> float:
    """t under systematic uncertainties. The weighted yields have this `mean` and `variance`."""
    n, w = counts[counts > 0], weights[counts > 0]

    def slope(f: float) -> float:
        return mean - f * variance - float(np.sum(n * w / (1 - f * w)))

    low, best = -1.0, 1 - 1e-15
    while slope(low) < 0:
        low *= 2
    if slope(best) < 0:
        best = optimize.brentq(slope, low, best, xtol=1e-300, rtol=1e-15, maxiter=2000)
    gain = np.sum(n * np.log1p(-best * w)) + best * mean - best**2 * variance / 2
    return -math.copysign(math.sqrt(2 * max(gain, 0)), best)


def best_weights(signal: Floats, background: Floats, covariance: Floats) -> Floats:
    """The weights that give the lowest `hybrid_root` when a region holds just its background."""
    rate = signal + background
    unit = np.maximum(signal, 1e-300) / np.maximum(rate + covariance.diagonal(), 1e-300)
    size = max(float(unit @ signal), 1e-300)

    def loss(scaled: Floats) -> tuple[float, Floats]:
        w = scaled * unit
        gain = background @ np.log1p(-w) + w @ rate - w @ covariance @ w / 2
        return -float(gain) / size, -unit * (rate - background / (1 - w) - covariance @ w) / size

    highest = np.where(signal > 0, (1 - 1e-12) / unit, 0)
    found = optimize.minimize(
        loss, 0.1 * (signal > 0), jac=True, bounds=optimize.Bounds(0, highest), tol=1e-15
    )
    return found.x * unit


def priced_unions(size: int, first: float, further: float) -> Iterator[tuple[Mask, float]]:
    """Every union of `size` bins in a row, with the price of its cuts."""
    for kept in itertools.product([False, True], repeat=size):
        cuts = sum(left != right for left, right in itertools.pairwise(kept))
        if any(kept):
            yield np.array(kept), first + further * (cuts - 1) if cuts else 0.0


def priced_score(fs: Floats, counts: Floats, weights: Floats, means: Floats, price: float) -> float:
    """t**2 / 2 of a deficit, with f from the list `fs`, less the region's price.

    `means` is the expected sum of weights, at each f. With `auto`, H**2 / 2 is the highest score
    of any region.
    """
    gains = fs * means + special.xlog1py(counts, -np.outer(fs, weights)).sum(axis=1)
    return float(gains.max()) - price


def t0(n: Floats, mu: Floats) -> Floats:
    """t without known background, from the observed and the expected count."""
    return np.sign(n - mu) * np.sqrt(2 * np.maximum(special.kl_div(n, mu), 0))


def poisson(n: Floats, mu: Floats) -> Floats:
    """P_n: the chance of at most n events."""
    return special.gammaincc(n + 1, mu)


def chi(n: Floats, mu: Floats) -> Floats:
    return (n - mu) / np.sqrt(mu)


COUNTING: dict[str, Callable[[Floats, Floats], Floats]] = {"t0": t0, "poisson": poisson, "chi": chi}

"""The definitions, written for reading. The kernels are tested against these."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from deficithawk.model.arrays import Floats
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


def t0(n: Floats, mu: Floats) -> Floats:
    """t without known background, from the observed and the expected count."""
    return np.sign(n - mu) * np.sqrt(2 * np.maximum(special.kl_div(n, mu), 0))


def poisson(n: Floats, mu: Floats) -> Floats:
    """P_n: the chance of at most n events."""
    return special.gammaincc(n + 1, mu)


def chi(n: Floats, mu: Floats) -> Floats:
    return (n - mu) / np.sqrt(mu)


COUNTING: dict[str, Callable[[Floats, Floats], Floats]] = {"t0": t0, "poisson": poisson, "chi": chi}

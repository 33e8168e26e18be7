"""Feldman and Cousins' intervals for a Poisson count with known background, without a grid.

A count n is accepted at the mean mu = s + b when the counts that rank no higher than n hold more
than alpha. Another count m overtakes n in rank at one mean, known in closed form. Between such
crossings that probability is a sum of two Poisson tails, with a single minimum.
"""

import math

import numpy as np
from scipy import optimize, special

from deficithawk.model.arrays import Floats

# Among more stretches than this, the lower end is first bracketed by bisection.
_MOST_STRETCHES = 100
# The upper end is the highest among backgrounds that are raised by up to this much. Past so many
# events its jumps are too small to matter, and slow to find.
_RAISED_BACKGROUNDS, _MOST_LENGTHENED = np.linspace(0, 2.5, 126), 1e4


def at_least(n: Floats | float, mean: Floats | float) -> Floats:
    """P(N >= n)."""
    return np.where(np.asarray(n) > 0, special.gammainc(np.maximum(n, 1), mean), 1.0)


def at_most(n: Floats | float, mean: Floats | float) -> Floats:
    """P(N <= n)."""
    return np.where(np.asarray(n) >= 0, special.gammaincc(np.maximum(n, 0) + 1, mean), 0.0)


def lower_end(n: int, background: float, alpha: float) -> float:
    """The lowest signal that accepts n."""
    if n <= background or at_least(n, background) > alpha:
        return 0.0

    def excess(mean: Floats | float, tail: Floats | float) -> Floats:
        return at_least(n, mean) + at_most(tail, mean) - alpha

    def crossing(others: Floats) -> Floats:
        means = np.maximum(_crossing(np.maximum(others, 0), n, background), background)
        return np.where(others < 0, background, means)

    # Stretch k ends where the count k overtakes n; until then the low tail stops at k - 1.
    first, last = max(n - _reach(n, alpha), 0), n - 1
    while last - first > _MOST_STRETCHES:
        # With this many stretches the sum rises steadily, bar wiggles over a few of them.
        middle = np.array([(first + last) // 2], dtype=float)
        if excess(crossing(middle), middle - 1)[0] > 0:
            last = int(middle[0])
        else:
            first = int(middle[0]) - _MOST_STRETCHES // 4
    others = np.arange(first, last + 1, dtype=float)
    starts, ends, tails = crossing(others - 1), crossing(others), others - 1
    at_start, at_end = excess(starts, tails) > 0, excess(ends, tails) > 0
    if not (at_start | at_end).any():
        return float(ends[-1] - background)
    k = int(np.argmax(at_start | at_end))
    mean = starts[k] if at_start[k] else _root(excess, starts[k], ends[k], tails[k])
    # Over a large background, the high tail alone can reach alpha before the first stretch.
    return float(min(mean, special.gammaincinv(n, alpha)) - background)


def plain_upper_end(n: int, background: float, alpha: float) -> float:
    """The highest signal that accepts n."""
    best = max(n, background)
    first = math.floor(best) + 1
    tails = np.arange(first, first + _reach(best, alpha), dtype=float)
    ends = _crossing(tails, n, background)
    starts = np.concatenate([[best], ends[:-1]])

    def excess(mean: Floats | float, tail: Floats | float) -> Floats:
        return at_most(n, mean) + at_least(tail, mean) - alpha

    at_start, at_end = excess(starts, tails) > 0, excess(ends, tails) > 0
    if not (at_start | at_end).any():
        return 0.0
    k = int(np.flatnonzero(at_start | at_end)[-1])
    mean = ends[k] if at_end[k] else _root(excess, starts[k], ends[k], tails[k])
    return float(mean - background)


def upper_end(n: int, background: float, alpha: float) -> float:
    """As in the published tables, lengthened so that it never rises with the background."""
    if max(n, background) > _MOST_LENGTHENED:
        return plain_upper_end(n, background, alpha)
    coarse = background + _RAISED_BACKGROUNDS
    ends = [plain_upper_end(n, b, alpha) for b in coarse]
    highest = max(ends)
    # The end falls steadily and jumps up: find where each jump starts.
    for k in np.flatnonzero(np.diff(ends) > 0):
        low, high = coarse[k], coarse[k + 1]
        while high - low > 1e-7:
            middle = (low + high) / 2
            jumped = plain_upper_end(n, middle, alpha) > ends[k]
            low, high = (low, middle) if jumped else (middle, high)
        highest = max(highest, plain_upper_end(n, high, alpha))
    return highest


def _reach(n: float, alpha: float) -> int:
    """How far from n a count can lie and still matter, with room to spare (Chernoff's bound)."""
    squared = 2 * math.log(2 / alpha)
    return math.ceil(2.5 * math.sqrt(squared * n) + 2 * squared + 5)


def _crossing(others: Floats, n: int, background: float) -> Floats:
    """The mean at which each of the other counts has the same likelihood ratio as n."""
    best, own = np.maximum(others, background), max(n, background)
    pivot = max(own, 1.0)
    gain = special.xlogy(others, best / pivot) - special.xlogy(n, own / pivot) - (best - own)
    return pivot * np.exp(gain / (others - n))


def _root(excess: object, low: float, high: float, tail: float) -> float:
    return optimize.brentq(excess, low, high, args=(tail,), xtol=1e-300, rtol=1e-14)

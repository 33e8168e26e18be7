"""The paper's baseline: a Poisson test on the count plus a uniform random number from 0 to 1.

The random number removes the overcoverage of a discrete count, which makes for a fair comparison
with continuous statistics. It is no way to analyse real data.
"""

import numpy as np
from scipy.stats import poisson

ALPHA = 0.1
EDGES = np.linspace(0, 1, 401)


def mean_limit(background):
    """The mean limit on a region's signal events, if it holds this much unknown background."""
    signal = np.linspace(0, background + 8 * np.sqrt(background) + 10, 2000)[1:]
    # Counts below the critical one exclude the signal, and that one does so by chance.
    critical = poisson.ppf(ALPHA, signal)
    chance = (ALPHA - poisson.cdf(critical - 1, signal)) / poisson.pmf(critical, signal)
    excluded = poisson.cdf(critical - 1, background) + chance * poisson.pmf(critical, background)
    # The mean of a limit is the integral of its chance to lie above each signal.
    return np.trapezoid(np.append(1 - ALPHA, 1 - excluded), np.append(0, signal))


def best_mean_limits(shapes, totals):
    """The mean limit on s from r*, the interval that is best for each background."""
    known = np.append(0, np.geomspace(0.01, max(totals), 80))
    limits = [mean_limit(background) for background in known]
    low, high = np.triu_indices(len(EDGES), 1)
    widths = EDGES[high] - EDGES[low]
    best = np.empty((len(shapes), len(totals)))
    for row, shape in enumerate(shapes):
        below = np.append(0, np.cumsum(shape((EDGES[:-1] + EDGES[1:]) / 2)))
        shares = (below[high] - below[low]) / below[-1]
        best[row] = [np.min(np.interp(total * shares, known, limits) / widths) for total in totals]
    return best

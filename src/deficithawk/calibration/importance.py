"""Importance sampling: toys from several proposals, weighted to stand for one distribution.

Toys come in independent groups, each with toys from all the proposals. The weights are exact, so a
poor choice of proposals costs precision and biases nothing. If the distribution is itself among
them, no weight exceeds 1. `Sample` turns the weighted toys into tails and their errors.

An exponential *tilt* d multiplies the chance of a dataset x by exp(d.x - cumulant(d)).
"""

import math
from collections.abc import Callable

import numpy as np

from deficithawk.model.arrays import Floats


def pooled_weights(log_ratios: Floats, toys_per_group: Floats | float = 1.0) -> Floats:
    """Each toy's weight, by the balance heuristic of Veach and Guibas (1995).

    `log_ratios` has a row for each proposal: the logarithm of each toy's likelihood under it, over
    that under the distribution that the toys are to stand for. A group has `toys_per_group` toys
    from each proposal, at least on average. Its weights then add up to 1 on average.
    """
    counts = np.reshape(toys_per_group, (-1,) + (1,) * (log_ratios.ndim - 1))
    # A toy that is far likelier under some proposal counts for nothing.
    with np.errstate(over="ignore"):
        return 1 / (counts * np.exp(log_ratios)).sum(axis=0)


def tilt_log_ratios(datasets: Floats, tilts: Floats, cumulants: Floats) -> Floats:
    """The `log_ratios` of some datasets, a row each, under some tilts, a row each."""
    # Not a matrix product, whose rounding depends on the number of datasets.
    return np.array([(datasets * tilt).sum(axis=1) for tilt in tilts]) - cumulants[:, None]


def tilt_at(
    sigmas: float, path: Callable[[float], Floats], distance: Callable[[Floats], float]
) -> Floats:
    """The tilt on a path whose `distance` is this many sigmas; if none is, the farthest.

    `path` gives a tilt for each positive amount, further away for a larger one.
    """
    low, high = -25.0, 30.0
    while high - low > 0.02 / sigmas:
        middle = (low + high) / 2
        with np.errstate(over="ignore", invalid="ignore"):
            near = distance(path(math.exp(middle))) < sigmas
        low, high = (middle, high) if near else (low, middle)
    return path(math.exp(low))

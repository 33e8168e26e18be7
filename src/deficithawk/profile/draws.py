"""Random data by inversion, so that one set of uniforms serves every parameter value."""

import math

import numpy as np
from scipy import special

from deficithawk.model.arrays import Floats

# Above this mean, quantiles come from their normal expansion, which is off by under 1e-6 in
# probability. Below it they come from a table, which reaches so far that under 1e-17 is left out.
LARGEST_TABLE_MEAN = 1000
_TABLE_SIGMAS, _TABLE_EVENTS = 9, 15


def uniforms(seed: int, stream: int, start: int, stop: int, width: int) -> Floats:
    """Rows `start` to `stop` of an endless table of numbers strictly between 0 and 1."""
    bits = np.random.PCG64(np.random.SeedSequence(int(seed), spawn_key=(stream,)))
    bits.advance(int(start) * int(width))
    return np.maximum(np.random.Generator(bits).random((stop - start, width)), 2.0**-54)


def poisson(levels: Floats, means: Floats) -> Floats:
    """The Poisson quantiles at `levels`, which has a column for each mean."""
    counts = np.empty(levels.shape)
    for column, mean in enumerate(means.tolist()):
        if mean > LARGEST_TABLE_MEAN:
            z = special.ndtri(levels[:, column])
            root = math.sqrt(mean)
            counts[:, column] = np.rint(
                mean + z * root + (z * z - 1) / 6 - z * (z * z + 2) / 72 / root
            )
            continue
        reach = _TABLE_SIGMAS * math.sqrt(mean) + _TABLE_EVENTS
        first = max(0, int(mean - reach))
        table = special.pdtr(np.arange(first, int(mean + reach)), mean)
        counts[:, column] = first + np.searchsorted(table, levels[:, column])
    return counts


def gaussian(levels: Floats, means: Floats, widths: Floats) -> Floats:
    return means + widths * special.ndtri(levels)

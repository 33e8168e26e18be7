"""The bias of a background estimate that is a sum of many skewed or curved terms.

One monotone variation leaves the median of the draws at the estimate. Many that curve upward put
it higher, and then the estimate itself lies above the truth by about as much.
"""

import math

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.model.variations import Variations

# In sigmas of the test: a bias this small is left, and one twice as large is taken off whole. It
# turns 10% of false exclusions into 12% at most, and the draws' own skew makes up for that.
_TOLERATED_BIAS = 0.1
# A limit lies about this many sigmas above the background. It is found to within this factor.
_LIMIT_SIGMAS, _LIMIT_STEP = 2.0, 1.5


def unbiased_background(
    signal: Floats, background: Floats, variations: Variations, bias: Floats
) -> Floats:
    """`signal` is that of the tested cells. `bias` is relative, and per cell.

    Cells that are biased low offset those biased high, so that noise loses no background.
    """
    signal = scale_of_limit(signal, background) * signal
    spread = variations.spread(signal, background)
    weights = signal / np.maximum(signal + background + spread.variances, 1e-300)
    noise = math.sqrt((weights**2 * (signal + background)).sum() + spread.variance(weights))
    net, high = (float((weights * background * each).sum()) for each in (bias, np.maximum(bias, 0)))
    if (removed := min(net, 2 * (net - _TOLERATED_BIAS * noise))) <= 0:
        return background
    return background * (1 - removed / high * np.maximum(bias, 0) * (signal > 0))


def scale_of_limit(signal: Floats, background: Floats) -> float:
    """About the POI that `_LIMIT_SIGMAS` of statistical noise could hide."""
    has_signal, total = signal > 0, float(signal.sum())
    shape, background = signal[has_signal] / total, background[has_signal]
    events, needed = _LIMIT_SIGMAS**2, _LIMIT_SIGMAS**2 - 1e-9
    while len(shape) and ((events * shape) ** 2 / (events * shape + background)).sum() < needed:
        events *= _LIMIT_STEP
    return events / total if total else 0.0

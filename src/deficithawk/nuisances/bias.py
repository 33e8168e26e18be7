"""The bias of a background estimate that is a sum of many skewed or curved terms.

One monotone variation leaves the median of the draws at the estimate. Many that curve upward put
it higher, and then the estimate itself lies above the truth by about as much.

That fails at a corner, such as a one-sided variation has at 0. Draws around a fit that lies beside
the corner show under half of the bias that a truth at the corner has. So the bias is also found
there, and the larger one counts.
"""

import math
from collections.abc import Callable

import numpy as np

from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.variations import Variations
from deficithawk.nuisances.control import ControlFit
from deficithawk.nuisances.distributions import Distributions

# In sigmas of the test: a bias this small is left, and one twice as large is taken off whole. It
# turns 10% of false exclusions into 12% at most, and the draws' own skew makes up for that.
_TOLERATED_BIAS = 0.1
# A limit lies about this many sigmas above the background.
LIMIT_SIGMAS = 2.0
# These give the bias at the corners to well within what is tolerated.
_CORNER_DRAWS = 256


def relative_bias(estimate: Floats, medians: Floats) -> Floats:
    """The share of the draws' median by which it exceeds the estimate."""
    larger = np.maximum(estimate, medians)
    return (medians - estimate) / np.where(larger > 0, larger, 1.0)


def bias_at_corners(
    predict: Callable[[Floats], Floats], design: Distributions, control: ControlFit, lopsided: Ints
) -> Floats:
    """Per column, if the truth were the best fit with the `lopsided` parameters at 0.

    `design` is for the parameters and then the control counts. `predict` gives a row of yields
    for each column of their values.
    """
    others = ~np.isin(np.arange(len(design.means)), lopsided)
    observed, counts = np.split(design.means * others, [len(control.best)])
    # Unlike `best`, a refit has no trace of the signal. So a scan's signals share the fits below.
    truth = control.refit(observed[:, None], counts[:, None])[:, 0]
    truth = np.where(np.isnan(truth), control.best, truth)
    truth[lopsided] = 0
    truth = np.append(truth, control.refits.expected(truth))
    draws = design.only(others).centred_on(truth).stratified(_CORNER_DRAWS)
    yields = predict(np.column_stack([truth, draws]))
    return relative_bias(yields[0], np.median(yields[1:], axis=0))


def unbiased_background(
    signal: Floats, background: Floats, variations: Variations, biases: Floats
) -> Floats:
    """`signal` is that of the tested cells. `biases` are relative: rows of them per cell.

    Cells that are biased low offset those biased high, so that noise loses no background.
    """
    signal = scale_of_limit(signal, background) * signal
    spread = variations.spread(signal, background)
    weights = signal / np.maximum(signal + background + spread.variances, 1e-300)
    noise = math.sqrt((weights**2 * (signal + background)).sum() + spread.variance(weights))
    bias = biases[np.argmax((weights * background * biases).sum(axis=1))]
    net, high = (float((weights * background * each).sum()) for each in (bias, np.maximum(bias, 0)))
    if (removed := min(net, 2 * (net - _TOLERATED_BIAS * noise))) <= 0:
        return background
    return background * (1 - removed / high * np.maximum(bias, 0) * (signal > 0))


def scale_of_limit(signal: Floats, background: Floats) -> float:
    """The POI that stands out by `LIMIT_SIGMAS` of statistical noise; 0 without a signal."""
    if not (total := float(signal.sum())):
        return 0.0
    shape = signal / total
    shape, background = shape[shape > 0], background[shape > 0]
    # That is the answer without background. Each step then at least halves the logarithm's error.
    events, rise = LIMIT_SIGMAS**2, math.inf
    while rise > 1 + 1e-3:
        expected = events * shape
        rise = LIMIT_SIGMAS / math.sqrt((expected**2 / (expected + background)).sum())
        events *= rise
    return events / total

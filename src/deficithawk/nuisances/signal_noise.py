"""How much of a signal's shape is noise, as in a template from few simulated events."""

import numpy as np

from deficithawk.model.variations import SignalNoise
from deficithawk.nuisances.estimate import Estimate

# A relative variance above this is that of a single simulated event, however it was rounded.
_ONE_EVENT = 0.9


def signal_noise(estimate: Estimate) -> SignalNoise:
    """From the constrained factors on the signal. One that scales the background too leaves the
    weights as they are, so only the signal's own part of its error counts."""
    samples, by_sample = estimate.known, estimate.by_sample[0]
    signal, background = estimate.totals
    if not signal.any():
        return SignalNoise(signal, signal)
    shape = signal / signal.sum()
    information = shape**2 / np.maximum(background + shape, 1e-300)
    information /= information.sum()

    terms = samples.factors.where(samples.live.flat[samples.factors.entry])
    is_signal = samples.signal_entries.flat[terms.entry]
    terms = terms.where(~np.isin(terms.parameter, terms.parameter[~is_signal]))
    terms = terms.where(signal[terms.entry % samples.size] > 0)
    cell, values = terms.entry % samples.size, estimate.centre[terms.parameter]
    errors = samples.uncertainties(samples.auxdata)[terms.parameter]
    errors *= by_sample.flat[terms.entry] / signal[cell] / np.where(values > 0, values, np.inf)

    pairs, pair = np.unique(terms.parameter * samples.size + cell, return_inverse=True)
    parameter, cell = np.divmod(pairs, samples.size)
    rest = np.round(1 - np.bincount(parameter, information[cell])[parameter], 9)
    variances = np.minimum(np.abs(np.bincount(pair, errors)), 1) ** 2 * (rest > 0)
    variance, weighted = (
        np.bincount(cell, each, samples.size).astype(float)
        for each in (variances, variances * rest)
    )
    if (shared := estimate.model.signal_errors) is not None:
        variance += shared**2
        weighted += shared**2 * (1 - information)
    rest = weighted / np.where(variance > 0, variance, np.inf)
    return SignalNoise(np.where(variance > _ONE_EVENT, 1.0, variance), rest)

"""How much of a signal's shape is noise, as in a template from few simulated events."""

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.nuisances.estimate import Estimate


def signal_noise(estimate: Estimate) -> Floats:
    """Per cell, the signal's relative variance against the other cells: 1 / m for m simulated
    events in one of many bins.

    An error counts as far as it leaves the rest of the signal alone, since a factor on all the
    weights changes no test. One that scales the background too leaves the weights as they are.
    """
    samples, by_sample = estimate.known, estimate.by_sample[0]
    signal, background = estimate.totals
    if not signal.any():
        return signal
    shape = signal / signal.sum()
    information = shape**2 / np.maximum(background + shape, 1e-300)
    information /= information.sum()

    factors, scales = samples.factors, samples.scales
    widths, values = samples.uncertainties(samples.auxdata), estimate.centre[factors.parameter]
    entry = np.append(factors.entry, scales.entry)
    parameter = np.append(factors.parameter, scales.parameter)
    errors = widths[parameter] * np.append(
        1 / np.where(values > 0, values, np.inf), (np.log(scales.high) - np.log(scales.low)) / 2
    )
    is_signal = samples.signal_entries.flat[entry]
    own = is_signal & ~np.isin(parameter, parameter[~is_signal & samples.live.flat[entry]])
    own &= signal[entry % samples.size] > 0
    entry, parameter, errors = entry[own], parameter[own], errors[own]
    errors *= by_sample.flat[entry] / signal[entry % samples.size]

    pairs, pair = np.unique(parameter * samples.size + entry % samples.size, return_inverse=True)
    parameter, cell = np.divmod(pairs, samples.size)
    rest = 1 - np.bincount(parameter, information[cell])[parameter]
    noise = np.bincount(cell, np.bincount(pair, errors) ** 2 * rest, samples.size)
    if (shared := estimate.model.signal_errors) is not None:
        noise = noise + shared**2 * (1 - information)
    return np.clip(np.round(noise, 12), 0, 1).astype(float)

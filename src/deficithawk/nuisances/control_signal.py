"""The signal in the control channels, which cannot have more of it than they have events."""

import numpy as np

from deficithawk.model.control_signal import ControlSignal
from deficithawk.model.model import Model
from deficithawk.nuisances.distributions import Distributions
from deficithawk.nuisances.evaluate import Evaluator, Sums

_DRAWS = 256


def control_signal(model: Model, varied: bool) -> ControlSignal | None:
    """None if no control channel has a signal of known size."""
    samples, control = model.samples, model.control
    if control is None or not samples.linear:
        return None
    entries = samples.signal_entries & samples.live & control.cells
    entries.flat[samples.factors.entry[samples.free[samples.factors.parameter]]] = False
    if not entries.any():
        return None
    signal = Evaluator(Sums(samples, np.where(entries, control.channel, -1), len(control.names)))
    distributions = Distributions.of_parameters(samples, ~samples.fixed & varied)
    values = distributions.stratified(_DRAWS)
    # No draw exceeds the unvaried yield, so that lopsided variations cannot raise it.
    unvaried = distributions.means.copy()
    interpolated = samples.interpolated
    unvaried[interpolated[distributions.varied[interpolated]]] = 0
    values[samples.poi] = unvaried[samples.poi] = 1
    draws = np.minimum(signal(values), signal(unvaried[:, None])).T
    counts = np.array([control.counts[control.channel == k].sum() for k in range(len(draws))])
    kept = np.flatnonzero(draws.any(axis=1))
    if not len(kept):
        return None
    return ControlSignal(tuple(control.names[k] for k in kept), counts[kept], draws[kept])

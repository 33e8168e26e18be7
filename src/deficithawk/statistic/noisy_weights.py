"""The signal that a test may count on when its weights come from that same, noisy signal.

Weights are high where the simulation fluctuated up, which overstates the weighted signal. For a
Poisson count m with mean L, E[m w(m - 1)] = L E[w(m)]. So a bin's signal counts with the share
w(m - 1) / w(m).
"""

import math

import numpy as np

from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.variations import SignalNoise
from deficithawk.statistic.kernels.weights import lone_weights
from deficithawk.statistic.variance import Uncertain

# Weights whose ratio to the lone ones scatters by d can overstate the signal by about d of its
# errors on average (Cauchy-Schwarz). No bin is charged more than this many times that.
_MOST_OVER_AVERAGE = 2
# In its own errors, how far the chosen bin of a template may have fluctuated up. The highest of 20
# equal bins has by 1.9 on average.
_SELECTION_SIGMAS = 2


def unbiased_shares(uncertain: Uncertain, noise: SignalNoise, region: Mask | None) -> Floats:
    """Per cell. `region` has the tested cells, if they are weighted as a whole."""
    signal, background, spread = uncertain
    one_event = noise.variance * signal

    def loss(left: Floats, variance: Floats) -> Floats:
        now = lone_weights(left, background, variance)
        then = lone_weights(left - one_event, background, np.maximum(variance - one_event**2, 0))
        return 1 - np.minimum(np.divide(then, now, out=np.ones(len(now)), where=now > 0), 1)

    losses = loss(signal, spread.variances)
    if region is not None:
        # These weights go by what is left of the signal once shared errors have imitated it. That
        # may be mostly noise.
        weights = uncertain.best_weights(region)
        pulls = np.einsum("kc,c->k", spread.shared, weights)
        left = signal - np.einsum("k,kc->c", pulls, spread.shared)
        scatter = _scatter(weights, uncertain.lone_weights() * region, signal)
        most = _MOST_OVER_AVERAGE * scatter * np.sqrt(noise.variance)
        losses = np.maximum(losses, np.minimum(loss(left, spread.own), most))
    return 1 - noise.rest * losses


def selected_shares(signal: Floats, background: Floats, noise: SignalNoise) -> Floats:
    """Per cell, for a statistic that compares counts with the signal alone.

    Under a known `background` every region then shows an excess, and the smallest excess is where
    the simulation fluctuated up.
    """
    excess = background / np.maximum(signal + background, 1e-300)
    return 1 - noise.rest * excess * np.minimum(_SELECTION_SIGMAS * np.sqrt(noise.variance), 1)


def _scatter(weights: Floats, lone: Floats, signal: Floats) -> float:
    """The relative spread of the `weights` over the `lone` ones, among the weighted signal."""
    used = lone * signal > 0
    if not used.any():
        return 0.0
    ratios, shares = weights[used] / lone[used], (lone * signal)[used]
    mean = float(np.average(ratios, weights=shares))
    return math.sqrt(np.average((ratios - mean) ** 2, weights=shares)) / mean if mean else 0.0

"""What a user should be told about the treatment of a model's uncertainties."""

import math
from statistics import NormalDist

import numpy as np

from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.yields import Yields
from deficithawk.nuisances.bias import scale_of_limit
from deficithawk.nuisances.estimate import Estimate

# A right model is warned of in about 3 fits of 1,000: at 3 sigma, or for one pull among hundreds.
POOR_FIT, _LARGE_PULL = 0.003, 4.0
# In a poor fit, a pull of this many sigmas is named.
_NAMED_PULL = 2
# The shares of the signal whose loss to the control fit gets a note, and a warning.
_NOTED_LOSS, _WARNED_LOSS = 1e-3, 0.1
# Uncertainties that the toys leave out get a warning once they move the threshold by this many
# sigmas: about 1% more false exclusions.
_WARNED_SHIFT = 0.05


def about_control(estimate: Estimate, gross: Floats, net: Floats) -> tuple[list[str], list[str]]:
    """Notes and warnings. `net` is the signal once the background that it fakes is taken off."""
    model, samples = estimate.model, estimate.in_space
    if model.control is None:
        return [], []
    notes, warnings = [], []
    inside = model.control.cells[: model.space.size]
    if estimate.control is None:
        notes.append("No parameter floats in the control channels, so they measure nothing.")
    terms = samples.factors.where((samples.live & ~inside).flat[samples.factors.entry])
    if missed := {samples.name_of(k) for k in np.unique(terms.parameter) if estimate.unknown[k]}:
        warnings.append(
            f"The control channels do not determine {', '.join(sorted(missed))}, so what that "
            "scales counts as unknown (zero). Add a control channel, or use `fix`."
        )
    lost = 1 - net[~inside].sum() / gross[~inside].sum() if gross[~inside].any() else 0.0
    if lost > _NOTED_LOSS:
        notes.append(
            "Signal in the control channels would be mistaken for background, so "
            f"{100 * lost:.3g}% of the signal elsewhere is taken off."
        )
    if lost > _WARNED_LOSS:
        warnings.append(
            f"{notes[-1]} For a stronger limit, choose `control` channels with less signal."
        )
    return notes, warnings


def about_control_fit(estimate: Estimate) -> list[str]:
    """Unknown background in a control channel is the one kind that makes a limit wrong."""
    if (fit := estimate.control) is None:
        return []
    samples, pulls, p = estimate.model.samples, np.abs(fit.pulls()), fit.p_value()
    if p > POOR_FIT and pulls.max(initial=0) < _LARGE_PULL:
        return []
    finding = f"the fit has p = {p:.1g}"
    if pulls.max(initial=0) > _NAMED_PULL:
        name = samples.name_of(int(samples.constrained[np.argmax(pulls)]))
        finding += f", and pulls {name} by {pulls.max():.1f} sigma"
    return [
        f"The control channels disagree with their model: {finding}. If they hold unknown "
        "background, the limit is too strong. Check them: `limit --distrust` gives the limit "
        "without each. Then take the doubtful ones out of `control`."
    ]


def about_frozen(yields: Yields, mode: str, sigmas: float, alpha: float, cells: Mask) -> list[str]:
    """Warn where uncertainties that the toys leave out are large enough to matter."""
    if yields.variations is None or yields.hybrid:
        return []
    signal = scale_of_limit(yields.signal, yields.background) * yields.expected_signal * cells
    background = yields.expected_background * (signal > 0)
    spread, rate = yields.variations.spread(signal, background), signal + background + 1e-300
    weights = signal / rate
    together = spread.variance(weights) / max((weights**2 * rate).sum(), 1e-300)
    ratio = math.sqrt(max(together, (spread.variances / rate).max()))
    # Choosing among regions moves the threshold out by about a sigma.
    threshold = 1 - NormalDist().inv_cdf(min(alpha, 0.5))
    if (threshold + sigmas * ratio) / math.hypot(1, ratio) > threshold - _WARNED_SHIFT:
        return []
    return [
        f"Systematic uncertainties reach {ratio:.2g} times the statistical ones, so `nuisances: "
        f"{mode}` can exclude a true signal too often: its coverage is not guaranteed. Use "
        "`nuisances: hybrid`."
    ]

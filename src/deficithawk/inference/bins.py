"""The bins that explain a result: those that carry it, and those with an excess that it avoids."""

import numpy as np

from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.yields import Yields
from deficithawk.results.parts import Bins

_MOST_NAMED = 5
_KEY_SHARE = 0.9
_ALIKE = 0.7
_CLEAR_EXCESS = 2.0


def key_bins(
    yields: Yields, counts: Floats, signal: Floats, weight: Floats, share: Floats
) -> list[Bins]:
    """The fewest bins of a region that hold most of its sensitivity, the weighted signal.

    None if all its events count about alike, since the region's totals then say everything.
    """
    inside = share > 0
    sensitivity = weight * signal * inside
    if not sensitivity.any() or weight[inside].min() > _ALIKE * weight[inside].max():
        return []
    sensitivity /= sensitivity.sum()
    order = np.argsort(-sensitivity, kind="stable")
    cells = order[: np.searchsorted(np.cumsum(sensitivity[order]), _KEY_SHARE) + 1]
    named = _MOST_NAMED if sensitivity[cells[:_MOST_NAMED]].sum() > 0.5 else 0
    return _described(yields, counts, signal, sensitivity, cells, named)


def excess_outside(yields: Yields, counts: Floats, signal: Floats, share: Floats) -> list[Bins]:
    """Bins with signal, outside a region and the control channels, that have a clear excess."""
    background, spread = yields.expected_background, yields.background_spread
    outside = (share == 0) & (signal > 0)
    if yields.control_cells is not None:
        outside &= ~yields.control_cells
    sigmas = significance(counts, background, 0.0 if spread is None else spread.variances)
    cells = np.flatnonzero(outside & (sigmas > _CLEAR_EXCESS))
    # First those that would add most to a fitted signal.
    pull = (counts - background)[cells] * signal[cells] / (signal + background)[cells]
    cells, named = cells[np.argsort(-pull, kind="stable")], _MOST_NAMED
    if not cells.size:
        variance = 0.0 if spread is None else spread.variance(outside.astype(float))
        if significance(counts @ outside, background @ outside, variance) > _CLEAR_EXCESS:
            cells, named = np.flatnonzero(outside), 0
    return _described(yields, counts, signal, np.zeros_like(signal), cells, named)


def significance(counts: Floats, background: Floats, variance: Floats | float) -> Floats:
    """The signed root of the Poisson likelihood ratio, diluted by the background's variance."""
    mean = np.maximum(background, 1e-100)
    deviance = 2 * (counts * np.log(np.maximum(counts, 1e-100) / mean) - counts + mean)
    return np.sqrt(np.maximum(deviance, 0) / (1 + variance / mean)) * np.sign(counts - mean)


def _described(
    yields: Yields, counts: Floats, signal: Floats, sensitivity: Floats, cells: Ints, named: int
) -> list[Bins]:
    """The first `named` cells one by one, and the rest together."""
    groups = [group for group in np.split(cells, np.arange(1, named + 1)) if group.size]
    return [
        Bins(
            description=yields.space.describe_cell(int(group[0]))
            if group.size == 1
            else f"{group.size:,} {'more bins' if named else 'bins, summed'}",
            observed=float(counts[group].sum()),
            expected_signal=float(signal[group].sum()),
            expected_background=float(yields.background[group].sum()),
            sensitivity=float(sensitivity[group].sum()),
        )
        for group in groups
    ]

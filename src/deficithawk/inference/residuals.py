"""Where the data differ from the known background, and the bins that explain a result."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.data import Data
from deficithawk.model.space import Axis, Channel
from deficithawk.model.spread import Spread
from deficithawk.model.yields import Yields
from deficithawk.nuisances.cautions import POOR_FIT
from deficithawk.results import serial
from deficithawk.results.parts import Bins, ControlFit, Excess

# An excess is reported from so many sigmas. It is sought among so many stretches of an observable.
_CLEAR_EXCESS, _MOST_STRETCHES = 2.0, 100
_MOST_LISTED, _MOST_NAMED = 10, 5
# Key bins hold this share of a region's sensitivity. It has none if its lowest weight is more than
# the second share of its highest.
_KEY_SHARE, _ALIKE = 0.9, 0.7


def control_fit(yields: Yields, data: Data | None) -> ControlFit | None:
    """With `data`, the tested channels get their counts too."""
    if yields.control_fit is None:
        return None
    fit: ControlFit = serial.decode(ControlFit, yields.control_fit)
    counts, rows = None if data is None else data.cell_counts(yields.space), []
    for row, given in zip(fit.yields, yields.control_fit["yields"], strict=True):
        if counts is not None and not row.control:
            row = replace(row, observed=counts[given["cells"]].sum(axis=1).tolist())
        if row.observed is not None:
            seen, after, errors = map(np.array, (row.observed, row.after.bins, row.after.errors))
            row = replace(row, significance=significance(seen, after, errors**2).tolist())
        rows.append(row)
    return replace(fit, yields=rows)


def overpredicted(yields: Yields, data: Data) -> str | None:
    """A warning if a tested channel has far fewer events than the control fit predicts.

    Unknown background there cannot do that. It tests even a fit without degrees of freedom.
    """
    if yields.control_fit is None:
        return None
    counts, found = data.cell_counts(yields.space), []
    for row in (row for row in yields.control_fit["yields"] if not row["control"]):
        seen, after, error = counts[row["cells"]].sum(), row["after"], row["after"]["total_error"]
        sigmas = significance(seen, np.sum(after["bins"]), error**2)
        found.append((float(sigmas), row["channel"], seen, sum(after["bins"]), error))
    if not found or NormalDist().cdf(min(found)[0]) * len(found) > POOR_FIT:
        return None
    _, name, seen, expected, error = min(found)
    return (
        f"The control fit predicts {expected:.4g} +- {error:.2g} events in {name!r}, which has "
        f"{seen:g}. If a control channel holds unknown background, the limit is too strong. Check "
        "them: `limit --distrust` gives the limit without each."
    )


def excesses(yields: Yields, data: Data) -> list[Excess]:
    """The most significant intervals along each observable of each channel with a background."""
    space, counts = yields.space, data.cell_counts(yields.space)
    tested = np.ones(space.size) if yields.control_cells is None else 1.0 - yields.control_cells
    spread = yields.background_spread or Spread(np.zeros((0, space.size)), np.zeros(space.size))
    rows = np.vstack([counts, yields.expected_background, spread.own, spread.shared]) * tested
    found: list[Excess] = []
    for channel, span in zip(space.channels, space.slices, strict=True):
        if not rows[1, span].any():
            continue
        for number, axis in enumerate(channel.axes):
            others = tuple(k + 1 for k in range(len(channel.axes)) if k != number)
            along = rows[:, span].reshape(-1, *channel.shape).sum(axis=others)
            found += _along(channel, axis, along)
    return sorted(found, key=lambda item: -(item.significance or np.inf))[:_MOST_LISTED]


def _along(channel: Channel, axis: Axis, rows: Floats) -> Iterator[Excess]:
    """`rows` are the counts, the background, its own variance, and its shared variations."""
    edges: Ints = np.unique(np.linspace(0, axis.size, _MOST_STRETCHES + 1).round().astype(int))
    low, high = np.triu_indices(len(edges), 1)
    summed = np.pad(np.cumsum(rows, axis=1), [(0, 0), (1, 0)])[:, edges]
    counts, background, own, *shared = summed[:, high] - summed[:, low]
    variances = np.maximum(own, 0) + sum(row**2 for row in shared)
    sigmas = significance(counts, background, variances)
    for _ in range(_MOST_LISTED):
        # Of equal intervals, the shortest.
        best = int(np.lexsort((high - low, -sigmas.round(9)))[0])
        if sigmas[best] < _CLEAR_EXCESS:
            return
        yield Excess(
            description=_described(channel, axis, edges[low[best]], edges[high[best]]),
            observed=float(counts[best]),
            expected=float(background[best]),
            expected_error=float(np.sqrt(variances[best])),
            significance=float(sigmas[best]) if background[best] > 0 else None,
        )
        sigmas = np.where((low < high[best]) & (high > low[best]), 0, sigmas)


def _described(channel: Channel, axis: Axis, start: int, stop: int) -> str:
    cut = f"{axis.edges[start]:.4g} <= {axis.name} < {axis.edges[stop]:.4g}"
    if axis.labels and all(axis.labels[start:stop]):
        cut = f"{axis.name} = {', '.join(axis.labels[start:stop])}"
    if channel.name is None:
        return cut
    return channel.name if stop - start == axis.size else f"{channel.name}, {cut}"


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
    return _as_bins(yields, counts, signal, sensitivity, cells, named)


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
    return _as_bins(yields, counts, signal, np.zeros_like(signal), cells, named)


def significance(counts: Floats, background: Floats, variance: Floats | float) -> Floats:
    """The signed root of the Poisson likelihood ratio, diluted by the background's variance."""
    mean = np.maximum(background, 1e-100)
    deviance = 2 * (counts * np.log(np.maximum(counts, 1e-100) / mean) - counts + mean)
    return np.sqrt(np.maximum(deviance, 0) / (1 + variance / mean)) * np.sign(counts - mean)


def _as_bins(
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

"""What a template does not know along an unbinned axis: the shape within each of its bins.

Its density is flat there. Where the true one slopes, events crowd at one end of each bin, and
would pass for a signal that does the same. How much it slopes is judged from the neighbouring
bins. The data has no say in any of this.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from deficithawk.inference.discovery.shapes.templates import (
    background_templates,
    yields_and_weights,
)
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.builder import joined_terms
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.model.model import Model
from deficithawk.model.templates import Template, common_bins
from deficithawk.profile.problem import typical_parameters

# The significance that slopes may fake before anything is done about them.
HARMLESS_SIGMAS = 0.1
# Shapes are judged at the signal that would be seen with this significance.
_JUDGED_SIGMAS = 3.0
# Evening out the bins of one template can put steps into those of another. If that goes on for so
# many rounds, bins that overlap are evened out together.
_SEPARATE_ROUNDS = 6
# With more template bins than this, a fit is slow unless most are one column each. To that end,
# this share of the squared significance is given up.
_MANY_BINS, _SPARED_SHARE = 48, 0.03
# A background counts as at least this share of the signal, which bounds an event's weight.
LEAST_BACKGROUND = 1e-3


class _Stretches(NamedTuple):
    """Rows of cells along one axis in which one template is flat.

    Attributes
    ----------
    stretch, tilt
        For each of the template's cells: its stretch, and the true density over the flat one, less
        1, by the gentler of the slopes to either side.
    unevenness
        For each stretch: how large that ratio gets at its ends, by the steeper slope.
    """

    template: Template
    stretch: Ints
    tilt: Floats
    unevenness: Floats


def missed_background(model: Model, cells: Mask) -> Floats:
    """Per sample and cell, the events to add where the core holds only the fuller end of a bin."""
    missed = np.zeros(model.samples.nominal.shape)
    for template, stretch, tilt, _ in _stretches(model):
        inside = _simulated_yields(model, template) * cells[template.cells]
        events, added = np.bincount(stretch, inside), np.bincount(stretch, inside * tilt)
        cut = (np.bincount(stretch, ~cells[template.cells]) > 0) & (added > 0)
        rise = np.divide(added, events, out=np.zeros(len(events)), where=cut)
        missed[template.sample, template.cells] += inside * rise[stretch]
    if not missed.any():
        return missed
    signal, background = (part * cells for part in totals(model.samples))
    weights = just_seen(signal, background)[0]
    faked = max(
        missed.sum() / np.sqrt(background.sum()),
        missed.sum(axis=0) @ weights / np.sqrt(weights**2 @ background + 1e-300),
    )
    return missed * (faked > HARMLESS_SIGMAS)


def with_even_signal(model: Model, samples: HistFactory, cells: Mask) -> tuple[HistFactory, float]:
    """With the signal shaped like the background wherever a slope could fake it, so that only the
    number of events counts there. Also the share of the expected significance that is left."""
    stretches = list(_stretches(model))
    if not stretches:
        return samples, 1.0
    given, background = (part * cells for part in totals(samples))
    evened = np.arange(samples.size)
    for number in range(_SEPARATE_ROUNDS + sum(len(each.unevenness) for each in stretches)):
        before = samples
        for each in stretches:
            if (group := _faking(each, totals(samples)[0] * cells, background)) is not None:
                evened = group if number < _SEPARATE_ROUNDS else _joined(evened, group)
                samples = _evened(samples, evened, background)
        if samples is before:
            break
    if (group := _dispensable(stretches, totals(samples)[0] * cells, background)) is not None:
        samples = _evened(samples, group, background)
    # Cells without any background would hide what is lost elsewhere.
    known = background > 0
    amount = just_seen(given * known, background)[1]
    left = expected_sigmas(amount * totals(samples)[0] * known, background)
    return samples, left / expected_sigmas(amount * given * known, background) if amount else 1.0


def _simulated_yields(model: Model, template: Template) -> Floats:
    return model.samples.nominal[template.sample, template.cells] * template.simulated


def _stretches(model: Model) -> Iterator[_Stretches]:
    for template in [] if model.space.binned else background_templates(model):
        values, bins = _simulated_yields(model, template), template.source_bins
        yields, weights = yields_and_weights(template, values, bins)
        # The relative variance of each bin's density.
        noise = np.divide(weights, yields, out=np.zeros(len(yields)), where=yields > 0)
        grid = np.arange(len(values)).reshape([axis.size for axis in template.axes])
        for number, axis in enumerate(template.axes):
            if not axis.binned:
                rows = np.moveaxis(grid, number, -1).reshape(-1, axis.size)
                stretch, tilt, unevenness = _along(values[rows], bins[rows], noise, axis.edges)
                back = np.argsort(rows.ravel())
                yield _Stretches(template, stretch[back], tilt[back], unevenness)


def _along(values: Floats, bins: Ints, noise: Floats, edges: Floats) -> tuple[Ints, Floats, Floats]:
    """The fields of `_Stretches`, for rows of cells with these edges. `noise` is by bin."""
    opens = np.diff(bins, prepend=-1) != 0
    stretch, first = np.cumsum(opens) - 1, np.flatnonzero(opens)
    widths = np.tile(np.diff(edges), len(values))
    middles = np.tile((edges[1:] + edges[:-1]) / 2, len(values))
    length, start = np.bincount(stretch, widths), edges[first % values.shape[1]]
    level, noise = np.bincount(stretch, values.ravel()) / length, noise[bins.ravel()[first]]

    # From each stretch to the next in its row, less what their own noise explains.
    joined = first[1:] % values.shape[1] > 0
    both = np.maximum(level[1:] + level[:-1], 1e-300)
    low, high = level[:-1] / both, level[1:] / both
    real = np.maximum((high - low) ** 2 - 2 * (low**2 * noise[:-1] + high**2 * noise[1:]), 0)
    logarithm = 2 * np.sign(high - low) * np.arctanh(np.minimum(np.sqrt(real), 1 - 1e-12))
    slope = np.where(joined, 2 * logarithm / (length[1:] + length[:-1]), np.nan)
    before, after = np.append(np.nan, slope), np.append(slope, np.nan)
    before, after = np.nan_to_num(
        np.where(np.isnan([before, after]), [after, before], [before, after])
    )
    gentle, steep = np.sort(np.abs([before, after]), axis=0)
    gentle *= np.sign(before) * (before * after > 0)

    shape = np.exp(gentle[stretch] * (middles - (start + length / 2)[stretch]))
    tilt = shape * (length / np.bincount(stretch, shape * widths))[stretch] - 1
    return stretch, tilt, np.minimum(steep * length / 2, 1)


def _faking(stretches: _Stretches, signal: Floats, background: Floats) -> Ints | None:
    """A group for each cell, shared within the stretches whose slopes could fake too much."""
    template, stretch, _, unevenness = stretches
    weights, amount = just_seen(signal, background)
    if not amount:
        return None
    # As if the background's total were unknown, which leaves its shape to decide.
    events = background + amount * signal / 2
    variance = events @ (weights - weights @ events / events.sum()) ** 2
    own, known = weights[template.cells], background[template.cells]
    sums = np.bincount(stretch, known)
    means = np.bincount(stretch, own * known) / np.where(sums > 0, sums, 1)
    contrast = np.bincount(stretch, np.abs(own - means[stretch]) * known)
    faked = unevenness * contrast / 2 / np.sqrt(variance + 1e-12 * events @ weights**2)
    order = np.argsort(faked, kind="stable")
    chosen = np.zeros(len(faked), bool)
    chosen[order] = np.cumsum(faked[order]) > HARMLESS_SIGMAS
    if not chosen.any():
        return None
    group, evened = np.arange(len(signal)), chosen[stretch] & (known > 0)
    group[template.cells[evened]] = len(signal) + stretch[evened]
    return group


def _joined(first: Ints, second: Ints) -> Ints:
    """Groups that hold those of both. As in them, a cell without one has its own number."""
    size, cells = len(first), np.arange(len(first))
    links = (
        np.tile(cells, 2),
        np.append(first, np.where(second < size, cells, second + first.max())),
    )
    graph = coo_array((np.ones(2 * size), links), shape=(links[1].max() + 1,) * 2)
    parts = connected_components(graph, directed=False)[1][:size]
    return np.where(np.maximum(first, second) < size, cells, size + parts)


def _dispensable(stretches: list[_Stretches], signal: Floats, background: Floats) -> Ints | None:
    """A group for each cell, shared within the bins where the signal's shape hardly helps."""
    templates = dict.fromkeys(each.template for each in stretches)
    bins = common_bins(
        [np.bincount(each.cells, each.bins + 1, len(signal)).astype(int) for each in templates]
    )
    covered = np.zeros(len(signal), bool)
    for each in stretches:
        covered[each.template.cells] = background[each.template.cells] > 0
    weights, amount = just_seen(signal, background)
    if not amount or len(np.unique(bins[covered])) <= _MANY_BINS:
        return None
    events = background + amount * signal / 2
    means = _sums(bins, events * weights, bins) / np.maximum(_sums(bins, events, bins), 1e-300)
    losses = np.bincount(bins, events * (weights - means) ** 2 * covered)
    variance = events @ (weights - weights @ events / events.sum()) ** 2
    order, chosen = np.argsort(losses, kind="stable"), np.zeros(len(losses), bool)
    chosen[order] = np.cumsum(losses[order]) <= _SPARED_SHARE * variance
    return np.where(chosen[bins] & covered, len(signal) + bins, np.arange(len(signal)))


def _evened(samples: HistFactory, group: Ints, background: Floats) -> HistFactory:
    """With the signal of each group, and its histosys, shared out as the background is."""
    size, grouped = samples.size, group >= samples.size
    share = np.divide(
        background, np.bincount(group, background)[group], out=np.ones(size), where=grouped
    )
    nominal, histosys = samples.nominal.copy(), samples.histosys
    rows = np.flatnonzero(samples.signal_entries[:, grouped].any(axis=1))
    row, cell = np.divmod(histosys.entry, size)
    moved = np.isin(row, rows) & grouped[cell]
    parts = [histosys.where(~moved)]
    for sample in rows:
        nominal[sample] = share * _sums(group, nominal[sample], group)
        for parameter in np.unique(histosys.parameter[moved & (row == sample)]):
            own = moved & (row == sample) & (histosys.parameter == parameter)
            low, high = (
                share * _sums(group[cell[own]], side[own], group)
                for side in (histosys.low, histosys.high)
            )
            terms = Terms(sample * size + np.arange(size), np.full(size, parameter), low, high)
            parts.append(terms.where((low != 0) | (high != 0)))
    return replace(samples, nominal=nominal, histosys=joined_terms(parts))


def _sums(labels: Ints, values: Floats, wanted: Ints) -> Floats:
    return np.bincount(labels, values, wanted.max() + 1)[wanted].astype(float)


def totals(samples: HistFactory) -> tuple[Floats, Floats]:
    signal, background = samples.split(typical_parameters(samples))
    return np.maximum(signal.sum(axis=0), 0), np.maximum(background.sum(axis=0), 0)


def just_seen(signal: Floats, background: Floats) -> tuple[Floats, float]:
    """What an event in each cell adds to the log likelihood ratio of a signal that is just seen,
    and the POI of that signal."""
    if not signal.any() or not background.any():
        return np.zeros(len(signal)), 0.0
    amount = 0.5 / signal.sum()
    while (sigmas := expected_sigmas(amount * signal, background)) < 0.99 * _JUDGED_SIGMAS:
        amount *= _JUDGED_SIGMAS / max(sigmas, 1e-3)
    return np.log1p(_ratios(amount * signal, background)), amount


def expected_sigmas(signal: Floats, background: Floats) -> float:
    """The median significance of this signal over a known background."""
    terms = (signal + background) * np.log1p(_ratios(signal, background)) - signal
    return float(np.sqrt(2 * np.maximum(terms, 0).sum()))


def _ratios(signal: Floats, background: Floats) -> Floats:
    return signal / np.maximum(background, LEAST_BACKGROUND * signal + 1e-300)

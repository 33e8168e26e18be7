"""The Monte Carlo statistics of background templates, as a core must see them.

A bin with m simulated events of weight w measures its background as a control region would: m is
a Poisson count with the mean b / w. That holds for an empty bin too, where m = 0.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.model.model import Model
from deficithawk.model.regrid import template_bins
from deficithawk.model.space import Space

_SUFFIX = "_mc_statistics"
# A bin's weight is judged from at least this many simulated events around it.
_EVENTS_FOR_A_WEIGHT = 40
# Weights that scatter by this much in their logarithm get the whole of `_doubt`, which
# doubles them in a template of this many events.
_WIDE_SCATTER, _DOUBTED_EVENTS = 0.4, 12
# A bin with lighter events than this, and more of them, moves no significance by 0.5%.
_LIGHT, _MANY = 0.005, 1000
# A bin is empty if it has less than this share of a simulated event, or of the fullest bin.
_NO_EVENTS, _FAR_TAIL = 1e-9, 1e-20


class Template(NamedTuple):
    """One sample in one channel.

    Attributes
    ----------
    cells, bins, share
        Its cells, the bin of each, and the cell's part of that bin.
    yields, weights
        Per bin: the expected events, and the weight of one simulated event (0 if it has no error).
    auxiliary
        Per bin: the auxiliary datum of the factor that `mc_statistics` gave it, or -1.
    """

    sample: int
    cells: Ints
    bins: Ints
    share: Floats
    yields: Floats
    weights: Floats
    auxiliary: Ints


def templates(model: Model) -> Iterator[Template]:
    samples, space = model.samples, model.space
    datum = _statistics_data(samples)
    terms = samples.factors.where(datum[samples.factors.parameter] >= 0)
    for row in sorted({*model.variances, *(terms.entry // samples.size).tolist()}):
        if samples.signal_entries[row].any():
            continue
        own = terms.where(terms.entry // samples.size == row)
        auxiliary = np.full(samples.size, -1)
        auxiliary[own.entry % samples.size] = datum[own.parameter]
        for channel, span in zip(space.channels, space.slices, strict=True):
            values, grid = samples.nominal[row, span], Space.grid(channel.axes)
            if not values.any():
                # The sample belongs to other channels.
                continue
            bins, linked = template_bins(values, grid), auxiliary[span]
            if (linked >= 0).any():
                # The bins that `mc_statistics` chose stand, though cuts have changed the grid.
                key = np.where(linked >= 0, -1 - linked, bins)
                first, bins = np.unique(key, return_index=True, return_inverse=True)[1:]
                bins = np.argsort(np.argsort(first))[bins]
            yields, by_bin = np.bincount(bins, values).astype(float), np.full(bins.max() + 1, -1)
            by_bin[bins] = linked
            variances = np.where(by_bin >= 0, yields**2 / _rates(samples, by_bin), 0.0)
            if row in model.variances:
                variances += np.bincount(bins, model.variances[row][span])
            if variances.any():
                sizes = _cell_sizes(grid)
                share = sizes / np.bincount(bins, sizes)[bins]
                cells = np.arange(span.start, span.stop)
                weights = event_weights(yields, variances)
                yield Template(row, cells, bins, share, yields, weights, by_bin)


def has_systematics(model: Model) -> bool:
    """Whether anything besides the POI and the templates' statistics can move."""
    samples = model.samples
    return bool((samples.acting & ~samples.fixed & (_statistics_data(samples) < 0)).sum() > 1)


def with_template_statistics(model: Model, samples: HistFactory, cells: Mask) -> HistFactory:
    """The model's `samples`, with a factor for each template bin that matters in these cells."""
    for template in templates(model):
        samples = _with_factors(samples, template, cells)
    return samples


def counted(model: Model, cells: Mask) -> list[tuple[float, float]]:
    """The total in these cells, and its event weight, of each template that is too thin there."""
    found = []
    for template in templates(model):
        inside = cells[template.cells]
        if not inside.any():
            continue
        values = model.samples.nominal[template.sample, template.cells] * inside
        yields = np.bincount(template.bins, values)
        # Part of a bin is as uncertain, in proportion, as the whole of it.
        weights = template.weights * np.bincount(template.bins, template.share * inside)
        total = float(yields.sum())
        weight = float(yields @ weights / total if total else weights.max())
        if _matters(total, weight):
            found.append((total, weight))
    return found


def with_factors(
    samples: HistFactory, name: str, entries: Ints, bins: Ints, rates: Floats, auxdata: Floats
) -> HistFactory:
    """With new Poisson-constrained factors, each on the `entries` whose `bins` give its number."""
    first, count = len(samples.inits), len(rates)
    old, ones = samples.factors, np.ones(len(entries))
    factors = Terms(
        np.append(old.entry, entries),
        np.append(old.parameter, first + bins),
        np.append(old.low, -ones),
        np.append(old.high, ones),
    )
    return replace(
        samples,
        factors=factors,
        groups={**samples.groups, name: slice(first, first + count)},
        inits=np.append(samples.inits, auxdata / rates),
        bounds=np.vstack([samples.bounds, np.tile([0, np.inf], (count, 1))]),
        fixed=np.append(samples.fixed, np.zeros(count, bool)),
        constrained=np.append(samples.constrained, first + np.arange(count)),
        widths=np.append(samples.widths, np.zeros(count)),
        rates=np.append(samples.rates, rates),
        auxdata=np.append(samples.auxdata, auxdata),
        true_parameters=np.append(samples.true_parameters, auxdata / rates),
    )


def _statistics_data(samples: HistFactory) -> Ints:
    """For each parameter that `mc_statistics` made, its auxiliary datum; -1 for the others."""
    datum, made = np.full(len(samples.inits), -1), np.zeros(len(samples.inits), bool)
    datum[samples.constrained[samples.rates > 0]] = np.flatnonzero(samples.rates > 0)
    for name, members in samples.groups.items():
        made[members] = name.endswith(_SUFFIX)
    return np.where(made & ~samples.fixed, datum, -1)


def _with_factors(samples: HistFactory, template: Template, cells: Mask) -> HistFactory:
    yields, weights, bins = template.yields, template.weights, template.bins
    events = yields / np.where(weights > 0, weights, np.inf)
    events[np.abs(events) < _NO_EVENTS] = 0
    has = template.auxiliary >= 0
    new = ~has & _matters(yields, weights) & (np.bincount(bins, cells[template.cells]) > 0)
    # An empty bin's factor multiplies the yield of one simulated event.
    empty = (new | has) & (events == 0) & (weights > 0)
    nominal, means = samples.nominal.copy(), np.where(empty, 1.0, events)
    nominal[template.sample, template.cells[empty[bins]]] = (weights[bins] * template.share)[
        empty[bins]
    ]

    datum = template.auxiliary[has]
    rates, auxdata, bounds = samples.rates.copy(), samples.auxdata.copy(), samples.bounds.copy()
    auxdata[datum] *= events[has] / rates[datum]
    rates[datum], bounds[samples.constrained[datum]] = means[has], [0, np.inf]
    truth = samples.true_parameters.copy()
    truth[samples.constrained[template.auxiliary[has & empty]]] = 0
    samples = replace(
        samples, nominal=nominal, rates=rates, auxdata=auxdata, bounds=bounds, true_parameters=truth
    )
    if not new.any():
        return samples
    return with_factors(
        samples,
        f"{samples.samples[template.sample]} statistics from cell {template.cells[0]}",
        template.sample * samples.size + template.cells[new[bins]],
        (np.cumsum(new) - 1)[bins[new[bins]]],
        np.where(yields > 0, means, 1.0)[new],
        events[new],
    )


def event_weights(yields: Floats, variances: Floats) -> Floats:
    """What one simulated event weighs in each bin.

    A bin's own few events say little about that, and an empty bin has none: a single light one
    would pass for a precise measurement of almost no background. So the neighbours count too.
    """
    counts = np.abs(yields) + np.sqrt(variances) > _FAR_TAIL * np.abs(yields).max()
    yields, variances = yields * counts, variances * counts
    filled = (yields > 0) & (variances > 0)
    if not filled.any():
        return np.sqrt(variances)
    own = np.divide(variances, yields, out=np.zeros(len(yields)), where=filled)
    events = np.divide(yields, own, out=np.zeros(len(yields)), where=filled)
    through = np.cumsum(np.minimum(events, 2 * _EVENTS_FOR_A_WEIGHT))
    middle = through - np.diff(through, prepend=0) / 2
    low = np.searchsorted(through, middle - _EVENTS_FOR_A_WEIGHT / 2, side="right")
    high = np.minimum(np.searchsorted(through, middle + _EVENTS_FOR_A_WEIGHT / 2) + 1, len(yields))
    # Not differences of running sums, which lose the light events after heavy ones.
    spans = np.column_stack([low, high]).ravel()
    sums, squares = (
        np.add.reduceat(np.append(each * filled, 0), spans)[::2] for each in (yields, variances)
    )
    doubt = _doubt(own[filled], events[filled])
    # Weights of both signs can cancel, and leave a bin an error without any yield.
    own = np.where(filled, own, np.sqrt(variances))
    return np.where((yields > 0) & ~filled, 0.0, doubt * np.maximum(own, squares / sums))


def _doubt(weights: Floats, events: Floats) -> float:
    """A factor on weights that differ from bin to bin, and so from event to event.

    A small sample that lacks its rare heavy events has too low a yield, and too small an error
    as well. The factor is set by simulations with log-normal weights.
    """
    if len(weights) < 2:
        return 1.0
    squares = np.diff(np.log(weights)) ** 2 / (1 / events[1:] + 1 / events[:-1])
    scatter = min(float(np.sqrt(squares.mean())) / _WIDE_SCATTER, 1.0)
    return 1 + scatter * _DOUBTED_EVENTS / max(float(events.sum()), 1.0)


def _matters(yields: Floats | float, weights: Floats | float) -> Mask:
    return np.asarray((weights > _LIGHT) | (yields < _MANY * weights))


def _rates(samples: HistFactory, auxiliary: Ints) -> Floats:
    return np.append(samples.rates, 1.0)[auxiliary]


def _cell_sizes(grid: Space) -> Floats:
    sizes = np.ones(())
    for axis in grid.axes:
        sizes = sizes[..., None] * (np.ones(axis.size) if axis.binned else np.diff(axis.edges))
    return sizes.ravel()

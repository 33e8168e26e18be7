"""The Monte Carlo statistics of background templates, as a core must see them.

A bin with m simulated events of weight w measures its background as a control region would: m is
a Poisson count with the mean b / w. That holds for an empty bin too, where m = 0.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.model.model import Model
from deficithawk.model.templates import Template

# A bin's weight is judged from at least this many simulated events around it.
_EVENTS_FOR_A_WEIGHT = 40
# Weights that scatter by this much in their logarithm get the whole of `_doubt`, which
# doubles them in a template of this many events.
_WIDE_SCATTER, _DOUBTED_EVENTS = 0.4, 12
# A bin with lighter events than this, and more of them, moves no significance by 0.5%.
_LIGHT, _MANY = 0.005, 1000
# A bin is empty if it has less than this share of a simulated event, or of the fullest bin.
_NO_EVENTS, _FAR_TAIL = 1e-9, 1e-20


def background_templates(model: Model) -> list[Template]:
    """The templates of backgrounds that have any yield and any error."""
    samples = model.samples
    rows = np.flatnonzero(samples.nominal.any(axis=1) & ~samples.signal_entries.any(axis=1))
    return [each for each in model.templates if each.sample in rows and each.variances.any()]


def has_systematics(model: Model) -> bool:
    """Whether anything besides the POI and the templates' statistics can move."""
    floating = model.samples.acting & ~model.samples.fixed
    for template in model.templates:
        if template.factors is not None:
            floating[template.factors[template.factors >= 0]] = False
    return bool(floating.sum() > 1)


def with_template_statistics(model: Model, samples: HistFactory, cells: Mask) -> HistFactory:
    """The model's `samples`, with a factor for each template bin that matters in these cells."""
    for template in background_templates(model):
        samples = _with_bin_factors(samples, template, cells)
    return samples


def counted(model: Model, cells: Mask) -> list[tuple[float, float]]:
    """The total in these cells, and its event weight, of each template that is too thin there."""
    found = []
    for template in background_templates(model):
        inside = cells[template.cells]
        if not inside.any():
            continue
        values = model.samples.nominal[template.sample, template.cells]
        yields = np.bincount(template.bins, values * inside)
        # Part of a bin is as uncertain, in proportion, as the whole of it.
        covered = np.bincount(template.bins, _shares(template) * inside)
        weights = yields_and_weights(template, values, template.bins)[1] * covered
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


def datum_of(samples: HistFactory) -> Ints:
    """For each parameter, the auxiliary datum that measures it, or -1."""
    datum = np.full(len(samples.inits), -1)
    datum[samples.constrained] = np.arange(len(samples.constrained))
    return datum


def _shares(template: Template) -> Floats:
    """Each cell's part of the volume of its bin."""
    sizes = reduce(np.multiply.outer, [np.diff(axis.edges) for axis in template.axes]).ravel()
    return sizes / np.bincount(template.bins, sizes)[template.bins]


def yields_and_weights(template: Template, values: Floats, bins: Ints) -> tuple[Floats, Floats]:
    """Per bin: the sum of `values`, and the weight of one simulated event (0 if it is exact)."""
    yields, variances = (np.bincount(bins, v).astype(float) for v in (values, template.variances))
    return yields, event_weights(yields, variances)


def _with_bin_factors(samples: HistFactory, template: Template, cells: Mask) -> HistFactory:
    """Factors that `mc_statistics` gave are constrained anew, and those that it left out added."""
    values, bins = samples.nominal[template.sample, template.cells], template.bins
    yields, weights = yields_and_weights(template, values, bins)
    factors = np.full(len(yields), -1) if template.factors is None else template.factors
    events = yields / np.where(weights > 0, weights, np.inf)
    events[np.abs(events) < _NO_EVENTS] = 0
    has = factors >= 0
    new = ~has & _matters(yields, weights) & (np.bincount(bins, cells[template.cells]) > 0)
    # An empty bin's factor multiplies the yield of one simulated event.
    empty = (new | has) & (events == 0) & (weights > 0)
    nominal, means = samples.nominal.copy(), np.where(empty, 1.0, events)
    one_event = weights[bins] * _shares(template)
    nominal[template.sample, template.cells[empty[bins]]] = one_event[empty[bins]]

    datum = datum_of(samples)[factors[has]]
    rates, auxdata, bounds = samples.rates.copy(), samples.auxdata.copy(), samples.bounds.copy()
    auxdata[datum] *= events[has] / rates[datum]
    rates[datum], bounds[factors[has]] = means[has], [0, np.inf]
    truth = samples.true_parameters.copy()
    truth[factors[has & empty]] = 0
    samples = replace(
        samples, nominal=nominal, rates=rates, auxdata=auxdata, bounds=bounds, true_parameters=truth
    )
    if not new.any():
        return samples
    return with_factors(
        samples,
        f"{samples.samples[template.sample]} statistics, of sample {template.sample}",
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

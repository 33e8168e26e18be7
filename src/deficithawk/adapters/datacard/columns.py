"""One column of a card as a sample: its yields, and what the nuisance lines do to them."""

from dataclasses import replace

import numpy as np

from deficithawk.adapters.binned.histogram import Histogram
from deficithawk.adapters.datacard.card import POI, Card, McStatistics, Nuisance
from deficithawk.adapters.datacard.samples import Sample
from deficithawk.adapters.datacard.table import FROM_HISTOGRAM, Column
from deficithawk.adapters.datacard.templates import Templates
from deficithawk.adapters.ledger import Ledger
from deficithawk.model.arrays import Floats
from deficithawk.model.builder import Parameter, Parameters

# Combine's rules: how far a rate may be from its histogram's integral or from a gmN's estimate,
# and the change of an integral below which a shape line leaves the normalisation alone.
_RATE_TOLERANCE, _GMN_TOLERANCE, _SAME_INTEGRAL = 0.01, 0.05, 0.001
# Each lnU doubles the samples of its column.
_MOST_PER_COLUMN = 6


def column_sample(card: Card, column: Column, templates: Templates) -> Sample | None:
    """With its gmN, lnN and shapes, but not its lnU and rateParams. None if it has no yield."""
    nuisances = [item for item in card.nuisances if column in item.entries]
    counted = [item for item in nuisances if item.kind == "gmN"]
    histogram = templates.get(column.channel, column.process)
    rate = _rate(card, column, histogram)
    if counted:
        rate = _yield_per_event(counted, column, rate)
    if not rate:
        return None
    sample = Sample(column.channel, column.process, np.array([rate]), np.zeros(1))
    sample.factors = [POI] * column.is_signal + [item.name for item in counted]
    shapes, rates = [], []
    for item in nuisances:
        if (
            item.kind.startswith("shape")
            and (varied := _varied(item, column, templates)) is not None
        ):
            shapes.append((item, varied))
        elif item.kind == "lnN" or item.may_be_rate:
            rates.append(item)
    if histogram is not None:
        _add_shapes(sample, column, histogram, shapes, card.mc_statistics.get(column.channel))
    for item in rates:
        sample.add_scale(item.name, _sides_of(item.entries[column]))
    return sample


def _sides_of(entry: tuple[float, ...]) -> Floats:
    """The factors of a lnN or lnU at -1 and +1."""
    return np.array(entry if len(entry) == 2 else (1 / entry[0], entry[0]))


def _rate(card: Card, column: Column, histogram: Histogram | None) -> float:
    line = card.table.lines["rate"]
    if histogram is None:
        if column.rate == FROM_HISTOGRAM:
            raise line.error(
                f"the rate of {column} is -1, but it has no histogram. Give its yield."
            )
        return column.rate
    integral = float(histogram.values.sum())
    if integral < 0 or (integral == 0 and column.rate != FROM_HISTOGRAM):
        raise line.error(f"the histogram of {column} sums to {integral:g}. Give it a rate of 0.")
    if column.rate == FROM_HISTOGRAM:
        return integral
    if column.rate and abs(integral - column.rate) > _RATE_TOLERANCE * max(1, column.rate):
        raise line.error(
            f"the rate of {column} is {column.rate:g}, but its histogram sums to {integral:g}. "
            "Correct it, or write -1."
        )
    return integral if column.channel in card.mc_statistics else column.rate


def _yield_per_event(counted: list[Nuisance], column: Column, rate: float) -> float:
    first, *others = counted
    if others:
        raise others[0].line.error(f"{column} already has the gmN {first.name!r}. Keep one.")
    (weight,) = first.entries[column]
    if abs(weight * first.events - rate) > max(_GMN_TOLERANCE * max(rate, 1), weight):
        raise first.line.error(
            f"{first.events} events times {weight:g} are {weight * first.events:g}, but the rate "
            f"of {column} is {rate:g}. Make them agree."
        )
    return weight


def _add_shapes(
    sample: Sample,
    column: Column,
    histogram: Histogram,
    shapes: list[tuple[Nuisance, Floats]],
    rule: McStatistics | None,
) -> None:
    """Spread the sample's yield over the bins, and vary it.

    A line with the entry s has its templates at 1 / s sigma. It changes the integral as a lnN
    does, and the fractions in the bins linearly (shape) or in their logarithms (shapeN).
    """
    (rate,), integral = sample.yields, histogram.values.sum()
    fractions = histogram.values / integral
    is_logarithmic = any(item.kind == "shapeN" for item, _ in shapes)

    def floored(values: Floats) -> Floats:
        positive = np.maximum(values, 0)
        if rule is not None and not is_logarithmic:
            return positive
        return positive / positive.sum(axis=-1, keepdims=True)

    sample.yields = rate * floored(fractions)
    assert histogram.variances is not None
    sample.errors = rate / integral * np.sqrt(histogram.variances)
    for item, varied in shapes:
        if item.kind != shapes[0][0].kind:
            raise item.line.error(f"{column} has both shape and shapeN lines. Use one kind.")
        (size,), ratios = item.entries[column], varied.sum(axis=1) / integral
        varied /= integral
        if rule is None or rule.mode == 1 or is_logarithmic:
            varied /= ratios[:, None]
            if np.abs(ratios - 1).max() >= _SAME_INTEGRAL:
                sample.add_scale(item.name, ratios**size)
        if is_logarithmic:
            usable = (varied > 0) & (fractions > 0)
            factors = np.divide(varied, fractions, out=np.ones(varied.shape), where=usable) ** size
            sample.add_scale(item.name, factors / (factors @ sample.yields / rate)[:, None])
        else:
            moved = rate * floored(fractions + size * (varied - fractions))
            sample.add_shift(item.name, moved - sample.yields)


def _varied(item: Nuisance, column: Column, templates: Templates) -> Floats | None:
    """A row for a line's Down template, and one for its Up. None if it changes only the rate."""
    names = item.name + "Down", item.name + "Up"
    if item.may_be_rate and not any(templates.has(*column[:2], name) for name in names):
        return None
    up, down, nominal = (templates.get(*column[:2], name) for name in (*names[::-1], ""))
    if up is None or down is None or nominal is None:
        raise item.line.error(
            f"{column} has no varied histograms. End its `shapes` line with their name, such as "
            "$PROCESS_$SYSTEMATIC; or use lnN."
        )
    if len(item.entries[column]) != 1:
        raise item.line.error(f"{column} has varied histograms, so its entry must be one number.")
    for name, values in zip(names, (down.values, up.values), strict=True):
        if len(values) != len(nominal.values) or values.sum() <= 0:
            raise item.line.error(
                f"{name} of {column} has {len(values)} bins that sum to {values.sum():g}. It needs "
                f"the {len(nominal.values)} of the nominal histogram, and a positive sum."
            )
    return np.array([down.values, up.values])


def add_flat(
    item: Nuisance, samples: dict[Column, Sample], parameters: Parameters, ledger: Ledger
) -> None:
    """lnU: a factor that may lie anywhere in a range, and that no auxiliary datum measures.

    A background becomes two samples: the least that the range allows, and the rest of the range
    times a free factor. Like any other, that factor is zero unless a control channel measures it.
    """
    names: dict[tuple[float, ...], str] = {}
    for column, entry in item.entries.items():
        least, most = min(*_sides_of(entry), 1.0), max(*_sides_of(entry), 1.0)
        if least == most or (sample := samples.get(column)) is None:
            continue
        if sample.is_signal:
            samples[column] = sample.times(least)
            ledger.warn(
                f"{item.line.place}: the signal is taken at the low end of the lnU {item.name!r}. "
                "That is safe for an upper limit. For a lower one, hold it with `fix`."
            )
            continue
        # Columns with other entries do not move in proportion. A factor of their own allows for
        # more than the card does, which is safe.
        name = names.setdefault(entry, f"{item.name}_excess{len(names) + 1 if names else ''}")
        if name in sample.flat or len(sample.flat) == _MOST_PER_COLUMN:
            raise item.line.error(f"{column} has this lnU already, or too many. Use rateParams.")
        sample.flat[name] = least, most
        parameters[name] = [Parameter((1 - least) / (most - least), (0.0, 1.0))]
    if len(names) > 1:
        ledger.warn(
            f"{item.line.place}: columns with different entries for the lnU {item.name!r} vary "
            "independently here, which can weaken the limit. To tie them, use a rateParam."
        )


def split_by_flat(sample: Sample) -> list[Sample]:
    parts = [sample]
    for name, (least, most) in sample.flat.items():
        parts = [part.times(least) for part in parts] + [
            replace(
                part.times(most - least), name=f"{part.name}*{name}", factors=[*part.factors, name]
            )
            for part in parts
        ]
    return parts

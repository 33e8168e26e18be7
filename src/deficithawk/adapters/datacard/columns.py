"""One column of a card as a sample: its yields, and what the nuisance lines do to them."""

import numpy as np

from deficithawk.adapters.binned.histogram import Histogram
from deficithawk.adapters.datacard.card import POI, Card, Nuisance
from deficithawk.adapters.datacard.samples import Sample
from deficithawk.adapters.datacard.table import FROM_HISTOGRAM, Column
from deficithawk.adapters.datacard.templates import Templates
from deficithawk.model.arrays import Floats

# Combine's rules: how far a rate may be from its histogram's integral or from a gmN's estimate,
# and the change of an integral below which a shape line leaves the normalisation alone.
_RATE_TOLERANCE, _GMN_TOLERANCE, _SAME_INTEGRAL = 0.01, 0.05, 0.001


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
    shapes = [item for item in nuisances if _has_templates(item, column, templates)]
    if histogram is not None:
        _add_shapes(sample, card, column, histogram, shapes, templates)
    for item in nuisances:
        if item.kind == "lnN" or (item.may_be_rate and not any(item is s for s in shapes)):
            sample.add_scale(item.name, sides_of(item.entries[column]))
    return sample


def sides_of(entry: tuple[float, ...]) -> Floats:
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


def _has_templates(item: Nuisance, column: Column, templates: Templates) -> bool:
    if not item.kind.startswith("shape"):
        return False
    found = (templates.has(*column[:2], item.name + side) for side in ("Down", "Up"))
    if item.may_be_rate and not any(found):
        return False
    if templates.get(*column[:2], item.name + "Up") is None:
        raise item.line.error(
            f"{column} has no varied histograms. End its `shapes` line with their name, such as "
            "$PROCESS_$SYSTEMATIC; or use lnN."
        )
    if len(item.entries[column]) != 1:
        raise item.line.error(f"{column} has varied histograms, so its entry must be one number.")
    return True


def _add_shapes(
    sample: Sample,
    card: Card,
    column: Column,
    histogram: Histogram,
    shapes: list[Nuisance],
    templates: Templates,
) -> None:
    """Spread the sample's yield over the bins, and vary it.

    A line with the entry s has its templates at 1 / s sigma. It changes the integral as a lnN
    does, and the fractions in the bins linearly (shape) or in their logarithms (shapeN).
    """
    (rate,), integral = sample.yields, histogram.values.sum()
    rule, fractions = card.mc_statistics.get(column.channel), histogram.values / integral
    is_logarithmic = any(item.kind == "shapeN" for item in shapes)

    def floored(values: Floats) -> Floats:
        positive = np.maximum(values, 0)
        if rule is not None and not is_logarithmic:
            return positive
        return positive / positive.sum(axis=-1, keepdims=True)

    sample.yields = rate * floored(fractions)
    assert histogram.variances is not None
    sample.errors = rate / integral * np.sqrt(histogram.variances)
    for item in shapes:
        if item.kind != shapes[0].kind:
            raise item.line.error(f"{column} has both shape and shapeN lines. Use one kind.")
        varied, (size,) = _varied(item, column, templates, len(fractions)), item.entries[column]
        ratios = varied.sum(axis=1) / integral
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


def _varied(item: Nuisance, column: Column, templates: Templates, bins: int) -> Floats:
    """A row for the Down template, and one for the Up."""
    rows = []
    for name in (item.name + "Down", item.name + "Up"):
        histogram = templates.get(*column[:2], name)
        assert histogram is not None
        rows.append(values := histogram.values)
        if len(values) != bins or values.sum() <= 0:
            raise item.line.error(
                f"{name} of {column} has {len(values)} bins that sum to {values.sum():g}. It needs "
                f"the {bins} of the nominal histogram, and a positive sum."
            )
    return np.array(rows)

"""Regions in the user's own terms, with their counts."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from deficithawk.errors import listed
from deficithawk.inference.cuts import naming, own_naming
from deficithawk.inference.residuals import excess_outside, key_bins
from deficithawk.model.arrays import Floats
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.space import Space
from deficithawk.regions.listing import region_count, spelled_out
from deficithawk.regions.prices import CutPrices
from deficithawk.regions.sets import Place, boxes_of
from deficithawk.regions.unions import Span, Unions
from deficithawk.results.parts import Region
from deficithawk.statistic.hawk import Hawk

_TINY_SIGNAL_FRACTION = 0.02
_FEW_SIMULATED_EVENTS = 100


def describe_region(
    hawk: Hawk,
    place: Place,
    strength: float,
    data: Data,
    statistic: float | None,
    dataset: Datasets | None = None,
) -> Region:
    """With a `statistic`, this is the winning region, and its bins are explained too.

    Passing the data's `dataset` saves making it again.
    """
    yields, regions, signal = hawk.yields, hawk.regions, hawk.signal_at(strength)
    dataset, whole = dataset or Datasets.observed(data, yields.space, regions.scanned), place
    if regions.pieces is not None:
        regions = regions.pieces
        place = regions.core_place or place

    def described(place: Place, words: dict[str, Any]) -> Region:
        share = regions.share(place)
        return Region(
            **words,
            price=sum(piece.price for piece in place.pieces),
            signal_fraction=min(float(hawk.shape @ share), 1.0),
            observed=regions.events_inside(place, dataset),
            expected_signal=float(signal @ share),
            expected_background=float(yields.background @ share),
        )

    parts: dict[str, Region | None] = {part.name: None for part in yields.space.parts}
    for piece in place.pieces if parts else ():
        name = regions.part_of(piece.family).part.name
        parts[name] = described(piece, own_naming(yields.space, regions, piece, data))
    region = described(place, naming(yields.space, regions, place, data))
    region = dataclasses.replace(region, statistic=statistic, parts=parts)
    if statistic is None or not yields.space.binned:
        return region
    (counts,), share = dataset.dense(yields.space.size), hawk.regions.share(whole)
    return dataclasses.replace(
        region,
        key_bins=key_bins(yields, counts, signal, hawk.at(strength).weight, share),
        excess_outside=excess_outside(yields, counts, signal, share),
    )


def describe_all(hawk: Hawk, strength: float, data: Data | None, most: int) -> list[Region]:
    """Every region, if the set is finite and has no more than `most`.

    Of a combination, each part's own regions are listed, and not their product.
    """
    count = region_count(dataclasses.replace(hawk.regions, parts=()), hawk.shape)
    if count is None or count > most:
        return []
    hawk = dataclasses.replace(hawk, regions=spelled_out(hawk.regions, hawk.shape))
    yields, tested, described = hawk.yields, hawk.at(strength), []
    dataset = None if data is None else Datasets.observed(data, yields.space, ())
    for number, family in enumerate(hawk.regions.families):
        if any(own.core == Place(number, 0) for own in hawk.regions.parts):
            continue
        boxes = boxes_of(family)
        columns: dict[str, Floats] = {
            "signal_fraction": np.minimum(hawk.shape_sums[number], 1),
            "expected_signal": boxes.sums(hawk.signal_at(strength)),
            "expected_background": hawk.background_sums[number],
        }
        if dataset is not None:
            columns["observed"] = boxes.sums(dataset.counts, dataset.cells)
            columns["statistic"] = hawk.reported(tested.box_values(number, dataset))
        for box, row in enumerate(np.column_stack(list(columns.values())).tolist()):
            words = naming(yields.space, hawk.regions, Place(number, box), None)
            described.append(Region(**words, **dict(zip(columns, row, strict=True))))
    return described


def region_cautions(hawk: Hawk, share: Floats) -> list[str]:
    """The paper's cautions: a hawk seeks out places where the signal is overestimated.

    `share` is each cell's part in the winning region.
    """
    fraction, cautions = float(hawk.shape @ share), []
    if fraction < _TINY_SIGNAL_FRACTION:
        remedy = "keep it out with `where`" if hawk.regions.priced else "set `min_signal_fraction`"
        cautions.append(
            f"The winning region holds only {100 * fraction:.2g}% of the signal. Check the "
            f"signal efficiency there, or {remedy}."
        )
    if hawk.yields.signal_variance is not None:
        variance = float(hawk.yields.signal_variance @ share)
        simulated = float(hawk.yields.signal @ share) ** 2 / variance if variance else np.inf
        if simulated < _FEW_SIMULATED_EVENTS:
            cautions.append(
                f"The signal in the winning region rests on about {simulated:.0f} Monte Carlo "
                "events. If it fluctuated upward the limit is too strong: simulate more."
            )
    return cautions


def cut_ends(region: Region) -> dict[str, list[float]]:
    """For each observable that is cut on, the ends of the intervals that are kept, in order."""
    return {
        name: [low, *(end for gap in region.gaps.get(name, ()) for end in gap), high]
        for name, (low, high) in region.cuts.items()
    }


def describe_auto(hawk: Hawk) -> list[str]:
    """What `auto` stands for, in sentences."""
    if not hawk.regions.priced:
        return []
    regions, prices = hawk.regions, CutPrices.among(0)
    firsts = {cuts.family: cuts for cuts in reversed(regions.priced)}
    groups = [group for _, cuts in sorted(firsts.items()) for group in cuts.choices]
    sentences = [line for group in groups for line in _choices_in_words(hawk.yields.space, group)]
    if regions.combined:
        sentences.append("Any part may be left out, at no price.")
    sentences.append(
        f"In log likelihood, the first cut on an observable costs {prices.first:g}. Each further "
        f"one costs {prices.further:g}, or more for a large signal."
    )
    return list(dict.fromkeys(sentences))


def _choices_in_words(space: Space, group: tuple[Unions, ...]) -> Iterator[str]:
    def channels(spans: Sequence[Span]) -> str:
        names = [name for span in spans if (name := space.channels[span.channel].name)]
        return f" in {listed(names)}" if names else ""

    for unions in group:
        cut = [span for span in unions.spans if len(span.edges) > 2 or unions.row >= 0]
        others = [] if unions.slices is None else list(unions.slices.names)
        for name in dict.fromkeys(span.name for span in cut):
            spans = [span for span in cut if span.name == name]
            words = f"Any union of intervals of {name}{channels(spans)}"
            if spans[0].category_prices:
                words = f"Any categories of {name}{channels(spans)}, each left out like a channel"
            if unions.slices is not None:
                words += f", between {len(spans[0].edges)} edges"
            if others:
                words += f", with any of {len(unions.slice_cuts):,} cuts on {listed(others)}"
            yield words + "."
    optional = [span for span in group[0].spans if span.price < math.inf]
    if optional and len(space.channels) > max(len(space.parts), 1):
        names = listed([str(space.channels[span.channel].name) for span in optional])
        highest = max(span.price for span in optional)
        yield f"Any of {names} may be left out, each at a price of up to {highest:.2g}."

"""Regions in the user's own terms, with their counts."""

import dataclasses
from typing import Any

import numpy as np

from deficithawk.inference.bins import excess_outside, key_bins
from deficithawk.inference.cuts import Cut
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.space import Axis, Space
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.listing import region_count, spelled_out
from deficithawk.regions.sets import Place, RegionSet, boxes_of
from deficithawk.results.parts import Region
from deficithawk.statistic.hawk import Hawk

_TINY_SIGNAL_FRACTION = 0.02
_FEW_SIMULATED_EVENTS = 100
_MOST_LABELS = 4


def describe_region(
    hawk: Hawk, place: Place, strength: float, data: Data, statistic: float | None
) -> Region:
    """With a `statistic`, this is the winning region, and its bins are explained too."""
    yields, share, signal = hawk.yields, hawk.regions.share(place), hawk.signal_at(strength)
    regions, dataset = hawk.regions, Datasets.observed(data, yields.space, hawk.regions.scanned)
    if regions.pieces is not None:
        regions = regions.pieces
        place = regions.core_place or place

    def described(place: Place, naming: dict[str, Any]) -> Region:
        share = regions.share(place)
        return Region(
            **naming,
            signal_fraction=min(float(hawk.shape @ share), 1.0),
            observed=regions.events_inside(place, dataset),
            expected_signal=float(signal @ share),
            expected_background=float(yields.background @ share),
        )

    parts: dict[str, Region | None] = {part.name: None for part in yields.space.parts}
    for piece in place.pieces if parts else ():
        part = regions.part_of(piece.family).part
        parts[part.name] = described(piece, _own_naming(part.space, regions, piece, data))
    region = described(place, _naming(yields.space, regions, place, data))
    region = dataclasses.replace(region, statistic=statistic, parts=parts)
    if statistic is None or not yields.space.binned:
        return region
    (counts,) = dataset.dense(yields.space.size)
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
            naming = _naming(yields.space, hawk.regions, Place(number, box), None)
            described.append(Region(**naming, **dict(zip(columns, row, strict=True))))
    return described


def region_cautions(hawk: Hawk, place: Place) -> list[str]:
    """The paper's cautions: a hawk seeks out places where the signal is overestimated."""
    share, cautions = hawk.regions.share(place), []
    fraction = float(hawk.shape @ share)
    if fraction < _TINY_SIGNAL_FRACTION:
        cautions.append(
            f"The winning region holds only {100 * fraction:.2g}% of the signal. Check the "
            "signal efficiency there, or set `min_signal_fraction`."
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


def _naming(space: Space, regions: RegionSet, place: Place, data: Data | None) -> dict[str, Any]:
    if not regions.parts:
        return _own_naming(space, regions, place, data)
    words, channels = [], []
    cuts: dict[str, Any] = {}
    for piece in place.pieces:
        part = regions.part_of(piece.family).part
        own = _own_naming(part.space, regions, piece, data)
        title = f" ({own['name']})" if own["name"] else ""
        words.append(f"{part.name}{title}: {own['description']}")
        cuts |= {f"{part.name}/{name}": ends for name, ends in own["cuts"].items()}
        named = own["channels"] or part.space.channel_names
        channels += [f"{part.name}/{name}" for name in named] or [part.name]
    return {"description": "; ".join(words), "cuts": cuts, "channels": channels}


def _own_naming(
    space: Space, regions: RegionSet, place: Place, data: Data | None
) -> dict[str, Any]:
    if data is not None and data.parts:
        data = data.parts[regions.parts.index(regions.part_of(place.family))]
    product, cuts = regions.families[place.family].product, regions.cuts(place)
    channels = None if product.channels is None else list(product.channels)
    if space.channel_names and "channel" in cuts:
        low, high = cuts.pop("channel")
        channels = space.channel_names[round(low) : round(high)]
    words = [] if channels is None else [" + ".join(channels)]
    for name, (low, high) in cuts.items():
        axis, cut = space.axis(name), Cut(low, high)
        if axis is not None and not axis.binned and data is not None and data.events is not None:
            values = data.events[:, [each.name for each in space.axes].index(name)]
            cut = Cut.keeping(low, high, values, _kept(regions, place, axis, cut, values))
        cuts[name] = [cut.low, cut.high]
        words.append(_cut_in_words(name, axis, cut))
    if product.where_text is not None:
        words.append(product.where_text)
    if product.mask is not None:
        words.append(f"{product.label} ({product.mask.sum()} of {space.size} bins)")
    return {
        "description": ", ".join(words) or "full",
        "name": product.name,
        "cuts": cuts,
        "channels": channels,
        "where": product.where_text,
    }


def _kept(regions: RegionSet, place: Place, axis: Axis, cut: Cut, values: Floats) -> Mask:
    """The values that pass the cut on this axis, judged as the statistic judges them."""
    family = regions.families[place.family]
    if not isinstance(family, Intervals) or family.cut_axis.name != axis.name:
        return (values >= cut.low) & ((values < cut.high) | (cut.high >= axis.edges[-1]))
    rows = np.tile(axis.position(values), (family.row + 1, 1))
    entries = Datasets(np.array([0, len(values)]), axis.index(values), np.ones(len(values)), rows)
    positions = family.positions(entries)
    return (place.low <= positions) & (positions < place.high)


def _cut_in_words(name: str, axis: Axis | None, cut: Cut) -> str:
    if axis is not None and axis.labels:
        centres = (axis.edges[:-1] + axis.edges[1:]) / 2
        first, stop = np.searchsorted(centres, [cut.low, cut.high])
        if (labels := list(axis.labels[first:stop])) and all(labels):
            ends = f"{labels[0]} to {labels[-1]}"
            return f"{name} = {' + '.join(labels) if len(labels) <= _MOST_LABELS else ends}"
    unit = f" {axis.unit}" if axis is not None and axis.unit else ""
    return cut.in_words(name) + unit

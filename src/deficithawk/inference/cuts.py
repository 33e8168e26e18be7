"""A region's cuts, in numbers and in words that select exactly the events that it counts."""

import itertools
import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any, NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.space import Axis, Space
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.sets import Place, RegionSet

_DIGITS = 6
_MOST_LABELS = _MOST_INTERVALS = 4


class Cut(NamedTuple):
    """[low, high), and the observed `values` along an unbinned observable."""

    low: float
    high: float
    values: Floats = np.empty(0)

    @classmethod
    def keeping(cls, low: float, high: float, values: Floats, kept: Mask) -> "Cut":
        """An end that lies at an event is moved to the right side of it, by its last digits."""
        middle, inside, outside = (low + high) / 2, values[kept], values[~kept]
        under = outside[outside < middle].max(initial=-math.inf)
        over = outside[outside >= middle].min(initial=math.inf)
        error = 1e-12 * (high - low) + 8 * math.ulp(max(abs(low), abs(high)))
        low = math.nextafter(under, math.inf) if under > low - error else low
        high = over if over < high + error else high
        low = min(low, inside.min(initial=math.inf))
        high = max(high, math.nextafter(inside.max(initial=-math.inf), math.inf))
        return cls(float(low), float(high), values)

    def in_words(self, name: str) -> str:
        """With more digits than usual where fewer would blur the cut, or pass an event."""
        low, high, values = self
        below, kept = math.nextafter(low, -math.inf), (values >= low) & (values < high)
        # An event on the top edge of the range counts, so that the cut lies just above it.
        top = math.nextafter(high, -math.inf)
        after, start = ("<", below) if below in values else ("<=", low)
        before, stop = ("<=", top) if top in values else ("<", high)
        upward = ROUND_CEILING if after == "<" else None
        downward = ROUND_FLOOR if high in values else None
        for digits in range(_DIGITS, 18):
            first, last = _rounded(start, digits, upward), _rounded(stop, digits, downward)
            shown = (values > first if after == "<" else values >= first) & (
                values < last if before == "<" else values <= last
            )
            blur = max(abs(first - start), abs(last - stop))
            if np.array_equal(shown, kept) and not blur > 1e-3 * (high - low):
                break
        return f"{first:.{digits}g} {after} {name} {before} {last:.{digits}g}"


def _rounded(value: float, digits: int, direction: str | None) -> float:
    return float(Context(digits, direction).create_decimal(repr(value)))


def naming(space: Space, regions: RegionSet, place: Place, data: Data | None) -> dict[str, Any]:
    """The fields of a `Region` that say which it is."""
    if not regions.parts:
        return own_naming(space, regions, place, data)
    words, channels, left_out = [], [], []
    cuts: dict[str, dict[str, Any]] = {"cuts": {}, "gaps": {}}
    for piece in place.pieces:
        part = regions.part_of(piece.family).part
        own = own_naming(space, regions, piece, data)
        title = f" ({own['name']})" if own["name"] else ""
        words.append(f"{part.name}{title}: {own['description']}")
        for key, found in cuts.items():
            found |= {f"{part.name}/{name}": ends for name, ends in own[key].items()}
        named = own["channels"] or part.space.channel_names
        channels += [f"{part.name}/{name}" for name in named] or [part.name]
        left_out += [f"{part.name}/{name}" for name in own["left_out"]]
    return {"description": "; ".join(words), "channels": channels, "left_out": left_out, **cuts}


def own_naming(space: Space, regions: RegionSet, place: Place, data: Data | None) -> dict[str, Any]:
    """The same for a region that lies in one part, in that part's own terms."""
    first_channel = 0
    if regions.parts:
        part = regions.part_of(place.family).part
        if data is not None and data.parts:
            data = data.parts[space.parts.index(part)]
        space, first_channel = part.space, part.first_channel
    product, fixed = regions.families[place.family].product, regions.cuts(place)
    channels = None if product.channels is None else list(product.channels)
    if space.channel_names and "channel" in fixed:
        low, high = fixed.pop("channel")
        channels = space.channel_names[round(low) : round(high)]
    words = [] if channels is None else [" + ".join(channels)]
    left_out: list[str] = []
    cuts = {name: [Cut(low, high)] for name, (low, high) in fixed.items()}
    in_channels: dict[str, list[Cut]] = {}
    if place.kept and space.channel_names:
        channels, left_out, in_channels, words = _in_channels(space, regions, place, first_channel)
    elif place.kept:
        cuts |= {name: _as_cuts(own) for name, own in place.kept[0].cuts().items()}
    for name, own in cuts.items():
        axis = space.axis(name)
        if axis is not None and not axis.binned and data is not None and data.events is not None:
            values = data.events[:, [each.name for each in space.axes].index(name)]
            masks = _passing(regions, place, axis, own, values)
            own[:] = [Cut.keeping(*cut[:2], values, m) for cut, m in zip(own, masks, strict=True)]
        words.append(_union_in_words(name, axis, own))
    if product.where_text is not None:
        words.append(product.where_text)
    if product.mask is not None:
        words.append(f"{product.label} ({product.mask.sum()} of {space.size} bins)")
    cuts |= in_channels
    return {
        "description": ", ".join(words) or "full",
        "name": product.name,
        "cuts": {name: [own[0].low, own[-1].high] for name, own in cuts.items()},
        "gaps": {
            name: [[left.high, right.low] for left, right in itertools.pairwise(own)]
            for name, own in cuts.items()
            if len(own) > 1
        },
        "channels": channels,
        "left_out": left_out,
        "where": product.where_text,
    }


def _in_channels(
    space: Space, regions: RegionSet, place: Place, first_channel: int
) -> tuple[list[str], list[str], dict[str, list[Cut]], list[str]]:
    """The channels that `auto` keeps, those that it leaves out, its cuts in them, and words."""
    (priced,) = (cuts for cuts in regions.priced if cuts[:2] == place[:2])
    offered = sorted(span.channel for group in priced.choices for span in group[0].spans)
    kept = {each.span.channel: each for each in place.kept}
    channels, left_out, cuts, with_cuts = [], [], {}, {}
    for number in offered:
        channel = space.channels[number - first_channel]
        if number not in kept:
            left_out.append(str(channel.name))
            continue
        channels.append(str(channel.name))
        words = []
        for name, intervals in kept[number].cuts().items():
            own = cuts[f"{channel.name}/{name}"] = _as_cuts(intervals)
            axis = next((axis for axis in channel.axes if axis.name == name), None)
            words.append(_union_in_words(name, axis, own))
        if words:
            with_cuts[channels[-1]] = f"{channel.name} ({', '.join(words)})"
    if len(channels) <= max(len(left_out), _MOST_LABELS):
        return channels, left_out, cuts, [" + ".join(with_cuts.get(n, n) for n in channels)]
    chosen = f"{len(channels)} channels" + f" without {' + '.join(left_out)}" * bool(left_out)
    return channels, left_out, cuts, [chosen, *(f"cut to {each}" for each in with_cuts.values())]


def _as_cuts(intervals: list[list[float]]) -> list[Cut]:
    return [Cut(low, high) for low, high in intervals]


def _passing(
    regions: RegionSet, place: Place, axis: Axis, cuts: list[Cut], values: Floats
) -> list[Mask]:
    """For each of the cuts on this axis, the values that pass it as the statistic judges them."""
    family, positions = regions.families[place.family], axis.position(values)
    if place.kept and place.kept[0].unions.row >= 0 and place.kept[0].span.name == axis.name:
        intervals = place.kept[0].intervals
    elif isinstance(family, Intervals) and family.cut_axis.name == axis.name:
        rows, ones = np.tile(positions, (family.row + 1, 1)), np.ones(len(values))
        entries = Datasets(np.array([0, len(values)]), axis.index(values), ones, rows)
        positions, intervals = family.positions(entries), ((place.low, place.high),)
    else:
        top = axis.edges[-1]
        return [(values >= cut.low) & ((values < cut.high) | (cut.high >= top)) for cut in cuts]
    return [(low <= positions) & (positions < high) for low, high in intervals]


def _union_in_words(name: str, axis: Axis | None, cuts: list[Cut]) -> str:
    if axis is not None and axis.labels and all(axis.labels) and len(cuts) > 1:
        ends = [end for cut in cuts for end in cut[:2]]
        inside = np.searchsorted(ends, (axis.edges[:-1] + axis.edges[1:]) / 2) % 2 == 1
        kept, others = (np.array(axis.labels)[mask].tolist() for mask in (inside, ~inside))
        if len(kept) <= max(len(others), _MOST_LABELS):
            return f"{name} = {' + '.join(kept)}"
        return f"{name} = all but {' + '.join(others)}"
    if len(cuts) <= _MOST_INTERVALS:
        return " or ".join(_cut_in_words(name, axis, cut) for cut in cuts)
    whole = cuts[0]._replace(high=cuts[-1].high)
    return f"{_cut_in_words(name, axis, whole)} with {len(cuts) - 1} gaps"


def _cut_in_words(name: str, axis: Axis | None, cut: Cut) -> str:
    if axis is not None and axis.labels:
        centres = (axis.edges[:-1] + axis.edges[1:]) / 2
        first, stop = np.searchsorted(centres, [cut.low, cut.high])
        if (labels := list(axis.labels[first:stop])) and all(labels):
            ends = f"{labels[0]} to {labels[-1]}"
            return f"{name} = {' + '.join(labels) if len(labels) <= _MOST_LABELS else ends}"
    unit = f" {axis.unit}" if axis is not None and axis.unit else ""
    return cut.in_words(name) + unit

"""Counting and spelling out the regions of a finite set."""

import dataclasses
import math

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.regions.boxes import Boxes, least_signal
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.sets import RegionSet


def region_count(regions: RegionSet, signal: Floats) -> int | None:
    """None for a set that depends on the events, or has priced cuts."""
    searched = [family for family in regions.families if isinstance(family, Intervals)]
    if regions.priced or not all(intervals.finite for intervals in searched):
        return None
    counts = [
        len(f) if isinstance(f, Boxes) else _interval_count(f, signal) for f in regions.families
    ]
    if not regions.combined:
        return sum(counts)
    # A part is left out or, with a core, has that as a family of its own, which is no new region.
    options = (
        sum(counts[k] for k in own.families) + (-1 if own.core else 1) for own in regions.parts
    )
    return math.prod(options) - (regions.core is None)


def spelled_out(regions: RegionSet, signal: Floats) -> RegionSet:
    """A finite set with each family of `Intervals` turned into a list of boxes."""
    families = [f if isinstance(f, Boxes) else _as_boxes(f, signal) for f in regions.families]
    return dataclasses.replace(regions, families=tuple(families))


def _first_highs(intervals: Intervals, signal: Floats) -> np.ndarray:
    """For each slice and each allowed low end, the first allowed high end."""
    least = least_signal(intervals.product) * signal.sum()
    lows = np.arange(min(int(intervals.last_low), intervals.steps - 1) + 1)
    rows = [
        np.maximum(
            np.searchsorted(live, live[lows] + 0.5), np.searchsorted(below, below[lows] + least)
        )
        for below, live in zip(
            intervals.cumulative(signal), intervals.cumulative(signal > 0), strict=True
        )
    ]
    return np.maximum(rows, int(intervals.first_high))


def _interval_count(intervals: Intervals, signal: Floats) -> int:
    return int((intervals.steps + 1 - _first_highs(intervals, signal)).sum())


def _as_boxes(intervals: Intervals, signal: Floats) -> Boxes:
    slices, cut_axis = intervals.slices, intervals.cut_axis
    first = _first_highs(intervals, signal)
    sizes = (intervals.steps + 1 - first).ravel()
    slice_number, low = (np.repeat(index.ravel(), sizes) for index in np.indices(first.shape))
    high = np.arange(sizes.sum()) + np.repeat(first.ravel() - (np.cumsum(sizes) - sizes), sizes)
    return Boxes(
        intervals.product,
        (*slices.names, cut_axis.name),
        (*slices.edges, cut_axis.edges),
        np.where(slices.slot >= 0, slices.slot * (intervals.steps + 1) + cut_axis.step + 1, -1),
        np.column_stack([slices.low[slice_number], low]),
        np.column_stack([slices.high[slice_number], high]),
    )

"""The simplest problem with the same distribution of H.

Without known background, one unbinned observable can be stretched until the signal is flat. Only
the signal between fixed cuts is then left of its shape, so toys are shared across shapes.
"""

import dataclasses

import numpy as np

from deficithawk.model.space import Space
from deficithawk.model.yields import Yields
from deficithawk.regions.intervals import Intervals, SymmetricIntervals
from deficithawk.regions.sets import Family, RegionSet, boxes_of
from deficithawk.statistic.hawk import Hawk
from deficithawk.statistic.kernels.counting import YELLIN


def reduced(hawk: Hawk) -> Hawk:
    space, families = hawk.yields.space, hawk.regions.families
    if space.binned or len(space.channels) > 1 or len(space.axes) > 1:
        return hawk
    if hawk.joint or hawk.toy_background.any():
        return hawk
    if hawk.yields.hybrid or any(isinstance(family, SymmetricIntervals) for family in families):
        return hawk
    marks = [0, space.size]
    for family in families:
        marks += (np.flatnonzero(np.diff(boxes_of(family).slot)) + 1).tolist()
        if isinstance(family, Intervals):
            marks += [round(family.last_low), round(family.first_high)]
    kept = np.unique(marks)
    # C_n is too steep in places for the rounding below to leave its ties intact.
    if hawk.kind == YELLIN and len(kept) > 2:
        return hawk
    (axis,) = space.axes
    edges = axis.edges[kept]

    def merged(family: Family) -> Family:
        boxes = boxes_of(family)
        boxes = dataclasses.replace(boxes, slot=boxes.slot[kept[:-1]])
        if not isinstance(family, Intervals):
            return boxes
        ends = np.searchsorted(kept, [round(family.last_low), round(family.first_high)])
        cut_axis = dataclasses.replace(family.cut_axis, edges=edges, step=np.arange(len(kept) - 1))
        return Intervals(
            boxes, cut_axis, family.row, float(ends[0]), float(ends[1]), family.max_events
        )

    # Rounded, so that the quantiles of different shapes give the very same shares.
    shares = [float(f"{share:.12e}") for share in np.add.reduceat(hawk.shape, kept[:-1])]
    yields = Yields(Space.grid((dataclasses.replace(axis, edges=edges),)), np.array(shares))
    # The shares add up to 1, so the POI is now the strength.
    method = dataclasses.replace(hawk.method, constraint=hawk.constraint)
    priced = tuple(cuts.merged(kept) for cuts in hawk.regions.priced)
    regions = RegionSet(
        hawk.regions.products, tuple(map(merged, families)), hawk.regions.scanned, priced=priced
    )
    return Hawk(yields, regions, method)

"""The simplest problem with the same distribution of H.

Without known background, one unbinned observable can be stretched until the signal is flat. Only
the signal between fixed cuts is then left of its shape, so toys are shared across shapes.
"""

import dataclasses
import weakref

import numpy as np

from deficithawk.memory import Cache
from deficithawk.model.arrays import Ints
from deficithawk.model.datasets import Datasets
from deficithawk.model.space import Space
from deficithawk.model.yields import Yields
from deficithawk.regions.intervals import Intervals, SymmetricIntervals
from deficithawk.regions.sets import Family, RegionSet, boxes_of
from deficithawk.statistic.hawk import Hawk
from deficithawk.statistic.kernels.counting import LIKELIHOOD

# The signals of a scan reduce to one hawk, and so share its tables at each strength.
_distinct: Cache[Hawk] = Cache(4)
_reductions: weakref.WeakKeyDictionary[Hawk, tuple[Hawk, Ints]] = weakref.WeakKeyDictionary()


def reduced(hawk: Hawk) -> Hawk:
    if hawk not in _reductions:
        if (kept := _kept_edges(hawk)) is None:
            return hawk
        merged = _merged(hawk, kept)
        key = merged.digest, merged.method.statistic, merged.method.known_backgrounds
        _reductions[hawk] = _distinct.get_or_compute(key, lambda: merged), kept
    return _reductions[hawk][0]


def reduced_with_data(hawk: Hawk, dataset: Datasets) -> tuple[Hawk, Datasets]:
    """The `reduced` hawk, and one dataset stretched to match: the same H, at far less cost."""
    # Messages about a fit need the POI's own unit.
    is_fitted = hawk.kind == LIKELIHOOD or not hawk.compiled
    # To t, an event without signal counts only towards `max_events`. No merged cell can say that.
    ignores_some = hawk.method.statistic == "t" and not hawk.shape.all()
    if is_fitted or (ignores_some and hawk.caps_events) or reduced(hawk) is hawk:
        return hawk, dataset
    simplest, kept = _reductions[hawk]
    counted = hawk.shape[dataset.cells] > 0 if ignores_some else slice(None)
    fine, positions = dataset.cells[counted], dataset.positions[:, counted]
    cells = np.searchsorted(kept, fine, side="right") - 1
    # As shares of their own merged cell, so that one in the signal's far tail keeps its digits.
    sums = np.maximum(np.add.reduceat(hawk.shape, kept[:-1]), 1e-300)
    shares = hawk.shape / np.repeat(sums, np.diff(kept))
    below = np.append(0, np.cumsum(shares))
    through = below[fine] - below[kept[cells]] + (positions - fine) * shares[fine]
    positions = np.minimum(cells + through, (cells + 1.0) * (1 - 2.0**-53), order="C")
    stretched = Datasets(np.array([0, len(cells)]), cells, dataset.counts[counted], positions)
    return simplest, stretched


def _kept_edges(hawk: Hawk) -> Ints | None:
    """Those of the fine grid that the regions need, or None if the signal's shape matters."""
    space, families = hawk.yields.space, hawk.regions.families
    if space.binned or len(space.channels) > 1 or len(space.axes) > 1:
        return None
    if hawk.joint or hawk.toy_background.any():
        return None
    if hawk.yields.hybrid or any(isinstance(family, SymmetricIntervals) for family in families):
        return None
    marks = [0, space.size]
    for family in families:
        marks += (np.flatnonzero(np.diff(boxes_of(family).slot)) + 1).tolist()
        if isinstance(family, Intervals):
            marks += [round(family.last_low), round(family.first_high)]
    return np.unique(marks)


def _merged(hawk: Hawk, kept: Ints) -> Hawk:
    (axis,), families = hawk.yields.space.axes, hawk.regions.families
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
    regions = RegionSet(tuple(map(merged, families)), hawk.regions.scanned, priced=priced)
    return Hawk(yields, regions, method)

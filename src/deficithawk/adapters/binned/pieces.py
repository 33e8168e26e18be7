"""How the bins of one of a source's axes fall into those of an observable."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from deficithawk.adapters.binned.histogram import Bins, places_of, unlabelled
from deficithawk.adapters.tables.headers import factor_between
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints, Mask, runs
from deficithawk.model.space import Axis

OUTSIDE = -1
# Between the labels of bins that an observable merges.
_JOINT = " \N{UNION} "
# Edges are the same if they agree as far as they were stored, and to 1% of a bin.
SINGLE_PRECISION, THREE_DIGITS = 1e-6, 5e-3


class Pieces(NamedTuple):
    """A piece is a `share` of one of the source's bins, and `covers` part of one `target` bin."""

    source: Ints
    target: Ints
    share: Floats
    covers: Floats

    @classmethod
    def whole(cls, target: Ints, parts: Ints | None = None) -> "Pieces":
        """Bins that stay in one piece. Each target takes `parts` of them, or as many as come."""
        parts = np.bincount(target - OUTSIDE)[1:] if parts is None else parts
        covers = 1 / np.append(parts, 1)[target]
        return cls(np.arange(len(target)), target, np.ones(len(target)), covers)


def ends_on(bins: Bins, axis: Axis, label: str) -> Floats:
    """The bins' ends in the unit of `axis`. Bins that have only labels are counted off."""
    if bins.ends is not None:
        unit = axis.unit or getattr(axis, "source_unit", "")
        what = f"{label}: the axis {bins.title!r}"
        return bins.ends * factor_between(bins.unit, unit, what)
    if not axis.binned:
        raise needs_bins(label)
    edges = axis.edges if axis.size == bins.size else np.arange(bins.size + 1.0)
    return np.array([edges[:-1], edges[1:]])


def by_number(bins: Bins, axis: Axis, precision: float, label: str) -> Pieces:
    """A binned axis takes whole bins. On an unbinned one, each is spread evenly."""
    ends, edges = ends_on(bins, axis, label), axis.edges
    if np.isnan(ends).any():
        unknown = bins.describe(int(np.argmax(np.isnan(ends[0]))))
        raise InputError(f"{label}: {unknown} is no range of {axis.name!r}. Give it its ends.")
    if bins.are_points and bins.labels and not np.any((ends >= edges[0]) & (ends <= edges[-1])):
        # Codes such as 11 and 13, on an axis that only counts its bins.
        ends = ends_on(Bins(bins.size), axis, label)
    is_point = ends[0] == ends[1]
    if is_point.any() and not axis.binned:
        raise needs_bins(label)
    low, high = ends = _snapped(ends, edges if axis.binned else edges[[0, -1]], precision)
    if axis.binned:
        low = np.where(np.isinf(low) & (high > edges[0]), edges[0], low)
        high = np.where(np.isinf(high) & (low < edges[-1]), edges[-1], high)
    # Counted from the stretch below the range, to that above it.
    first, last = np.searchsorted(edges, low, "right"), np.searchsorted(edges, high, "left")
    first = np.where(is_point & (low == edges[-1]), axis.size, first)
    counts = np.where(is_point, 1, np.maximum(last - first + 1, 1))
    if axis.binned:
        stray = edges[first[counts > 1]]
        if not (len(stray) or is_point.any()):
            stray = np.setdiff1d(edges, [low, high])
        if len(stray):
            nearest = sorted(np.unique(ends), key=lambda end: abs(end - stray[0]))[:2]
            raise InputError(
                f"{label}: the binnings do not match. The edge {stray[0]:.10g} of {axis.name!r} is "
                f"not an edge of the histogram, whose nearest are {min(nearest):.10g} and "
                f"{max(nearest):.10g}. Give the observable its `unit`, and a subset of these edges."
            )
    source, step = runs(counts)
    stretch, bounds = first[source] + step, np.concatenate([[-np.inf], edges, [np.inf]])
    target = np.where(stretch > axis.size, OUTSIDE, stretch - 1)
    with np.errstate(invalid="ignore"):
        length = np.minimum(high[source], bounds[stretch + 1])
        length -= np.maximum(low[source], bounds[stretch])
        share = np.nan_to_num(length / (high - low)[source], nan=1.0)
        covers = length / np.diff(bounds)[stretch]
    if is_point.any():  # Such as 2, 3 and `>= 4`.
        covers = Pieces.whole(target).covers
    return Pieces(source, target, share, covers)


def _snapped(ends: Floats, edges: Floats, precision: float) -> Floats:
    """Ends that miss an edge only by rounding are moved onto it."""
    widths, own = np.diff(edges), np.where(ends[0] < ends[1], ends[1] - ends[0], np.inf)
    beside = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))

    def snap(end: Floats) -> Floats:
        place = np.searchsorted(edges[:-1] + widths / 2, end)
        nearest, width = edges[place], np.minimum(beside[place], own)
        slack = np.clip(precision * np.abs(nearest), 1e-6 * width, 1e-2 * width)
        return np.where(np.abs(nearest - end) <= slack, nearest, end)

    return np.array([snap(end) for end in ends])


def labels_on(bins: Bins, axis: Axis) -> tuple[str, ...] | None:
    """The names that the bins of `axis` would get from these, going by their place."""
    if bins.labels is None or not axis.binned:
        return None
    try:
        placed = bins if bins.are_ranges else Bins(bins.size)
        target = by_number(placed, axis, SINGLE_PRECISION, "").target
    except InputError:
        return None
    inside = np.flatnonzero(target != OUTSIDE)
    cuts = inside[0] + np.searchsorted(target[inside], np.arange(axis.size + 1))
    return tuple(_JOINT.join(filter(None, bins.labels[a:b])) for a, b in pairwise(cuts))


def by_label(
    own: Sequence[str],
    axis: Axis,
    filled: Mask,
    flow: float,
    label: str,
    warn: Callable[[str], None],
) -> Pieces:
    """`filled` says which of the bins hold anything, and `flow` what lies beside them."""
    places_of(own, label)
    if any(used and not name for name, used in zip(own, filled, strict=True)):
        raise unlabelled(label)
    pairs = [(name, k) for k, names in enumerate(axis.labels or ()) for name in names.split(_JOINT)]
    places = {
        name: pairs[k][1] for name, k in places_of([name for name, _ in pairs], label).items()
    }
    target, present = np.array([places.get(name, OUTSIDE) for name in own]), set(own)
    if missing := [name for name in places if name not in present]:
        strays = [own[k] for k in np.flatnonzero(filled & (target == OUTSIDE)).tolist()]
        # The entries of a missing label may be the ones that have no place.
        if strays or flow or len(missing) == len(places):
            place = f"under {_listed(strays)}" if strays else "in its flow bins"
            instead = f", and has entries {place}" if strays or flow else ""
            raise InputError(
                f"{label}: it lacks the label(s) {_listed(missing)} of {axis.name!r}{instead}. "
                "Give all sources the same bins, in any order."
            )
        warn(f"the histogram lacks the label(s) {_listed(missing)}, which count as empty.")
    return Pieces.whole(target, np.bincount([k for _, k in pairs]))


def refuse_numbers(axis: Axis, label: str, in_order: bool = False) -> None:
    """Numbers cannot be sorted onto an axis whose labels are other numbers than its bins hold.

    Bins that come `in_order` can, as long as the labels rise too.
    """
    try:
        numbers = [int(name) for name in axis.labels or ()]
    except ValueError:
        return
    if not numbers or (in_order and numbers == sorted(numbers)):
        return
    if not np.all((axis.edges[:-1] <= numbers) & (numbers < axis.edges[1:])):
        raise InputError(
            f"{label}: the bins of {axis.name!r} are labelled {_listed(axis.labels or ())}, but "
            f"run from {axis.edges[0]:g} to {axis.edges[-1]:g}, so a number could mean either. "
            "Give a histogram with these labels, or declare the observable with edges around "
            "its integer categories."
        )


def needs_bins(label: str) -> InputError:
    return InputError(
        f"{label}: it has no edges of its own (it is auto-ranged, or has only labels or single "
        "values). Declare `observables` with `bins` or `edges`."
    )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:6])) + (" and more" if len(names) > 6 else "")

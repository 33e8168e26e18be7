"""The one place where a binned source is brought onto the cells of an analysis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deficithawk.adapters.binned import pieces
from deficithawk.adapters.binned.histogram import Bins, Histogram, sums_by
from deficithawk.adapters.binned.matching import called, match_axes, refusing
from deficithawk.adapters.binned.pieces import OUTSIDE, Pieces
from deficithawk.adapters.tables import headers
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.space import Axis, Space

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Contents:
    """`variances` are sums of squared Monte Carlo weights, where those are known."""

    values: Floats
    variances: Floats | None = None
    outside: float = 0.0


@dataclass(frozen=True, eq=False)
class SourceAxis(Axis):
    """An observable that remembers the source that defined it, so that others can be matched.

    Attributes
    ----------
    entries
        The source whose entries the bins of `bin` stand for.
    title
        The caption of the axis that the signal brought along.
    """

    entries: Histogram | None = None
    title: str = ""


def entries_of(axis: Axis) -> Histogram | None:
    return axis.entries if isinstance(axis, SourceAxis) else None


def align(histogram: Histogram, space: Space, label: str, warn: Warn) -> Contents:
    """Axes go by their names, and bins by their edges or labels.

    Position is used only where the source, or the analysis, says nothing of its bins.
    """
    if not goes_by_entry(histogram, space):
        found = _on_axes(histogram, grid_axes(space, label), label, warn)
    elif (axis := space.channels[0].axes[0]) and (names := _entry_names(histogram, axis, label)):
        own, wanted = names
        bins = Bins(len(own), labels=own)
        rows = None if histogram.rows is None else (np.arange(len(own)),)
        listed = replace(histogram, axes=(bins,), values=histogram.values.ravel(), rows=rows)
        found = _on_axes(listed, [Axis("bin", axis.edges, labels=wanted)], label, warn)
    else:
        found = _by_position(histogram, space, label)
    return found


def grid_axes(space: Space, label: str) -> tuple[Axis, ...]:
    if len(space.channels) > 1:
        raise InputError(
            f"{label}: this cannot be sorted into several channels. Give one number for "
            f"each of the {space.size} bins, as `values` or a `column`."
        )
    return space.axes


def only_counts(axes: Sequence[Axis]) -> bool:
    """Whether the bins are known only by their number, so that no edges can be compared."""
    axis, *others = axes
    return not others and axis.name == "bin" and np.array_equal(axis.edges, range(axis.size + 1))


def goes_by_entry(histogram: Histogram, space: Space) -> bool:
    """Whether the source is a list of bins here, and not a grid along the observables."""
    if not histogram.has_axes:
        return True
    if histogram.is_auto_ranged or (len(space.channels) == 1 and not only_counts(space.axes)):
        return False
    if entries_of(space.channels[0].axes[0]):
        return True
    if len(space.channels) == 1 and numbers_bins(histogram, space.axes[0]):
        return False
    return histogram.values.size == space.size or histogram.rows is not None


def numbers_bins(histogram: Histogram, axis: Axis) -> bool:
    """Whether the source's one axis holds the very numbers that `bin` counts, in any order."""
    bins, *others = histogram.axes
    return not others and bins.are_points and set(np.ravel(bins.ends)) <= set(axis.edges[:-1])  # type: ignore[arg-type]


def axis_order(histogram: Histogram, axes: Sequence[Axis], label: str, warn: Warn) -> list[int]:
    """The source's axis for each observable."""
    own, titles = histogram.axes, [getattr(axis, "title", "") for axis in axes]
    names = [
        title if called(title, own) else axis.name for axis, title in zip(axes, titles, strict=True)
    ]
    if len(own) < len(axes) or (len(own) > len(axes) and histogram.rows is None):
        raise InputError(
            f"{label}: it has {len(own)} axes, but the observables are {', '.join(names)}. "
            "Project it, or declare one observable for each axis."
        )

    def fits(k: int, place: int) -> bool:
        try:
            target = pieces.by_number(own[k], axes[place], _precision(histogram), "").target
        except InputError:
            return False
        return len(set(target) - {OUTSIDE}) >= (axes[place].size if axes[place].binned else 1)

    def in_order(doubt: str) -> None:
        warn(f"{doubt}. They are taken in order.")

    return match_axes(own, names, fits, refusing(label) if histogram.names_bind else in_order)


def _precision(histogram: Histogram) -> float:
    return pieces.SINGLE_PRECISION if histogram.rows is None else pieces.THREE_DIGITS


def _on_axes(histogram: Histogram, axes: Sequence[Axis], label: str, warn: Warn) -> Contents:
    """Each entry is cut into pieces along one axis after the other, and these are summed."""
    values, variances = histogram.values.ravel(), histogram.variances
    is_used = (values != 0) | (histogram.rows is not None)
    entry = np.flatnonzero(is_used if variances is None else is_used | (variances.ravel() != 0))
    cell, (share, covers) = np.zeros_like(entry), np.ones((2, len(entry)))
    for k, axis in zip(axis_order(histogram, axes, label, warn), axes, strict=True):
        cut = _pieces(histogram, k, axis, label, warn)
        counts, own = np.bincount(cut.source), histogram.bins_of(entry, k)
        kept, step = pieces.runs(counts[own])
        piece = (np.cumsum(counts) - counts)[own[kept]] + step
        entry, cell, target = entry[kept], cell[kept], cut.target[piece]
        cell = np.where(np.minimum(cell, target) < 0, OUTSIDE, cell * axis.size + target)
        share, covers = share[kept] * cut.share[piece], covers[kept] * cut.covers[piece]
    space, inside = Space.grid(tuple(axes)), cell != OUTSIDE

    def summed(weights: Floats) -> Floats:
        return sums_by(cell[inside], weights[inside], space.size)

    _require_numbers(histogram, entry[inside], label)
    if histogram.rows is not None:
        # A bin that a table leaves out is unknown, and taking it for empty would fake a deficit.
        covered = summed(covers)
        for is_wrong, fault in (
            (covered > 1 + 1e-6, "is given by more than one row. Declare an observable for each"),
            (space.binned & (covered < 1 - 1e-6), "is not covered by its rows. Declare only"),
        ):
            if is_wrong.any():
                raise InputError(
                    f"{label}: {space.describe_cell(int(np.argmax(is_wrong)))} {fault} of the "
                    "table's own bins, or leave out `observables`."
                )
    return Contents(
        summed(values[entry] * share),
        None if variances is None else summed(variances.ravel()[entry] * share),
        histogram.flow + float(np.nansum((values[entry] * share)[~inside])),
    )


def _pieces(histogram: Histogram, k: int, axis: Axis, label: str, warn: Warn) -> Pieces:
    bins = histogram.axes[k]
    if axis.labels and bins.labels:
        if pieces.labels_on(bins, axis) != axis.labels:
            filled = histogram.projection(k, np.abs(histogram.values)) > 0
            return pieces.by_label(bins.labels, axis, filled, histogram.flow, label, warn)
        bins = bins if bins.are_ranges else Bins(bins.size)
    else:
        pieces.refuse_numbers(axis, label, in_order=not bins.are_points)
    cut = pieces.by_number(bins, axis, _precision(histogram), label)
    if bins.unit and axis.unit and headers.conversion(bins.unit, axis.unit) is None:
        warn(f"its axis {bins.title!r} is taken to be in {axis.unit}, the unit of {axis.name!r}.")
    if bins.ends is None:
        return cut
    inside = cut.source[cut.target != OUTSIDE]
    if axis.binned and np.isinf(bins.ends[:, inside]).any():
        warn(f"all of its open-ended bin is taken to lie inside the range of {axis.name!r}.")
    if bins.are_points and histogram.names_bind and np.any(cut.covers < 1):
        points = bins.ends[0, inside]
        # Whole numbers are categories. Other points are centres, of bins that may cross an edge.
        if np.any(points % 1) or np.any(np.diff(np.sort(points)) != 1):
            raise InputError(
                f"{label}: it gives several values in one bin of {axis.name!r}, but not the ends "
                "of their bins. Give the observable one bin for each."
            )
    return cut


def _entry_names(
    histogram: Histogram, axis: Axis, label: str
) -> tuple[tuple[str, ...], tuple[str, ...]] | None:
    """Comparable names for a source's entries and the bins of `bin`. None if there are none."""
    model = entries_of(axis)
    if model is None or model is histogram or not histogram.has_axes:
        return None
    few, many = sorted((model, histogram), key=lambda each: len(each.axes))

    def keys(ours: Bins, theirs: Bins) -> tuple[Sequence[str], Sequence[str]]:
        if ours.labels and theirs.labels:
            return ours.labels, theirs.labels
        if ours.ends is None or theirs.ends is None:
            return (), ()
        factor = headers.factor_between(ours.unit, theirs.unit, f"{label}: the axis {ours.title!r}")
        return _spelled(ours.ends * factor, theirs.ends), _spelled(theirs.ends, ours.ends * factor)

    def fits(k: int, place: int) -> bool:
        ours, theirs = map(set, keys(many.axes[k], few.axes[place]))
        return bool(ours) and (ours <= theirs or theirs <= ours)

    titles = [bins.name or bins.title for bins in few.axes]
    unsure = refusing(label) if few.names_bind and many.names_bind else lambda _: None
    order = match_axes(many.axes, titles, fits, unsure)
    pairs = [keys(many.axes[k], bins) for k, bins in zip(order, few.axes, strict=True)]
    is_common = all(ours and set(ours) & set(theirs) for ours, theirs in pairs)
    if not all(ours for ours, _ in pairs) or (not is_common and any(map(_counts_off, (few, many)))):
        return None

    def names(each: Histogram, entries: Ints) -> tuple[str, ...]:
        side, own = (0, order) if each is many else (1, range(len(order)))
        parts = (
            np.array(p[side])[each.bins_of(entries, k)] for p, k in zip(pairs, own, strict=True)
        )
        return tuple(map(", ".join, zip(*parts, strict=True)))

    return names(histogram, np.arange(histogram.values.size)), names(model, model.order)


def _spelled(ends: Floats, others: Floats) -> list[str]:
    """Bins as text, to six digits. Beside points, a range goes by the one that it holds."""
    low, high = ends
    if np.array_equal(*others) and not np.array_equal(low, high):
        points = np.append(np.sort(others[0]), np.inf)
        held = points[np.searchsorted(points, low)]
        low, high = np.where(held < high, held, ends)
    if len(set(spelled := [f"{a:g} to {b:g}" for a, b in zip(low, high, strict=True)])) < len(low):
        return [f"{a:.12g} to {b:.12g}" for a, b in zip(low, high, strict=True)]
    return spelled


def _counts_off(histogram: Histogram) -> bool:
    """Whether its one axis only numbers its bins, from 0 or from 1."""
    bins, *others = histogram.axes
    if others or bins.labels or bins.ends is None or (histogram.names_bind and bins.are_ranges):
        return False
    return bins.ends[0, 0] in (-0.5, 0, 0.5, 1) and bool(np.all(np.diff(bins.ends[0]) == 1))


def _by_position(histogram: Histogram, space: Space, label: str) -> Contents:
    if not space.binned:
        raise InputError(
            f"{label}: this gives one number per bin, but an observable is unbinned. "
            "Give it `bins` or `edges`."
        )
    shape = (histogram.values.size,) if histogram.has_axes else histogram.values.shape
    shapes = [(space.size,), *(c.shape for c in space.channels if len(space.channels) == 1)]
    if shape not in shapes:
        given, needed = (" x ".join(map(str, own or [1])) for own in (shape, shapes[-1]))
        raise InputError(
            f"{label}: the binnings do not match: it has {given} number(s) for {needed} "
            "bin(s). Give a list with one number per bin, or give these as `events`."
        )
    order, channels = histogram.order, space.channel_names
    for k, bins in enumerate(histogram.axes):
        if len(channels) > 1 and set(bins.labels or ()) & set(channels):
            places = np.array([[*channels, name].index(name) for name in bins.labels or ()])
            channel = places[histogram.bins_of(order, k)]
            if np.bincount(channel).tolist() != [each.size for each in space.channels]:
                raise InputError(
                    f"{label}: give each bin of {', '.join(channels)} one labelled row."
                )
            order = order[np.argsort(channel, kind="stable")]
    _require_numbers(histogram, order, label)
    variances = None if histogram.variances is None else histogram.variances.ravel()[order]
    return Contents(histogram.values.ravel()[order], variances, histogram.flow)


def _require_numbers(histogram: Histogram, entries: Ints, label: str) -> None:
    if len(bad := entries[~np.isfinite(histogram.values.flat[entries])]):
        raise InputError(
            f"{label}: {histogram.describe(int(bad[0]))} is {histogram.values.flat[bad[0]]}. "
            "Give a finite number, or leave that bin out of the observables' range."
        )

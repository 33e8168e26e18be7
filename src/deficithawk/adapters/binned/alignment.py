"""The one place where a binned source is brought onto the cells of an analysis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deficithawk.adapters.binned import pieces
from deficithawk.adapters.binned.histogram import Bins, Histogram, sums_by
from deficithawk.adapters.binned.matching import called, comparable_entries, match_axes
from deficithawk.adapters.binned.pieces import OUTSIDE, Pieces
from deficithawk.adapters.tables import headers
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints, members
from deficithawk.model.space import Axis, Space
from deficithawk.model.templates import product_bins

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Contents:
    """What a source holds in each cell of an analysis, and its events `outside` them all.

    Where the Monte Carlo `variances` are known, they and the last two fields make a `Template`.
    """

    values: Floats
    variances: Floats | None = None
    outside: float = 0.0
    source_bins: Ints | None = None
    simulated: Floats | float = 1.0


@dataclass(frozen=True, eq=False)
class SourceAxis(Axis):
    """An observable that remembers the source that defined it, so that others can be matched.

    Attributes
    ----------
    entries
        The source whose entries the bins of `bin` stand for.
    title
        The caption of the axis that the signal brought along.
    source_unit
        For an observable without a unit, that of the first source to state one.
    """

    entries: Histogram | None = None
    title: str = ""
    source_unit: str = ""

    @classmethod
    def of(cls, axis: Axis) -> "SourceAxis":
        return axis if isinstance(axis, cls) else cls(**vars(axis))


def align(histogram: Histogram, space: Space, label: str, warn: Warn) -> Contents:
    """Axes go by their names, and bins by their edges or labels.

    Position is used only where the source, or the analysis, says nothing of its bins.
    """
    channels = set(space.channel_names)
    for k, bins in enumerate(histogram.axes):
        if len(channels) > 1 and channels & set(bins.labels or ()):
            return _by_channel(histogram, k, space, label, warn)
    if not goes_by_entry(histogram, space):
        return _on_axes(histogram, grid_axes(space, label), label, warn)
    model = SourceAxis.of(space.channels[0].axes[0]).entries
    if model is None or model is histogram or not histogram.has_axes:
        return _by_position(histogram, space, label)
    if (names := comparable_entries(histogram, model, label, warn)) is None:
        return _by_position(histogram, space, label)
    own, wanted = names
    rows = None if histogram.rows is None else (np.arange(len(own)),)
    listed = replace(
        histogram, axes=(Bins(len(own), labels=own),), values=histogram.values.ravel(), rows=rows
    )
    return _on_axes(listed, [Axis("bin", np.arange(space.size + 1.0), labels=wanted)], label, warn)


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
    if not histogram.has_axes or histogram.is_auto_ranged:
        return not histogram.has_axes
    (bins, *others), axes = histogram.axes, space.channels[0].axes
    if len(space.channels) == 1 and not only_counts(axes):
        # One label for each cell of several observables.
        is_flat = not others and len(axes) > 1 and bins.ends is None
        return is_flat and histogram.values.size == space.size
    if histogram.rows is not None or SourceAxis.of(axes[0]).entries:
        return True
    # Integer categories that are the very numbers which `bin` counts.
    if len(space.channels) == 1 and not others and are_numbers_of(bins, axes[0]):
        return False
    return histogram.values.size == space.size


def are_numbers_of(bins: Bins, axis: Axis) -> bool:
    """Whether these are points that the axis has room for."""
    low, high = axis.edges[[0, -1]]
    return bins.are_points and bool(np.all((low <= bins.ends) & (bins.ends < high)))


def axis_order(histogram: Histogram, axes: Sequence[Axis], label: str, warn: Warn) -> list[int]:
    """The source's axis for each observable."""
    own, titles = histogram.axes, [SourceAxis.of(axis).title for axis in axes]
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

    return match_axes(own, names, fits, label, None if histogram.names_bind else warn)


def _precision(histogram: Histogram) -> float:
    return pieces.SINGLE_PRECISION if histogram.rows is None else pieces.THREE_DIGITS


def _on_axes(histogram: Histogram, axes: Sequence[Axis], label: str, warn: Warn) -> Contents:
    """Each entry is cut into pieces along one axis after the other, and these are summed."""
    values, variances = histogram.values.ravel(), histogram.variances
    is_used = (values != 0) | (histogram.rows is not None)
    entry = np.flatnonzero(is_used if variances is None else is_used | (variances.ravel() != 0))
    cell, (share, covers) = np.zeros_like(entry), np.ones((2, len(entry)))
    steps = []
    for k, axis in zip(axis_order(histogram, axes, label, warn), axes, strict=True):
        cut = _pieces(histogram, k, axis, label, warn)
        filled_from = np.full(axis.size + 1, OUTSIDE)
        filled_from[cut.target] = cut.source
        steps.append(np.append(0, np.cumsum(axis.binned | (np.diff(filled_from[:-1]) != 0))))
        kept, piece = members(cut.source, histogram.bins_of(entry, k), histogram.axes[k].size)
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
        is_twice = covered > 1 + 1e-6
        if len(wrong := np.flatnonzero(is_twice | (space.binned & (covered < 1 - 1e-6)))):
            fault = (
                "is given by more than one row"
                if is_twice[wrong[0]]
                else "is not covered by the table's rows"
            )
            raise InputError(
                f"{label}: {space.describe_cell(int(wrong[0]))} {fault}. Declare observables "
                "that have the table's own bins, or none."
            )
    return Contents(
        summed(values[entry] * share),
        None if variances is None else summed(variances.ravel()[entry] * share),
        histogram.flow + float(np.nansum((values[entry] * share)[~inside])),
        product_bins(steps),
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


def _by_channel(histogram: Histogram, k: int, space: Space, label: str, warn: Warn) -> Contents:
    """The labels of axis `k` name a workspace's channels, and each is aligned on its own."""
    order, others = histogram.order, [j for j in range(len(histogram.axes)) if j != k]
    names, parts = np.array(histogram.axes[k].labels)[histogram.bins_of(order, k)], []
    for channel in space.channels:
        entries = order[names == channel.name]
        own = replace(
            histogram,
            axes=tuple(histogram.axes[j] for j in others) or (Bins(len(entries)),),
            values=histogram.values.flat[entries],
            variances=None,
            flow=0,
            rows=tuple(histogram.bins_of(entries, j) for j in others) or None,
            is_list=True,
        )
        parts.append(align(own, Space((channel,)), f"{label}, {channel.name}", warn))
    elsewhere = np.nansum(histogram.values.flat[order[~np.isin(names, space.channel_names)]])
    outside = histogram.flow + float(elsewhere) + sum(part.outside for part in parts)
    return Contents(np.concatenate([part.values for part in parts]), None, outside)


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
    order = histogram.order
    _require_numbers(histogram, order, label)
    variances = None if histogram.variances is None else histogram.variances.ravel()[order]
    return Contents(histogram.values.ravel()[order], variances, histogram.flow)


def _require_numbers(histogram: Histogram, entries: Ints, label: str) -> None:
    if len(bad := entries[~np.isfinite(histogram.values.flat[entries])]):
        raise InputError(
            f"{label}: {histogram.describe(int(bad[0]))} is {histogram.values.flat[bad[0]]}. "
            "Give a finite number, or leave that bin out of the observables' range."
        )

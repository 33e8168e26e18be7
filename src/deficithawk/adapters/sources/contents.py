"""What a source holds in each cell of a space, before it is judged as yields or as data."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from deficithawk.adapters import formats
from deficithawk.adapters.binned import alignment, pieces
from deficithawk.adapters.binned.alignment import Contents, SourceAxis
from deficithawk.adapters.binned.histogram import Histogram
from deficithawk.adapters.densities.density import read_density
from deficithawk.adapters.densities.integrals import cell_integrals
from deficithawk.adapters.opening import open_file
from deficithawk.adapters.sources.events import Selection
from deficithawk.adapters.sources.forms import SELECTION
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError
from deficithawk.jit import kernel
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.space import Axis, Space
from deficithawk.model.split import Split

_SLOTS = 8192


def histogram_on(source: Source, axes: Sequence[Axis]) -> Histogram:
    """A binned source as it is read for these observables; none for several channels."""
    are_named = axes and not alignment.only_counts(axes)
    return source.histogram([axis.name for axis in axes] if are_named else [])


def labelled_axes(
    axes: Sequence[Axis], sources: Sequence[Source], declared: bool
) -> tuple[Axis, ...]:
    """`axes` with what the first of `sources` to name its bins says of them.

    Every other source is then matched to that. Axes that were not `declared` are those of the
    first source.
    """
    result, size = list(axes), math.prod(axis.size for axis in axes)
    for source in _leaves(sources):
        if not source.is_binned or not (histogram := histogram_on(source, axes)).has_axes:
            continue
        is_origin = not declared and source is sources[0]
        if histogram.is_auto_ranged and (is_origin or not all(axis.binned for axis in axes)):
            raise pieces.needs_bins(source.label)
        by_entry = alignment.goes_by_entry(histogram, Space.grid(tuple(result)))
        if by_entry or (is_origin and histogram.is_list):
            first, (bins, *others) = SourceAxis.of(result[0]), histogram.axes
            if first.entries is None and histogram.values.size == size:
                labels = bins.labels if not others and bins.size == first.size else None
                result[0] = replace(first, labels=labels, entries=histogram)
            continue
        for place, k in enumerate(
            alignment.axis_order(histogram, result, source.label, source.warn)
        ):
            bins, axis = histogram.axes[k], SourceAxis.of(result[place])
            if axis.labels is None and (is_origin or not alignment.are_numbers_of(bins, axis)):
                axis = replace(axis, labels=pieces.labels_on(bins, axis))
            result[place] = replace(axis, source_unit=axis.source_unit or bins.unit)
    return tuple(result)


def follows_model(source: Source, axes: Sequence[Axis]) -> bool:
    """Whether the place of its bins is known only once the model's sources are read."""
    found = [histogram_on(part, axes) for part in _leaves([source]) if part.is_binned]
    if alignment.only_counts(axes):
        return any(histogram.has_axes for histogram in found)
    lacks_unit = not all(axis.unit for axis in axes)
    return any(own.labels or (own.unit and lacks_unit) for each in found for own in each.axes)


def _leaves(sources: Sequence[Source]) -> Iterator[Source]:
    """Without those that a `response` acts on, whose bins are those of another quantity."""
    for source in (source for source in sources if "response" not in source.spec):
        yield from _leaves(source.parts) if source.parts else [source]


def select_events(source: Source, space: Space) -> Selection:
    axes = alignment.grid_axes(space, source.label)
    for axis in axes:
        pieces.refuse_numbers(axis, source.label)
    declared = source.observables.get(space.channels[0].name or "", source.observables)
    definitions = {axis.name: declared.get(axis.name, {}).get("expr") for axis in axes}
    return Selection(source, definitions, {axis.name: axis.unit for axis in axes if axis.unit})


def event_contents(source: Source, space: Space, split: Split | None = None) -> Contents:
    _refuse_bins_as_events(source, space)
    return summed(select_events(source, space).blocks(split), source, space)


def summed(
    blocks: Iterable[tuple[list[Floats], Floats | None]], source: Source, space: Space
) -> Contents:
    """The sums of weights, and of their squares, of the events that `Selection.blocks` gives."""
    # The extra last cell collects the events outside the range.
    sums, squares = np.zeros((2, space.size + 1))
    negative = 0
    for coordinates, weights in blocks:
        cells = cells_of(coordinates, space)
        np.add.at(sums, cells, 1.0 if weights is None else weights)
        if weights is not None:
            with np.errstate(over="ignore"):
                np.add.at(squares, cells, weights * weights)
            negative += int(np.count_nonzero(weights < 0))
    if negative:
        source.note(f"{negative:,} event(s) have negative weights, which are summed as given.")
    variances = squares if source.spec.get("weight") is not None else sums
    return Contents(sums[:-1], variances[:-1], float(sums[-1]))


def cells_of(coordinates: Sequence[Floats], space: Space) -> Ints:
    """The cell of each event, or -1 outside the range. `coordinates` has an array per axis."""
    cells = np.zeros(len(coordinates[0]), np.int64)
    for values, axis in zip(coordinates, space.axes, strict=True):
        edges = np.array(axis.edges, float)
        slots = ((edges[1:-1] - edges[0]) / (edges[-1] - edges[0]) * _SLOTS).astype(np.int64)
        lowest = np.append(0, np.cumsum(np.bincount(slots, minlength=_SLOTS + 1)))
        _add_axis(cells, np.require(values, float, ["C", "W"]), edges, lowest)
    return cells


@kernel
def _add_axis(cells: Ints, values: Floats, edges: Floats, lowest: Ints) -> None:
    """`lowest` is the first bin of each even slot of the range, which leaves few to search."""
    size = len(edges) - 1
    for k in range(len(cells)):
        if cells[k] < 0 or not edges[0] <= values[k] <= edges[size]:
            cells[k] = -1
            continue
        slot = int((values[k] - edges[0]) / (edges[size] - edges[0]) * _SLOTS)
        low, high = lowest[slot], lowest[slot + 1]
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if edges[middle] <= values[k] else (low, middle - 1)
        cells[k] = cells[k] * size + low


def _refuse_bins_as_events(source: Source, space: Space) -> None:
    if source.form != "path" or set(source.spec) & SELECTION:
        return
    if (file := source.files[0]).format not in formats.OF_ARRAYS:
        return
    with open_file(file, source.spec, [], source.label, source.ledger) as arrays:
        path = source.spec.get("tree", "").strip("/") if len(arrays) != 1 else next(iter(arrays))
        if path not in arrays or arrays[path].dtype.names:
            return
        is_named = path.rpartition("/")[2] in space.observables
        if not is_named and arrays[path].shape in ((space.size,), space.channels[0].shape):
            raise InputError(
                f"{source.label}: the array in {file.name} has as many numbers as there are "
                f"bins. If it has one for each, give `histogram: {path or 'true'}`. "
                "If they are events, add `where: true`."
            )


def own_histogram(source: Source, space: Space) -> Histogram:
    return histogram_on(source, space.axes if len(space.channels) == 1 else ())


def binned_contents(histogram: Histogram, source: Source, space: Space) -> Contents:
    # The errors of an unweighted histogram mean something only if it counts simulated events.
    counts_events = source.is_rescaled and not np.any(histogram.values % 1)
    if not (histogram.stated_errors or histogram.is_weighted or counts_events):
        histogram = replace(histogram, variances=None)
    return alignment.align(histogram, space, source.label, source.warn)


def density_contents(source: Source, space: Space) -> Contents:
    if "integrals" in source.derived:  # Its grid was fitted to it.
        return Contents(source.derived["integrals"])
    units = {name: getattr(space.axis(name), "unit", None) for name in space.observables}
    return Contents(cell_integrals(read_density(source, units), space, source.ledger))


def refuse_negative(
    histogram: Histogram, source: Source, space: Space, slack: float, remedy: str
) -> None:
    """Judged on its own bins, if it says what they are: merging them could hide a negative one."""
    if not len(negative := np.flatnonzero(histogram.values < -slack)):
        return
    if histogram.has_axes:
        where = histogram.describe(int(negative[0]))
        raise InputError(f"{source.label}: {where} of the histogram is negative. {remedy}")
    values = binned_contents(histogram, source, space).values
    cell = int(np.argmax(values < -slack))
    raise InputError(f"{source.label}: {space.describe_cell(cell)} is {values[cell]:g}. {remedy}")

"""A table with one row per bin as a histogram, by the columns that say which bin each row is."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.binned.histogram import Bins, Histogram
from deficithawk.adapters.columnar.arrays import ArrayTable
from deficithawk.adapters.tables.cells import has_no_value, parse_number
from deficithawk.adapters.tables.headers import plain_name, split_unit
from deficithawk.adapters.tables.table import Table
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints, repeats_before

# An axis's header, and its one column of values or labels, or its two of low and high ends.
AxisColumns = tuple[str, list[Any]]

_END = r"(?:({0})(?=[ _.])|({0})(?:[ _]?edges?)?(?![a-z]))"
_LOW = re.compile(_END.format("lower|low|lo|min|left|start"), re.IGNORECASE)
_HIGH = re.compile(_END.format("upper|up|high|hi|max|right|end|stop"), re.IGNORECASE)
_BIN_NUMBER = re.compile("(search|signal|sr)?bin(number|no|index|id)?")
_NUMBER = r"([-+]?(?:\d*\.?\d+(?:[eE][-+]?\d+)?|inf(?:ty|inity)?))"
_RANGES = [
    re.compile(rf"[\[(]?{_NUMBER}(?:--?|\N{{EN DASH}}|to|TO|,){_NUMBER}[\])]?"),
    re.compile(rf"(?:>=?|geq?|\N{{GREATER-THAN OR EQUAL TO}}){_NUMBER}()"),
    re.compile(rf"(?:<=?|leq?|\N{{LESS-THAN OR EQUAL TO}})(){_NUMBER}"),
]


@dataclass(frozen=True)
class Layout:
    """Unless its `axes` `are_named` as such, they are a guess.

    Where a table `lacks_one` of the observables, rows that share the others' bins run along it.
    """

    axes: list[AxisColumns]
    are_named: bool = True
    lacks_one: bool = False


def find_layout(
    table: Table, used: Sequence[Any], shape: tuple[int, ...], observables: Sequence[str]
) -> Layout:
    """Which columns of a plain table give the bins of those `used`, whose `shape` this is."""
    keys = [*map(table.key, used)]
    names = [name for name, count in Counter(table.names).items() if name and count == 1]
    names = [name for name in names if len(shape) == 1 and table.find(name) not in keys]
    if isinstance(table, ArrayTable):
        names = [name for name in names if table.columns[name].shape == shape]
    # The datasets of a group are in no order.
    is_ordered = not isinstance(table, ArrayTable) or table.is_records
    named, first = _axis_columns(table, names, observables, is_ordered)
    lacks_one = not first and len(named) == len(observables) - 1
    # Text alone can still name each cell of several observables.
    is_text = not named and [len(columns) for _, columns in first] == [1]
    is_enough = is_text or len(named + first) + lacks_one >= len(observables)
    return Layout(
        named + first if is_enough else [], len(named) >= max(len(observables), 1), lacks_one
    )


def _axis_columns(
    table: Table, names: Sequence[str], observables: Sequence[str], leading: bool
) -> tuple[list[AxisColumns], list[AxisColumns]]:
    """Among the columns `names`, those of the observables, and `leading` ones that look like bins.

    The two ends of a bin are known by their headers, such as `met_low` and `met_high`.
    """
    highs = {_without(_HIGH, name): name for name in names}
    stems = {name: stem for name in names if (stem := _without(_LOW, name)) is not None}
    pairs = {low: (stem, [low, highs[stem]]) for low, stem in stems.items() if stem in highs}
    singles: list[AxisColumns] = [(name, [name]) for name in names]
    # A pair comes last, and so takes the place of a column of its centres.
    by_name = {plain_name(axis[0]): axis for axis in (*singles, *pairs.values())}
    found = [by_name[name] for name in map(plain_name, observables) if name in by_name]
    if len(found) == len(observables) and any(len(columns) == 2 for _, columns in found):
        return found, []
    used, first = {column for _, columns in found for column in columns}, []
    numbering = [name for name in names if _BIN_NUMBER.fullmatch(plain_name(name))]
    for name in table.names if leading else []:
        if name in pairs and name not in used:
            first.append(pairs[name])
            used.update(pairs[name][1])
        elif name not in used and name in names and table.whole(name).dtype == object:
            first.append((name, [name]))
        elif name not in used and f"{name} LOW" not in pairs and name not in numbering:
            break
    if not (found or first) and numbering and _counts_rows(table.whole(numbering[0])):
        return [(numbering[0], numbering[:1])], []
    return found, first


def _without(word: re.Pattern[str], header: str) -> str | None:
    found = [*word.finditer(header)]
    return (header[: found[-1].start()] + header[found[-1].end() :]).strip(" _.") if found else None


def from_rows(table: Table, layout: Layout, values: Floats) -> Histogram:
    """Rows that no axis tells apart are a plain list."""
    axes = layout.axes if values.size else []
    read = [_read_axis(header, [*map(table.whole, columns)]) for header, columns in axes]
    if any(row.shape != values.shape for _, row in read):
        raise InputError(f"{table.label}: give one bin in each row, in columns of equal length.")
    telling = [(bins, row) for bins, row in read if bins.size > 1]
    if not telling and not (values.size == 1 and any(bins.are_ranges for bins, _ in read)):
        return Histogram.listing(values)
    if len(telling) == 1:
        # A column such as `Bin number` gives each row its position.
        ((bins, row),) = telling
        is_number = bins.are_points and _BIN_NUMBER.fullmatch(plain_name(bins.title))
        if is_number and _counts_rows(np.asarray(bins.ends)[0, row]):
            return replace(Histogram.listing(values), rows=(row,))
    found, rows = zip(*read, strict=True)
    _, group, sizes = np.unique(rows, axis=1, return_inverse=True, return_counts=True)
    if layout.lacks_one:
        found, rows = (*found, Bins(int(sizes.max()))), (*rows, repeats_before(group.ravel()))
    elif sizes.max() > 1 and not layout.are_named:
        return Histogram.listing(values)
    histogram = Histogram(found, values, rows=rows, names_bind=layout.are_named)
    _refuse_overlap(histogram, table.label)
    is_grid = all(bins.edges is not None for bins, _ in telling or read[:1])
    return replace(histogram, is_list=not is_grid or math.prod(b.size for b in found) > len(values))


def _counts_rows(numbers: np.ndarray) -> bool:
    """Whether these count from 0 or from 1, in any order."""
    return any(np.array_equal(np.sort(numbers), np.arange(len(numbers)) + k) for k in (0, 1))


def _read_axis(header: str, columns: list[np.ndarray]) -> tuple[Bins, Ints]:
    """The distinct bins, and each row's."""
    name = split_unit(header)[0]
    name, first = name if name.isidentifier() else "", columns[0]
    if all(column.dtype != object for column in columns):
        ends = np.array([first, columns[-1]])
    else:
        ends = np.array([_ends(*map(str, cells)) for cells in zip(*columns, strict=True)]).T
    if len(columns) == 2:  # An end that is left blank is open.
        ends = np.where(np.isnan(ends) & ~np.isnan(ends[::-1]), [[-np.inf], [np.inf]], ends)
    finite = ends[np.isfinite(ends)]
    if first.dtype == object and len(finite):
        ends[:, first == "overflow"] = [[finite.max()], [np.inf]]
        ends[:, first == "underflow"] = [[-np.inf], [finite.min()]]
    if not np.isnan(ends).any():
        distinct, row = np.unique(_adjoined(np.sort(ends, axis=0)), axis=1, return_inverse=True)
        return Bins(distinct.shape[1], distinct, None, name, header), row.ravel()
    texts = [" to ".join(dict.fromkeys(map(str, cells))) for cells in zip(*columns, strict=True)]
    labels = {text: k for k, text in enumerate(dict.fromkeys(texts))}
    row = np.array([labels[text] for text in texts], dtype=np.int64)
    kept = ends[:, np.unique(row, return_index=True)[1]] if len(columns) == 2 else None
    return Bins(len(labels), kept, tuple(labels), name, header), row


def _ends(low: str, high: str | None = None) -> list[float]:
    """Of two cells, or of one such as `3`, `200-400` or `> 400`. NaN for other text."""
    cells = [low, low if high is None else high]
    if cells[0] == cells[1]:
        text = re.sub(r"[\s$\\{}]", "", low)
        if found := next(filter(None, (pattern.fullmatch(text) for pattern in _RANGES)), None):
            start, stop = (end.replace("infty", "inf") for end in found.groups())
            ends = [float(start or "-inf"), float(stop or "inf")]
            return ends if ends[0] < ends[1] else [np.nan, np.nan]
    numbers = [None if has_no_value(cell) else parse_number(cell, ".") for cell in cells]
    return [np.nan if number is None else number for number in numbers]


def _adjoined(ends: Floats) -> Floats:
    """Each edge is written twice, perhaps rounded differently. The low end's version is kept."""
    low, high = ends
    starts = np.unique(low[np.isfinite(low)])
    if len(starts):
        nearest = starts[np.searchsorted((starts[1:] + starts[:-1]) / 2, high)]
        width = np.nan_to_num(high - low, posinf=0)
        high = np.where(np.abs(nearest - high) <= 1e-3 * width, nearest, high)
    return np.array([low, high])


def _refuse_overlap(histogram: Histogram, label: str) -> None:
    """Rows that share events, as inclusive regions do, are not independent counts."""
    order, rows = histogram.grid_order, np.array(histogram.rows)
    same = np.flatnonzero(np.all(rows[:, order[1:]] == rows[:, order[:-1]], axis=0))
    pair = order[same[0] : same[0] + 2] if len(same) else None
    ends = [bins.ends for bins in histogram.axes]
    if any(own is not None and np.any(own[0, 1:] < own[1, :-1]) for own in ends):
        what = f"{label}, rows that lie on no grid"
        ceilings.enforce(len(order), ceilings.IRREGULAR_ROWS, what, "Give all rows the same edges.")
        for k in range(len(order) if pair is None else 0):
            shared = np.ones(k, bool)
            for own, row in zip(ends, rows, strict=True):
                meets = row[:k] == row[k]
                if own is not None:
                    meets |= (own[0, row[:k]] < own[1, row[k]]) & (own[0, row[k]] < own[1, row[:k]])
                shared &= meets
            if shared.any():
                pair = np.array([np.argmax(shared), k])
                break
    if pair is not None:
        raise InputError(
            f"{label}: {' and '.join(map(histogram.describe, pair))} overlap, so their events "
            "would be counted twice. Give separate bins, such as the differences of inclusive ones."
        )

"""What a part of an expression evaluates to: a value per event, or a list per event."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from deficithawk.errors import suggest
from deficithawk.model.arrays import Ints, Mask

# Why an entry has no value. Where causes meet, the larger one is kept.
NO_GAP = np.uint8(0)
ABSENT = np.uint8(1)  # an index past the end of the event's list
INVALID = np.uint8(2)  # a condition was judged on NaN


class ExpressionFault(Exception):
    """What is wrong with an expression; the caller adds which expression it was."""


@dataclass(frozen=True)
class Value:
    """A scalar, one entry per event, or the events' lists end to end.

    Attributes
    ----------
    gaps
        NO_GAP, ABSENT or INVALID for each entry of `data`, or one of these for all.
    levels
        The lengths of the lists at each depth, outermost first. Empty without lists.
    """

    data: Any
    gaps: Any = NO_GAP
    levels: tuple[Ints, ...] = ()

    @property
    def numbers(self) -> Any:
        """The data in double precision, in which ROOT too does all arithmetic."""
        if self.data.dtype.kind == "U":
            raise ExpressionFault("text can only be compared with other text, by '==' or '!='.")
        return self.data.astype(np.float64, copy=False)

    @property
    def lengths(self) -> Ints:
        """Those of each event's outermost list."""
        if not self.levels:
            raise ExpressionFault(
                "only a list per event can be indexed or reduced, and this has one value per event."
            )
        return self.levels[0]

    @property
    def counts(self) -> Ints:
        """How many numbers each event has, at any depth."""
        counts = self.lengths
        for lengths in self.levels[1:]:
            counts = np.diff(np.append(0, np.cumsum(lengths))[np.append(0, np.cumsum(counts))])
        return counts

    def taken(self, entries: Any, levels: Sequence[Ints] = ()) -> "Value":
        gaps = self.gaps[entries] if self.gaps.ndim else self.gaps
        return Value(self.data[entries], gaps, tuple(levels))

    def judged(self) -> "Value":
        """Ready for a comparison, which would otherwise turn NaN into a silent `false`."""
        if self.data.dtype.kind == "f" and (nan := np.isnan(self.data)).any():
            return replace(self, gaps=np.where(self.gaps, self.gaps, nan * INVALID))
        return self

    def truth(self) -> "Value":
        if self.data.dtype.kind == "b":
            return self
        return replace(self.judged(), data=self.numbers != 0)


def column_value(column: Any, name: str) -> Value:
    """A NumPy or awkward column as a value. A second dimension is a list per event."""
    if type(column).__module__.startswith("awkward"):
        return _awkward_value(column, name)
    data = np.asarray(column)
    if data.dtype.kind in "OST" and all(isinstance(x, str | bytes) for x in data.flat):
        data = np.array(data.tolist()).astype(str)
    elif data.dtype.kind == "O":
        try:
            data = data.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            raise _unusable(name) from None
    if data.dtype.kind not in "biufU":
        raise _unusable(name, data.dtype.names or ())
    if isinstance(column, np.ma.MaskedArray) and data.dtype.kind != "U":
        data = np.where(np.ma.getmaskarray(column), np.nan, data)
    levels = [np.full(math.prod(data.shape[:k]), data.shape[k]) for k in range(1, data.ndim)]
    return Value(data.ravel() if levels else data, levels=tuple(levels))


def _unusable(name: str, members: Sequence[str] = ()) -> ExpressionFault:
    if members:
        choices = suggest("", (f"{name}.{member}" for member in members))
        return ExpressionFault(f"{name!r} is a record. Name one of its members. {choices}")
    return ExpressionFault(
        f"{name!r} holds neither numbers nor text. Store what you need of it as numbers."
    )


def _awkward_value(column: Any, name: str) -> Value:
    import awkward as ak

    if column.fields:
        raise _unusable(name, column.fields)
    levels = []
    try:
        while column.ndim > 1:
            levels.append(np.asarray(ak.fill_none(ak.num(column, axis=1), 0), dtype=np.int64))
            column = ak.flatten(column, axis=1)
        return replace(column_value(ak.to_numpy(column), name), levels=tuple(levels))
    except (TypeError, ValueError):
        raise _unusable(name) from None


def align(values: Sequence[Value]) -> Sequence[Value]:
    """Values with the same entries: per-event ones are repeated along the others' lists."""
    lists = [value for value in values if value.levels]
    if not lists:
        return values
    counts, levels = lists[0].counts, lists[0].levels
    for other in lists[1:]:
        if len(levels) != len(other.levels) or not all(map(np.array_equal, levels, other.levels)):
            raise ExpressionFault(
                "it combines lists of different lengths. Reduce each first, with [0] or Sum$()."
            )

    def repeated(value: Value) -> Value:
        gaps = np.repeat(value.gaps, counts) if value.gaps.ndim else value.gaps
        return Value(np.repeat(np.broadcast_to(value.data, len(counts)), counts), gaps, levels)

    return [value if value.levels else repeated(value) for value in values]


def combine(operation: Callable[..., Any], *values: Value) -> Value:
    """Apply `operation` entry by entry; the result has a gap wherever an operand has."""
    aligned = align(values)
    gaps = reduce(np.maximum, (value.gaps for value in aligned))
    return Value(np.asarray(operation(*aligned)), gaps, aligned[0].levels)


def connect(decisive: bool, *conditions: Value) -> Value:
    """`or` if `decisive` is true, else `and`. One decisive side makes up for gaps in the others."""
    sides = align([condition.truth() for condition in conditions])
    operation = np.logical_or if decisive else np.logical_and
    result = combine(lambda *each: reduce(operation, (side.data for side in each)), *sides)
    if not result.gaps.any():
        return result
    settled = reduce(np.logical_or, ((side.data == decisive) & (side.gaps == 0) for side in sides))
    return replace(result, gaps=result.gaps * ~settled)


def choose(condition: Value, chosen: Value, otherwise: Value) -> Value:
    test, first, second = align([condition.truth(), chosen, otherwise])
    if first.data.dtype.kind == second.data.dtype.kind == "b":
        data = np.where(test.data, first.data, second.data)
    else:
        data = np.where(test.data, first.numbers, second.numbers)
    gaps = np.maximum(test.gaps, np.where(test.data, first.gaps, second.gaps))
    return Value(data, gaps, test.levels)


def select(lists: Value, condition: Value) -> Value:
    """The entries that meet a condition."""
    counts = lists.counts
    lists, condition = align([lists, condition])
    # An entry that cannot be judged stays, so that its gap reaches the result.
    keep = condition.data | (condition.gaps > 0)
    kept = fold(np.add, Value(keep, levels=(counts,)), 0).data.astype(np.int64)
    return Value(lists.data, np.maximum(lists.gaps, condition.gaps)).taken(keep, [kept])


def present(lists: Value) -> Value:
    """Without the entries that are absent, which ROOT's reductions pass over."""
    if not lists.gaps.any():
        return lists
    is_present = np.broadcast_to(lists.gaps != ABSENT, lists.data.shape)
    return select(lists, Value(is_present, levels=lists.levels))


def subscript(lists: Value, index: Value, from_end: bool = False) -> Value:
    """An entry of each list for each index, or with a list of conditions those that meet it.

    A negative index finds nothing unless `from_end`: in data, -1 stands for "no match".
    """
    lengths, is_nested = lists.lengths, len(lists.levels) > 1
    if index.levels and index.data.dtype.kind == "b":
        if is_nested:
            raise ExpressionFault("a list of lists takes no conditions as index. Use MaxIf$().")
        return select(lists, index)
    index, starts = index.judged(), np.cumsum(lengths) - lengths
    position = np.where(index.gaps, -1, index.numbers)
    if np.any(position != np.floor(position)):
        raise ExpressionFault("an index must be a whole number, or a list of conditions.")
    if index.levels:
        lengths, starts = np.repeat(lengths, index.counts), np.repeat(starts, index.counts)
    position = position + lengths * from_end
    found = (position >= 0) & (position < lengths)
    entries = (starts + position)[found].astype(np.int64)
    if is_nested:
        if index.levels or np.any(index.gaps == INVALID):
            raise ExpressionFault("a list of lists takes one whole number per event as index.")
        return _inner_lists(lists, entries, found)
    data, gaps = np.zeros(len(found), lists.data.dtype), np.full(len(found), ABSENT)
    chosen = lists.taken(entries)
    data[found], gaps[found] = chosen.data, chosen.gaps
    return Value(data, np.maximum(gaps, index.gaps), index.levels)


def _inner_lists(lists: Value, entries: Ints, found: Mask) -> Value:
    """The chosen list of each event, or an empty one where none was found."""
    keep = np.zeros(len(lists.levels[1]), dtype=bool)
    keep[entries] = True
    levels = []
    for lengths in lists.levels[1:]:
        levels.append(lengths[keep])
        keep = np.repeat(keep, lengths)
    outermost = np.zeros(len(found), dtype=np.int64)
    outermost[found] = levels[0]
    return lists.taken(keep, [outermost, *levels[1:]])


def fold(operation: np.ufunc, lists: Value, empty: float | None) -> Value:
    """Reduce each event's list. An empty one gives `empty`, or a gap if that is None."""
    counts = lists.counts
    filled = counts > 0
    starts = (np.cumsum(counts) - counts)[filled]
    data = np.full(len(counts), empty or 0.0, dtype=np.float64)
    data[filled] = operation.reduceat(lists.numbers, starts)
    gaps = ~filled * (ABSENT if empty is None else NO_GAP)
    if lists.gaps.any():
        gaps[filled] = np.maximum.reduceat(np.broadcast_to(lists.gaps, lists.data.shape), starts)
    return Value(data, gaps)

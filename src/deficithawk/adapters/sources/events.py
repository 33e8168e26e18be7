"""Selecting events: cuts, weights and observables, with an account of every row left out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from deficithawk.adapters.expressions.expression import Expression, Outcome
from deficithawk.adapters.expressions.parameter import Substituted
from deficithawk.adapters.root.remote import TransferError
from deficithawk.adapters.sources import rows
from deficithawk.adapters.sources.rows import Block
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.split import Split

# The number of a row, counted through all files as in a TChain.
_ENTRY = "Entry$"


class Selection:
    """The events of a source that pass its cut. `definitions` gives each observable's `expr`."""

    def __init__(
        self, source: Source, definitions: Mapping[str, str | None], units: Mapping[str, str] = {}
    ) -> None:
        self._source = source
        self._arrays: dict[str, Any] = {}
        own = source.spec.get("expr", {})
        for name in own:
            if name not in definitions:
                raise InputError(
                    f"{source.label}.expr: {name!r} is no observable. {suggest(name, definitions)}"
                )
        self._observable_names = list(definitions)
        self._observables = {
            name: self._expression(own.get(name) or text or f"`{name}`", f"{source.label}, {name}")
            for name, text in definitions.items()
        }
        # Of the columns that are an observable as they stand.
        self._units = {self._observables[k].text.strip("` "): unit for k, unit in units.items()}
        self._where, self._weight = self._optional("where"), self._optional("weight")
        used = (*self._observables.values(), self._where, self._weight)
        self._counts_entries = any(_ENTRY in expression.names for expression in used if expression)
        self._dropped = self._unjudged = self._lacking = 0

    def blocks(self, split: Split | None = None) -> Iterator[tuple[list[Floats], Floats | None]]:
        """Each block's observables and weights. Events outside the range are still among them."""
        start = 0
        for block in self._rows():
            in_use = None if split is None else split.rows(start, start + len(block))
            if self._counts_entries:
                entries = np.arange(start, start + len(block))
                block = replace(block, columns={**block.columns, _ENTRY: entries})
            start += len(block)
            yield self._select(block, in_use)
        for count, fate in (
            (self._dropped, "with NaN or empty cells were dropped, as `drop_invalid` asks"),
            (self._unjudged, "lack a list entry that `where` needs, and so fail it"),
            (self._lacking, "lack a list entry that an observable or weight needs: left out"),
        ):
            if count:
                self._source.warn(
                    f"{count:,} event(s) {fate}. Check that the data and the model lose the same "
                    "kind of events."
                )

    def _expression(self, text: str, label: str) -> Expression:
        """A column that is called like a constant takes the constant's place."""
        if isinstance(text, Substituted) and self._has_column(name := text.parameter):
            raise InputError(
                f"{label}: {name!r} is both the scan's parameter and a column. Write {{{name}}} "
                f"for the parameter and `{name}` in backticks for the column."
            )
        expression = Expression(text, label)
        columns = [name for name in expression.constants if self._has_column(name)]
        return Expression(text, label, columns) if columns else expression

    def _has_column(self, name: str) -> bool:
        source = self._source
        try:
            if source.form == "path":
                return next(rows.file_blocks(source, [name], [], {}), None) is not None
            named = rows.named_columns(source.spec["events"], [name], source.label)
        except TransferError:
            raise
        # Any fault besides the missing column will be met again when the events are read.
        except InputError:
            return False
        return named is not None or name in self._observable_names

    def _optional(self, key: str) -> Expression | None:
        given = self._source.spec.get(key)
        label = f"{self._source.label}.{key}"
        if given is None:
            return None
        if isinstance(given, str | int | float | np.generic):
            return self._expression(given if isinstance(given, str) else str(given), label)
        if self._source.form != "events":
            raise InputError(f"{label}: for events in files, give an expression.")
        self._arrays[f"<{key}>"] = given
        return Expression(f"`<{key}>`", label)

    def _names(self, *extra: Expression | None) -> list[str]:
        expressions = [*self._observables.values(), *filter(None, extra)]
        names = (name for expression in expressions for name in expression.names)
        return [name for name in dict.fromkeys(names) if name not in (*self._arrays, _ENTRY)]

    def _rows(self) -> Iterator[Block]:
        source = self._source
        names = self._names(self._where, self._weight)
        if source.form == "path":
            return rows.file_blocks(source, names, self._names(), self._units)
        label = f"{source.label}.events"
        columns = rows.named_columns(source.spec["events"], names, label)
        if columns is None:
            columns = rows.unnamed_columns(source.spec["events"], list(self._observables), label)
            self._take_columns_as_observables()
        columns |= rows.named_columns(self._arrays, list(self._arrays), source.label) or {}
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) != 1:
            raise InputError(f"{label}: give every column one entry per event, not {lengths}.")
        return Block(columns, range(max(lengths.values())), "event").in_parts()

    def _take_columns_as_observables(self) -> None:
        for name, expression in self._observables.items():
            if expression.text.strip("` ") not in expression.names:
                self._source.warn(
                    f"the events do not name their columns, so they are taken as values of "
                    f"{name!r} itself, without applying {expression.text!r}. To apply it, give "
                    "the events as a mapping of columns."
                )
            self._observables[name] = Expression(f"`{name}`", expression.label)

    def _select(self, block: Block, keep: Mask | None) -> tuple[list[Floats], Floats | None]:
        if self._where is not None:
            cut = self._where.outcome(block.columns, len(block))
            self._refuse_invalid(cut.invalid, keep, self._where, block)
            self._dropped += _count(cut.invalid, keep)
            self._unjudged += _count(cut.absent, keep)
            keep = _both(keep, self._passing(cut))
        expressions = [*self._observables.values(), *filter(None, [self._weight])]
        outcomes = [expression.outcome(block.columns, len(block)) for expression in expressions]
        if (absent := _any_of([outcome.absent for outcome in outcomes])) is not None:
            self._lacking += _count(absent, keep)
            keep = _both(keep, ~absent)
        faults = [outcome.invalid for outcome in outcomes]
        if self._weight is not None and (infinite := np.isinf(outcomes[-1].values)).any():
            faults[-1] = _any_of([faults[-1], infinite])
        for fault, expression in zip(faults, expressions, strict=True):
            self._refuse_invalid(fault, keep, expression, block)
        if (invalid := _any_of(faults)) is not None:
            self._dropped += _count(invalid, keep)
            keep = _both(keep, ~invalid)
        chosen = slice(None) if keep is None else np.flatnonzero(keep)
        values = [outcome.values[chosen].astype(np.float64, copy=False) for outcome in outcomes]
        return (values, None) if self._weight is None else (values[:-1], values[-1])

    def _passing(self, cut: Outcome) -> Mask:
        if cut.values.dtype == bool:
            return cut.values
        values = np.nan_to_num(cut.values, nan=0.0)
        # TTree::Draw takes such a selection for a weight, so dropping its value would mislead.
        if np.any(values % 1 != 0):
            raise InputError(
                f"{self._source.label}.where: this gives fractions, not a condition. "
                "Compare it with a value, and put weights in `weight`."
            )
        return values != 0

    def _refuse_invalid(
        self, invalid: Mask | None, keep: Mask | None, expression: Expression, block: Block
    ) -> None:
        if invalid is None or self._source.spec.get("drop_invalid") or not _count(invalid, keep):
            return
        row = int(np.argmax(_both(keep, invalid)))
        raise InputError(
            f"{self._source.label}: {block.describe(row)}: {expression.text.strip('`')!r} is NaN, "
            "infinite or empty. Leaving out an event can make a limit falsely strong: correct "
            "it, or add `drop_invalid: true` to drop such rows."
        )


def _both(first: Mask | None, second: Mask) -> Mask:
    return second if first is None else first & second


def _count(mask: Mask | None, among: Mask | None) -> int:
    return 0 if mask is None else int(np.count_nonzero(_both(among, mask)))


def _any_of(masks: Sequence[Mask | None]) -> Mask | None:
    present = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, present) if present else None

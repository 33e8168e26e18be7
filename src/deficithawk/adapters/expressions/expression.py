"""Cuts, weights and shapes written as text. Nothing outside the allow-list ever runs."""

from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.expressions.syntax import Call, Parser, Tree
from deficithawk.adapters.expressions.values import (
    ABSENT,
    ExpressionFault,
    Value,
    column_value,
)
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Mask


@dataclass(frozen=True)
class Outcome:
    """An expression's value for each event; false or NaN for an event that has none.

    Attributes
    ----------
    absent
        Events that lack a list entry which the expression needs; None if there are none.
    invalid
        Events for which the result is NaN, or hangs on a NaN; None if there are none.
    """

    values: np.ndarray
    absent: Mask | None
    invalid: Mask | None


class Expression:
    """An expression in Python's or ROOT's spelling; `label` says in messages where it stood.

    `names` are the variables it needs, and `numbers` the literals it holds. `pi` and `inf` are
    constants, and listed in `constants`, unless they are among the known `variables`.

    >>> Expression("1 + 2 * (x < 0.5 && !vetoed)", "weight").evaluate({"x": [0, 1], "vetoed": 0})
    array([3., 1.])
    """

    def __init__(self, text: str, label: str, variables: Container[str] = ()) -> None:
        self.text = str(text)
        self.label = label
        what = f"{label}, characters in the expression"
        ceilings.enforce(len(self.text), ceilings.EXPRESSION_LENGTH, what, "Shorten it.")
        with self._explained():
            parsed = Parser(self.text, variables)
        self.tree, self._last_entries = parsed.tree, parsed.names
        self.names = tuple(parsed.names)
        self.constants, self.numbers = tuple(parsed.constants), tuple(parsed.numbers)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Expression, (self.text, self.label, self.names)

    def evaluate(self, columns: Mapping[str, Any]) -> np.ndarray:
        """One value per row of `columns`. A condition that cannot be judged is false."""
        rows = next((len(column) for column in columns.values() if _has_rows(column)), None)
        return self.outcome(columns, rows).values

    def outcome(self, columns: Mapping[str, Any], rows: int | None) -> Outcome:
        """Like `evaluate`, but tells which of the `rows` have no value, and why."""
        with self._explained():
            result = self._value(columns)
            if result.levels:
                raise ExpressionFault(
                    "it gives a list per event, where one value per event is needed. Pick an "
                    "entry, as in x[0], or reduce the list with Sum$(), Max$(), any() or all()."
                )
            if result.data.dtype.kind == "U":
                raise ExpressionFault("it gives text, where a number or a condition is needed.")
        is_condition = result.data.dtype.kind == "b"
        values, gaps = result.data if is_condition else result.numbers, result.judged().gaps
        if rows is not None and values.shape != (rows,):
            values = np.full(rows, values)
        if not gaps.any():
            return Outcome(values, None, None)
        gaps = np.broadcast_to(gaps, values.shape)
        absent, invalid = (mask if mask.any() else None for mask in (gaps == ABSENT, gaps > ABSENT))
        return Outcome(np.where(gaps, False if is_condition else np.nan, values), absent, invalid)

    def _value(self, columns: Mapping[str, Any]) -> Value:
        values = {}
        for name in self.names:
            if name not in columns:
                raise ExpressionFault(f"{name!r} is not known. {suggest(name, columns)}")
            if isinstance(column := columns[name], Derived):
                values[name] = column.expression._value(column.columns)
                continue
            values[name] = column_value(column, name)
            # ROOT lists a branch of fixed size as name[size], which invites just this slip.
            index = self._last_entries[name]
            if isinstance(column, np.ndarray) and column.ndim > 1 and index >= column.shape[1]:
                raise ExpressionFault(
                    f"{name!r} has {column.shape[1]} entries in every event, so none has "
                    f"[{index}]. Count from 0, or reduce the list with Sum$()."
                )
        return _evaluated(self.tree, values)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except ExpressionFault as fault:
            shown = self.text if len(self.text) <= 120 else self.text[:117] + "..."
            raise InputError(f"{self.label}: in {shown!r}, {fault}") from None


@dataclass(frozen=True)
class Derived:
    """A column that is computed from others, such as a tree's alias, and so can have gaps."""

    expression: Expression
    columns: Mapping[str, Any]

    def __getitem__(self, span: slice) -> "Derived":
        return Derived(self.expression, {name: own[span] for name, own in self.columns.items()})


def _has_rows(column: object) -> bool:
    is_sized = hasattr(column, "__len__") and not isinstance(column, str)
    return is_sized and getattr(column, "ndim", 1) > 0


def _evaluated(tree: Tree, values: Mapping[str, Value]) -> Value:
    if isinstance(tree, Call):
        return tree.operation(*[_evaluated(operand, values) for operand in tree.operands])
    return values[tree] if isinstance(tree, str) else tree

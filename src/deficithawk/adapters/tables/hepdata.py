"""HEPData tables: the YAML of a submission, and the JSON and CSV that the site offers."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk.adapters import formats
from deficithawk.adapters.documents import read_document
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.paths import File
from deficithawk.adapters.tables.cells import parse_number
from deficithawk.adapters.tables.hepdata_csv import csv_document
from deficithawk.adapters.tables.layout import matching_columns
from deficithawk.adapters.tables.table import Chunk, Table
from deficithawk.adapters.text import read_text
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats


@dataclass(eq=False)
class Variable:
    """A column as it was written. `errors` holds each row's (label, up, down) triples."""

    name: str
    cells: list[Any]
    qualifiers: list[str] = field(default_factory=list)
    errors: list[list[tuple[str, Any, Any]]] = field(default_factory=list)

    @property
    def title(self) -> str:
        return f"{self.name} ({', '.join(self.qualifiers)})" if self.qualifiers else self.name

    @property
    def numbers(self) -> list[float | None]:
        return [parse_number(str(cell).replace(".inf", "inf"), ".") for cell in self.cells]


class HepTable(Table):
    """A position counts the dependent variables of a document, and all columns of a CSV file."""

    def __init__(self, document: Mapping[str, Any], label: str) -> None:
        self.label, self._columns, self._dependent = label, [], []
        self._axes: list[tuple[str, list[Any]]] = []
        for given in document.get("independent_variables") or []:
            name, rows = _header(given), given["values"]
            centres, ends = Variable(name, [row.get("value") for row in rows]), []
            if any("low" in row or "high" in row for row in rows):
                for end in ("low", "high"):
                    cells = [row.get(end, row.get("value")) for row in rows]
                    ends.append(Variable(f"{name} {end.upper()}", cells))
                middle = np.array([end.numbers for end in ends], dtype=float).T.tolist()
                centres.cells = [
                    r.get("value", sum(m) / 2) for r, m in zip(rows, middle, strict=False)
                ]
            self._axes.append((name, ends or [centres]))
            self._columns += [centres, *ends]
        for given in document["dependent_variables"]:
            rows = given["values"]
            qualifiers = [str(qualifier["value"]) for qualifier in given.get("qualifiers") or []]
            errors = [[_sides(error) for error in row.get("errors") or []] for row in rows]
            self._dependent.append(
                Variable(_header(given), [row["value"] for row in rows], qualifiers, errors)
            )
            self._columns.append(self._dependent[-1])
            self._columns += [Variable(*column) for column in given.get("error_columns", [])]
        if len({len(variable.cells) for variable in self._columns}) > 1:
            raise InputError(f"{label}: its variables differ in their number of rows.")
        self._numbered = self._columns if document.get("is_csv") else self._dependent
        self.names = [variable.title for variable in self._dependent]

    @property
    def has_bins(self) -> bool:
        return any(len(ends) == 2 or None in ends[0].numbers for _, ends in self._axes)

    def find(self, column: Any) -> Variable | None:
        """A column by its header, by a qualifier's value, or by position."""
        if isinstance(column, str):
            named = matching_columns(column, [variable.name for variable in self._columns])
            found = [self._columns[k] for k in named] or [
                v for v in self._dependent if matching_columns(column, [v.title, *v.qualifiers])
            ]
            if len(found) > 1:
                places = [k for k, own in enumerate(self._numbered) if own in found]
                raise InputError(
                    f"{self.label}: {len(found)} columns are called {column!r}. Name one by its "
                    f"qualifier, or by its position, one of {places}. "
                    f"{suggest('', [variable.title for variable in found])}"
                )
            if found or not re.fullmatch("col[0-9]{1,6}", column):
                return found[0] if found else None
            column = int(column[3:])
        if isinstance(column, int):
            return self._numbered[column] if 0 <= column < len(self._numbered) else None
        return column

    def header(self, column: Any) -> str:
        return self.key(column).name

    def chunks(self, keys: Sequence[Variable]) -> Iterator[Chunk]:
        def array(variable: Variable) -> np.ndarray:
            if None in (numbers := variable.numbers):
                return np.array([str(cell).strip() for cell in variable.cells], dtype=object)
            return np.array(numbers, dtype=np.float64)

        yield range(1, len(self._columns[0].cells) + 1), [*map(array, keys)]

    def yields(self, column: str | int | None) -> tuple[Variable, list[tuple[str, list[Any]]]]:
        """A dependent variable, or the only one, and the columns that give its bins."""
        if column is None and len(self._dependent) != 1:
            hint = suggest("", self.names)
            raise InputError(f"{self.label} is a HEPData table. Add `column`. {hint}")
        variable = self._dependent[0] if column is None else self.key(column)
        if variable in self._dependent:
            return variable, self._axes
        # In one block of CSV, a first column of yields looks like an independent variable.
        if self._numbered is self._columns and self._axes[:1] == [(column, [variable])]:
            return variable, []
        raise InputError(
            f"{self.label}: the column {column!r} is {variable.name!r}, which holds bins or errors "
            f"and no yields. {suggest('', self.names)}"
        )

    def variances(self, variable: Variable, only: str | None) -> Floats | None:
        values = np.array(variable.numbers, dtype=np.float64)
        shifts: dict[tuple[str, int], Floats] = {}
        for row, errors in enumerate(variable.errors):
            for k, (label, *sides) in enumerate(errors):
                repeat = [error[0] for error in errors[:k]].count(label)
                own = shifts.setdefault((label, repeat), np.zeros((2, len(values))))
                own[:, row] = [self._shift(side, values[row], row) for side in sides]
        labelled = [(label, sides) for (label, _), sides in shifts.items()]
        return in_quadrature(labelled, only, f"{self.label}: {variable.name!r}")

    def _shift(self, cell: Any, value: float, row: int) -> float:
        text = str(cell).strip()
        number = parse_number(text.removesuffix("%"), ".")
        if number is None or abs(number) > 1e150:
            raise InputError(f"{self.label}, row {row + 1}: the error {text[:60]!r} is no number.")
        return float(np.nan_to_num(number * value / 100 if text.endswith("%") else number))


def in_quadrature(errors: Sequence[tuple[str, Any]], only: Any, label: str) -> Floats | None:
    """The variance upward or downward, whichever is larger, of errors with a label and two sides.

    An error that is too small downward strengthens a limit; upward, it fakes a discovery.
    """
    chosen = np.array([sides for name, sides in errors if only in (None, name)], dtype=np.float64)
    if not len(chosen):
        if only is None:
            return None
        raise InputError(f"{label} has no error {only!r}. {suggest(only, dict(errors))}")
    up, down = chosen.max(axis=1, initial=0), chosen.min(axis=1, initial=0)
    return np.maximum((up**2).sum(axis=0), (down**2).sum(axis=0))


def read_hepdata(file: File, name: str | None, label: str, ledger: Ledger) -> HepTable:
    """`name` picks one of the tables of a record."""
    try:
        if file.format is formats.HEPDATA_CSV:
            return HepTable(
                csv_document(read_text(file.path, ledger, name=file.name), label), label
            )
        document = _chosen(
            read_document(file.path, ledger, name=file.name, several=True), name, label
        )
        if "dependent_variables" not in document and "data_file" in document:
            own = Path(document["data_file"]).name
            shown = Path(file.name).with_name(own).as_posix()
            document = read_document(file.path.with_name(own), ledger, name=shown)
        return HepTable(_from_site(document) if "headers" in document else document, label)
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{label} does not follow HEPData's format ({type(error).__name__}: {error}). "
            "Check it with hepdata-validate."
        ) from error


def _chosen(documents: list[Any], name: str | None, label: str) -> Mapping[str, Any]:
    marks = {"dependent_variables", "data_file", "headers"}
    tables = [own for own in documents if isinstance(own, Mapping) and marks & set(own)]
    if not tables:
        raise InputError(
            f"{label} is not a HEPData table: it has no `dependent_variables`. "
            "Download one table, as YAML, JSON or CSV."
        )
    names = [str(table.get("name", name)) for table in tables]
    found = range(len(tables)) if name is None else matching_columns(name, names)
    if len(found) != 1:
        raise InputError(
            f"{label}: name one of its tables as `dataset`. {suggest(name or '', names)}"
        )
    return tables[found[0]]


def _from_site(document: Mapping[str, Any]) -> dict[str, Any]:
    """The site's JSON lists rows, under headers and qualifiers that may span several columns."""
    names = [head["name"] for head in document["headers"] for _ in range(head.get("colspan", 1))]
    rows = document["values"]
    shared = document.get("x_count") or len(rows[0]["x"])
    variables: list[dict[str, Any]] = [{"header": {"name": name}} for name in names]
    for k, variable in enumerate(variables):
        variable["values"] = [[*row["x"], *row["y"]][k] for row in rows]
        variable["qualifiers"] = [
            own
            for spans in (document.get("qualifiers") or {}).values()
            for own in spans
            if 0 <= k - shared - own["group"] < own.get("colspan", 1)
        ]
        for cell in variable["values"]:
            cell["errors"] = [error for error in cell.get("errors", []) if not error.get("hide")]
    return {"independent_variables": variables[:shared], "dependent_variables": variables[shared:]}


def _header(variable: Mapping[str, Any]) -> str:
    name, unit = variable["header"]["name"], variable["header"].get("units")
    return f"{name} [{unit}]" if unit else str(name)


def _sides(error: Mapping[str, Any]) -> tuple[str, Any, Any]:
    """Its label, and its shifts up and down."""
    label = str(error.get("label", "error"))
    if "symerror" in error:
        size = str(error["symerror"]).strip().lstrip("+-")
        return label, size, f"-{size}"
    return label, error["asymerror"]["plus"], error["asymerror"]["minus"]

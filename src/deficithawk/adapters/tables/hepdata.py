"""HEPData tables: the YAML of a submission, and the JSON and CSV that the site offers."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deficithawk.adapters import formats
from deficithawk.adapters.documents import read_document
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.paths import File
from deficithawk.adapters.tables.cells import detect_decimal, parse_number
from deficithawk.adapters.tables.headers import matching_columns
from deficithawk.adapters.tables.table import Chunk, Table, position_of
from deficithawk.adapters.text import read_text
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats

_NOTE = "#: "
# How the names of the columns of errors end in CSV.
_SIDES = (" +", " -")
_KEYWORD = re.compile(r"#: (table_doi|name|description|data_\w+|keyword [^:]*):")
_DECIMAL_COMMA = re.compile(r"^([-+]?\d+),(\d+([eE][-+]?\d+)?\s*%?)$")


class Error(NamedTuple):
    """One error of some `rows`. Each of its one or two `sides` has a shift for each of them."""

    label: str
    rows: Any
    sides: list[Any]


@dataclass(eq=False)
class Variable:
    """A column as it was written."""

    name: str
    cells: list[Any]
    qualifiers: list[str] = field(default_factory=list)
    errors: list[Error] = field(default_factory=list)

    @property
    def title(self) -> str:
        return f"{self.name} ({', '.join(self.qualifiers)})" if self.qualifiers else self.name

    @property
    def numbers(self) -> list[float | None]:
        return [parse_number(str(cell).replace(".inf", "inf"), ".") for cell in self.cells]


class HepTable(Table):
    """The key of a column is its `Variable`.

    `independent` has the name of each axis, and its rows with their `value` or `low` and `high`.
    A position counts the columns that were `written` in a CSV file, or else the `dependent` ones.
    """

    def __init__(
        self,
        label: str,
        independent: Sequence[tuple[str, list[Any]]],
        dependent: list[Variable],
        written: Sequence[Variable] = (),
    ) -> None:
        self.label, self._dependent, self._written = label, dependent, written
        self._axes: list[tuple[str, list[Any]]] = []
        self._columns: list[Variable] = []
        for name, rows in independent:
            centres, ends = Variable(name, [row.get("value") for row in rows]), []
            if any("low" in row or "high" in row for row in rows):
                for end in ("low", "high"):
                    cells = [row.get(end, row.get("value")) for row in rows]
                    ends.append(Variable(f"{name} {end.upper()}", cells))
                middles = np.array([end.numbers for end in ends], dtype=float).T.tolist()
                centres.cells = [
                    r.get("value", sum(m) / 2) for r, m in zip(rows, middles, strict=True)
                ]
            self._axes.append((name, ends or [centres]))
            self._columns += [centres, *ends]
        self._columns += written[written.index(dependent[0]) :] if written else dependent
        if len({len(variable.cells) for variable in self._columns}) > 1:
            raise InputError(f"{label}: its variables differ in their number of rows.")
        self.names = [variable.title for variable in dependent]

    @property
    def has_bins(self) -> bool:
        return any(len(ends) == 2 or None in ends[0].numbers for _, ends in self._axes)

    def find(self, column: Any) -> Variable | None:
        """A column by its header, by a qualifier's value, or by position."""
        if isinstance(column, Variable):
            return column
        numbered = self._written or self._dependent
        if isinstance(column, str):
            named = matching_columns(column, [variable.name for variable in self._columns])
            found = [self._columns[k] for k in named] or [
                v for v in self._dependent if matching_columns(column, [v.title, *v.qualifiers])
            ]
            if len(found) > 1:
                places = [k for k, own in enumerate(numbered) if own in found]
                raise InputError(
                    f"{self.label}: {len(found)} columns are called {column!r}. Name one by its "
                    f"qualifier, or by its position, one of {places}. "
                    f"{suggest('', [variable.title for variable in found])}"
                )
            if found:
                return found[0]
        return None if (k := position_of(column, len(numbered))) is None else numbered[k]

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
        if self._written and self._axes[:1] == [(column, [variable])]:
            return variable, []
        raise InputError(
            f"{self.label}: the column {column!r} is {variable.name!r}, which holds bins or errors "
            f"and no yields. {suggest('', self.names)}"
        )

    def variances(self, variable: Variable, only: str | None) -> Floats | None:
        values = np.array(variable.numbers, dtype=np.float64)

        def shift(row: int, cell: Any) -> float:
            text = str(cell).strip()
            number = parse_number(text.removesuffix("%"), ".")
            if number is None or abs(number) > 1e150:
                raise InputError(
                    f"{self.label}, row {row + 1}: the error {text[:60]!r} is no number."
                )
            return np.nan_to_num(number * values[row] / 100 if text.endswith("%") else number)

        errors = [
            Error(label, rows, [[*map(shift, rows, side)] for side in sides])
            for label, rows, sides in variable.errors
        ]
        return in_quadrature(errors, values.shape, only, f"{self.label}: {variable.name!r}")


def in_quadrature(
    errors: Sequence[Error], shape: tuple[int, ...], only: Any, label: str
) -> Floats | None:
    """The variance upward or downward, whichever is larger, of all errors or of `only` one label.

    An error that is too small downward strengthens a limit; upward, it fakes a discovery.
    """
    chosen = [error for error in errors if only in (None, error.label)]
    if not chosen and only is not None:
        known = dict.fromkeys(error.label for error in errors)
        raise InputError(f"{label} has no error {only!r}. {suggest(only, known)}")
    up, down = np.zeros((2, *shape))
    for _, rows, sides in chosen:
        shifts = np.array(sides, dtype=np.float64)
        up[rows] += shifts.max(axis=0, initial=0) ** 2
        down[rows] += shifts.min(axis=0, initial=0) ** 2
    return np.maximum(up, down) if chosen else None


def read_hepdata(file: File, name: str | None, label: str, ledger: Ledger) -> HepTable:
    """`name` picks one of the tables of a record."""
    try:
        if file.format is formats.HEPDATA_CSV:
            return _from_csv(read_text(file.path, ledger, name=file.name), label)
        documents = read_document(file.path, ledger, name=file.name, several=True)
        document = _chosen(documents, name, label)
        if "dependent_variables" not in document and "data_file" in document:
            own = Path(document["data_file"]).name
            shown = Path(file.name).with_name(own).as_posix()
            document = read_document(file.path.with_name(own), ledger, name=shown)
        return (_from_site if "headers" in document else _from_submission)(document, label)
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


def _from_submission(document: Mapping[str, Any], label: str) -> HepTable:
    def header(given: Mapping[str, Any]) -> str:
        name, unit = given["header"]["name"], given["header"].get("units")
        return f"{name} [{unit}]" if unit else str(name)

    axes = [(header(own), own["values"]) for own in document.get("independent_variables") or []]
    dependent = [
        _variable(header(own), own["values"], own.get("qualifiers") or [])
        for own in document["dependent_variables"]
    ]
    return HepTable(label, axes, dependent)


def _from_site(document: Mapping[str, Any], label: str) -> HepTable:
    """The site's JSON lists rows, under headers and qualifiers that may span several columns."""
    names = [str(h["name"]) for h in document["headers"] for _ in range(h.get("colspan", 1))]
    rows = [[*row["x"], *row["y"]] for row in document["values"]]
    columns = [(name, [row[k] for row in rows]) for k, name in enumerate(names)]
    shared = document.get("x_count") or len(document["values"][0]["x"])
    spans = [own for listed in (document.get("qualifiers") or {}).values() for own in listed]
    dependent = [
        _variable(*column, [q for q in spans if 0 <= k - q["group"] < q.get("colspan", 1)])
        for k, column in enumerate(columns[shared:])
    ]
    return HepTable(label, columns[:shared], dependent)


def _variable(name: str, rows: list[Any], qualifiers: list[Any]) -> Variable:
    found = Variable(name, [row["value"] for row in rows], [str(q["value"]) for q in qualifiers])
    for k, row in enumerate(rows):
        for error in (own for own in row.get("errors") or [] if not own.get("hide")):
            if "symerror" in error:
                size = str(error["symerror"]).strip().lstrip("+-")
                sides = [[size], [f"-{size}"]]
            else:
                sides = [[error["asymerror"]["plus"]], [error["asymerror"]["minus"]]]
            found.errors.append(Error(str(error.get("label", "error")), [k], sides))
    return found


def _from_csv(text: str, label: str) -> HepTable:
    """The site writes a block for each dependent variable; its converter can also write one."""
    blocks = _blocks(text, label)
    first = blocks[0][0]
    shared = _independent_count(first, len(blocks) > 1)
    written, dependent = first[:shared], []
    for columns, notes in blocks:
        ours, theirs = ([(v.name, v.cells) for v in own[:shared]] for own in (columns, first))
        if ours != theirs or len(columns[-1].cells) != len(first[0].cells):
            raise InputError(
                f"{label}: the bins of {columns[-1].name!r} are not those of the first block. "
                "If the file is truncated, download it again."
            )
        dependent += _dependent(columns, shared, notes)
        written += columns[shared:]
    if len(dependent) > len(blocks) > 1:
        raise InputError(f"{label}: a block has several columns of values. Download it again.")
    axes: list[tuple[str, list[Any]]] = []
    for column in first[:shared]:
        stem, _, end = column.name.rpartition(" ")
        if end not in ("LOW", "HIGH"):
            stem, end = column.name, "value"
        if end == "value" or not axes or axes[-1][0] != stem:
            axes.append((stem, [{} for _ in column.cells]))
        for row, cell in zip(axes[-1][1], column.cells, strict=True):
            row[end.lower()] = cell
    return HepTable(label, axes, dependent, written)


def _blocks(text: str, label: str) -> list[tuple[list[Variable], list[list[str]]]]:
    """The columns of each block, and the notes above it."""
    # A description runs on over lines without a mark, up to the name of the data file.
    *heads, text = re.split(r'(?m)^"?#: data_file:.*\n', text.replace("\N{NO-BREAK SPACE}", " "))
    if len(heads) > 1:
        raise InputError(f"{label} holds several HEPData tables. Give each a file.")
    blocks: list[tuple[list[list[str]], list[list[str]]]] = []
    notes: list[list[str]] = []
    for before, row in pairwise([[], *_rows(text, label)]):
        if row and row[0].startswith(_NOTE):
            notes += [] if _KEYWORD.match(row[0]) else [row]
        elif row and (notes or not blocks or (not before and _is_header(row, blocks[0][0][0]))):
            blocks.append(([row], notes))
            notes = []
        elif row:
            blocks[-1][0].append(row)
    if not blocks or notes:
        raise InputError(f"{label} is truncated: it ends before its rows. Download it again.")
    return [(_columns(rows, label), above) for rows, above in blocks]


def _is_header(row: list[str], first: list[str]) -> bool:
    """Whether a row below an empty line starts a block, and does not go on with the last."""
    return row[0] == first[0] or all(parse_number(cell, ".") is None for cell in row if cell)


def _rows(text: str, label: str) -> list[list[str]]:
    """With decimal points. A row that a spreadsheet filled up with empty cells is empty."""
    lines = [
        line for line in text.split("\n") if line.strip() and not line.strip('"').startswith("#")
    ]
    mark = next((mark for mark in "\t;" if all(mark in line for line in lines)), ",")
    try:
        rows = [
            [cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), delimiter=mark)
        ]
    except csv.Error as error:
        raise InputError(f"{label}: {error}. Download the table again.") from error
    cells = [cell.rstrip("%") for row in rows if row and row[0][:1] != "#" for cell in row]
    if mark == ";" or detect_decimal(cells) == ",":
        rows = [[_DECIMAL_COMMA.sub(r"\1.\2", cell) for cell in row] for row in rows]
    return [row if any(row) else [] for row in rows]


def _columns(rows: list[list[str]], label: str) -> list[Variable]:
    header, *body = rows
    width = max(k + 1 for k, name in enumerate(header) if name)
    for number, row in enumerate(body, 1):
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{label}, row {number}: {','.join(row)[:60]!r} has {len(row)} cell(s) where the "
                f"table has {width} column(s). If it is truncated, download it again."
            )
    return [Variable(header[k], [row[k] for row in body]) for k in range(width)]


def _independent_count(columns: list[Variable], has_one_dependent: bool) -> int:
    """How many columns come before the first dependent variable."""
    last = max(k for k, own in enumerate(columns) if not own.name.endswith(_SIDES))
    if has_one_dependent:
        return last
    count = max((k + 1 for k, own in enumerate(columns) if own.name.endswith(" HIGH")), default=0)
    # As many more as hold text, or as it takes to tell the rows apart.
    while count < last and not columns[count + 1].name.endswith(_SIDES):
        rows = list(zip(*(own.cells for own in columns[:count]), strict=True))
        is_text = all(number is None for number in columns[count].numbers)
        if count and len(set(rows)) == len(rows) and not is_text:
            break
        count += 1
    return count


def _dependent(columns: list[Variable], shared: int, notes: list[list[str]]) -> list[Variable]:
    """The dependent variables, each with the pairs `label +` and `label -` that follow it."""
    found = {shared: columns[shared]}
    for k, (before, own) in enumerate(pairwise(columns[shared:]), shared + 1):
        errors = found[max(found)].errors
        if not own.name.endswith(_SIDES):
            found[k] = own
        elif errors and own.name.endswith("-") and before.name == f"{own.name[:-1]}+":
            errors[-1].sides.append(own.cells)
        else:
            errors.append(Error(own.name[:-2], [*range(len(own.cells))], [own.cells]))
    for note in notes:
        # A qualifier stands above its column, and its own commas are not quoted.
        cells = re.split(r",(?![^()[\]{}]*[)\]}])", ", ".join(note))
        stated = {k: cell.strip() for k, cell in enumerate(cells) if k and cell.strip()}
        if len(found) == 1 and stated:
            stated = dict.fromkeys(found, ", ".join(stated.values()))
        elif len(stated) == len(found):
            stated = dict(zip(found, stated.values(), strict=True))
        for k in set(stated) & set(found):
            found[k].qualifiers.append(stated[k])
    return list(found.values())

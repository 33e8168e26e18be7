"""HEPData's CSV, also after a spreadsheet saved it again, as the document that it was made from."""

import csv
import io
import re
from itertools import pairwise
from typing import Any

from deficithawk.adapters.tables.cells import parse_number
from deficithawk.errors import InputError

Column = tuple[str, list[str]]

_NOTE = "#: "
_KEYWORD = re.compile(r"#: (table_doi|name|description|data_\w+|keyword [^:]*):")
_COMMA_NUMBER = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?\s*%?")


def csv_document(text: str, label: str) -> dict[str, Any]:
    """The site writes a block for each dependent variable; its converter can also write one."""
    # A description runs on over lines without a mark, up to the name of the data file.
    *heads, text = re.split(r'(?m)^"?#: data_file:.*\n', text.replace("\N{NO-BREAK SPACE}", " "))
    if len(heads) > 1:
        raise InputError(f"{label} holds several HEPData tables. Give each a file.")
    written: list[tuple[list[list[str]], list[list[str]]]] = []
    notes: list[list[str]] = []
    for before, row in pairwise([[], *_rows(text, label)]):
        if row and row[0].startswith(_NOTE):
            notes += [] if _KEYWORD.match(row[0]) else [row]
        elif row and (notes or not written or (not before and _is_header(row, written[0][0][0]))):
            written.append(([row], notes))
            notes = []
        elif row:
            written[-1][0].append(row)
    blocks = [(_columns(rows, label), above) for rows, above in written]
    if not blocks or notes:
        raise InputError(f"{label} is truncated: it ends before its rows. Download it again.")
    first = blocks[0][0]
    shared = _independent_count(first, len(blocks) > 1)
    dependent = []
    for columns, above in blocks:
        if columns[:shared] != first[:shared] or len(columns[-1][1]) != len(first[0][1]):
            raise InputError(
                f"{label}: the bins of {columns[-1][0]!r} are not those of the first block. "
                "If the file is truncated, download it again."
            )
        dependent += _dependent(columns, shared, above)
    if len(dependent) > len(blocks) > 1:
        raise InputError(f"{label}: a block has several columns of values. Download it again.")
    independent: list[dict[str, Any]] = []
    for name, cells in first[:shared]:
        stem, _, end = name.rpartition(" ")
        if end not in ("LOW", "HIGH"):
            stem, end = name, "value"
        if end == "value" or not independent or independent[-1]["header"]["name"] != stem:
            independent.append({"header": {"name": stem}, "values": [{} for _ in cells]})
        for row, cell in zip(independent[-1]["values"], cells, strict=True):
            row[end.lower()] = cell
    return {"independent_variables": independent, "dependent_variables": dependent, "is_csv": True}


def _is_header(row: list[str], first: list[str]) -> bool:
    """Whether a row below an empty line starts a block, and does not go on with the last."""
    return row[0] == first[0] or all(parse_number(cell, ".") is None for cell in row if cell)


def _rows(text: str, label: str) -> list[list[str]]:
    """Without the empty cells with which a spreadsheet fills up each row."""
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
    return [
        [cell.replace(",", ".") if _COMMA_NUMBER.fullmatch(cell) else cell for cell in row]
        for row in (row if any(row) else [] for row in rows)
    ]


def _columns(rows: list[list[str]], label: str) -> list[Column]:
    header, *body = rows
    width = max(k + 1 for k, name in enumerate(header) if name)
    for number, row in enumerate(body, 1):
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{label}, row {number}: {','.join(row)[:60]!r} has {len(row)} cell(s) where the "
                f"table has {width} column(s). If it is truncated, download it again."
            )
    return [(header[k], [row[k] for row in body]) for k in range(width)]


def _is_error(name: str) -> bool:
    return name.endswith((" +", " -"))


def _independent_count(columns: list[Column], has_one_dependent: bool) -> int:
    """How many columns come before the first dependent variable."""
    last = max(k for k, (name, _) in enumerate(columns) if not _is_error(name))
    if has_one_dependent:
        return last
    count = max((k + 1 for k, (name, _) in enumerate(columns) if name.endswith(" HIGH")), default=0)
    # As many more as hold text, or as it takes to tell the rows apart.
    while count < last and not _is_error(columns[count + 1][0]):
        rows = list(zip(*(cells for _, cells in columns[:count]), strict=True))
        is_text = all(parse_number(cell, ".") is None for cell in columns[count][1])
        if count and len(set(rows)) == len(rows) and not is_text:
            break
        count += 1
    return count


def _dependent(columns: list[Column], shared: int, notes: list[list[str]]) -> list[dict[str, Any]]:
    """The dependent variables, each with the pairs `label +` and `label -` that follow it."""
    found: dict[int, dict[str, Any]] = {}
    for k, (name, cells) in list(enumerate(columns))[shared:]:
        if not (found and _is_error(name)):
            values: list[dict[str, Any]] = [{"value": cell, "errors": []} for cell in cells]
            found[k] = {"header": {"name": name}, "values": values, "qualifiers": []}
            continue
        found[max(found)].setdefault("error_columns", []).append((name, cells))
        is_pair = name.endswith("-") and columns[k - 1][0] == f"{name[:-1]}+"
        for row, cell in zip(values, cells, strict=True):
            if not is_pair:
                row["errors"].append({"label": name[:-2], "asymerror": {"plus": 0, "minus": 0}})
            row["errors"][-1]["asymerror"]["plus" if name.endswith("+") else "minus"] = cell
    for note in notes:
        # A qualifier stands above its column, and its own commas are not quoted.
        cells = re.split(r",(?![^()[\]{}]*[)\]}])", ", ".join(note))
        stated = {k: cell.strip() for k, cell in enumerate(cells) if k and cell.strip()}
        if len(found) == 1 and stated:
            stated = dict.fromkeys(found, ", ".join(stated.values()))
        elif len(stated) == len(found):
            stated = dict(zip(found, stated.values(), strict=True))
        for k in set(stated) & set(found):
            found[k]["qualifiers"].append({"value": stated[k]})
    return list(found.values())

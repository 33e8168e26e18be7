"""The text of a table as cells, which may be quoted, and one cell as a number."""

import csv
import math
import re
from collections.abc import Sequence

from deficithawk.errors import InputError

WHITESPACE, NO_DELIMITER = " ", "\n"
BOOLEANS = {"true": 1.0, "false": 0.0}

_SPREADSHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|NV\b|WERT!|##+(?=[,;\t]))"
_NO_VALUE = re.compile(rf"|[-+]?nan|n/?a|null|none|-+|\?|{_SPREADSHEET_ERROR}", re.IGNORECASE)
# A spreadsheet's #N/A starts like a comment, but it stands for an event.
_COMMENT = re.compile(rf"(?:^|(?<=\s))(?!{_SPREADSHEET_ERROR})#")
_SPACED_CELL = re.compile(r'"[^"]*"|\S+')
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])[dD](?=[-+]?[0-9]+$)")
# Fortran drops the letter to make room for a three-digit exponent: 0.15-100.
_BARE_EXPONENT = re.compile(r"([-+]?[0-9]*\.[0-9]+)([-+][0-9]{3})")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[,\s'][0-9]{3})+(?:\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[.\s'][0-9]{3})+(?:,[0-9]*)?"),
}
_MARKS = ",;\t| "
# The rest of a quoted cell, in which a quote is doubled, up to the quote that ends it.
_REST_OF_CELL = re.compile(rf'(?:[^"]|"")*+"(?=[{_MARKS}\n]|\Z)')
_CLOSED_CELL = re.compile(r'"(?:[^"]|"")*+"')


def without_comment(line: str) -> str:
    if "#" in line:
        for mark in _COMMENT.finditer(line):
            if line.count('"', 0, mark.start()) % 2 == 0:
                return line[: mark.start()]
    return line


def split_cells(line: str, delimiter: str) -> list[str]:
    """The cells of a line, not yet trimmed. Raises csv.Error on an unclosed quote."""
    if delimiter == NO_DELIMITER:
        return [line.strip().strip('"')]
    if '"' not in line:
        return line.split(None if delimiter == WHITESPACE else delimiter)
    if delimiter == WHITESPACE:
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    # Line by line, so that a stray quote cannot swallow the rows below it.
    rows = csv.reader([line, ""], delimiter=delimiter, skipinitialspace=True)
    cells = next(rows)
    if rows.line_num > 1:
        raise csv.Error("a quote is not closed")
    return cells


def has_no_value(cell: str) -> bool:
    return _NO_VALUE.fullmatch(cell.strip()) is not None


def parse_number(cell: str, decimal: str, grouping: bool = False) -> float | None:
    """The number in a cell: NaN if it is marked as having none, None if it holds other text."""
    cell = cell.strip().replace("\N{MINUS SIGN}", "-")
    if has_no_value(cell):
        return math.nan
    if cell.lower() in BOOLEANS:
        return BOOLEANS[cell.lower()]
    if grouping and _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-+0-9{decimal}]", "", cell)
    if decimal == ",":
        if "." in cell or cell.endswith(",") or cell.startswith(","):
            return None
        cell = cell.replace(",", ".")
    if bare := _BARE_EXPONENT.fullmatch(cell):
        cell = "e".join(bare.groups())
    try:
        return float(_FORTRAN_EXPONENT.sub("e", cell))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    return not has_no_value(cell) and any(parse_number(cell, mark) is not None for mark in ".,")


def detect_decimal(cells: Sequence[str]) -> str:
    """A comma only if some cell shows that it is the decimal mark, as 1,234 does not."""

    def is_proven(mark: str, other: str) -> bool:
        numbers = (c for c in cells if mark in c and parse_number(c, mark) is not None)
        return any(not _GROUPED[other].fullmatch(cell.strip()) for cell in numbers)

    return "," if is_proven(",", ".") and not is_proven(".", ",") else "."


def join_broken_cells(text: str, label: str) -> str:
    """The text with each row on one line, although a quoted cell may hold a line break.

    Empty lines follow such a row, to keep the line numbers.
    """
    pieces, copied, position = [], 0, 0
    while (quote := text.find('"', position)) >= 0:
        start = text.rfind("\n", 0, quote) + 1
        position = end = _line_end(text, quote)
        row = text[start:end]
        while (opening := _open_quote(row)) is not None:
            rest = _REST_OF_CELL.match(text, end)
            if rest is None:
                break
            # Two stray quotes would hide the rows between them, which strengthens a limit.
            for line in text[end + 1 : rest.end() - 1].split("\n"):
                if _looks_like_row(line, row[:opening]):
                    number = text.count("\n", 0, start) + 1
                    raise InputError(
                        f"{label}, line {number}: a quote opens a cell that runs on over "
                        f"{line.strip()[:60]!r}, which looks like a row. Close the quote, or take "
                        "the line break out of that cell."
                    )
            stop = _line_end(text, rest.end())
            row, end = row + text[end:stop].replace("\n", " "), stop
        if end > position:
            pieces += [text[copied:start], row, "\n" * text.count("\n", start, end)]
            copied = position = end
    return "".join([*pieces, text[copied:]])


def _line_end(text: str, position: int) -> int:
    end = text.find("\n", position)
    return len(text) if end < 0 else end


def _open_quote(row: str) -> int | None:
    """Where a cell starts with a quote that the row does not close."""
    if row.count('"') % 2 == 0:
        return None
    row, position = without_comment(row), 0
    while (quote := row.find('"', position)) >= 0:
        if quote and row[quote - 1] not in _MARKS:  # An inch sign.
            position = quote + 1
        elif closed := _CLOSED_CELL.match(row, quote):
            position = closed.end()
        else:
            return quote
    return None


def _looks_like_row(line: str, before: str) -> bool:
    """Whether a line has numbers where the row has them `before` its quote, or else anywhere."""
    mark = next((mark for mark in _MARKS if before.rstrip(" ").endswith(mark)), None)
    leading, cells = before.split(mark), line.split(mark)
    if numbered := [k for k, cell in enumerate(leading) if is_number(cell)]:
        return len(cells) >= len(leading) and all(is_number(cells[k]) for k in numbered)
    cells = re.split(r"[,;\t|]", line)
    return all(map(is_number, cells[1:] or cells))

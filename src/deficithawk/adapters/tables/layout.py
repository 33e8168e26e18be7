"""Working out a text table's delimiter, header and decimal mark from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from deficithawk.adapters.tables.cells import (
    NO_DELIMITER,
    WHITESPACE,
    detect_decimal,
    has_no_value,
    is_number,
    split_cells,
    without_comment,
)
from deficithawk.adapters.tables.headers import matching_columns
from deficithawk.errors import InputError

Line = tuple[int, str]

# In order of preference: a comma may also be a decimal mark, and a space part of a text.
_DELIMITERS = (";", "\t", "|", ",", WHITESPACE)
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "whitespace": WHITESPACE, "space": WHITESPACE}
_EXCEL_DELIMITER = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"[-+]?[0-9]+(?:,[0-9]+)?(?:[eEdD][-+]?[0-9]+)?")
_STARTS_AS_NUMBER = re.compile(r"\W*\d")
_HOLDS_NUMBER = re.compile(r"(?<![\w^])(?<![\w^]-)\d(?!/)")
_REMARKED_NUMBER = re.compile(r"\S+\s+[-+]?\d\S*|\D*\d+[.,]\d+\D*")  # As in "about 1.5".
_SPACED_NAME = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^()\[\]]*[)\]])?')


class Layout(NamedTuple):
    """`names` is empty without a header. `skipped` lists the lines of text that are not rows."""

    delimiter: str
    decimal: str
    names: list[str]
    width: int
    first_line: int
    skipped: list[Line]
    text_columns: set[int]
    has_rows: bool


def detect_layout(
    sample: list[Line], wanted: Sequence[str], options: Mapping[str, Any], label: str
) -> Layout:
    """The layout of a table that starts with `sample` and should have the `wanted` columns."""
    lines = [(n, text) for n, raw in sample if (text := without_comment(raw)).strip()]
    delimiter = _declared_delimiter(options, label)
    if lines and (excel := _EXCEL_DELIMITER.fullmatch(lines[0][1])):
        delimiter, lines = delimiter or excel[1], lines[1:]
    delimiter = delimiter or _detect_delimiter([text for _, text in lines], options, label)
    rows = {n: _lenient_cells(text, delimiter) for n, text in lines}
    rows = {n: row for n, row in rows.items() if any(row) or len(row) == 1}
    body = _typical_rows(list(rows.values()))
    width = max((len(_trimmed(row)) for row in body), default=1)

    header = options.get("header", True)
    header_line = _find_header(rows, width, wanted) if header is True else int(header) or None
    names = _header_names(dict(sample).get(header_line or 0, ""), delimiter)
    if header_line is not None and not names:
        raise InputError(f"{label}: line {header_line} holds no column names. Correct `header`.")
    start = header_line or 0
    first_line = next(
        (n for n, row in rows.items() if n > start and _may_be_data(row, width, bool(names))),
        sample[-1][0] + 1 if sample else 1,
    )
    if header is False:
        first_line = min(rows, default=1)
    from_comment = header is True and not names
    if from_comment:
        above = [text for n, text in sample if n < first_line and text.lstrip().startswith("#")]
        names = _comment_header(above, delimiter, width if body else None, wanted)
        width = width if body else len(names) or 1

    data = [row for n, row in rows.items() if n >= first_line]
    width = len(names) if names and not from_comment else width
    columns = [[row[k] for row in data if k < len(row)] for k in range(width)]
    return Layout(
        delimiter=delimiter,
        decimal=options.get("decimal") or detect_decimal([c for row in data for c in row]),
        names=names,
        width=width,
        first_line=first_line,
        skipped=[(n, text) for n, text in lines if n in rows and header_line != n < first_line],
        text_columns={k for k, cells in enumerate(columns) if _is_text(cells)},
        has_rows=bool(data),
    )


def _lenient_cells(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in split_cells(line, delimiter)]
    except csv.Error:
        return [cell.strip() for cell in split_cells(line.replace('"', ""), delimiter)]


def _trimmed(row: list[str]) -> list[str]:
    """Without the empty cells that a trailing delimiter leaves."""
    return row[: max((k + 1 for k, cell in enumerate(row) if cell), default=0)]


def _typical_rows(rows: list[list[str]]) -> list[list[str]]:
    """The rows with numbers that have the commonest length; later rows settle a tie."""
    numeric = [row for row in rows if any(map(is_number, row))]
    lengths = Counter(len(row) for row in reversed(numeric)).most_common(1)
    return [row for row in numeric if len(row) == lengths[0][0]]


def _declared_delimiter(options: Mapping[str, Any], label: str) -> str | None:
    if "delimiter" not in options:
        return None
    delimiter = _NAMED_DELIMITERS.get(options["delimiter"], options["delimiter"])
    if len(delimiter) != 1 or delimiter in '"\r\n' or delimiter.isalnum():
        raise InputError(f"{label}: `delimiter` is one punctuation mark, `tab` or `whitespace`.")
    return delimiter


def _detect_delimiter(lines: list[str], options: Mapping[str, Any], label: str) -> str:
    lines = [line.strip(" ") for line in lines]
    numeric = [line for line in lines if _STARTS_AS_NUMBER.match(line)]
    if numeric and all(_COMMA_NUMBER.fullmatch(line) for line in numeric):
        return _comma_or_one_column(lines[: lines.index(numeric[0])], numeric, options, label)

    def merit(delimiter: str) -> tuple[int, int]:
        body = _typical_rows([_lenient_cells(line, delimiter) for line in lines[-50:]])
        if not body or len(body[0]) == 1:
            return len(body), -1_000_000
        return len(body), -sum(bool(cell) and not is_number(cell) for row in body for cell in row)

    present = [mark for mark in _DELIMITERS if any(mark in line for line in lines)]
    if "\t" in present and WHITESPACE not in present:
        present.append(WHITESPACE)
    best = max(present, key=merit, default=NO_DELIMITER)
    rows, texts = merit(best)
    return NO_DELIMITER if rows and texts == -1_000_000 else best


def _comma_or_one_column(
    above: list[str], numeric: list[str], options: Mapping[str, Any], label: str
) -> str:
    """A line such as 12,5 is either one number or two."""
    example = next((line for line in numeric if "," in line), None)
    if example is None or options.get("decimal") == ",":
        return NO_DELIMITER
    if options.get("decimal") == "." or (above and "," in above[-1]):
        return ","
    if above:
        return NO_DELIMITER
    raise InputError(
        f"{label}: {example!r} is either one number with a decimal comma or two columns. "
        'Add `decimal: ","` or `delimiter: ","` to the source.'
    )


def _header_names(line: str, delimiter: str) -> list[str]:
    line = without_comment(line.lstrip(" ").lstrip("#"))
    if delimiter == WHITESPACE:
        return [name.strip('"') for name in _SPACED_NAME.findall(line)]
    return _trimmed(_lenient_cells(line, delimiter))


def _matches(names: list[str], wanted: Sequence[str]) -> int:
    return sum(bool(matching_columns(name, names)) for name in wanted)


def _find_header(rows: dict[int, list[str]], width: int, wanted: Sequence[str]) -> int | None:
    """The line above the numbers that best names the wanted columns, or that fits their width."""
    best, best_merit = None, (0, False)
    past_data = False
    for line, row in rows.items():
        if all(map(has_no_value, row)):
            past_data = True
            continue
        filled = _trimmed(row)
        if len(row) >= width and all(is_number(cell) or has_no_value(cell) for cell in row):
            break
        is_data = _may_be_data(row, width, False)
        past_data |= is_data
        fits = len(filled) >= width and not past_data
        merit = (_matches(filled, wanted), fits)
        if merit > best_merit or (merit == best_merit and fits and not merit[0]):
            best, best_merit = line, merit
    return best


def _may_be_data(row: list[str], width: int, below_header: bool) -> bool:
    """False only for what is surely a title or a row of units. A doubtful row is read as data."""
    if all(map(has_no_value, row)):
        return True
    if below_header:
        return any(is_number(cell) or _HOLDS_NUMBER.search(cell) for cell in row)
    has_numbers = len(row) >= width and any(map(is_number, row))
    is_remarked_number = width == 1 and _REMARKED_NUMBER.fullmatch(row[0])
    return bool(has_numbers or is_remarked_number or _STARTS_AS_NUMBER.match(row[0]))


def _comment_header(
    comments: list[str], delimiter: str, width: int | None, wanted: Sequence[str]
) -> list[str]:
    """Column names from a comment, as numpy.savetxt writes them."""
    candidates = [
        names
        for comment in reversed(comments)
        for mark in (delimiter, ",", WHITESPACE)
        if len(names := _header_names(comment, mark)) == width or width is None
        if not any(map(is_number, names))
    ]
    best = max(candidates, key=lambda names: _matches(names, wanted), default=[])
    return best if _matches(best, wanted) or len(best) > 1 else []


def _is_text(cells: list[str]) -> bool:
    filled = [cell for cell in cells if not has_no_value(cell)]
    return bool(filled) and not any(
        is_number(cell) or re.fullmatch(r"[-+]?[0-9][0-9.,\s']*", cell) for cell in filled
    )

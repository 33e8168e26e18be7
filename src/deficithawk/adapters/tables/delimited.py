"""CSV and text tables, as people and spreadsheets write them. No row is skipped in silence."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.paths import File
from deficithawk.adapters.tables.cells import (
    BOOLEANS,
    is_number,
    join_broken_cells,
    parse_number,
    split_cells,
    without_comment,
)
from deficithawk.adapters.tables.headers import matching_columns, words_of
from deficithawk.adapters.tables.layout import Line, detect_layout
from deficithawk.adapters.tables.table import Chunk, Table, position_of
from deficithawk.adapters.text import read_text
from deficithawk.errors import InputError

OPTIONS = frozenset({"delimiter", "decimal", "encoding", "header"})

_BLOCK_CHARACTERS = 500_000
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 30_000


class TextTable(Table):
    """A table file. Knowing the `wanted` column names helps to tell its header from a title."""

    row_word = "line"

    def __init__(
        self,
        file: File,
        wanted: Sequence[Any],
        options: Mapping[str, Any],
        label: str,
        ledger: Ledger,
    ) -> None:
        self.label, self._ledger = label, ledger
        # Thousands separators are read only once the user has said which mark is the decimal one.
        self._grouping = "decimal" in options
        self._text = read_text(file.path, ledger, name=file.name, encoding=options.get("encoding"))
        if not self._text or self._text.isspace():
            raise InputError(
                f"{label} is empty. If there really are no events, give the file a header."
            )
        names = [column for column in wanted if isinstance(column, str)]
        self._text = join_broken_cells(self._text, self.label)
        self.layout = detect_layout(self._sample(), names, options, self.label)
        self.names, self.width = self.layout.names, self.layout.width
        # A phrase above a lone column describes it rather than names it. But text with no rows
        # below it, such as a failed download, must not pass for zero events.
        is_title = self.width == len(self.names) == 1 and len(words_of(self.names[0])) > 1
        self.is_unnamed = not self.names or (is_title and self.layout.has_rows)
        if skipped := self.layout.skipped:
            ledger.warn(
                f"{self.label}: {len(skipped)} line(s) of text above the numbers were skipped, "
                f"from line {skipped[0][0]}: {skipped[0][1].strip()[:60]!r}. "
                "Start them with # to confirm that they are not rows."
            )

    def find(self, column: str | int) -> int | None:
        """The position of a column, given by its header, as `col0`, or as a position."""
        found = matching_columns(column, self.names) if isinstance(column, str) else []
        if len(found) > 1:
            raise InputError(
                f"{self.label}: columns {found[0]} and {found[1]} are both called {column!r}. "
                f"Rename one, or pick one as col{found[0]}."
            )
        return found[0] if found else position_of(column, self.width)

    def missing(self, column: str | int) -> InputError:
        if self.names:
            return super().missing(column)
        return InputError(
            f"{self.label} has no column {column!r}. It has {self.width} column(s) and no header: "
            "add one, or call the columns col0, col1 and so on."
        )

    def chunks(self, keys: Sequence[int]) -> Iterator[Chunk]:
        for block in self._line_blocks():
            lines, rows = self._rows(block)
            if rows:
                yield lines, [self._column([row[k] for row in rows], k, lines) for k in keys]

    def _line_blocks(self) -> Iterator[list[Line]]:
        start, number = 0, 1
        while start < len(self._text):
            stop = self._text.find("\n", start + _BLOCK_CHARACTERS)
            stop = len(self._text) if stop < 0 else stop
            lines = self._text[start:stop].split("\n")
            what = f"{self.label}, characters in a line"
            longest = max(map(len, lines))
            ceilings.enforce(longest, ceilings.TABLE_LINE_LENGTH, what, "Give each row a line.")
            yield list(enumerate(lines, number))
            start, number = stop + 1, number + len(lines)

    def _sample(self) -> list[Line]:
        """The first rows, with the comments among them."""
        sample: list[Line] = []
        rows = characters = 0
        for number, line in chain.from_iterable(self._line_blocks()):
            if without_comment(line).strip():
                rows, characters = rows + 1, characters + len(line)
            elif not line.strip() or len(sample) > 10 * _SAMPLE_ROWS:
                continue
            sample.append((number, line))
            if rows >= _SAMPLE_ROWS or (characters > _SAMPLE_CHARACTERS and rows >= 10):
                break
        return sample

    def _rows(self, block: list[Line]) -> tuple[list[int], list[list[str]]]:
        layout = self.layout
        lines, rows = [], []
        for number, line in block:
            line = without_comment(line)
            if number < layout.first_line or not line or line.isspace():
                continue
            try:
                row = split_cells(line, layout.delimiter)
            except csv.Error as error:
                raise InputError(f"{self.label}, line {number}: {error}. Correct it.") from error
            if len(row) > 1 and not row[0].strip() and not "".join(row).strip():
                self._ledger.note(f"{self.label}: rows of nothing but delimiters were skipped.")
                continue
            if len(row) != layout.width and (
                len(row) < layout.width or "".join(row[layout.width :]).strip()
            ):
                raise InputError(
                    f"{self.label}, line {number}: {line.strip()[:60]!r} has {len(row)} cell(s) "
                    f"where the table has {layout.width} column(s). Complete the row, start it "
                    "with # if it is not data, or set `delimiter` and `decimal`."
                )
            lines.append(number)
            rows.append(row)
        return lines, rows

    def _column(self, cells: list[str], position: int, lines: list[int]) -> np.ndarray:
        if position in self.layout.text_columns:
            return np.array([cell.strip() for cell in cells], dtype=object)
        if cells[0].strip().lower() in BOOLEANS:
            words = [cell.strip().lower() for cell in cells]
            if set(words) <= BOOLEANS.keys():
                return np.array([word == "true" for word in words])
        # Plain numbers are converted at once; anything else is judged cell by cell below.
        with suppress(ValueError):
            if self.layout.decimal == ".":
                return np.array(cells, dtype=np.float64)
            if "." not in (joined := "\n".join(cells)):
                return np.array(joined.replace(",", ".").split("\n"), dtype=np.float64)
        numbers = [parse_number(cell, self.layout.decimal, self._grouping) for cell in cells]
        if None in numbers:
            row = numbers.index(None)
            raise self._not_a_number(cells[row].strip(), position, lines[row])
        return np.array(numbers, dtype=np.float64)

    def _not_a_number(self, cell: str, position: int, line: int) -> InputError:
        column = repr(self.layout.names[position]) if self.layout.names else position
        place = f"{self.label}, line {line}, column {column}"
        if is_number(re.sub(r"[.,\s']", "", cell)) and not self._grouping:
            return InputError(
                f"{place}: it is unclear which mark in {cell[:60]!r} is the decimal one. "
                'Add `decimal: ","` or `decimal: "."` to the source.'
            )
        return InputError(
            f"{place}: {cell[:60]!r} is not a number. Correct it, or start the line with # "
            "if it is not data."
        )

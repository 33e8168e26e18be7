"""What every table offers, whatever its format: columns by name, in chunks of rows."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from deficithawk import ceilings
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats

# The numbers of consecutive rows, as the user would look them up, and an array for each column.
Chunk = tuple[Sequence[int], list[Any]]


class Friend(NamedTuple):
    """Another tree with the same events. `path` is empty for one in the same file."""

    path: str
    tree: str
    needs_prefix: bool = False


class Table(ABC):
    """Columns by name or position, which are read in chunks of rows.

    If it `is_unnamed`, it has `width` columns but does not say what they hold.
    """

    label: str
    names: list[str]
    width = 0
    is_unnamed = False
    row_word = "row"

    @abstractmethod
    def chunks(self, keys: Sequence[Any]) -> Iterator[Chunk]:
        """The columns that `find` gave these keys."""

    def find(self, column: str | int) -> Any:
        """The key of a column that is given by name or by position; None if there is none."""
        if isinstance(column, int):
            return self.names[column] if 0 <= column < len(self.names) else None
        return column if column in self.names else None

    def missing(self, column: str | int) -> InputError:
        return InputError(f"{self.label} has no column {column!r}. {suggest(column, self.names)}")

    def key(self, column: str | int) -> Any:
        if (key := self.find(column)) is None:
            raise self.missing(column)
        return key

    def header(self, column: str | int) -> str:
        """The column's name in the file, with any unit."""
        key = self.key(column)
        return str(key) if isinstance(key, str) else "".join(self.names[key : key + 1])

    def friends(self) -> dict[str, Friend]:
        """The tables that the file itself sets beside this one, by their alias."""
        return {}

    @property
    def has_index(self) -> bool:
        """Whether, as a friend, its rows are meant to be looked up and not taken in order."""
        return False

    def whole(self, column: str | int, finite: bool = False) -> np.ndarray:
        """A column of numbers or of text, or one that must hold `finite` numbers."""
        parts, size = [], 0
        for numbers, (part,) in self.chunks([self.key(column)]):
            if not isinstance(part, np.ndarray) or part.dtype.kind not in "biufO":
                raise InputError(f"{self.label}, column {column!r}: this must hold plain numbers.")
            size += part.size
            what = f"{self.label}, numbers in column {column!r}"
            ceilings.enforce(size, 2 * ceilings.BINS, what, "For events, remove `column`.")
            is_text = part.dtype == object
            if finite and len(bad := [[0]] if is_text else np.argwhere(~np.isfinite(part))):
                raise InputError(
                    f"{self.label}, {self.row_word} {numbers[bad[0][0]]}: column {column!r} needs "
                    "a finite number in every row. Fill in this one."
                )
            parts.append(part if is_text else part.astype(np.float64))
        return np.concatenate(parts) if parts else np.empty(0)

    def numbers(self, columns: Sequence[str | int]) -> list[Floats]:
        """Whole columns of equal length, in which every entry is a finite number."""
        numbers = [self.whole(column, finite=True) for column in columns]
        if len({own.shape for own in numbers}) > 1:
            raise InputError(f"{self.label}: the columns {list(columns)} differ in length.")
        return numbers


def prefetched(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """The next chunk is decompressed while the caller works on this one."""
    with ThreadPoolExecutor(1) as background:
        pending = background.submit(next, chunks, None)
        while (chunk := pending.result()) is not None:
            pending = background.submit(next, chunks, None)
            yield chunk


def position_of(column: str | int, width: int) -> int | None:
    """Of a column that is given by its position, or as `col0`, `col1` and so on."""
    found = re.fullmatch(r"col([0-9]{1,6})", column if isinstance(column, str) else f"col{column}")
    return int(found[1]) if found and int(found[1]) < width else None

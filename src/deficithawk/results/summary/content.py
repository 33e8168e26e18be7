"""What a summary is made of, whether it ends up in a terminal, a notebook or the report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any


@dataclass(frozen=True)
class Table:
    """Rows are worded only when shown, since most of a long table never is.

    `text_columns` are aligned left; the others hold numbers.
    """

    title: str
    header: list[str]
    items: Sequence[Any]
    row: Callable[[Any], list[str]]
    text_columns: tuple[int, ...] = (0,)
    terminal_rows: int = 30

    def rows(self, most: int) -> list[list[str]]:
        return [self.row(item) for item in self.items[:most]]


@dataclass
class Summary:
    """`facts` are labelled lines; `notes` are sentences that qualify the headline.

    `details` are tables for the report and a notebook, which a terminal leaves out.
    A terminal shows only `warning_count`, since the warnings themselves go to stderr.
    """

    headline: str
    facts: list[tuple[str, str]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    details: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    systematics: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    warning_count: int = 0


@singledispatch
def summarise(result: object) -> Summary:
    """What there is to say about a result. Each type's own is registered with `summary_of`."""
    return Summary(type(result).__name__)

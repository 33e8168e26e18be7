"""What a summary is made of, and how it looks in a terminal, a notebook or the report.

Every repr goes through here, so nothing heavy is imported. Users' text is made harmless at one
place in each renderer, after all the wording is done.
"""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, singledispatch
from typing import Any

from deficithawk.results.summary.words import printable, shorten

# A label and its text. One without text is left out.
Fact = tuple[str, str]

_WIDTH = 100
_CELL_WIDTH = 60
_TERMINAL_SYSTEMATICS = 6
_TERMINAL_NOTES = 8


@dataclass(frozen=True)
class Table:
    """`items` are rows of cells. `text_columns` are aligned left; the others hold numbers.

    Most of a very long table is never shown, so `row` may word each item on demand instead.
    """

    title: str
    header: list[str]
    items: Sequence[Any]
    text_columns: tuple[int, ...] = (0,)
    row: Callable[[Any], list[str]] = list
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
    facts: list[Fact] = field(default_factory=list)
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


def facts_under(label: str, sentences: Sequence[str]) -> list[Fact]:
    return [("" if index else label, text) for index, text in enumerate(sentences)]


def as_text(summary: Summary) -> str:
    """The short summary that every command prints. Of warnings it gives only the count."""
    systematics = _shortened(summary.systematics, _TERMINAL_SYSTEMATICS)
    facts = summary.facts + facts_under("Systematics", systematics)
    if summary.warning_count:
        facts.append(("Warnings", f"{summary.warning_count:,}"))

    width = max((len(label) for label, _ in facts), default=0)
    lines = [printable(summary.headline)]
    lines += [_hanging(f"  {label:<{width}}  ", text) for label, text in facts]
    for table in summary.tables:
        lines += ["", *_text_table(table)]
    if summary.notes:
        notes = _shortened(summary.notes, _TERMINAL_NOTES)
        lines += ["", *(_hanging("Note: ", note) for note in notes)]
    return "\n".join(lines)


def _shortened(sentences: list[str], most: int) -> list[str]:
    rest = len(sentences) - most
    return [*sentences[:most], _more(rest)] if rest > 1 else sentences


def _more(count: int) -> str:
    return f"... and {count:,} more in the JSON result"


def _hanging(label: str, text: str) -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, label, " " * len(label))
    wrapper.break_long_words = wrapper.break_on_hyphens = False
    return wrapper.fill(printable(text))


def _text_table(table: Table) -> list[str]:
    most, rows = table.terminal_rows, []
    # A last column of text pushes nothing aside, and may be an error message that is needed whole.
    for *first, last in [table.header, *table.rows(most)]:
        rows.append([*(shorten(printable(cell), _CELL_WIDTH) for cell in first), printable(last)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [printable(table.title)]
    for row in rows:
        cells = (
            cell.ljust(width) if column in table.text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        lines.append(("  " + "  ".join(cells)).rstrip())
    if len(table.items) > most:
        lines.append("  " + _more(len(table.items) - most))
    return lines


def as_html(summary: Summary) -> str:
    """The summary for a notebook, with its warnings in full."""
    facts = summary.facts + facts_under("Systematics", summary.systematics)
    return (
        templates().get_template("results/summary/notebook.html").render(vars(summary), facts=facts)
    )


@cache
def templates() -> Any:
    """The package's HTML templates, by their paths in it. They escape all that they are given."""
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("deficithawk", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )

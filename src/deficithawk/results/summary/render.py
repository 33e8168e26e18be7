"""A summary as a few lines for a terminal, or as HTML for a notebook.

Every repr goes through here, so nothing heavy is imported. Users' text is made harmless at one
place in each renderer, after all the wording is done.
"""

import html
import textwrap

from deficithawk.results.summary.content import Summary, Table
from deficithawk.results.summary.words import counted, printable, shorten

_WIDTH = 100
_CELL_WIDTH = 60
_TERMINAL_SYSTEMATICS = 6
_TERMINAL_NOTES = 8
_NOTEBOOK_ROWS = 50


def _systematics_facts(sentences: list[str]) -> list[tuple[str, str]]:
    return [("" if index else "Systematics", text) for index, text in enumerate(sentences)]


def as_text(summary: Summary) -> str:
    """The short summary that every command prints. Of warnings it gives only the count."""
    systematics = _shortened(summary.systematics, _TERMINAL_SYSTEMATICS)
    facts = summary.facts + _systematics_facts(systematics)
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
    lines = textwrap.wrap(
        printable(text), _WIDTH - len(label), break_long_words=False, break_on_hyphens=False
    )
    return label + ("\n" + " " * len(label)).join(lines)


def _text_table(table: Table) -> list[str]:
    most = table.terminal_rows
    last = len(table.header) - 1
    # A last column of text pushes nothing aside, and may be an error message that is needed whole.
    rows = [
        [
            printable(cell) if column == last else shorten(printable(cell), _CELL_WIDTH)
            for column, cell in enumerate(row)
        ]
        for row in [table.header, *table.rows(most)]
    ]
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
    facts = summary.facts + _systematics_facts(summary.systematics)
    parts = [f"<p><strong>{_escaped(summary.headline)}</strong></p>"]
    if facts:
        rows = (_cell("th", label, "left") + _cell("td", text, "left") for label, text in facts)
        parts.append("<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>")
    parts += [f"<p><em>Note:</em> {_escaped(note)}</p>" for note in summary.notes]
    if warnings := summary.warnings:
        items = "".join(f"<li>{_escaped(warning)}</li>" for warning in warnings)
        parts.append(
            '<div style="border-left: 4px solid #d55e00; padding-left: 0.8em">'
            f"<strong>{counted(len(warnings), 'warning')}</strong><ul>{items}</ul></div>"
        )
    parts += map(_html_table, summary.tables)
    for table in summary.details:
        title = f"<summary>{_escaped(table.title)}</summary>"
        parts.append(f"<details>{title}{_html_table(table, titled=False)}</details>")
    # The classes keep MathJax, versions 2 and 3, from typesetting dollar signs in users' text.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} style="text-align: {side}">{_escaped(text)}</{tag}>'


def _html_table(table: Table, titled: bool = True) -> str:
    def row(tag: str, cells: list[str]) -> str:
        sides = ("left" if i in table.text_columns else "right" for i in range(len(cells)))
        return "<tr>" + "".join(map(_cell, [tag] * len(cells), cells, sides)) + "</tr>"

    body = "".join(row("td", cells) for cells in table.rows(_NOTEBOOK_ROWS))
    hidden = len(table.items) - _NOTEBOOK_ROWS
    return (
        f"<p>{_escaped(table.title)}</p>" * titled
        + f"<table><thead>{row('th', table.header)}</thead><tbody>{body}</tbody></table>"
        + (f"<p>{_more(hidden)}</p>" if hidden > 0 else "")
    )

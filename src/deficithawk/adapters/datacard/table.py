"""A datacard's lines, and the table at its top: channels, processes, rates and shapes."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any, NamedTuple

from deficithawk.errors import InputError, suggest

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# What word processors and web pages make of a hyphen.
_DASHES = str.maketrans(dict.fromkeys("\N{EN DASH}\N{EM DASH}\N{MINUS SIGN}", "-"))
_HEADER = re.compile(r"^[^\S\n]*[ijk]max[^\S\n]+(\d+|\*)", re.MULTILINE)
_ROW = re.compile(r"^[^\S\n]*(bin|observation|process|rate)[^\S\n]+[^\s:,;]", re.MULTILINE)
KEYWORDS = {
    "imax",
    "jmax",
    "kmax",
    "shapes",
    "bin",
    "observation",
    "Observation",
    "process",
    "rate",
}
# As a rate or an observation, this stands for the histogram's integral.
FROM_HISTOGRAM = -1


@dataclass(frozen=True)
class Line:
    """`place` has the file and the line's number."""

    place: str
    words: tuple[str, ...]

    def error(self, complaint: str) -> InputError:
        return InputError(f"{self.place}: {complaint}")

    def word(self, index: int, usage: str) -> str:
        if index >= len(self.words):
            raise self.error(f"this line is too short. Write `{usage}`.")
        return self.words[index]

    def number(self, word: str, what: str) -> float:
        if not is_number(word) or not math.isfinite(float(word)):
            hint = "Write a decimal point." if re.fullmatch(r"\d+,\d+", word) else "Correct it."
            raise self.error(f"{what} must be a finite number, but is {word!r:.40}. {hint}")
        return float(word)

    def whole_number(self, word: str, what: str) -> int:
        if not (number := self.number(word, what)).is_integer():
            raise self.error(f"{what} must be a whole number, but is {word!r}. Correct it.")
        return int(number)


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))


def is_entry(word: str) -> bool:
    """Whether this could stand in a column: a number, two with a slash between, or dashes."""
    return not word.strip("-") or all(map(is_number, word.split("/")))


def looks_like_card(text: str) -> bool:
    """A broken card should pass too, so that its fault is named."""
    return bool(_HEADER.search(text)) or len(set(_ROW.findall(text))) > 1


def split_lines(text: str, label: str) -> list[Line]:
    """Without comments, blank lines and rules of dashes."""
    rows = (row.partition("#")[0].split() for row in text.translate(_DASHES).split("\n"))
    return [
        Line(f"{label}, line {number}", tuple(words))
        for number, words in enumerate(rows, 1)
        if words and not words[0].startswith("--")
    ]


class Column(NamedTuple):
    channel: str
    process: str
    is_signal: bool
    rate: float

    def __str__(self) -> str:
        return f"{self.process!r} in {self.channel!r}"


@dataclass(frozen=True)
class Table:
    """`shapes` has its lines by channel and process, and `lines` the others by their first word."""

    columns: list[Column]
    observed: dict[str, float]
    shapes: dict[tuple[str, str], Line]
    lines: dict[str, Line]

    @cached_property
    def channels(self) -> list[str]:
        return sorted({column.channel for column in self.columns})

    @cached_property
    def processes(self) -> list[str]:
        return sorted({column.process for column in self.columns})

    def check_count(self, keyword: str, found: int, what: str) -> None:
        """Against `imax`, `jmax` or `kmax`."""
        line = self.lines.get(keyword)
        if line is None or (stated := line.word(1, f"{keyword} NUMBER")) == "*":
            return
        if line.whole_number(stated, keyword) != found:
            raise line.error(
                f"{keyword} is {stated}, but the number of {what} is {found}. Check that nothing "
                "is missing, and correct it or write `*`."
            )


def read_table(lines: list[Line], label: str) -> Table:
    """From the lines that start with one of the `KEYWORDS`."""
    shapes: dict[tuple[str, str], Line] = {}
    single: dict[str, Line] = {}
    bins: list[Line] = []
    processes: list[Line] = []
    for line in lines:
        keyword = line.words[0].lower()
        if keyword == "shapes":
            line.word(3, "shapes PROCESS CHANNEL FILE NOMINAL [VARIED]")
            _keep_one(shapes, (line.words[2], line.words[1]), line, "this process and channel")
        elif keyword in ("bin", "process"):
            (bins if keyword == "bin" else processes).append(line)
        else:
            _keep_one(single, keyword, line, f"`{keyword}`")
    if "rate" not in single:
        place = lines[-1].place if lines else label
        raise InputError(f"{place}: no `rate` line follows. Check that the card is complete.")
    if len(bins) not in (1, 2) or len(processes) != 2:
        raise single["rate"].error(
            f"above this are {len(bins)} `bin` and {len(processes)} `process` lines. A card needs "
            "a `bin` line with each column's channel, and two `process` lines with names and ids."
        )
    columns = _columns(bins[-1], processes, single["rate"])
    observed = _observed(single.get("observation"), bins, columns)
    table = Table(columns, observed, shapes, single)
    table.check_count("imax", len(table.channels), "channels")
    table.check_count("jmax", len(table.processes) - 1, "processes minus one")
    return table


def _keep_one(found: dict[Any, Line], key: object, line: Line, what: str) -> None:
    if found.setdefault(key, line) is not line:
        raise line.error(f"there is an earlier line for {what}. Keep one.")


def _numbers(line: Line, count: int, what: str) -> list[float]:
    """One for each of `count` things. Free text may follow."""
    keyword, *words = line.words
    numbers = [line.number(word, f"each entry of `{keyword}`") for word in words[:count]]
    if (given := len([*takewhile(is_number, words)])) != count:
        raise line.error(f"this has {given} numbers for {count} {what}. Give one for each.")
    if keyword != "process" and any(n < 0 and n != FROM_HISTOGRAM for n in numbers):
        raise line.error("a yield is negative. Only -1 may be, for the integral of a histogram.")
    return numbers


def _columns(channels: Line, processes: list[Line], rates: Line) -> list[Column]:
    names, ids = processes
    if all(map(is_number, names.words[1:2])) and not all(map(is_number, ids.words[1:2])):
        names, ids = ids, names
    count = len(channels.words) - 1
    if len(names.words) - 1 != count:
        raise names.error(
            f"this has {len(names.words) - 1} processes, but the `bin` line of the columns has "
            f"{count} channels. Give each column both, and start a remark here with #."
        )
    is_signal = [number <= 0 for number in _numbers(ids, count, "columns")]
    rows = channels.words[1:], names.words[1:], is_signal, _numbers(rates, count, "columns")
    columns = list(map(Column, *rows))
    if not any(is_signal):
        raise ids.error(
            "no process is signal. Give one an id of 0 or below, or join this card to one that "
            "has a signal, with Combine's combineCards.py."
        )
    roles: dict[str, bool] = {}
    seen = set()
    for column in columns:
        if roles.setdefault(column.process, column.is_signal) != column.is_signal:
            raise ids.error(f"{column.process!r} is both signal and background. Correct its id.")
        if column[:2] in seen:
            raise names.error(f"there are two columns for {column}. Keep one.")
        seen.add(column[:2])
    return columns


def _observed(line: Line | None, bins: list[Line], columns: list[Column]) -> dict[str, float]:
    used = tuple(dict.fromkeys(column.channel for column in columns))
    declared = bins[0].words[1:] if len(bins) == 2 else used
    for name in used:
        if name not in declared:
            raise bins[1].error(
                f"the first `bin` line has no channel {name!r}. {suggest(name, declared)}"
            )
    for name in declared:
        if name not in used or declared.count(name) > 1:
            raise bins[0].error(
                f"the channel {name!r} has no column, or is named twice. Remove it."
            )
    if line is None:
        return {}
    return dict(zip(declared, _numbers(line, len(declared), "channels"), strict=True))

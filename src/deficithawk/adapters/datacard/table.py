"""The top of a datacard, down to its `rate` line: channels, processes and their shapes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from deficithawk.adapters.datacard.lines import Line, is_number
from deficithawk.errors import InputError, suggest

KEYWORDS = (
    "imax",
    "jmax",
    "kmax",
    "shapes",
    "bin",
    "observation",
    "Observation",
    "process",
    "rate",
)
# As a rate or an observation, this stands for the histogram's integral.
FROM_HISTOGRAM = -1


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
    words = line.words[1:]
    numbers = [line.number(word, f"each entry of `{line.words[0]}`") for word in words[:count]]
    given = len(numbers) + next(
        (k for k, word in enumerate(words[count:]) if not is_number(word)), len(words[count:])
    )
    if given != count:
        raise line.error(f"this has {given} numbers for {count} {what}. Give one for each.")
    return numbers


def _yields(line: Line, count: int, what: str) -> list[float]:
    numbers = _numbers(line, count, what)
    if any(number < 0 and number != FROM_HISTOGRAM for number in numbers):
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
    rows = channels.words[1:], names.words[1:], is_signal, _yields(rates, count, "columns")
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
    return dict(zip(declared, _yields(line, len(declared), "channels"), strict=True))

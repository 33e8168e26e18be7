"""A datacard's text as a `Card`. Whatever would change the model is either kept or refused."""

import re
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from deficithawk.adapters.datacard.table import (
    KEYWORDS,
    Column,
    Line,
    Table,
    is_entry,
    is_number,
    looks_like_card,
    read_table,
    split_lines,
)
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.text import read_text
from deficithawk.errors import suggest

POI = "r"
# A 2 selects another of Combine's implementations of the same interpolation.
_SHAPES = {kind + end: kind for kind in ("shape", "shapeN") for end in ("", "?", "2", "2?")}
_WITH_COLUMNS = ("lnN", "lnU", "gmN", *_SHAPES)
_LABELS = ("group", "flatParam")
_SUPPORTED = (*_WITH_COLUMNS, "rateParam", "param", "extArg", "autoMCStats", *_LABELS)
_REMEDIES = {
    "edit": "Make the change in the lines above. To freeze a parameter, name it in `fix`.",
    "discrete": "It chooses among RooFit functions. Give histograms instead.",
    "constr": "Constrain single parameters with `param`.",
    **dict.fromkeys(("gmM", "trG", "dFD", "dFD2"), "Use lnN or gmN."),
    **dict.fromkeys(("unif", "shapeU"), "Use lnU or a rateParam."),
    "shapeL": "Use shape.",
}
# Combine's rule: a `param` without a range ends this many sigmas from its mean.
_PARAM_SIGMAS = 4


class Nuisance(NamedTuple):
    """A line with columns. `entries` has one number or a down/up pair for those that it acts on.

    `kind` is lnN, lnU, gmN, shape or shapeN. `events` is a gmN's N.
    """

    line: Line
    name: str
    kind: str
    entries: dict[Column, tuple[float, ...]]
    events: int

    @property
    def may_be_rate(self) -> bool:
        """Whether it is a lnN where it has no templates."""
        return self.line.words[1].endswith("?")


class Variable(NamedTuple):
    """A rateParam or an extArg."""

    line: Line
    start: float
    bounds: tuple[float, float]


class Formula(NamedTuple):
    line: Line
    text: str
    arguments: list[str]


class Constraint(NamedTuple):
    """A `param` line: a Gaussian, with a width on each side of its mean."""

    line: Line
    mean: float
    below: float
    above: float
    bounds: tuple[float, float]


class McStatistics(NamedTuple):
    """An autoMCStats line. Its `mode` 2 interpolates templates without normalising them."""

    line: Line
    threshold: float
    with_signal: bool
    mode: int


@dataclass
class Card:
    """`factors` names the rateParams of each column, and `mc_statistics` is by channel."""

    path: Path
    table: Table
    nuisances: list[Nuisance] = field(default_factory=list)
    factors: dict[Column, list[str]] = field(default_factory=dict)
    definitions: dict[str, Variable | Formula] = field(default_factory=dict)
    constraints: dict[str, Constraint] = field(default_factory=dict)
    mc_statistics: dict[str, McStatistics] = field(default_factory=dict)

    @property
    def used_columns(self) -> list[Column]:
        """A rate of 0 drops a column, unless a gmN gives it a yield."""
        counted = {c for item in self.nuisances if item.kind == "gmN" for c in item.entries}
        return [column for column in self.table.columns if column.rate or column in counted]


def is_card(path: Path) -> bool:
    """By the file's content, since cards go by any name."""
    is_json = path.name.lower().removesuffix(".gz").endswith(".json")
    return not is_json and looks_like_card(read_text(path, Ledger()))


def read_card(path: Path, ledger: Ledger) -> Card:
    """Its histograms are not read yet."""
    lines = split_lines(read_text(path, ledger), str(path))
    end = next((k + 1 for k, line in enumerate(lines) if line.words[0] == "rate"), len(lines))
    table = read_table([line for line in lines[:end] if line.words[0] in KEYWORDS], str(path))
    for line in lines[:end]:
        if line.words[0] not in KEYWORDS and _is_misplaced(line):
            ledger.warn(
                f"{line.place} is above the `rate` line, where Combine takes it for a title. It "
                "has no effect here either. Move it down if it should."
            )
    card = Card(path.absolute(), table)
    for line in lines[end:]:
        if len(line.words) > 1:
            _read_line(card, line, ledger)
    table.check_count("kmax", len(card.nuisances) + len(card.constraints), "nuisance lines")
    _check_names(card)
    return card


def _is_misplaced(line: Line) -> bool:
    if len(line.words) < 2 or (kind := line.words[1]) not in (*_SUPPORTED, *_REMEDIES):
        return False
    # A title may well have one of these for its second word.
    return kind not in ("shape", "group", "param") or any(map(is_entry, line.words[2:3]))


def _read_line(card: Card, line: Line, ledger: Ledger) -> None:
    name, kind = line.words[:2]
    if kind not in _SUPPORTED:
        if kind in _REMEDIES:
            what = "nuisance edit" if kind == "edit" else kind
            raise line.error(f"`{what}` is not supported. {_REMEDIES[kind]}")
        if name in KEYWORDS:
            raise line.error(f"`{name}` comes after the `rate` line. Move it up, or remove it.")
        hint = suggest(kind, [known for known in _SUPPORTED if "2" not in known])
        raise line.error(f"{kind!r:.40} is not a known type. {hint} A comment here needs a #.")
    if name == POI and kind not in ("autoMCStats", *_LABELS):
        raise line.error(f"{POI!r} is the parameter of interest. Choose another name.")
    if name.endswith("[nofloat]"):
        raise line.error("`[nofloat]` is not supported. To hold a parameter, name it in `fix`.")
    if kind in _WITH_COLUMNS:
        card.nuisances.append(_nuisance(line, card.table.columns, ledger))
    elif kind == "rateParam":
        _read_rate_parameter(card, line, ledger)
    elif kind == "extArg":
        _define(card, line, 2, "NAME extArg START [LOW,HIGH]")
    elif kind == "param":
        if card.constraints.setdefault(_name(line), _constraint(line)).line is not line:
            raise line.error(f"{name!r} has an earlier `param` line. Keep one.")
    elif kind == "autoMCStats":
        channels = _matching(line, name, card.table.channels, "channel")
        card.mc_statistics |= dict.fromkeys(channels, _mc_statistics(line))


def _name(line: Line) -> str:
    return re.sub("^(?=[0-9])", "theta", line.words[0])


def _nuisance(line: Line, columns: list[Column], ledger: Ledger) -> Nuisance:
    kind, words, count = line.words[1], line.words[2:], 0
    if kind == "gmN":
        count = line.whole_number(line.word(2, "NAME gmN N ENTRIES"), "the N of a gmN")
        words = words[1:]
        if count < 0:
            raise line.error("the N of a gmN is a count of events. Give 0 or more.")
    if len(words) < len(columns):
        raise line.error(
            f"this has {len(words)} entries for {len(columns)} columns. Write `-` for no effect."
        )
    if (extra := words[len(columns) :]) and all(map(is_entry, extra)):
        ledger.warn(
            f"{line.place} has {len(words)} entries for {len(columns)} columns. As in Combine, "
            "the last are not used. Check that each is under its column."
        )
    entries = {}
    for column, word in zip(columns, words, strict=False):
        if not word.strip("-"):
            continue
        what = f"the entry for {column}"
        entry = tuple(line.number(part, what) for part in word.split("/", 1))
        if len(entry) == 2 and not kind.endswith(("lnN", "lnU", "?")):
            raise line.error(f"{what} is {word}, but a {kind} takes one number. Correct it.")
        if min(entry) <= 0 and entry != (0,):
            raise line.error(f"{what} is {word}, but must be positive. For 10% less, write 0.9.")
        if entry != (0,):
            entries[column] = entry
    return Nuisance(line, _name(line), _SHAPES.get(kind, kind), entries, count)


def _matching(line: Line, pattern: str, names: list[str], what: str) -> list[str]:
    if pattern in names:
        return [pattern]
    if not (found := [name for name in names if fnmatchcase(name, pattern)]):
        raise line.error(f"no {what} matches {pattern!r}. {suggest(pattern, names)}")
    return found


def _read_rate_parameter(card: Card, line: Line, ledger: Ledger) -> None:
    _define(card, line, 4, "NAME rateParam CHANNEL PROCESS START [LOW,HIGH]")
    channels = set(_matching(line, line.words[2], card.table.channels, "channel"))
    processes = set(_matching(line, line.words[3], card.table.processes, "process"))
    for column in card.table.columns:
        if column.channel in channels and column.process in processes:
            factors = card.factors.setdefault(column, [])
            if _name(line) in factors:
                ledger.warn(
                    f"{line.place}: {_name(line)!r} now multiplies {column} twice. Unless that is "
                    "meant, remove one of its lines."
                )
            factors.append(_name(line))


def _define(card: Card, line: Line, index: int, usage: str) -> None:
    """From the line's words at `index` and on. The first definition of a name counts."""
    first, rest = line.word(index, usage), " ".join(line.words[index + 1 :])
    definition: Variable | Formula
    if is_number(first):
        start = line.number(first, "the starting value")
        bounds = (start, start) if rest.startswith("[const]") else _bounds(line, rest)
        definition = Variable(line, start, bounds or (0.0, float("inf")))
    elif ":" in first.replace("::", ""):
        raise line.error(f"{first} is a RooFit object, which only ROOT can read. Give a number.")
    elif rest and not rest.startswith("[") and line.words[1] == "rateParam":
        if first.count("(") != first.count(")"):
            raise line.error(f"the formula {first} is not complete. Write it without spaces.")
        definition = Formula(line, first, re.sub(" ?, ?", ",", rest).split()[0].split(","))
    else:
        raise line.error(f"{first!r:.40} is not a number, nor a formula with its arguments.")
    card.definitions.setdefault(_name(line), definition)


def _bounds(line: Line, text: str) -> tuple[float, float] | None:
    """A range at the start of `text`, which may also be free text."""
    if not text.startswith("["):
        return None
    if not (ends := re.match(r"\[ ?([^,\] ]+) ?, ?([^,\] ]+) ?\]", text)):
        raise line.error(f"{text!r:.40} is not a range. Write [LOW,HIGH].")
    low, high = (line.number(end, "each end of a range") for end in ends.groups())
    if low > high:
        raise line.error(f"the range {ends[0]} ends below its start. Write [LOW,HIGH].")
    return low, high


def _constraint(line: Line) -> Constraint:
    sides = line.word(3, "NAME param MEAN SIGMA [LOW,HIGH]").split("/", 1)
    mean, widths = line.number(line.words[2], "the mean"), [line.number(s, "sigma") for s in sides]
    below, above = (-widths[0], widths[1]) if len(widths) == 2 else widths * 2
    if min(below, above) <= 0:
        raise line.error("sigma must be positive, or two widths as in -0.1/+0.2. Correct it.")
    default = mean - _PARAM_SIGMAS * below, mean + _PARAM_SIGMAS * above
    bounds = _bounds(line, " ".join(line.words[4:])) or default
    return Constraint(line, mean, below, above, bounds)


def _mc_statistics(line: Line) -> McStatistics:
    threshold = line.number(line.word(2, "CHANNEL autoMCStats THRESHOLD"), "the threshold")
    given = [
        line.whole_number(word, "each option") for word in takewhile(is_number, line.words[3:])
    ]
    with_signal, mode, *rest = given + [0, 1][len(given) :]
    if rest or with_signal not in (0, 1) or mode not in (1, 2):
        raise line.error("after the threshold come include-signal, 0 or 1, and hist-mode, 1 or 2.")
    return McStatistics(line, threshold, bool(with_signal), mode)


def _check_names(card: Card) -> None:
    """One name is one parameter, and so has one constraint."""
    kinds = dict.fromkeys([*card.definitions, *card.constraints], "rateParam or param")
    for item in card.nuisances:
        kind = {"gmN": f"gmN {item.events}", "lnU": "lnU"}.get(item.kind, "lnN or shape")
        if kinds.setdefault(item.name, kind) != kind:
            raise item.line.error(f"{item.name!r} is also a {kinds[item.name]}. Rename one.")
    for name, constraint in card.constraints.items():
        if isinstance(card.definitions.get(name), Formula):
            raise constraint.line.error(f"{name!r} is a formula. Constrain its arguments instead.")

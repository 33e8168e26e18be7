"""The lines of a datacard, each of which can say where it stands."""

import math
import re
from dataclasses import dataclass

from deficithawk.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# What word processors and web pages make of a hyphen.
_DASHES = str.maketrans(dict.fromkeys("\N{EN DASH}\N{EM DASH}\N{MINUS SIGN}", "-"))
_HEADER = re.compile(r"^[^\S\n]*[ijk]max[^\S\n]+(\d+|\*)", re.MULTILINE)
_ROW = re.compile(r"^[^\S\n]*(bin|observation|process|rate)[^\S\n]+[^\s:,;]", re.MULTILINE)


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

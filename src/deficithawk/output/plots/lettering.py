"""Text as matplotlib must be given it."""

import re
import textwrap
from dataclasses import dataclass

from matplotlib.cbook import is_math_text
from matplotlib.mathtext import MathTextParser

from deficithawk.errors import InputError
from deficithawk.results.summary.words import labelled, printable, shorten

_UNITS = r"[cmk]?m|[afpnm]b|[kMGT]?eV|k?g|s|sr|c|day|yr|year"
_POWER_OF_A_UNIT = re.compile(rf"\b({_UNITS})(?:\^|\*\*)?\{{?(-?[1-4])\}}?(?![\w.])")
_POWER_OF_TEN = re.compile(r"(?<![\w.])(\d(?:\.\d+)?)e([+-]\d\d+)\b")
_MATH = re.compile(r"((?<!\\)\$.*?(?<!\\)\$)")
_LOWER_CUT = re.compile(r"(?<=\d) <= (?=\S+ < -?\d)")
_GLUE = "\0"


@dataclass(frozen=True)
class Lettering:
    """Users' text is drawn as typed, unless `mathtext` lets it hold formulas in dollar signs."""

    mathtext: bool = False

    def text(self, text: object, most: int = 70) -> str:
        """A name, cut to `most` characters. A leading `_` would hide it from the legend."""
        line = self._marked_up(printable(text), most)
        return f" {line}" if line.startswith("_") else line

    def unit(self, unit: str) -> str:
        """A unit with its powers raised, such as cm2, fb^-1 or 1e-45 cm2."""
        return _typeset(self._marked_up(printable(unit), 40), units=True)

    def label(self, name: str, unit: str | None) -> str:
        return labelled(self.text(name), self.unit(unit) if unit else None)

    def caption(self, text: str, width: int, unit: str | None) -> str:
        """Sentences in lines of `width` characters. Numbers in the POI's `unit` are typeset."""
        line = _typeset(self._marked_up(printable(text), 600), units=False)
        if unit:
            line = line.replace(f" {self._marked_up(printable(unit), 40)}", f" {self.unit(unit)}")
        # A formula stays on one line.
        glued = _MATH.sub(lambda match: match[0].replace(" ", _GLUE), line)
        return "\n".join(_even_lines(glued, width)).replace(_GLUE, " ")

    def _marked_up(self, line: str, most: int) -> str:
        if not (self.mathtext and is_math_text(line)):
            return shorten(_LOWER_CUT.sub(" ≤ ", line), most).replace("$", r"\$")
        try:
            MathTextParser("path").parse(line)
        except ValueError as error:
            raise InputError(
                f"{line!r} is not valid mathtext. Correct it, or do not ask for `mathtext`."
            ) from error
        return line


def drawn_length(line: str) -> int:
    """Roughly how many characters wide a line is once typeset."""
    return len(re.sub(r"\\[a-zA-Z]+|[${}^]", "", line))


def _even_lines(text: str, width: int) -> list[str]:
    """As few lines as `width` allows, and no last word alone on its line."""

    def wrapped(most: int) -> list[str]:
        return textwrap.wrap(text, most, break_long_words=False, break_on_hyphens=False)

    count = len(wrapped(width))
    while count > 1 and width > 1 and len(wrapped(width - 1)) == count:
        width -= 1
    return wrapped(width)


def _typeset(line: str, units: bool) -> str:
    """Only digits enter the formulas that this adds, and the user's own formulas are left alone."""

    def power_of_ten(match: re.Match[str]) -> str:
        factor = "" if match[1] == "1" else rf"{match[1]}\times"
        return rf"$\mathdefault{{{factor}10^{{{int(match[2])}}}}}$"

    pieces = _MATH.split(line)
    for index in range(0, len(pieces), 2):
        if units:
            pieces[index] = _POWER_OF_A_UNIT.sub(r"\1$\\mathdefault{^{\2}}$", pieces[index])
        pieces[index] = _POWER_OF_TEN.sub(power_of_ten, pieces[index])
    return "".join(pieces)

"""What a header such as `$E_T^{miss}$ [GeV]` or `Events / 25 GeV` says: a name, and a unit."""

import math
import re
from collections.abc import Sequence

from deficithawk.errors import InputError

_MARKUP = re.compile(r"[\\#](?:math[a-z]+|text[a-z]*|rm|it|bf)\b|\\[,;! ]|[$\\#{}]")
_BRACKETED = re.compile(r"(.*?)\s*(?:\[([^][]*)\]|\(([^()]*)\))\s*")
_OVER_LIGHT_SPEED = re.compile(r"(?<=eV)\s*/\s*c(?:\^?2|²)?(?!\w)", re.IGNORECASE)
# Any letter case will do but for meV. An energy may say how it was calibrated: keVee, keV_nr.
_ENERGY = re.compile(r"([kmgt]?)ev(?:[ _]?(?:ee|er|nr))?", re.IGNORECASE)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_UNITS = {
    "energy": {"meV": 1e-3},
    "length": {"nm": 1e-9, "um": 1e-6, "µm": 1e-6, "mum": 1e-6, "mm": 1e-3, "cm": 0.01, "m": 1.0},
    "time": {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "mus": 1e-6, "ms": 1e-3, "s": 1.0}
    | dict.fromkeys(["sec", "second"], 1.0)
    | dict.fromkeys(["min", "minute"], 60.0)
    | dict.fromkeys(["h", "hr", "hour"], 3600.0)
    | dict.fromkeys(["d", "day"], 86_400.0)
    | dict.fromkeys(["y", "yr", "year"], 31_557_600.0),
    "angle": {"mrad": 1e-3, "rad": 1.0, "deg": math.pi / 180, "degree": math.pi / 180},
}
_PER = re.compile(r"/|\bper\b")
_COUNTED = re.compile(
    r"(events?|entries|counts?|candidates|yields?|data|background|signal)\s*$", re.I
)
_TERM = re.compile(r"(\d*\.?\d+(?:e-?\d+)?)?\s*([^\W\d]*)(?:\^(\d))?")
_INVERSE = re.compile(r"(?:([^\W\d]+)|\(([^()]+)\))(?:\^|\*\*)?\(?-(\d)\b")
_DERIVATIVE = re.compile(r"(?<![a-z])d(?:\^?\d)?\s*(?:N|R|sigma|sig|Gamma)\s*/\s*d", re.IGNORECASE)


def split_unit(header: str) -> tuple[str, str]:
    """A header's name and unit. Round brackets hold a unit only if it is a known one."""
    found = _BRACKETED.fullmatch(header)
    if found is not None and found[2] is not None and found[1]:
        return found[1], found[2].strip()
    if found is not None and len(found[3] or "") > 1 and _measure(found[3]):
        return found[1], found[3].strip()
    return header.strip(), ""


def plain_name(header: str) -> str:
    """Without a unit, letter case, punctuation and TeX."""
    return re.sub(r"[\W_]", "", _MARKUP.sub("", split_unit(header)[0])).casefold()


def words_of(header: str) -> list[str]:
    """Without any brackets at its end."""
    return re.sub(r"[(\[][^()\[\]]*[)\]]$", "", header.strip()).split()


def matching_columns(name: str, headers: Sequence[str]) -> list[int]:
    """The columns called `name`, overlooking case, spaces and a unit only where need be."""

    def spelled(text: str) -> str:
        return re.sub(r"[\s_-]+", "_", text.strip().casefold())

    return (
        [k for k, own in enumerate(headers) if own.strip() == name.strip()]
        or [k for k, own in enumerate(headers) if spelled(own) == spelled(name)]
        or [k for k, own in enumerate(headers) if spelled(" ".join(words_of(own))) == spelled(name)]
    )


def conversion(unit: str, into: str) -> float | None:
    """How many of `into` make one `unit`; None if they are not known to measure the same thing."""
    ours, theirs = _measure(unit), _measure(into)
    if ours and theirs:
        return ours[1] / theirs[1] if ours[0] == theirs[0] else None
    first, second = (re.sub(r"(?<=..)s$", "", plain_name(own)) for own in (unit, into))
    return 1.0 if first == second else None


def is_energy(unit: str) -> bool:
    return conversion(unit, "eV") is not None


def factor_between(unit: str, into: str | None, label: str) -> float:
    """As `conversion`, but 1 where a unit is not given or not known, and refusing a conflict."""
    factor = conversion(unit, into) if unit and into else 1.0
    if factor is None and _measure(unit) and _measure(into or ""):
        raise InputError(f"{label} is in {unit}, and its observable in {into}. Correct `unit`.")
    return factor or 1.0


def require_unit(header: str, unit: str | None, label: str) -> None:
    """Refuse a column that is taken as it is, but says that it is in another unit."""
    own = split_unit(header)[1]
    if (factor := factor_between(own, unit, f"{label}: {header!r}")) != 1:
        raise InputError(
            f"{label}: {header!r} is in {own}, and its observable in {unit}. Correct `unit`, or "
            f"multiply the column by {factor:g}, for events with `expr`."
        )


def divisors(header: str) -> list[tuple[float | None, str]]:
    """What a column's values are divided by: (25, "GeV") for `Events / 25 GeV`.

    The unit is empty where it is the axis's own, as in `Events / 0.1` and `dN/dx`.
    """
    name, unit = split_unit(_OVER_LIGHT_SPEED.sub("", _MARKUP.sub("", header)))
    above, below = _fraction(unit.replace("dru", "1/keV"))
    # A slash also stands in the names of samples: W/Z 2 TeV, or 700/200 GeV.
    found = _terms(below) if not re.search(r"(\d\d|[02-9])\s*$", above) else []
    for word, words, power in _INVERSE.findall(above):
        found += [
            (None, own if power == "1" else f"{own}^{power}") for own in (word or words).split()
        ]
    if any(size or _measure(word) for size, word in found):
        return found
    above, below = _fraction(name)
    if _DERIVATIVE.search(name):
        return [(None, "")] * len(re.findall(r"\bd", name.rpartition("/")[2]))
    if _COUNTED.search(above) or _measure(below):
        found += _terms(below)
    return found


def _fraction(text: str) -> tuple[str, str]:
    """Above and below the first slash, without a remark such as (m = 500 GeV)."""
    above, *below = _PER.split(text, maxsplit=1)
    return above, re.sub(r"[(,][^(,]*=.*", "", "".join(below)).strip(" ()")


def _terms(denominator: str) -> list[tuple[float | None, str]]:
    return [
        (float(size) if size else None, f"{word}^{power}" if power else word)
        for size, word, power in _TERM.findall(denominator)
        if word or (size and size == denominator)
    ]


def _measure(unit: str) -> tuple[str, float] | None:
    """What a known unit measures, and its size."""
    word, _, power = _OVER_LIGHT_SPEED.sub("", _MARKUP.sub("", unit)).strip().partition("^")
    if power and not power.isdigit():
        return None
    exponent = int(power or 1)
    for quantity, sizes in _UNITS.items():
        singular = word.lower().removesuffix("s") if len(word) > 3 else word
        if size := sizes.get(word) or sizes.get(singular):
            return f"{quantity}{exponent}", size**exponent
    energy = _ENERGY.fullmatch(word)
    return energy and (f"energy{exponent}", _PREFIXES[energy[1].lower()] ** exponent)

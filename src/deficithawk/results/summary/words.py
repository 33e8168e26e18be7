"""Numbers, units and users' text as they are shown to a reader."""

import math
import re
from typing import TypeGuard

from deficithawk.results.parts import Quantity, Region

MISSING = "-"
_MOST_DIGITS = 8


def printable(text: object) -> str:
    """One line of text, with control characters spelt out so that none acts on a terminal."""
    line = re.sub(r"\s", " ", str(text))
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)


def shorten(text: str, most: int) -> str:
    """At most `most` characters. Both ends stay, since similar names often differ at the end."""
    if len(text) <= most:
        return text
    tail = (most - 3) // 3
    return f"{text[: most - 3 - tail]}...{text[len(text) - tail :]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def is_known(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def number(value: float | None, digits: int = 4) -> str:
    """`digits` significant digits; counts below a billion are written in full."""
    if not is_known(value):
        return MISSING
    if 10**digits - 1 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def percent(fraction: float | None, digits: int = 3) -> str:
    return MISSING if fraction is None else f"{100 * fraction:.{digits}g}%"


def measured(value: float | None, error: float | None) -> str:
    """A value rounded to two digits of its error, or to four of its own if that is negligible."""
    if not (is_known(value) and is_known(error) and error):
        return number(value)
    leading = _exponent(max(abs(value), error), _MOST_DIGITS)
    last = _exponent(error, 2) - 1
    if leading - last >= _MOST_DIGITS:
        return number(value)
    if -4 < leading < 6:
        decimals = max(0, -last)
        return f"{round(value, -last) + 0.0:.{decimals}f} ± {round(error, -last):.{decimals}f}"
    unit, decimals = 10.0**leading, leading - last
    return f"({value / unit:.{decimals}f} ± {error / unit:.{decimals}f})e{leading:+03d}"


def rounded(value: float | None, error: float | None) -> str:
    """The value alone, rounded as `measured` does."""
    digits, _, rest = measured(value, error).partition(" ± ")
    return digits.lstrip("(") + rest.partition(")")[2]


def _exponent(value: float, digits: int) -> int:
    """The power of ten of the first digit, after rounding to `digits`."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def physical(quantity: Quantity, poi: float | None, error: float | None = None) -> str:
    """A POI value in its physical unit, with the digits that its error allows."""
    if poi is None:
        return MISSING
    return with_unit(rounded(poi * quantity.scale, (error or 0) * quantity.scale), quantity)


def with_unit(text: str, quantity: Quantity) -> str:
    return f"{text} {quantity.unit}" if quantity.unit else text


def labelled(name: str, unit: str | None) -> str:
    """The heading of a column or an axis."""
    return f"{name} [{unit}]" if unit else name


def sigmas(value: float | None, is_bound: bool = False) -> str:
    if value is None:
        return MISSING
    return f"at least {math.floor(10 * value) / 10:g}" if is_bound else f"{value:.2f}"


def confidence(settings: dict[str, object]) -> str:
    """'90% CL', with every digit that was asked for; empty if the settings hold no level."""
    cl = settings.get("cl")
    if not isinstance(cl, float):
        return ""
    return f"{percent(cl, 10)} CL" + " (CLs)" * bool(settings.get("cls"))


def span(low: float | None, high: float | None, scale: float = 1.0) -> str:
    ends = (number(None if end is None else end * scale, 3) for end in (low, high))
    return " to ".join(ends)


def region_title(region: Region) -> str:
    if region.name and region.name not in region.description:
        return f"{region.name}: {region.description}"
    return region.description

"""A region's cuts, in numbers and in words that select exactly the events that it counts."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Mask

_DIGITS = 6


class Cut(NamedTuple):
    """[low, high), and the observed `values` along an unbinned observable."""

    low: float
    high: float
    values: Floats = np.empty(0)

    @classmethod
    def keeping(cls, low: float, high: float, values: Floats, kept: Mask) -> "Cut":
        """An end that lies at an event is moved to the right side of it, by its last digits."""
        middle, inside, outside = (low + high) / 2, values[kept], values[~kept]
        under = outside[outside < middle].max(initial=-math.inf)
        over = outside[outside >= middle].min(initial=math.inf)
        error = 1e-12 * (high - low) + 8 * math.ulp(max(abs(low), abs(high)))
        low = math.nextafter(under, math.inf) if under > low - error else low
        high = over if over < high + error else high
        low = min(low, inside.min(initial=math.inf))
        high = max(high, math.nextafter(inside.max(initial=-math.inf), math.inf))
        return cls(float(low), float(high), values)

    def in_words(self, name: str) -> str:
        """With more digits than usual where fewer would blur the cut, or pass an event."""
        low, high, values = self
        below, kept = math.nextafter(low, -math.inf), (values >= low) & (values < high)
        # An event on the top edge of the range counts, so that the cut lies just above it.
        top = math.nextafter(high, -math.inf)
        after, start = ("<", below) if below in values else ("<=", low)
        before, stop = ("<=", top) if top in values else ("<", high)
        upward = ROUND_CEILING if after == "<" else None
        downward = ROUND_FLOOR if high in values else None
        for digits in range(_DIGITS, 18):
            first, last = _rounded(start, digits, upward), _rounded(stop, digits, downward)
            shown = (values > first if after == "<" else values >= first) & (
                values < last if before == "<" else values <= last
            )
            blur = max(abs(first - start), abs(last - stop))
            if np.array_equal(shown, kept) and not blur > 1e-3 * (high - low):
                break
        return f"{first:.{digits}g} {after} {name} {before} {last:.{digits}g}"


def _rounded(value: float, digits: int, direction: str | None) -> float:
    return float(Context(digits, direction).create_decimal(repr(value)))

"""What a region of `auto` pays for its cuts, in units of log likelihood.

Any prices give a valid limit, as long as they do not depend on the tested counts. These were tuned
for power with `benchmarks/validation/auto_regions.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Ints

# At 1, a flat background, which no cut can avoid, costs under 10% of the limit.
_FIRST_CUT = 1.0
# Lower prices favour narrow lines, and higher ones a background at one end. This is between.
_FURTHER_CUT = 2.0
# Among N places, chance makes about N exp(-2 * price) intervals worth their two cuts. At a fixed
# price these would add up to more than any small clean region. So it rises to keep them this few.
_CHANCE_INTERVALS = 0.5
# At 0.5, the freedom to leave out any of 30 clean channels costs about 5% of the limit.
_CHANNEL = 0.5
# Under this share of the signal, a channel's price falls as its fluctuations do: with the root.
# Otherwise many channels that do not matter could cost more than the deficit in one that does.
_SMALL_CHANNEL = 0.03


class CutPrices(NamedTuple):
    """The `first` cut on an observable, and each `further` one."""

    first: float
    further: float

    @classmethod
    def among(cls, places: float) -> "CutPrices":
        """For a model with about this many independent places where a deficit can show."""
        needed = math.log(max(places, 1) / _CHANCE_INTERVALS) / 2
        return cls(_FIRST_CUT, max(_FURTHER_CUT, needed))

    def of(self, cuts: Ints) -> Floats:
        """The price of this many cuts on one observable."""
        return np.where(cuts > 0, self.first + self.further * (cuts - 1.0), 0.0)


def channel_price(signal_share: float) -> float:
    """For leaving out a channel."""
    return _CHANNEL * math.sqrt(min(signal_share / _SMALL_CHANNEL, 1))

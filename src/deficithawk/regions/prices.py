"""What a region of `auto` pays for its cuts, in units of log likelihood.

Any prices give a valid limit, as long as they do not depend on the tested counts. These were tuned
for power with `benchmarks/validation/auto_regions.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Ints

_FIRST_CUT = 1.0
_FURTHER_CUT = 2.0
_FEW_PLACES = 30.0
_CHANNEL = 1.0


class CutPrices(NamedTuple):
    """The `first` cut on an observable, and each `further` one."""

    first: float
    further: float

    @classmethod
    def among(cls, places: float) -> "CutPrices":
        """For a model with about this many independent places where a deficit can show."""
        rise = math.log1p(places / _FEW_PLACES) / 2
        return cls(_FIRST_CUT, _FURTHER_CUT + rise)

    def of(self, cuts: Ints) -> Floats:
        """The price of this many cuts on one observable."""
        return np.where(cuts > 0, self.first + self.further * (cuts - 1.0), 0.0)


def channel_price(signal_share: float) -> float:
    """For leaving out a channel."""
    return _CHANNEL * math.sqrt(signal_share)

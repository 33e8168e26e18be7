"""H, the lowest statistic over a region set, as a function of the signal strength.

Below the public interface, strength is the POI times the total signal at POI = 1: a number of
events, whatever the POI's unit.
"""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from deficithawk import ceilings
from deficithawk.errors import InputError
from deficithawk.memory import Cache
from deficithawk.regions.sets import boxes_of
from deficithawk.statistic.combination_scoring import CombinedAt
from deficithawk.statistic.definition import HawkDefinition
from deficithawk.statistic.priced_scoring import PricedAt, PricedCombinedAt
from deficithawk.statistic.scoring import HawkAt

# A strength of zero is taken as the limit from above, since weights are shares of the signal.
NEARLY_ZERO = 1e-30


def rounded(strength: float) -> float:
    """Strengths that differ only by rounding are one, for the data and for stored toys alike."""
    return float(f"{strength:.13g}")


@dataclass(frozen=True, eq=False)
class Hawk(HawkDefinition):
    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_without_tables", "_recent")}

    @cached_property
    def _recent(self) -> Cache[HawkAt]:
        """Tables take time, and a search comes back to a strength, as do the signals of a scan. A
        small model keeps those of many searches."""
        size = self.yields.space.size * len(boxes_of(self.regions.families[0]))
        return Cache(4 + min(20_000 // size, 500))

    @cached_property
    def _without_tables(self) -> HawkDefinition:
        """What the recent tables refer to. In a cycle with them, a hawk and its draws would
        outlive their use, and those of a scan's signals would pile up."""
        return copy.copy(self)

    def at(self, strength: float) -> HawkAt:
        ceilings.enforce(
            strength,
            ceilings.EXPECTED_EVENTS,
            "Expected signal events",
            "Check the POI value and the signal's normalisation.",
        )
        strength = max(rounded(strength), NEARLY_ZERO)
        self._refuse_swamping_constraint(strength)
        kind = CombinedAt if self.regions.combined else HawkAt
        if self.regions.priced:
            kind = PricedCombinedAt if self.regions.combined else PricedAt
        return self._recent.get_or_compute(strength, kind, self._without_tables, strength)

    def _refuse_swamping_constraint(self, strength: float) -> None:
        """Of t**2, a fluctuation of the data changes a share of sigma**2 / (distance * sqrt(s))
        at most. If that counts as a tie, nothing is ever excluded."""
        if (constraint := self.constraint) is None:
            return
        distance = max(abs(strength - constraint.mean), 1.0)
        least = math.sqrt(3 * self.tie_tolerance(1.0) * distance * math.sqrt(max(strength, 1.0)))
        if constraint.sigma < least:
            raise InputError(
                f"constraint: a `sigma` of {constraint.sigma / self.events_per_poi:g} is so narrow "
                f"that at POI {strength / self.events_per_poi:.3g} the data no longer change t. "
                "A constraint only ranks regions and outcomes, and cannot set the limit itself. "
                "Check that it is in the POI's unit, before `poi.scale`; or widen or remove it."
            )

"""The regions that extend a discovery core."""

import math
from collections.abc import Sequence

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Mask
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.choices import Cuts
from deficithawk.regions.intervals import SymmetricIntervals
from deficithawk.regions.sets import Family, boxes_of


def extensions(given: Sequence[Family], core: Family) -> list[Family]:
    """The core, and the members of each family that contain it."""
    cells = boxes_of(core).holds(0)
    families: list[Family] = []
    for family in given:
        kept = family.containing(cells)
        is_listed = isinstance(family, Boxes) and all(
            isinstance(choice, Cuts) and len(choice.intervals) == 1
            for choice in family.product.choices.values()
        )
        if is_listed and not len(boxes_of(kept)):
            raise InputError(
                f"{family.product.label}: this region does not contain the discovery core. "
                "Widen it to hold the core, or remove it."
            )
        if len(boxes_of(kept)):
            families.append(kept)
    if not any(_has_member(family, cells) for family in families):
        families.insert(0, core)
    return families


def _has_member(family: Family, core: Mask) -> bool:
    """Whether the core itself is in a family whose members all contain it."""
    if isinstance(family, Boxes):
        return bool(np.any(family.sums(~core) < 0.5))
    # These may leave the core out when they are scanned.
    filtered = family.max_events < math.inf or family.product.min_signal_fraction > 0
    if filtered or isinstance(family, SymmetricIntervals):
        return False
    others = family.cumulative((~core).astype(float))
    low, high = int(family.last_low), math.ceil(family.first_high)
    return bool(np.any(others[:, high] - others[:, low] < 0.5))

"""A discovery core, and the regions that extend it."""

import math
from collections.abc import Sequence

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Mask
from deficithawk.model.yields import Yields
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.choices import Cuts, Product
from deficithawk.regions.intervals import Intervals, SymmetricIntervals
from deficithawk.regions.resolve import resolve
from deficithawk.regions.sets import Family, RegionSet, boxes_of


def single_region(yields: Yields, products: Sequence[Product]) -> RegionSet:
    """The one fixed region that the products describe."""
    regions = resolve(yields, products)
    if not regions.single:
        raise InputError(
            f"{products[0].label.split('[')[0]}: this must be one fixed region. Give each "
            "observable a single [low, high] cut, and `channel` a list of names."
        )
    return regions


def extensions(regions: RegionSet, core: RegionSet) -> RegionSet:
    """The core, and the members of each family that contain it."""
    (core_box,) = core.families
    cells = boxes_of(core_box).holds(0)
    families: list[Family] = []
    for family in regions.families:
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
        families.insert(0, core_box)
    scanned = regions.scanned if any(isinstance(f, Intervals) for f in families) else ()
    return RegionSet(core.products + regions.products, tuple(families), scanned)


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

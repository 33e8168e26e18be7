"""The region sets of a combination's parts, as one set on all their cells."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Ints
from deficithawk.model.space import Part
from deficithawk.model.yields import Yields
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.choices import Product
from deficithawk.regions.core import extensions
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.resolve import families_of, single_region
from deficithawk.regions.sets import Family, PartRegions, Place, RegionSet, boxes_of


def resolve_parts(
    yields: Yields, products: Sequence[Product], core: RegionSet | None = None
) -> RegionSet:
    """A part with a piece of the `core` keeps what contains it. One without signal is left out."""
    pieces = () if core is None or core.pieces is None else core.pieces.families
    cores = {piece.product.part: piece for piece in pieces}
    scanned: list[int] = []
    members = {}
    for part in yields.space.parts:
        own, given = _yields_of(part, yields), _of_part(products, part)
        with in_part(part.name):
            found = [f for product in given for f in families_of(product, own, scanned)]
            found = [_embedded(family, part, yields) for family in found]
            if part.name in cores:
                found = extensions(found, cores[part.name])
        if found:
            members[part] = found
    if not members:
        raise InputError(
            "regions: no region of any part holds any signal, or as much as `min_signal_fraction` "
            "asks. Widen the cuts, or check the signals."
        )
    families: list[Family] = []
    parts = []
    for part, found in members.items():
        first, place = len(families), None
        families += found
        if part.name in cores and len(members) > 1:
            # A family of its own gives the core a place, whichever other has it as a member.
            place = Place(len(families), 0)
            families.append(cores[part.name])
        parts.append(PartRegions(part, range(first, len(families)), place))
    follows = any(isinstance(family, Intervals) and family.row >= 0 for family in families)
    return RegionSet(tuple(families), tuple(scanned) if follows else (), tuple(parts), core)


def joint_core(yields: Yields, cores: Sequence[Product]) -> RegionSet:
    """The cores of all parts as one fixed region, which keeps them as its `pieces`."""
    pieces: list[Family] = []
    parts = []
    for part in yields.space.parts:
        if in_core := _of_part(cores, part):
            with in_part(part.name):
                (own,) = single_region(_yields_of(part, yields), in_core).families
            number = len(pieces)
            parts.append(PartRegions(part, range(number, number + 1), Place(number, 0)))
            pieces.append(_embedded(own, part, yields))
    cells = np.logical_or.reduce([boxes_of(piece).holds(0) for piece in pieces])
    box = Boxes.crossing(Product("discovery.core"), cells, [])
    return RegionSet((box,), (), pieces=RegionSet(tuple(pieces), (), tuple(parts)))


@contextlib.contextmanager
def in_part(name: str) -> Iterator[None]:
    """Say which part bad input came from."""
    try:
        yield
    except InputError as error:
        error.args = (f"combine.{name}: {error}",)
        raise


def _of_part(products: Sequence[Product], part: Part) -> tuple[Product, ...]:
    return tuple(product for product in products if product.part == part.name)


def _yields_of(part: Part, yields: Yields) -> Yields:
    return Yields(part.space, yields.signal[part.cells])


def _embedded(family: Family, part: Part, yields: Yields) -> Family:
    def padded(values: Ints) -> Ints:
        whole = np.full(yields.space.size, -1)
        whole[part.cells] = values
        return whole

    boxes = boxes_of(family)
    # A part's `min_signal_fraction` is of its own signal.
    share = float(yields.signal[part.cells].sum() / yields.signal.sum())
    least = boxes.product.min_signal_fraction * share
    product = dataclasses.replace(boxes.product, min_signal_fraction=least)
    boxes = dataclasses.replace(boxes, product=product, slot=padded(boxes.slot))
    if not isinstance(family, Intervals):
        return boxes
    cut_axis = dataclasses.replace(family.cut_axis, step=padded(family.cut_axis.step))
    return dataclasses.replace(family, slices=boxes, cut_axis=cut_axis)

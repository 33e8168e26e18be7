"""The region sets of a combination's parts, as one set on all their cells."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Ints
from deficithawk.model.space import Part
from deficithawk.model.yields import Yields
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.choices import Product
from deficithawk.regions.core import extensions, single_region
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.resolve import families_of
from deficithawk.regions.sets import Family, PartRegions, Place, RegionSet, boxes_of


def resolve_parts(
    yields: Yields, products: Sequence[Product], cores: Sequence[Product] = ()
) -> RegionSet:
    """A part with a core keeps the regions that contain it. One without signal is left out."""
    scanned: list[int] = []
    sets = {}
    for part in yields.space.parts:
        own, given = _yields_of(part, yields), _of_part(products, part)
        with in_part(part.name):
            families = [f for product in given for f in families_of(product, own, scanned)]
            regions, core = RegionSet(given, tuple(families), tuple(scanned)), None
            if in_core := _of_part(cores, part):
                core = single_region(own, in_core)
                regions = extensions(regions, core)
        if regions.families:
            sets[part] = regions, core
    if not sets:
        raise InputError(
            "regions: no region of any part holds any signal, or as much as `min_signal_fraction` "
            "asks. Widen the cuts, or check the signals."
        )
    follows = any(
        isinstance(f, Intervals) and f.row >= 0 for r, _ in sets.values() for f in r.families
    )
    return _joined(yields, sets, tuple(scanned) if follows else ())


def joint_core(yields: Yields, cores: Sequence[Product]) -> RegionSet:
    """The cores of all parts as one fixed region."""
    sets = {}
    for part in yields.space.parts:
        if in_core := _of_part(cores, part):
            with in_part(part.name):
                own = single_region(_yields_of(part, yields), in_core)
            sets[part] = own, own
    core = _joined(yields, sets, ()).core
    assert core is not None
    return core


def _joined(
    yields: Yields,
    sets: Mapping[Part, tuple[RegionSet, RegionSet | None]],
    scanned: tuple[int, ...],
) -> RegionSet:
    families: list[Family] = []
    parts, cores = [], []
    for part, (regions, core) in sets.items():
        first, place = len(families), None
        families += [_embedded(family, part, yields) for family in regions.families]
        if core is not None:
            cores.append((part, _embedded(core.families[0], part, yields)))
            if len(sets) > 1:
                # A family of its own gives the core a place, whichever other has it as a member.
                families.append(cores[-1][1])
                place = Place(len(families) - 1, 0)
        parts.append(PartRegions(part, range(first, len(families)), place))
    products = tuple(product for regions, _ in sets.values() for product in regions.products)
    return RegionSet(products, tuple(families), scanned, tuple(parts), _one_box(cores))


def _one_box(cores: Sequence[tuple[Part, Family]]) -> RegionSet | None:
    if not cores:
        return None
    parts = [PartRegions(part, range(k, k + 1), Place(k, 0)) for k, (part, _) in enumerate(cores)]
    products = tuple(family.product for _, family in cores)
    pieces = RegionSet(products, tuple(family for _, family in cores), (), tuple(parts))
    cells = np.logical_or.reduce([boxes_of(family).holds(0) for _, family in cores])
    box = Boxes.crossing(Product("discovery.core"), cells, [])
    return RegionSet(products, (box,), (), pieces=pieces)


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

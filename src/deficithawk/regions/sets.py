"""A region set on a model's cells, and single regions within it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.model.space import Part
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.cut_edges import step_shares
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.unions import Kept, PricedCuts

Family = Boxes | Intervals


class Place(NamedTuple):
    """One region: box `number` of a family, or positions `low` to `high` in slice `number`.

    In a combination, it is joined by `others`: regions of other parts. If `auto` has cut into the
    box, the region is only what is `kept` of it, and the cuts have a `price`.
    """

    family: int
    number: int
    low: float = 0.0
    high: float = 0.0
    others: tuple["Place", ...] = ()
    kept: tuple[Kept, ...] = ()
    price: float = 0.0

    @classmethod
    def joining(cls, pieces: Sequence["Place"]) -> "Place":
        return pieces[0]._replace(others=tuple(pieces[1:]))

    @property
    def pieces(self) -> tuple["Place", ...]:
        return self._replace(others=()), *self.others


class PartRegions(NamedTuple):
    """The numbers of one part's families. If it has a discovery `core`, it is never left out."""

    part: Part
    families: range
    core: Place | None

    def holds(self, cells: Ints) -> Mask:
        return (self.part.cells.start <= cells) & (cells < self.part.cells.stop)


@dataclass(frozen=True, eq=False)
class RegionSet:
    """The union of `families`. `scanned` lists the unbinned axes whose cuts follow the events.

    Attributes
    ----------
    parts
        Those of a combination. A region then takes one member, or none, from each.
    core
        The parts' discovery cores, as a set of one box.
    pieces
        In such a set, the cores that its box is made of.
    priced
        The cuts that `auto` may add to the families' boxes. Those are the regions without them.
    """

    families: tuple[Family, ...]
    scanned: tuple[int, ...]
    parts: tuple[PartRegions, ...] = ()
    core: "RegionSet | None" = None
    pieces: "RegionSet | None" = None
    priced: tuple[PricedCuts, ...] = ()

    @property
    def combined(self) -> bool:
        """Whether a region can join several members."""
        return len(self.parts) > 1

    @property
    def single(self) -> bool:
        """Whether this is one fixed region, which leaves nothing to choose."""
        return self.is_fixed(range(len(self.families)))

    def is_fixed(self, numbers: range) -> bool:
        """The same of the families with these `numbers`."""
        first = self.families[numbers.start]
        return (
            len(numbers) == 1 and not self.priced and isinstance(first, Boxes) and len(first) <= 1
        )

    @property
    def core_place(self) -> Place | None:
        cores = [own.core for own in self.parts if own.core is not None]
        return Place.joining(cores) if cores else None

    @cached_property
    def groups(self) -> list[tuple[range, slice]]:
        """The numbers of each part's families, and its cells. A lone analysis is one part."""
        whole = range(len(self.families)), slice(0, len(self.cells))
        return [(own.families, own.part.cells) for own in self.parts] or [whole]

    def part_of(self, family: int) -> PartRegions:
        return next(own for own in self.parts if family in own.families)

    @cached_property
    def cells(self) -> Mask:
        """The cells that any region can hold."""
        slots = [boxes_of(family).slot >= 0 for family in self.families]
        return np.logical_or.reduce(slots)

    @cached_property
    def order(self) -> Ints:
        """Those cells in the order that spares the scan a sort."""
        cells = np.flatnonzero(self.cells)
        of_parts = [
            self._in_order(cells[(own.start <= cells) & (cells < own.stop)], numbers)
            for numbers, own in self.groups
        ]
        return np.concatenate(of_parts)

    def follows_events(self, numbers: range) -> bool:
        """Whether any cut in these families lies at the events' own positions."""
        return any(row >= 0 for _, row in self._searched(numbers))

    def _searched(self, numbers: range) -> list[tuple[Ints, int]]:
        """For each search along the events in these families: the cells' steps, and its row."""
        families = [f for k in numbers if isinstance(f := self.families[k], Intervals)]
        groups = [group for cuts in self.priced if cuts.family in numbers for group in cuts.choices]
        unions = [(u.step, u.row) for group in groups for u in group if u.slices is None]
        return [(family.cut_axis.step, family.row) for family in families] + unions

    def _in_order(self, cells: Ints, numbers: range) -> Ints:
        if not (searched := self._searched(numbers)):
            return cells
        return cells[np.argsort(searched[0][0][cells], kind="stable")]

    def share(self, place: Place) -> Floats:
        """The part of each cell that lies inside a region."""
        if place.others:
            return np.sum([self.share(piece) for piece in place.pieces], axis=0)
        if place.kept:
            return np.sum([kept.share() for kept in place.kept], axis=0)
        family = self.families[place.family]
        share = boxes_of(family).holds(place.number).astype(float)
        if isinstance(family, Intervals):
            span = family.axis_span(place.low, place.high)
            share *= step_shares([span], family.cut_axis.steps)[family.cut_axis.step]
        return share

    def entries_inside(self, place: Place, dataset: Datasets) -> Mask:
        if place.others:
            return np.any([self.entries_inside(piece, dataset) for piece in place.pieces], axis=0)
        if place.kept:
            return np.any([kept.entries_inside(dataset) for kept in place.kept], axis=0)
        family = self.families[place.family]
        inside = boxes_of(family).holds(place.number, dataset.cells)
        if isinstance(family, Intervals):
            positions = family.positions(dataset)
            inside &= (place.low <= positions) & (positions < place.high)
        return inside

    def events_inside(self, place: Place, dataset: Datasets) -> float:
        return float(dataset.counts[self.entries_inside(place, dataset)].sum())

    def cuts(self, place: Place) -> dict[str, list[float]]:
        family = self.families[place.family]
        cuts = boxes_of(family).cuts(place.number)
        if isinstance(family, Intervals):
            span = family.axis_span(place.low, place.high)
            ends = np.interp(span, np.arange(family.cut_axis.steps + 1), family.cut_axis.edges)
            cuts[family.cut_axis.name] = ends.tolist()
        return {name: cuts[name] for name in family.product.choices}


def boxes_of(family: Family) -> Boxes:
    """A family's fixed cuts."""
    return family.slices if isinstance(family, Intervals) else family

"""Unions of intervals along one observable: the cuts that `auto` searches without listing them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.cut_edges import step_shares

NO_CORE = math.inf, -math.inf


class Span(NamedTuple):
    """One channel's share of the positions: `edges[k]` of observable `name` is at `first + k`.

    Leaving the channel out costs `price`. Every region holds the positions [low, high) of `core`.

    Categories have no order to cut in. Each is left out on its own, at one of `category_prices`,
    which are infinite in the core.
    """

    channel: int
    name: str
    edges: Floats
    first: int
    price: float
    core: tuple[float, float]
    category_prices: tuple[float, ...] = ()

    @property
    def stop(self) -> int:
        return self.first + len(self.edges) - 1

    def rows(self) -> list[tuple[float, ...]]:
        """The `stop`, `price` and `core` of this span, or of each of its categories."""
        each = [
            (k + 1, price, *((k, k + 1) if price == math.inf else NO_CORE))
            for k, price in enumerate(self.category_prices, self.first)
        ]
        return each or [(self.stop, self.price, *self.core)]


@dataclass(frozen=True, eq=False)
class Unions:
    """In one of the `slices` (a box in other observables), any union of intervals in each span.

    `step` is each cell's whole position, or -1 if no region holds it. `row` is the row of
    `Datasets.positions` that places the events, or -1 if cuts fall on whole positions.
    Without `slices`, no other observable is cut on.
    """

    spans: tuple[Span, ...]
    step: Ints
    row: int = -1
    slices: Boxes | None = None

    @property
    def steps(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def span_table(self) -> Floats:
        return np.array([row for span in self.spans for row in span.rows()], dtype=float)

    @cached_property
    def slice_cuts(self) -> Ints:
        """A row per slice, with the number of cuts that it makes on each other observable."""
        if self.slices is None:
            return np.zeros((1, 0), dtype=np.int64)
        last = np.array(self.slices.shape, dtype=np.int64) - 1
        return (self.slices.low > 0).astype(np.int64) + (self.slices.high < last)

    @cached_property
    def slice_slots(self) -> tuple[Ints, Ints]:
        """The slots that the slices hold, one slice after another, and where each one's start."""
        assert self.slices is not None
        places = self.slices.slot_places
        low, high = self.slices.low[:, None], self.slices.high[:, None]
        held = np.all((low < places) & (places <= high), axis=2)
        return np.nonzero(held)[1].copy(), np.append(0, np.cumsum(held.sum(axis=1)))

    @cached_property
    def slot_steps(self) -> Ints:
        """Each cell's place in a table of the slices' slots by the whole positions, or -1."""
        if self.slices is None:
            return self.step
        return np.where(self.step < 0, -1, self.slices.slot * self.steps + self.step)

    def holds(self, slice_number: int, cells: Ints | slice = slice(None)) -> Mask:
        """Which cells a region in one slice can hold."""
        inside = self.step[cells] >= 0
        return inside if self.slices is None else inside & self.slices.holds(slice_number, cells)

    def positions(self, datasets: Datasets) -> Floats:
        if self.row >= 0:
            return datasets.positions[self.row]
        return self.step[datasets.cells].astype(float)

    def merged(self, kept: Ints) -> "Unions":
        """Along a lone observable, with only its edges `kept`. Those of the core must be."""
        (span,) = self.spans
        low, high = np.searchsorted(kept, span.core).astype(float).tolist()
        span = span._replace(edges=span.edges[kept], core=(low, high) if low < high else span.core)
        step = np.where(self.step[kept[:-1]] < 0, -1, np.arange(len(kept) - 1))
        return replace(self, spans=(span,), step=step)

    def identity(self) -> list[np.ndarray]:
        slices = [] if self.slices is None else self.slices.identity()
        return [self.step, np.array([self.row]), self.span_table, *slices]


class Kept(NamedTuple):
    """What a region keeps of one span in one slice: the positions [low, high) of `intervals`."""

    unions: Unions
    slice_number: int
    span: Span
    intervals: tuple[tuple[float, float], ...]

    def share(self) -> Floats:
        """The part of each cell that is kept."""
        shares = step_shares(self.intervals, self.unions.steps)
        return shares[self.unions.step] * self.unions.holds(self.slice_number)

    def holds(self, positions: Floats) -> Mask:
        return np.searchsorted(np.ravel(self.intervals), positions, side="right") % 2 == 1

    def entries_inside(self, dataset: Datasets) -> Mask:
        in_slice = self.unions.holds(self.slice_number, dataset.cells)
        return in_slice & self.holds(self.unions.positions(dataset))

    def cuts(self) -> dict[str, list[list[float]]]:
        """The intervals that are kept of each observable that is cut on."""
        span, slices, found = self.span, self.unions.slices, {}
        if self.intervals != ((span.first, span.stop),):
            whole = np.arange(span.first, span.stop + 1)
            found[span.name] = np.interp(self.intervals, whole, span.edges).tolist()
        if slices is not None:
            made = self.unions.slice_cuts[self.slice_number]
            ends = zip(slices.cuts(self.slice_number).items(), made, strict=True)
            found |= {name: [interval] for (name, interval), count in ends if count}
        return found


class PricedCuts(NamedTuple):
    """The cuts that `auto` may add to box `number` of a family.

    `choices` has an item for each group of channels. A region takes a member of one of the
    `Unions` in every item.
    """

    family: int
    number: int
    choices: tuple[tuple[Unions, ...], ...]

    def work(self, entries: float) -> float:
        """About how many entries or bins a search passes, in a dataset with so many `entries`."""
        each = (unions for group in self.choices for unions in group)
        return sum(entries + (0 if u.slices is None else len(u.slices) * u.steps) for u in each)

    def merged(self, kept: Ints) -> "PricedCuts":
        ((unions,),) = self.choices
        return self._replace(choices=((unions.merged(kept),),))

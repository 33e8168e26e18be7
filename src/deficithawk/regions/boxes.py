"""A finite list of boxes, stored so that any sum over them comes from one summed-area table."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deficithawk import ceilings
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.regions.choices import Product
from deficithawk.regions.cut_edges import CutAxis, sums_by

# Sums are taken over one such range of magnitudes at a time: in the far tail of a steep spectrum,
# a box would otherwise drown in the rounding of the table's large sums.
_BAND = 1e-7
# More than rounding can change a region's share of the signal.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Boxes:
    """Box k spans `edges[a][low[k, a]]` to `edges[a][high[k, a]]` in observable `names[a]`.

    Cells between the same cut values share a `slot` in a table of shape `shape`, whose first
    plane along each axis stays empty. Cells in no box have slot -1.
    """

    product: Product
    names: tuple[str, ...]
    edges: tuple[Floats, ...]
    slot: Ints
    low: Ints
    high: Ints

    @classmethod
    def crossing(
        cls, product: Product, cells: Mask, factors: Sequence[tuple[CutAxis, Ints]]
    ) -> "Boxes":
        """Every combination of one interval from each factor, the last factor fastest."""
        sizes = [len(intervals) for _, intervals in factors]
        enforce_count(math.prod(sizes), product)
        picks = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
        low, high = np.zeros((2, picks.shape[1], len(sizes)), dtype=np.int64)
        slot, inside, edges = np.zeros(len(cells), dtype=np.int64), cells.copy(), []
        for a, (cut_axis, intervals) in enumerate(factors):
            used = np.unique(intervals)
            low[:, a], high[:, a] = np.searchsorted(used, intervals[picks[a]]).T
            # A step of -1 finds the last entry, which is past all cuts.
            place = np.bincount(used, minlength=cut_axis.steps + 1).cumsum()[cut_axis.step]
            inside &= (place > 0) & (place < len(used))
            slot = slot * len(used) + place
            edges.append(cut_axis.edges[used])
        table = math.prod(len(values) for values in edges)
        enforce_count(max(table, len(low) * 2 ** len(sizes)) // 8, product)
        names = tuple(cut_axis.name for cut_axis, _ in factors)
        return cls(product, names, tuple(edges), np.where(inside, slot, -1), low, high)

    def __len__(self) -> int:
        return len(self.low)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.edges)

    @cached_property
    def slot_places(self) -> Ints:
        """A row per slot: along each axis, box k holds it if low[k] < place <= high[k]."""
        size = math.prod(self.shape)
        return np.ascontiguousarray(np.indices(self.shape).reshape(len(self.shape), size).T)

    @cached_property
    def corners(self) -> tuple[Ints, Floats]:
        """The slots of each box's corners (a row per corner) and the sign of each corner."""
        slots, signs = [], []
        for upper in itertools.product((True, False), repeat=len(self.shape)):
            slot = np.zeros(len(self), dtype=np.int64)
            for a, size in enumerate(self.shape):
                slot = slot * size + (self.high if upper[a] else self.low)[:, a]
            # A corner in the empty first plane for every box adds nothing.
            if all(upper[a] or self.low[:, a].any() for a in range(len(upper))):
                slots.append(slot)
                signs.append((-1.0) ** upper.count(False))
        return np.array(slots), np.array(signs)

    def sums(self, values: Floats | Mask, cells: Ints | None = None) -> Floats:
        """The sum in each box of values per cell, or of values that lie in `cells`."""
        slot = self.slot if cells is None else self.slot[cells]
        left = sums_by(slot, values, math.prod(self.shape))
        total = np.zeros(len(self))
        while left.any():
            band = left >= _BAND * left.max()
            sums, slots = self.table_sums(np.column_stack([left * band, band])).T
            total += sums * (slots > 0.5)
            left = left * ~band
        return total

    def table_sums(self, per_slot: np.ndarray) -> Floats:
        """Box sums of an array whose first axis runs over the slots."""
        if len(per_slot) == 1:
            return np.maximum(per_slot, 0.0).repeat(len(self), axis=0)
        table = per_slot.astype(np.longdouble).reshape(self.shape + per_slot.shape[1:])
        for a in range(len(self.shape)):
            table = np.cumsum(table, axis=a)
        table = table.reshape(per_slot.shape)
        total = sum(sign * table[slots] for slots, sign in zip(*self.corners, strict=True))
        return np.maximum(total, 0).astype(float)

    def holds(self, box: int, cells: Ints | slice = slice(None)) -> Mask:
        """Which cells lie in one box."""
        places = self.slot_places
        held = np.all((self.low[box] < places) & (places <= self.high[box]), axis=1)
        # A slot of -1 finds the last entry.
        return np.append(held, False)[self.slot[cells]]

    @cached_property
    def masks(self) -> Mask:
        """A row per box, with the cells that it holds."""
        return np.array([self.holds(box) for box in range(len(self))])

    def cuts(self, box: int) -> dict[str, list[float]]:
        return {
            name: [float(values[self.low[box, a]]), float(values[self.high[box, a]])]
            for a, (name, values) in enumerate(zip(self.names, self.edges, strict=True))
        }

    def keeping(self, kept: Mask | Ints) -> "Boxes":
        return dataclasses.replace(self, low=self.low[kept], high=self.high[kept])

    def with_signal(self, signal: Floats) -> "Boxes":
        """Without the boxes that have no signal, or less than the product asks for."""
        sums, least = self.sums(signal), least_signal(self.product) * signal.sum()
        return self.keeping((sums > 0) & (sums >= least))

    def containing(self, core: Mask) -> "Boxes":
        return self.keeping(self.sums(core) > core.sum() - 0.5)

    def identity(self) -> list[np.ndarray]:
        """The arrays that determine which cells each box holds."""
        return [np.array(self.shape), self.slot, self.low, self.high]


def least_signal(product: Product) -> float:
    """The product's least signal fraction, eased so that rounding never drops an equal one."""
    return product.min_signal_fraction * (1 - _ROUNDING)


def enforce_count(count: float, product: Product) -> None:
    ceilings.enforce(
        count,
        ceilings.LISTED_REGIONS,
        f"{product.label}: combinations of cuts",
        "Use fewer cut values: many regions also weaken the limit.",
    )

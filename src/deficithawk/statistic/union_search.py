"""The best member of one `Unions`, at one strength and each of several values of f."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.regions.prices import CutPrices
from deficithawk.regions.unions import Kept, Span, Unions
from deficithawk.statistic.kernels import unions as kernels
from deficithawk.statistic.kernels.unions import Losses


class UnionSearch:
    """Without events, a cell gains `scales` times its row of `means`, which may have one column."""

    def __init__(self, unions: Unions, means: Floats, scales: Floats, prices: CutPrices) -> None:
        self.unions, self.prices = unions, prices
        rows, slices = unions.slot_steps, unions.slices
        size = unions.steps * (1 if slices is None else len(slices.slot_places))
        sums = kernels.sums_by_row(means, rows, size, slices is None) * scales
        self._tables = kernels.Tables(rows, unions.span_table, sums, *prices)

    @cached_property
    def _slice_prices(self) -> Floats:
        return self.prices.of(self.unions.slice_cuts).sum(axis=1)

    def gains(self, datasets: Datasets, losses: Losses, by_slice: Floats | None = None) -> Floats:
        """The highest gain less its price, with a row per dataset and a column per f.

        `by_slice` receives the last dataset's in each slice.
        """
        unions, tables = self.unions, self._tables
        gains = np.empty((datasets.size, tables.expected.shape[1]))
        if unions.slices is None:
            positions = np.empty((0, 0)) if unions.row < 0 else unions.positions(datasets)[None]
            entries = np.empty((3, len(datasets.cells) + 1))
            kernels.scan_unions(tables, datasets, losses, positions, entries, gains)
        else:
            each, room = (
                np.empty((0, 0)) if by_slice is None else by_slice,
                np.empty_like(tables.expected),
            )
            slices = kernels.Slices(*unions.slice_slots, self._slice_prices, each)
            kernels.scan_slices(tables, slices, datasets, losses, room, gains)
        return gains

    def winner(
        self, dataset: Datasets, losses: Losses, column: int
    ) -> tuple[tuple[Kept, ...], float]:
        """What the best member at one f keeps of each span, and the price of that."""
        number, price, expected = 0, 0.0, self._tables.expected[:, column]
        if self.unions.slices is None:
            below = expected
        else:
            by_slice = np.zeros((len(self._slice_prices), losses.table.shape[1]))
            self.gains(dataset, losses, by_slice)
            number = int(by_slice[:, column].argmax())
            price, (slots, starts) = float(self._slice_prices[number]), self.unions.slice_slots
            by_slot = expected.reshape(-1, self.unions.steps)
            below = np.append(
                0, by_slot[slots[starts[number] : starts[number + 1]]].sum(0).cumsum()
            )
        inside = self.unions.holds(number, dataset.cells)
        lost = (dataset.counts * losses.table[losses.rows, column])[inside]
        kept = []
        for span, ends, gains in self._pieces(below, self.unions.positions(dataset)[inside], lost):
            pieces, own_price = self._best_pieces(span, ends, gains)
            cuts = ends[np.flatnonzero(np.diff(pieces, prepend=False, append=False))].tolist()
            if intervals := tuple(zip(cuts[::2], cuts[1::2], strict=True)):
                kept.append(Kept(self.unions, number, span, intervals))
            price += own_price
        return tuple(kept), price

    def _best_pieces(self, span: Span, ends: Floats, gains: Floats) -> tuple[Mask, float]:
        """Which of a span's `_pieces` to keep, and the price."""
        if span.category_prices:
            each = np.array(span.category_prices)
            return gains >= -each, float(each[gains < -each].sum())
        low, high = span.core
        core = (ends[1:] > low) & (ends[:-1] < high)
        gain, inside = kernels.best_union(gains, core, *self.prices)
        # A cut at the very end of the range leaves a channel out too.
        of_none = math.inf if core.any() else min(span.price, self.prices.first)
        if gain < -of_none:
            return np.zeros_like(inside), of_none
        return inside, float(self.prices.of(np.diff(inside).sum()))

    def _pieces(
        self, below: Floats, at: Floats, lost: Floats
    ) -> Iterator[tuple[Span, Floats, Floats]]:
        """Each span in pieces that no cut divides: the positions between them, and their gains.

        They are bins, or else single events and the stretches between them. `below` is the gain
        without events up to each whole position. The entries lie `at` these, and add `lost`.
        """
        unions = self.unions
        if unions.row < 0:
            gains = np.diff(below) + np.bincount(at.astype(np.int64), lost, unions.steps)
            for span in unions.spans:
                yield span, np.arange(span.first, span.stop + 1.0), gains[span.first : span.stop]
            return
        ends = np.unique(np.concatenate([[0, unions.steps], at, np.nextafter(at, math.inf)]))
        events = np.bincount(np.searchsorted(ends, at), lost, len(ends) - 1)
        yield unions.spans[0], ends, np.diff(np.interp(ends, np.arange(len(below)), below)) + events

"""The best member of one `Unions`, at one strength and each of several values of f."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.regions.prices import CutPrices
from deficithawk.regions.unions import Kept, Span, Unions
from deficithawk.statistic.kernels import unions as kernels
from deficithawk.statistic.kernels.records import longest


class CellGains(NamedTuple):
    """What a cell adds to a region's gain without events, and what each event in it adds.

    Each has a row per cell, and a column per f.
    """

    expected: Floats
    losses: Floats


class UnionSearch:
    def __init__(self, unions: Unions, cell_gains: CellGains, prices: CutPrices) -> None:
        self.unions, self.cell_gains, self.prices = unions, cell_gains, prices
        rows, size = unions.step, unions.steps
        if unions.slices is not None:
            rows = np.where(rows < 0, -1, unions.slices.slot * size + rows)
            size *= len(unions.slices.slot_places)
        self._slice_prices = prices.of(unions.slice_cuts).sum(axis=1)
        sums = kernels.sums_by_row(cell_gains.expected, rows, size, unions.slices is None)
        self._tables = kernels.Tables(rows, unions.span_table, sums, cell_gains.losses, *prices)

    def gains(self, datasets: Datasets, by_slice: Floats | None = None) -> Floats:
        """The highest gain less its price, with a row per dataset and a column per f.

        `by_slice` receives the last dataset's in each slice.
        """
        unions, tables = self.unions, self._tables
        gains = np.empty((datasets.size, tables.losses.shape[1]))
        if unions.slices is None:
            positions = np.empty((0, 0)) if unions.row < 0 else unions.positions(datasets)[None]
            entries = np.empty((3, longest(datasets) + 1))
            kernels.scan_unions(tables, datasets, positions, entries, gains)
        else:
            each = np.empty((0, 0)) if by_slice is None else by_slice
            slices = kernels.Slices(*unions.slice_slots, self._slice_prices, each)
            kernels.scan_slices(tables, slices, datasets, np.empty_like(tables.expected), gains)
        return gains

    def winner(self, dataset: Datasets, column: int) -> tuple[tuple[Kept, ...], float]:
        """What the best member at one f keeps of each span, and the price of that."""
        by_slice = np.zeros((len(self._slice_prices), self._tables.losses.shape[1]))
        if len(by_slice) > 1:
            self.gains(dataset, by_slice)
        number = int(by_slice[:, column].argmax())
        kept, price = [], float(self._slice_prices[number])
        for span, ends, gains in self._pieces(dataset, number, column):
            inside, own_price = self._best_pieces(span, ends, gains)
            cuts = ends[np.flatnonzero(np.diff(inside, prepend=False, append=False))].tolist()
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
        self, dataset: Datasets, slice_number: int, column: int
    ) -> Iterator[tuple[Span, Floats, Floats]]:
        """Each span in pieces that no cut divides: the positions between them, and their gains.

        They are bins, or else single events and the stretches between them.
        """
        unions, cells = self.unions, self.unions.cells_in(slice_number)
        expected, losses = (table[:, column] for table in self.cell_gains)
        gains = np.bincount(unions.step[cells], expected[cells], unions.steps).astype(float)
        inside = cells[dataset.cells]
        at = unions.positions(dataset)[inside]
        lost = dataset.counts[inside] * losses[dataset.cells[inside]]
        if unions.row < 0:
            gains = gains + np.bincount(at.astype(np.int64), lost, unions.steps)
            for span in unions.spans:
                yield span, np.arange(span.first, span.stop + 1.0), gains[span.first : span.stop]
            return
        ends = np.unique(np.concatenate([[0, unions.steps], at, np.nextafter(at, math.inf)]))
        below = np.interp(ends, np.arange(unions.steps + 1), np.append(0, np.cumsum(gains)))
        events = np.bincount(np.searchsorted(ends, at), lost, len(ends) - 1)
        yield unions.spans[0], ends, np.diff(below) + events

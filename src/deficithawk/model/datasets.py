"""Many datasets in one sparse layout, shared by the observed data and the toys."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.data import Data
from deficithawk.model.space import Space


class Datasets(NamedTuple):
    """Dataset i is entries `offsets[i]` to `offsets[i + 1]`: `counts` events in `cells`.

    A cell may appear more than once. `positions` has a row for each unbinned axis whose cuts
    follow the events, as `Axis.position` gives them. In a combination, entries come part by part.
    """

    offsets: Ints
    cells: Ints
    counts: Floats
    positions: Floats

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    @classmethod
    def observed(cls, data: Data, space: Space, scanned: Sequence[int]) -> "Datasets":
        """The data as a single dataset, with positions along the `scanned` axes."""
        if scanned and data.parts:
            pairs = zip(data.parts, space.parts, strict=True)
            own = [(cls.observed(each, part.space, scanned), part) for each, part in pairs]
            cells = np.concatenate([each.cells + part.cells.start for each, part in own])
            counts: Floats = np.hstack([each.counts for each, _ in own])
            positions: Floats = np.hstack([each.positions for each, _ in own])
            return cls(np.array([0, len(cells)]), cells, counts, positions)
        if not scanned or space.binned:
            counts = data.cell_counts(space)
            cells = np.flatnonzero(counts)
            positions = np.zeros((len(scanned), len(cells)))
            return cls(np.array([0, len(cells)]), cells, counts[cells], positions)
        assert data.events is not None
        # A part of a combination may lack an axis that another scans.
        axes = [k if k < len(space.axes) else 0 for k in scanned]
        events = data.events.take(np.argsort(data.events[:, axes[0]], kind="stable"), axis=0)
        positions = np.array([axis.position(events[:, k]) for k, axis in enumerate(space.axes)])
        cells = np.ravel_multi_index(tuple(positions.astype(np.int64)), space.channels[0].shape)
        return cls(np.array([0, len(cells)]), cells, np.ones(len(cells)), positions[axes])

    @classmethod
    def joined(cls, parts: Sequence["Datasets"]) -> "Datasets":
        """One after another. They must have no room to spare, as `select` leaves them."""
        sizes, cells, counts, positions = zip(
            *((np.diff(p[0]), *p[1:]) for p in parts), strict=True
        )
        offsets = np.concatenate([[0], np.cumsum(np.concatenate(sizes))])
        return cls(offsets, np.hstack(cells), np.hstack(counts), np.hstack(positions))

    def select(self, chosen: Ints) -> "Datasets":
        """The datasets with these numbers."""
        sizes = np.diff(self.offsets)[chosen]
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        entries = np.repeat(self.offsets[chosen] - offsets[:-1], sizes) + np.arange(offsets[-1])
        positions = np.ascontiguousarray(self.positions[:, entries])
        return Datasets(offsets, self.cells[entries], self.counts[entries], positions)

    def dense(self, cell_count: int) -> Floats:
        """Counts with a row per dataset and a column per cell."""
        rows = np.repeat(np.arange(self.size), np.diff(self.offsets))
        used = slice(0, self.offsets[-1])
        flat = rows * cell_count + self.cells[used]
        counts = np.bincount(flat, self.counts[used], self.size * cell_count)
        return counts.astype(float).reshape(self.size, cell_count)

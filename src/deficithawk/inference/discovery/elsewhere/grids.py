"""Cells that the signals of a scan have in common, though each may have a grid of its own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from deficithawk import ceilings
from deficithawk.digests import digest
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.data import Data
from deficithawk.model.model import Model


@dataclass(frozen=True, eq=False)
class Grid:
    """A number for each cell of one channel. `data` is a digest of what was observed there."""

    edges: tuple[Floats, ...]
    numbers: Ints
    data: str

    def coarsened(self) -> "Grid":
        """Without the edges across which no number changes."""
        edges, numbers = list(self.edges), self.numbers
        for axis, own in enumerate(self.edges):
            others = tuple(k for k in range(numbers.ndim) if k != axis)
            starts = np.flatnonzero(np.append(True, np.diff(numbers, axis=axis).any(axis=others)))
            edges[axis], numbers = own[[*starts, -1]], numbers.take(starts, axis)
        return replace(self, edges=tuple(edges), numbers=numbers)

    def numbers_at(self, starts: Sequence[Floats]) -> Ints:
        """Those of the cells of a finer grid, which begin at these values along each axis."""
        places = (
            np.searchsorted(e, s, "right") - 1 for e, s in zip(self.edges, starts, strict=True)
        )
        return self.numbers[np.ix_(*places)].ravel()


Grids = Mapping[str | None, Grid]


def grids_of(model: Model, data: Data, numbers: Ints) -> dict[str | None, Grid]:
    """By channel, given a number for each cell. A channel whose numbers are all -1 is left out."""
    space, counts, grids = model.space, model.all_counts(data), {}
    events: dict[str | None, Floats | None] = {None: data.events}
    events |= {part.name: own.events for part, own in zip(space.parts, data.parts, strict=False)}
    for channel, span in zip(space.channels, space.slices, strict=True):
        ranges = [(axis.name, *axis.edges[[0, -1]].tolist()) for axis in channel.axes]
        seen = events.get(channel.name)
        observed = digest(repr(ranges), counts[span] if seen is None else seen)
        edges = tuple(axis.edges for axis in channel.axes)
        grids[channel.name] = Grid(edges, numbers[span].reshape(channel.shape), observed)
    for place, name in enumerate(model.control.names) if model.control else []:
        assert model.control is not None
        outside = space.size + np.flatnonzero(model.control.channel[space.size :] == place)
        if len(outside):
            edges = (np.arange(len(outside) + 1.0),)
            grids[name] = Grid(edges, numbers[outside], digest(counts[outside]))
    return {name: grid for name, grid in grids.items() if grid.numbers.max() >= 0}


class Pieces(NamedTuple):
    """The cells of one model, cut wherever any signal passes from one column to another.

    Attributes
    ----------
    cell, share
        The cell that each piece is part of, and its share of that cell's volume.
    kind
        Pieces are of one kind if no signal tells them apart.
    columns
        For each signal, the column of each kind. It is -1 outside that signal's core.
    """

    cell: Ints
    share: Floats
    kind: Ints
    columns: list[Ints]


def common_pieces(cells: Grids, signals: Sequence[Grids]) -> Pieces:
    """`cells` has the numbers of the model's cells, and `signals` each one's columns."""
    channels, kinds = [], 0
    for name, grid in cells.items():
        own = [signal.get(name) for signal in signals]
        if any(each.data != grid.data for each in own if each):
            raise InputError("its signals are tested on different data or observables.")
        if any(own):
            pieces = _of_channel(grid, own)
            channels.append(pieces._replace(kind=kinds + pieces.kind))
            kinds += len(pieces.columns[0])
    cell, share, kind, columns = zip(*channels, strict=True)
    by_signal = [np.concatenate(each) for each in zip(*columns, strict=True)]
    return Pieces(np.concatenate(cell), np.concatenate(share), np.concatenate(kind), by_signal)


def _of_channel(cells: Grid, signals: Sequence[Grid | None]) -> Pieces:
    grids = [cells, *filter(None, signals)]
    edges = [np.unique(np.concatenate(own)) for own in zip(*(g.edges for g in grids), strict=True)]
    starts, remedy = [own[:-1] for own in edges], "Bin some of the unbinned observables."
    shape = [len(own) for own in starts]
    ceilings.enforce(math.prod(shape), ceilings.SCAN_CELLS, "the cells of its signals", remedy)

    # Each column has a random word. Their sums tell the pieces' kinds apart, without a table of
    # every piece's column for every signal.
    words, sums = np.random.default_rng(0), np.zeros(math.prod(shape), np.uint64)
    for grid in grids[1:]:
        own = words.integers(2**64, size=int(grid.numbers.max()) + 2, dtype=np.uint64)
        sums += own[grid.numbers_at(starts)]
    _, first, kind = np.unique(sums, return_index=True, return_inverse=True)
    what = "the cells that its signals tell apart, times the signals"
    ceilings.enforce(len(first) * len(signals), ceilings.SCAN_COLUMNS, what, remedy)
    columns = [
        np.full(len(first), -1) if grid is None else grid.numbers_at(starts)[first]
        for grid in signals
    ]
    shares = (
        np.diff(fine) / np.diff(own)[np.searchsorted(own, fine[:-1], "right") - 1]
        for own, fine in zip(cells.edges, edges, strict=True)
    )
    return Pieces(
        cells.numbers_at(starts), reduce(np.multiply.outer, shares).ravel(), kind, columns
    )

"""Data and model along the observables, coarse enough to store with a result and to draw."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.data import Data
from deficithawk.model.space import Axis, Channel, marginal
from deficithawk.model.spread import Spread
from deficithawk.model.yields import Yields
from deficithawk.results.parts import Binning, Projection

_MOST_CHANNELS = 200
_MOST_POINTS = 60
_MOST_EVENTS = 5000


def projections(
    yields: Yields,
    data: Data | None,
    signal: Floats,
    share: Floats,
    cuts: Mapping[str, list[float]],
) -> list[Projection]:
    """`share` is each cell's part in the winning region, which has these `cuts`.

    Each lists the ends of the intervals that it keeps, in order.
    """
    space, spread, views = yields.space, yields.background_spread, []
    counts = None if data is None else data.cell_counts(space)
    # A model that is one grid has a channel of its part's name, or of none.
    grids: list[str | None] = [part.name for part in space.parts] or [None]
    sources = [] if data is None else data.parts or [data]
    events = {name: own.events for name, own in zip(grids, sources, strict=False)}
    for channel, span in list(zip(space.channels, space.slices, strict=True))[:_MOST_CHANNELS]:
        numbers = range(len(channel.axes))
        prefix = f"{str(channel.name).partition('/')[0]}/" if space.parts else ""
        ends = [cuts.get(prefix + axis.name) for axis in channel.axes]
        uncut = [each is None for each in ends]
        first_two = tuple(sorted(sorted(numbers, key=uncut.__getitem__)[:2]))
        singles = [(k,) for k in numbers if len(numbers) > 1 and channel.name in grids]
        for shown in (first_two, *singles):
            view = _View(channel, span, shown, share, ends, yields.background + signal)
            # Correlated errors cannot be merged afterwards, as a plot would merge the counts.
            if spread is not None:
                view.merge_fine_bins()
            views.append(view.of(yields, spread, counts, events.get(channel.name), signal))
    return views


def readable_starts(inside: Floats) -> Ints:
    """The first bin of each group, when bins are merged until their counts can be told apart.

    The winning region's edges stay edges.
    """
    size = len(inside)
    borders = [0, *(np.flatnonzero(np.diff(inside > 0.5)) + 1), size]
    if size <= _MOST_POINTS or len(borders) > _MOST_POINTS:
        return np.arange(size)
    step = math.ceil(size / (0.7 * _MOST_POINTS))
    pieces = [
        np.linspace(start, stop, max(1, round((stop - start) / step)), endpoint=False)
        for start, stop in pairwise(borders)
    ]
    return np.concatenate(pieces).round().astype(int)


class _View:
    """One channel along its axes `shown`, with the winning region's cuts on the others.

    Unbinned axes are split at the drawn edges, which include those cuts, so that no drawn bin holds
    events from both sides.
    """

    def __init__(
        self,
        channel: Channel,
        span: slice,
        shown: tuple[int, ...],
        share: Floats,
        cuts: list[list[float] | None],
        expected: Floats,
    ):
        self.channel, self.span = channel, span
        own = [() if a.binned else cut or () for a, cut in zip(channel.axes, cuts, strict=True)]
        grid, alone = expected[span].reshape(channel.shape), len(shown) == 1
        drawn = {
            k: _display_edges(axis, own[k], alone, not alone and _crowds_low(axis, grid, k))
            for k, axis in enumerate(channel.axes)
            if k in shown
        }
        self.split = [_split(a, [*own[k], *drawn.get(k, ())]) for k, a in enumerate(channel.axes)]
        self.axes = [self.split[k] for k in shown]
        self.kept = [np.searchsorted(self.split[k].edges, drawn[k]) for k in shown]
        self.hidden = tuple(k for k in range(len(channel.axes)) if k not in shown)
        share = self._on_split_axes(share, divided=False)
        for k, cut in enumerate(own):
            if cut:
                starts = self.split[k].edges[:-1]
                kept = np.searchsorted(cut, starts, side="right") % 2 == 1
                share = (share > 0) * _along(k, kept, share.ndim)
        self.share = share.max(axis=self.hidden)
        self.passing = share.max(axis=shown, keepdims=True) > 0 if share.any() else True

    def _on_split_axes(self, values: Floats, divided: bool = True) -> Floats:
        grid = values[self.span].reshape(self.channel.shape)
        for k, (whole, split) in enumerate(zip(self.channel.axes, self.split, strict=True)):
            if split.size > whole.size:
                parent = whole.index(split.edges[:-1])
                fraction = np.diff(split.edges) / np.diff(whole.edges)[parent]
                grid = np.take(grid, parent, k) * (_along(k, fraction, grid.ndim) if divided else 1)
        return grid

    def merge_fine_bins(self) -> None:
        if len(self.axes) == 1 and self.axes[0].name != "bin" and not self.axes[0].labels:
            self.kept = [self.kept[0][[*readable_starts(self._inside()), -1]]]

    def of(
        self,
        yields: Yields,
        spread: Spread | None,
        counts: Floats | None,
        events: Floats | None,
        signal: Floats,
    ) -> Projection:
        observed = np.empty(0) if counts is None else self._summed(counts)
        if events is not None:
            grid = np.histogramdd(events, [axis.edges for axis in self.split])[0]
            observed = self._merged((grid * self.passing).sum(axis=self.hidden))
        samples = {name: self._summed(each) for name, each in yields.backgrounds.items()}
        error = None
        if spread is not None:
            shared = sum(self._summed(row) ** 2 for row in spread.shared if row[self.span].any())
            error = np.sqrt(self._summed(spread.own) + shared).tolist()
        return Projection(
            channel=self.channel.name,
            axes=list(map(_binning, self.axes, self.kept)),
            observed=observed.tolist(),
            signal=self._summed(signal).tolist(),
            background=self._summed(yields.background).tolist(),
            inside=self._inside().tolist(),
            backgrounds={name: each.tolist() for name, each in samples.items() if each.any()},
            background_error=error,
            events=None if events is None else self._points(events),
        )

    def _points(self, events: Floats) -> list[list[float]] | None:
        if len(self.axes) != 2 or any(axis.binned for axis in self.axes):
            return None
        passing = np.broadcast_to(self.passing, [axis.size for axis in self.split])
        places = tuple(axis.index(events[:, k]) for k, axis in enumerate(self.split))
        shown = np.delete(events[passing[places]], self.hidden, axis=1)
        return shown.tolist() if len(shown) <= _MOST_EVENTS else None

    def _summed(self, values: Floats) -> Floats:
        grid = self._on_split_axes(values) * self.passing
        return self._merged(grid.sum(axis=self.hidden))

    def _merged(self, grid: Floats) -> Floats:
        for place, kept in enumerate(self.kept):
            grid = np.add.reduceat(grid, kept[:-1], axis=place)
        return grid.ravel()

    def _inside(self) -> Floats:
        areas = np.prod(np.meshgrid(*(np.diff(a.edges) for a in self.axes), indexing="ij"), axis=0)
        return np.clip(self._merged(self.share * areas) / self._merged(areas), 0, 1)


def _binning(axis: Axis, kept: Ints) -> Binning:
    labels = list(axis.labels) if axis.labels and len(kept) > axis.size else None
    return Binning(name=axis.name, unit=axis.unit, edges=axis.edges[kept].tolist(), labels=labels)


def _along(k: int, values: Floats | Mask, dimensions: int) -> np.ndarray:
    return values.reshape(-1, *[1] * (dimensions - k - 1))


def _split(axis: Axis, cut: Sequence[float]) -> Axis:
    inner = np.clip(cut, axis.edges[0], axis.edges[-1])
    return replace(axis, edges=np.union1d(axis.edges, inner)) if cut else axis


def _crowds_low(axis: Axis, expected: Floats, k: int) -> bool:
    """Whether a log axis has the median expected event nearer its middle than a linear one."""
    low, high = axis.edges[0], axis.edges[-1]
    if not 0 < 10 * low <= high:
        return False
    running = np.cumsum(marginal(expected, k))
    median = axis.edges[1 + np.searchsorted(running, running[-1] / 2)]
    linear, logarithmic = (median - low) / (high - low), math.log(median / low, high / low)
    return bool(abs(logarithmic - 0.5) < abs(linear - 0.5))


def _display_edges(axis: Axis, cut: Sequence[float], fine: bool, logarithmic: bool) -> Floats:
    if axis.binned:
        every = -(-axis.size // (1000 if fine else 50))
        return axis.edges[[*range(0, axis.size, every), axis.size]]
    low, high = axis.edges[0], axis.edges[-1]
    spacing = np.geomspace if logarithmic or 0 < 100 * low <= high else np.linspace
    wanted = spacing(low, high, 41)
    # The inner edge that is nearest to an end of the cut gives way to it.
    inner = [end for end in cut if low < end < high]
    nearest = [np.abs(wanted - end).argmin() for end in inner]
    return np.unique([*np.delete(wanted, nearest).clip(low, high), *inner, low, high])

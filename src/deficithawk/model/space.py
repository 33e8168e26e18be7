"""The measured space as a flat list of cells.

A cell is a bin. An unbinned observable is carried on a fine grid of its own, inside whose cells
densities are constant; events keep their exact positions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deficithawk.memory import cached_method
from deficithawk.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Axis:
    """One observable. If it is not `binned`, `edges` is the fine grid over its range.

    `labels` name the bins of a category axis, one each; a bin without a name has "".
    """

    name: str
    edges: Floats
    unit: str | None = None
    binned: bool = True
    labels: tuple[str, ...] | None = None

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    def index(self, values: Floats) -> Ints:
        """The cell of each value in range: [low, high), with the top edge in the last cell."""
        return np.minimum(np.searchsorted(self.edges, values, side="right") - 1, self.size - 1)

    def position(self, values: Floats) -> Floats:
        """The cell of each value, plus how far through that cell it lies (always below 1)."""
        index = self.index(values)
        position = index + (values - self.edges[index]) / np.diff(self.edges)[index]
        # The factor gives the next double below.
        return np.minimum(position, (index + 1.0) * (1 - 2.0**-53))

    def value(self, position: float) -> float:
        """The inverse of `position`."""
        return float(np.interp(position, np.arange(self.size + 1), self.edges))


@dataclass(frozen=True, eq=False)
class Channel:
    """A Cartesian grid of cells, the last axis fastest. Only workspaces name their channels."""

    name: str | None
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Part:
    """One run, detector or experiment of a combination: its own space, and its place in all."""

    name: str
    space: "Space"
    cells: slice
    first_channel: int


@dataclass(frozen=True, eq=False)
class Space:
    """Channels laid end to end. Named channels bring the observables `channel` and `bin`."""

    channels: tuple[Channel, ...]
    parts: tuple[Part, ...] = ()

    @classmethod
    def grid(cls, axes: tuple[Axis, ...]) -> "Space":
        return cls((Channel(None, axes),))

    @classmethod
    def combining(cls, spaces: Mapping[str, "Space"]) -> "Space":
        """Its channels are called PART, or PART/CHANNEL."""
        channels: list[Channel] = []
        parts, start = [], 0
        for name, space in spaces.items():
            parts.append(Part(name, space, slice(start, start + space.size), len(channels)))
            start += space.size
            for own in space.channels:
                channels.append(Channel(f"{name}/{own.name}" if own.name else name, own.axes))
        return cls(tuple(channels), tuple(parts))

    @cached_property
    def size(self) -> int:
        return sum(channel.size for channel in self.channels)

    @property
    def channel_names(self) -> list[str]:
        return [channel.name for channel in self.channels if channel.name is not None]

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes of a space that is one grid."""
        (channel,) = self.channels
        return channel.axes

    @property
    def binned(self) -> bool:
        return all(axis.binned for channel in self.channels for axis in channel.axes)

    @property
    def observables(self) -> list[str]:
        names = ["channel", "bin"] if self.channel_names else []
        names += [axis.name for channel in self.channels for axis in channel.axes]
        return list(dict.fromkeys(names))

    @property
    def slices(self) -> list[slice]:
        stops = np.cumsum([channel.size for channel in self.channels]).tolist()
        return [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]

    def axis(self, name: str) -> Axis | None:
        """The first axis of this name in any channel."""
        return next((a for c in self.channels for a in c.axes if a.name == name), None)

    @cached_method()
    def bounds(self, name: str) -> tuple[Floats, Floats]:
        """Each cell's low and high edge in an observable; NaN where its channel lacks it."""
        parts = [self._channel_bounds(i, name) for i in range(len(self.channels))]
        low, high = (np.concatenate(side) for side in zip(*parts, strict=True))
        return low, high

    def centres(self, name: str) -> Floats:
        """Where a cut expression is judged: mid-cell, or the index of a `bin` or `channel`."""
        low, high = self.bounds(name)
        if self.channel_names and name in ("bin", "channel"):
            return low
        return (low + high) / 2

    def describe_cell(self, cell: int) -> str:
        """A cell in the user's terms, for messages."""
        for part in self.parts:
            if cell < part.cells.stop:
                return f"{part.name}: {part.space.describe_cell(cell - part.cells.start)}"
        channel, span = next(
            pair for pair in zip(self.channels, self.slices, strict=True) if cell < pair[1].stop
        )
        if channel.name is not None:
            return f"channel {channel.name!r}, bin {cell - span.start}"
        indices = np.unravel_index(cell, channel.shape)
        cuts = ", ".join(
            f"{axis.name} = {axis.labels[i]}"
            if axis.labels and axis.labels[i]
            else f"{axis.edges[i]:g} <= {axis.name} < {axis.edges[i + 1]:g}"
            for axis, i in zip(channel.axes, indices, strict=True)
        )
        return f"bin {cell} ({cuts})" if self.binned else cuts

    def _channel_bounds(self, number: int, name: str) -> tuple[Floats, Floats]:
        channel = self.channels[number]
        if channel.name is not None and name in ("channel", "bin"):
            low = np.arange(channel.size) if name == "bin" else np.full(channel.size, number)
            return low.astype(float), (low + 1).astype(float)
        for k, axis in enumerate(channel.axes):
            if axis.name == name:
                index = np.arange(channel.size) // math.prod(channel.shape[k + 1 :]) % axis.size
                return axis.edges[index], axis.edges[index + 1]
        return np.full(channel.size, np.nan), np.full(channel.size, np.nan)


def marginal(grid: Floats, axis: int) -> Floats:
    """The sum over all other axes."""
    return np.moveaxis(grid, axis, 0).reshape(grid.shape[axis], -1).sum(axis=1)

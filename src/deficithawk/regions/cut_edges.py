"""The places where one observable can be cut, and the intervals that a choice picks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.space import Channel, Space
from deficithawk.regions.choices import Choice, Cuts, Quantiles, Sweep, Symmetric

# A value this near to an edge, in widths of its bin, is on it.
_ON_EDGE = 1e-9
# Edges that passed through single precision still match what the user types, within a slack in
# widths of a bin.
_SINGLE_PRECISION, _LARGEST_SLACK = 1e-7, 1e-3
# Shares of the signal that differ by less than this are equal but for rounding.
SAME_SHARE = 1e-12


def sums_by(places: Ints, values: Floats | Mask, size: int) -> Floats:
    """The sum of the values in each of so many places. Those in place -1 are left out."""
    return np.bincount(places + 1, values, size + 1)[1:].astype(float, copy=False)


def row_of(name: str, channel: Channel, scanned: list[int]) -> int:
    """An unbinned axis's row in `Datasets.positions`. A new one is added to those `scanned`."""
    number = [axis.name for axis in channel.axes].index(name)
    if number not in scanned:
        scanned.append(number)
    return scanned.index(number)


def step_shares(intervals: Iterable[tuple[float, float]], steps: int) -> Floats:
    """How much of each step between whole positions these separate intervals cover."""
    shares = np.zeros(steps)
    for low, high in intervals:
        first, stop = int(low), math.ceil(high)
        shares[first:stop] += np.diff(np.arange(first, stop + 1.0).clip(low, high))
    return shares


@dataclass(frozen=True, eq=False)
class CutAxis:
    """`edges` split no cell. `step` is each cell's place between them, or -1 if it is left out."""

    name: str
    label: str
    edges: Floats
    step: Ints
    binned: bool

    @classmethod
    def along(cls, name: str, space: Space, cells: Mask, label: str) -> "CutAxis":
        axis = space.axis(name)
        if len(space.channels) == 1 and axis is not None:
            channel = space.channels[0]
            bins = np.indices(channel.shape)[channel.axes.index(axis)].ravel()
            return cls(name, label, axis.edges, np.where(cells, bins, -1), axis.binned)
        low, high = space.bounds(name)
        present = cells & ~np.isnan(low)
        if not present.any():
            raise InputError(f"{label}: none of the chosen channels has this observable.")
        edges = np.union1d(low[present], high[present])
        # Channels may be binned differently: drop edges that fall inside another's bin.
        opened = np.searchsorted(np.sort(low[present]), edges, side="left")
        closed = np.searchsorted(np.sort(high[present]), edges, side="right")
        edges = edges[opened == closed]
        step = np.where(present, np.searchsorted(edges, low, side="right") - 1, -1)
        return cls(name, label, edges, step, axis is None or axis.binned)

    @property
    def steps(self) -> int:
        return len(self.edges) - 1

    def cumulative(self, values: Floats) -> Floats:
        """The sum of per-cell values below each edge."""
        return np.append(0, np.cumsum(sums_by(self.step, values, self.steps)))

    def edge_at(self, value: float) -> int:
        """The number of the edge that a cut value names."""
        if np.isinf(value):
            return 0 if value < 0 else self.steps
        above = int(np.clip(np.searchsorted(self.edges, value), 1, self.steps))
        low, high = self.edges[above - 1 : above + 1]
        nearest = above - 1 if value - low < high - value else above
        width = high - low
        slack = min(_SINGLE_PRECISION * abs(value) + _ON_EDGE * width, _LARGEST_SLACK * width)
        if abs(self.edges[nearest] - value) <= slack:
            return nearest
        if not self.binned:
            self.require_in_range(value)
        raise InputError(
            f"{self.label}: the cut at {value:.12g} is not on a bin edge. "
            f"The nearest edges are {low:.12g} and {high:.12g}: cut on one of these."
        )

    def require_in_range(self, value: float) -> None:
        if not self.edges[0] <= value <= self.edges[-1]:
            raise InputError(
                f"{self.label}: {value:.12g} is outside the range of {self.name!r}. "
                f"Use a value from {self.edges[0]:.12g} to {self.edges[-1]:.12g}."
            )

    def step_holding(self, value: float) -> int:
        self.require_in_range(value)
        above = int(np.searchsorted(self.edges, value, side="right"))
        if above <= self.steps:
            width = self.edges[above] - self.edges[above - 1]
            above += bool(self.edges[above] - value <= _ON_EDGE * width)
        return min(above - 1, self.steps - 1)

    def quantile_values(self, count: int, signal: Floats) -> Floats:
        """The signal's `count`-quantiles, both ends of the range included."""
        below = self.cumulative(signal)
        wanted = below[-1] * np.arange(1, count) / count
        if self.binned:
            above = np.clip(np.searchsorted(below, wanted), 1, self.steps)
            # Ties go to the lower edge whatever the rounding, so the POI's unit plays no part.
            lower = wanted - below[above - 1] <= below[above] - wanted + SAME_SHARE * below[-1]
            inner = self.edges[above - lower]
        else:
            inner = np.interp(wanted, below, self.edges)
        return np.unique([self.edges[0], *inner, self.edges[-1]])

    def count(self, choice: Choice) -> int:
        """How many intervals `choice` picks at most, without listing them."""
        if not isinstance(choice, Sweep):
            return len(choice.intervals) if isinstance(choice, Cuts) else self.steps
        if choice.around is not None:
            centre_step = self.step_holding(choice.around)
            return (centre_step + 1) * (self.steps - centre_step)
        both_free = choice.free_low and choice.free_high
        return self.steps * (self.steps + 1) // 2 if both_free else self.steps

    def intervals(self, choice: Choice, signal: Floats) -> Ints:
        """A row of (low, high) edge numbers for each interval, without repeats."""
        assert not isinstance(choice, Quantiles), "quantiles become cuts first"
        if isinstance(choice, Cuts):
            values = {value for interval in choice.intervals for value in interval}
            edge = {value: self.edge_at(value) for value in sorted(values)}
            pairs = [[edge[low], edge[high]] for low, high in choice.intervals]
        elif isinstance(choice, Symmetric):
            pairs = self._symmetric(choice.around, signal).tolist()
        else:
            lows = np.arange(self.steps if choice.free_low else 1)
            highs = np.arange(1 if choice.free_high else self.steps, self.steps + 1)
            if choice.around is not None:
                centre_step = self.step_holding(choice.around)
                lows, highs = lows[lows <= centre_step], highs[highs > centre_step]
            first, last = np.nonzero(lows[:, None] < highs)
            return np.column_stack([lows[first], highs[last]])
        return np.array(list({(low, high): 0 for low, high in pairs if low < high}))

    def _symmetric(self, around: float, signal: Floats) -> Ints:
        """Each edge, paired with the edge across `around` that best matches its signal."""
        centre_step = self.step_holding(around)
        below = self.cumulative(signal)
        centre = np.interp(around, self.edges, below)
        left, right = centre - below[centre_step::-1], below[centre_step + 1 :] - centre
        reach = min(left[-1], right[-1]) + SAME_SHARE * below[-1]
        wanted = np.union1d(left, right)
        wanted = wanted[(wanted > SAME_SHARE * below[-1]) & (wanted <= reach)]

        def nearest(distances: Floats) -> Ints:
            return np.rint(np.interp(wanted, distances, np.arange(len(distances)))).astype(int)

        return np.stack([centre_step - nearest(left), centre_step + 1 + nearest(right)], axis=1)

"""The values that an observable can take when stored, and the true values behind each.

Each event is spread evenly over a cell around its stored value. The events in a cell are Poisson
distributed, so they are then a Poisson process again, with a density that is flat in each cell.
The model is given that density. Where the direction of rounding is not known, a cell gets the
least that any direction would put there; what is left over is unknown background to a hawk.
"""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from deficithawk.digests import digest
from deficithawk.jit import kernel
from deficithawk.model.arrays import Floats, Ints, repeats_before
from deficithawk.model.regrid import rebinned

# How far below a stored value, in steps, its true values begin: for negative values, and others.
DIRECTIONS = {"nearest": (0.5, 0.5), "down": (0, 0), "up": (1, 1), "toward_zero": (1, 0)}
UNSTATED = ("nearest", "down", "toward_zero")
ANY_DIRECTION = ("nearest", "down", "up")
# A value this near to a possible one, in steps, is that one.
SLACK = 0.02
# A finer step is taken as none: it would hold too few events to matter, and take too much memory.
MOST_VALUES = 2_000_000

# Equal events get the same places in every experiment, so a chance gap among independent places
# would be a false deficit in most. They therefore come in batches that each fill the step evenly:
# of two events at first, and later of an eighth of those before. Larger batches weaken a limit
# from `gaps`, and smaller ones let it undercover.
_FIRST_BATCH, _GROWTH = 2, 1 / 8


@dataclass(frozen=True, eq=False)
class Steps:
    """Possible stored values, from below the range to above it. All but the last have a cell.

    Attributes
    ----------
    directions
        The ways in which values may have been rounded. Cells are those of the first.
    doubts
        By background, how many sigma of excess the allowance for rounding could fake at most.
    """

    values: Floats
    low: float
    high: float
    directions: tuple[str, ...] = UNSTATED
    doubts: dict[str, float] = field(default_factory=dict)

    @classmethod
    def through(cls, known: Floats, steps: Floats, low: float, high: float) -> "Steps":
        """The `known` values, and others `steps` apart: below, between and above those."""
        first = known[0] - steps[0] * (np.ceil(abs(known[0] - low) / steps[0]) + 2)
        last = known[-1] + steps[-1] * (np.ceil(abs(high - known[-1]) / steps[-1]) + 2)
        ends = np.concatenate([[first], known, [last]])
        counts = np.clip(np.floor(np.diff(ends) / steps + 0.25), 1, MOST_VALUES)
        places = np.append(0, np.cumsum(counts))
        values = np.interp(np.arange(places[-1] + 1), places, ends)
        for end in (low, high):
            values[np.abs(values - end) <= 1e-3 * np.gradient(values)] = end
        return cls(values, low, high)

    @classmethod
    def even(cls, step: float, offset: float, low: float, high: float) -> "Steps":
        return cls.through(np.array([low + (offset - low) % step]), np.full(2, step), low, high)

    def edges(self, direction: str | None = None) -> Floats:
        """Where the true values behind each stored one begin. By default, the cells' edges."""
        negative, positive = DIRECTIONS[direction or self.directions[0]]
        below = np.diff(self.values, prepend=2 * self.values[0] - self.values[1])
        return self.values - np.where(self.values < SLACK * below, negative, positive) * below

    def position(self, stored: Floats) -> Floats:
        """Counted in steps, so that the possible values are whole numbers."""
        return np.interp(stored, self.values, np.arange(len(self.values)))

    def cells_of(self, stored: Floats) -> Ints:
        # Values halfway between two must all go the same way, whatever their last digits.
        return np.floor(self.position(stored) + 0.5 + 1e-4).astype(np.int64)

    def spread(self, stored: Floats, shares: Floats) -> Floats:
        """Values in the range, each moved to a place in its cell: `shares` of the way along."""
        cells, edges = self.cells_of(stored), np.clip(self.edges(), self.low, self.high)
        return edges[cells] + shares * np.diff(edges)[cells]

    @functools.cached_property
    def _windows(self) -> list[Floats]:
        """`edges` in each direction that differs from those before it."""
        windows = (self.edges(direction) for direction in self.directions)
        return list({edges.tobytes(): edges for edges in windows}.values())

    @functools.cached_property
    def _widest(self) -> float:
        return float(np.diff(self._windows[0]).max())

    def needed_edges(self, grid: Floats, knots: Floats) -> Floats:
        """The ends of steps at which the density of spread events jumps too much for this `grid`:
        those in narrower cells, and those near `knots`, where the true density may jump."""
        edges, narrow = self._windows[0], np.flatnonzero(np.diff(grid) < self._widest)
        low, high = grid[narrow], grid[narrow + 1]
        above = np.searchsorted(edges, low, "right").clip(1, len(edges) - 1)
        in_narrow = above[(edges[above] - edges[above - 1] > high - low) & (edges[above] < high)]
        near = np.add.outer(np.searchsorted(edges, knots), np.arange(-2, 2))
        return edges.take(np.append(in_narrow, near), mode="clip")

    def least(self, yields: Floats, grid: Floats, doubt_of: str | None = None) -> Floats:
        """The least that spread events have in each cell of `grid`, along the first axis.

        For a background, give its name as `doubt_of` to add it to the `doubts`.
        """
        kept = _near(self.values, grid)
        rows = np.ascontiguousarray(yields.reshape(len(yields), -1), dtype=float)
        windows = [edges.take(kept) for edges in self._windows]
        options = [rebinned(rows, grid, edges) for edges in windows]
        in_range = np.searchsorted(self.values, [self.low, math.nextafter(self.high, math.inf)])
        first, stop = np.searchsorted(kept, in_range)
        for option in options:
            option[:first] = option[stop:] = 0
        least = functools.reduce(np.minimum, options)
        widths, inside = np.diff(windows[0]), np.clip(windows[0], self.low, self.high)
        if doubt_of is not None:
            # A cell that the range cuts short may also hold events from beyond it.
            most = np.max([*options, options[0] * _ratio(widths, np.diff(inside))[:, None]], axis=0)
            self.doubts[doubt_of] = float(np.sqrt(_ratio((most - least) ** 2, most).sum()))
        result = rebinned(least, inside, grid)
        _lower_shared_cells(result, grid, least, inside, widths)
        return result.reshape(yields.shape)


@kernel
def _near(values: Floats, grid: Floats) -> Ints:
    """The values within two of an edge of the grid. Those inside one cell need no telling apart."""
    near, size, above, unseen = np.empty(5 * len(grid), np.int64), 0, 0, 0
    for edge in grid:
        for stride in (256, 16, 1):
            while above + stride <= len(values) and values[above + stride - 1] < edge:
                above += stride
        for k in range(max(above - 2, unseen), min(above + 3, len(values))):
            near[size], size, unseen = k, size + 1, k + 1
    return near[:size]


@kernel
def _lower_shared_cells(
    cells: Floats, grid: Floats, steps: Floats, edges: Floats, widths: Floats
) -> None:
    """A density is flat within a grid cell, so one that two wider steps share takes the lower."""
    k = 0
    for cell in range(len(cells)):
        while edges[k + 1] <= grid[cell] and k < len(steps) - 1:
            k += 1
        width, is_shared = grid[cell + 1] - grid[cell], edges[k + 1] < grid[cell + 1]
        if is_shared and k < len(steps) - 1 and min(widths[k], widths[k + 1]) > width:
            for column in range(cells.shape[1]):
                first = steps[k, column] / (edges[k + 1] - edges[k])
                second = steps[k + 1, column] / (edges[k + 2] - edges[k + 1])
                cells[cell, column] = width * min(first, second)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def shares_of_step(events: Floats, column: int) -> Floats:
    """For each row, a number in [0, 1) that follows from it and from how many equal it precede."""
    key = np.full(len(events), column, np.uint64)
    for values in events.T:
        key = _mixed(key ^ (values + 0.0).view(np.uint64))
    repeat = repeats_before(key)
    batch = np.log1p(repeat * _GROWTH / _FIRST_BATCH) / _GROWTH + 0.1
    start = _mixed(key + batch.astype(np.uint64)) / 2.0**64
    # The golden ratio, the silver ratio and so on: their multiples fill [0, 1) most evenly.
    stride = (column + 1 + np.hypot(column + 1, 2)) / 2
    return (start + repeat * stride) % 1


def generator_for(events: Floats) -> np.random.Generator:
    """For places that are wholly random, but the same for the same events."""
    return np.random.default_rng(int(digest((events + 0.0).astype("<f8").tobytes()), 16))


def _mixed(key: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The SplitMix64 hash of Steele, Lea and Flood."""
    key = key + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        key = (key ^ (key >> np.uint64(shift))) * np.uint64(factor)
    return key

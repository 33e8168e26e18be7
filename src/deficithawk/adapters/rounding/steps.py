"""The values that an observable can take when stored, and the true values behind each.

Each event is spread evenly over a cell around its stored value. The events in a cell are Poisson
distributed, so they are then a Poisson process again, with a density that is flat in each cell.
The model is given that density. Where the direction of rounding is not known, a cell gets the
least that any direction would put there; what is left over is unknown background to a hawk.
"""

from dataclasses import dataclass, field

import numpy as np

from deficithawk.model.arrays import Floats, Ints

# How far below a stored value, in steps, its true values begin: for negative values, and others.
DIRECTIONS = {"nearest": (0.5, 0.5), "down": (0, 0), "up": (1, 1), "toward_zero": (1, 0)}
UNSTATED = ("nearest", "down", "toward_zero")
ANY_DIRECTION = ("nearest", "down", "up")
# A value this near to a possible one, in steps, is that one.
SLACK = 0.02
MOST_VALUES = 2_000_000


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

    def least(self, yields: Floats, grid: Floats) -> tuple[Floats, float]:
        """The least that spread events have in each cell of `grid`, along the first axis.

        Also returns the significance, in sigma, of the most that they can have against that.
        """
        # Stored values inside one cell of the grid need not be told apart.
        near = np.searchsorted(self.values, grid)[:, None] + np.arange(-2, 3)
        kept = np.unique(np.clip(near, 0, len(self.values) - 1))
        rows, stored = yields.reshape(len(yields), -1), self.values[kept[:-1]]
        is_read = ((stored >= self.low) & (stored <= self.high))[:, None]
        windows = [self.edges(direction)[kept] for direction in self.directions]
        options = np.array([_Pieces(grid, edges).in_cells(rows) for edges in windows]) * is_read
        least = options.min(axis=0)

        pieces, widths = _Pieces(grid, windows[0]), np.diff(windows[0])
        inside = np.diff(np.clip(windows[0], self.low, self.high))
        densities = _ratio(least, inside[:, None])[pieces.cell]
        first = np.searchsorted(pieces.home, np.arange(len(rows)))
        result = np.add.reduceat(densities * pieces.widths[:, None], first)
        # A density is flat within a grid cell, so one that two wider steps share takes the lower.
        is_shared = np.minimum.reduceat(widths[pieces.cell], first) > np.diff(grid)
        lowest = np.minimum.reduceat(densities, first) * np.diff(grid)[:, None]
        result[is_shared] = lowest[is_shared]

        # A cell that the range cuts short may also hold events from beyond it.
        most = np.maximum(options.max(axis=0), options[0] * _ratio(widths, inside)[:, None])
        doubt = float(np.sqrt(_ratio((most - least) ** 2, most).sum()))
        return result.reshape(yields.shape), doubt


class _Pieces:
    """A grid cut at further `edges`. A piece has a `home` in the grid, and a `cell` in those."""

    def __init__(self, grid: Floats, edges: Floats) -> None:
        cuts = np.union1d(grid, np.clip(edges, grid[0], grid[-1]))
        self._size, self.widths = len(edges) - 1, np.diff(cuts)
        self.home = np.searchsorted(grid, cuts[:-1], "right") - 1
        self.cell = np.clip(np.searchsorted(edges, cuts[:-1], "right") - 1, 0, self._size - 1)
        self._shares = self.widths / np.diff(grid)[self.home]

    def in_cells(self, rows: Floats) -> Floats:
        sums = np.zeros((self._size, rows.shape[1]))
        np.add.at(sums, self.cell, rows[self.home] * self._shares[:, None])
        return sums


def _ratio(top: Floats, bottom: Floats) -> Floats:
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)

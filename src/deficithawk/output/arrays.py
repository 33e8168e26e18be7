"""A result's numbers as arrays, and the axes that suit them."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.results.parts import Band
from deficithawk.results.points import ScanTable
from deficithawk.results.types import Scan


def floats(values: Iterable[float | None]) -> Floats:
    """None becomes NaN, which matplotlib leaves out."""
    return np.array(list(values), dtype=float)


def quantiles(bands: Iterable[Band | None]) -> Floats:
    """Five rows, from -2 to +2 sigma, with a column for each band."""
    rows = [astuple(band) if band else (None,) * 5 for band in bands]
    return np.array(rows, dtype=float).reshape(-1, 5).T


def spans(values: Floats, ratio: float) -> bool:
    """Whether the values are all positive, and the largest is over `ratio` times the smallest."""
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > ratio * finite.min())


def logarithmic(grid: Floats, ratio: float = 8) -> bool:
    """Whether these edges or grid points are spread more evenly on a log axis."""
    points = np.unique(grid[np.isfinite(grid)])
    if len(points) < 3 or not spans(points, ratio):
        return False
    linear, log = np.diff(points), np.diff(np.log(points))
    return bool(log.std() / log.mean() < linear.std() / linear.mean())


@dataclass(frozen=True)
class Parameter:
    """A scanned number. On its axis, the lowest of its `values` is at place 0, the highest at 1."""

    name: str
    unit: str | None
    values: Floats
    log: bool

    @property
    def places(self) -> Floats:
        drawn = np.log(self.values) if self.log else self.values
        return (drawn - drawn.min()) / np.ptp(drawn)

    def at(self, places: Floats) -> Floats:
        low, high = self.values.min(), self.values.max()
        return low * (high / low) ** places if self.log else low + (high - low) * places


class ScanArrays(ScanTable):
    """A scan to draw.

    `axes` are the one or two parameters that give every point a place of its own, if any do.
    `scale` is each point's physical value at POI = 1, such as its predicted cross section.
    """

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self.scan, self.scale = scan, floats(self["scale"])
        varying = {
            quantity: np.array(values, float)
            for quantity, values in self.parameters.items()
            if all(isinstance(value, int | float) for value in values) and len(set(values)) > 1
        }
        if len(varying) > 2 or len(set(zip(*varying.values(), strict=True))) < len(self.points):
            varying = {}
        ratio = 8 if len(varying) == 2 else 5
        axes = [Parameter(q.name, q.unit, x, logarithmic(x, ratio)) for q, x in varying.items()]
        is_plane = len(axes) == 2 and span_a_plane(np.column_stack([p.places for p in axes]))
        self.axes = axes if is_plane else axes[:1]

    def limits(self, field: str) -> Floats:
        """NaN where there is none. A limit of 0 is an empty interval, and no exclusion."""
        return floats(limit or None for limit in self[field])


def span_a_plane(places: Floats) -> bool:
    """Whether rows of (x, y) do not lie on one line."""
    if len(places) < 3 or not np.ptp(places, axis=0).all():
        return False
    unit = (places - places.mean(axis=0)) / np.ptp(places, axis=0)
    return bool(np.linalg.matrix_rank(unit, tol=1e-6) == 2)

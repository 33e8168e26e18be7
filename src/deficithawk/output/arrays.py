"""A result's numbers as arrays, and the axes that suit them."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.results.parts import Band
from deficithawk.results.points import ScanTable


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


def spanning_parameters(table: ScanTable) -> list[Parameter]:
    """The one or two numbers that give every point of a scan a place of its own, if any do."""
    varying = {
        quantity: np.array(values, float)
        for quantity, values in table.parameters.items()
        if all(isinstance(value, int | float) for value in values) and len(set(values)) > 1
    }
    if len(varying) > 2 or len(set(zip(*varying.values(), strict=True))) < len(table.points):
        return []
    ratio = 8 if len(varying) == 2 else 5
    found = [Parameter(q.name, q.unit, x, logarithmic(x, ratio)) for q, x in varying.items()]
    is_plane = len(found) == 2 and span_a_plane(np.column_stack([p.places for p in found]))
    return found if is_plane else found[:1]


def span_a_plane(places: Floats) -> bool:
    """Whether rows of (x, y) do not lie on one line."""
    if len(places) < 3 or not np.ptp(places, axis=0).all():
        return False
    unit = (places - places.mean(axis=0)) / np.ptp(places, axis=0)
    return bool(np.linalg.matrix_rank(unit, tol=1e-6) == 2)

"""A scan as arrays, and the parameters that span it."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from deficithawk.results.parts import Band
from deficithawk.results.points import has_limit, parameter_names, point_status, sorted_points
from deficithawk.results.types import Scan

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Parameter:
    name: str
    unit: str | None
    values: Floats


@dataclass(frozen=True)
class Columns:
    """The sorted points, in the physical unit. Limits are NaN where a point has none.

    `scale` is each point's physical value at POI = 1, such as its predicted cross section.
    `parameters` are the one or two numbers that give every point a place of its own, if any do.
    """

    names: list[str]
    parameters: list[Parameter]
    upper: Floats
    lower: Floats
    band: Floats
    pyhf: Floats
    pyhf_expected: Floats
    scale: Floats
    status: NDArray[np.str_]

    @classmethod
    def of(cls, scan: Scan) -> "Columns":
        points = sorted_points(scan)
        return cls(
            names=[point.name for point in points],
            parameters=_spanning_parameters(scan),
            upper=floats(p.upper_limit if has_limit(p) else None for p in points),
            lower=floats(p.lower_limit or None if has_limit(p) else None for p in points),
            band=quantiles(point.band for point in points),
            pyhf=floats(point.pyhf_limit for point in points),
            pyhf_expected=quantiles(point.pyhf_band for point in points)[2],
            scale=floats(point.scale for point in points),
            status=np.array([point_status(point) for point in points]),
        )

    def pyhf_curves(self) -> list[tuple[Floats, str, str]]:
        """The limits, label and line style of each that the scan has."""
        curves = [(self.pyhf, "pyhf, observed", "-"), (self.pyhf_expected, "pyhf, expected", "--")]
        return [curve for curve in curves if np.isfinite(curve[0]).any()]


def _spanning_parameters(scan: Scan) -> list[Parameter]:
    units, points = {item.name: item.unit for item in scan.parameters}, sorted_points(scan)
    varying = []
    for name in parameter_names(scan):
        values = [point.parameters.get(name) for point in points]
        if all(isinstance(value, int | float) for value in values) and len(set(values)) > 1:
            varying.append(Parameter(name, units.get(name), np.array(values, float)))
    places = set(zip(*(parameter.values for parameter in varying), strict=True))
    if len(varying) > 2 or len(places) < len(points):
        return []
    drawn = [np.log(p.values) if logarithmic(p.values) else p.values for p in varying]
    if len(varying) == 2 and not span_a_plane(np.column_stack(drawn)):
        return varying[:1]
    return varying


def span_a_plane(places: Floats) -> bool:
    """Whether rows of (x, y) do not lie on one line."""
    if len(places) < 3 or not np.ptp(places, axis=0).all():
        return False
    unit = (places - places.mean(axis=0)) / np.ptp(places, axis=0)
    return bool(np.linalg.matrix_rank(unit, tol=1e-6) == 2)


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

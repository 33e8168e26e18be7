"""A scan over two parameters as smooth surfaces, and the contours where POI = 1 is just excluded.

The plot and the HEPData tables both take their contours from here.
"""

from dataclasses import dataclass
from functools import cached_property

import contourpy
import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import ConvexHull, Delaunay, KDTree

from deficithawk.output.columns import Columns, Floats, Parameter, logarithmic, span_a_plane

_NODES = 200
# Beyond this many points, one spline through all of them would take long.
_MOST_IN_ONE_SPLINE = 1500
_NEIGHBOURS = 60
_BARELY = 1e-3


@dataclass(frozen=True)
class _PlotAxis:
    """A parameter as it appears on the page, from 0 to 1."""

    log: bool
    low: float
    high: float

    @classmethod
    def along(cls, values: Floats) -> "_PlotAxis":
        log = logarithmic(values)
        drawn = np.log(values) if log else values
        return cls(log, drawn.min(), drawn.max())

    def place(self, values: Floats) -> Floats:
        return ((np.log(values) if self.log else values) - self.low) / (self.high - self.low)

    def value(self, places: Floats) -> Floats:
        drawn = self.low + places * (self.high - self.low)
        return np.exp(drawn) if self.log else drawn


class Plane:
    """A surface is the logarithm of a limit on the grid `x`, `y`; it is below 0 where excluded."""

    def __init__(self, first: Parameter, second: Parameter, columns: Columns) -> None:
        self.columns = columns
        self._axes = _PlotAxis.along(first.values), _PlotAxis.along(second.values)
        self._places = np.column_stack(
            [self._axes[0].place(first.values), self._axes[1].place(second.values)]
        )
        self._steps = np.linspace(0, 1, _NODES)
        self._nodes = np.stack(np.meshgrid(self._steps, self._steps), axis=-1).reshape(-1, 2)
        self.x, self.y = (axis.value(self._steps) for axis in self._axes)
        # Nothing is said about what lies beyond the points that have a result.
        usable = self._places[columns.status != "failed"]
        self._hull = ConvexHull(usable if span_a_plane(usable) else self._places)

    @property
    def border(self) -> Floats:
        """The corners of the scanned area."""
        return self._values(self._hull.points[self._hull.vertices])

    def observed(self, signal_factor: Floats | float = 1.0) -> Floats | None:
        """The surface of the observed limit on the POI, with each signal scaled by a factor."""
        heights = np.log(self.columns.upper / self.columns.scale / signal_factor)
        known, empty = np.isfinite(heights), self.columns.status == "empty"
        if known.any() and empty.any():
            # An empty interval excludes nothing. Mirroring its neighbour puts the contour midway.
            _, nearest = KDTree(self._places[known]).query(self._places[empty])
            heights[empty] = np.maximum(np.abs(heights[known][nearest]), 0.1)
        return self._exclusion(heights)

    def surface(self, limits: Floats) -> Floats | None:
        """That of any other limits, in the physical unit."""
        return self._exclusion(np.log(limits / self.columns.scale))

    @cached_property
    def expected(self) -> dict[int, Floats]:
        """The surfaces of the median and of the 1 sigma band, by their sigmas."""
        band = self.columns.band / self.columns.scale
        heights = np.log(np.where(band > 0, band, np.nan))
        median = self._exclusion(heights[2])
        if median is None:
            return {}
        surfaces = {0: median}
        for sigmas, beyond in ((-1, np.minimum), (1, np.maximum)):
            if (surface := self._exclusion(heights[2 + sigmas])) is not None:
                surfaces[sigmas] = beyond(surface, median)
        return surfaces

    def limits(self, values: Floats) -> Floats | None:
        """Limits between the points, in their own unit; NaN around an empty interval."""
        surface = self._spline(np.log(values))
        if surface is None:
            return None
        nearest = KDTree(self._places).query(self._nodes)[1].reshape(surface.shape)
        limits = np.clip(np.exp(surface), np.nanmin(values), np.nanmax(values))
        return np.where(self.columns.status[nearest] == "empty", np.nan, limits)

    def contour(self, surface: Floats | None) -> list[Floats]:
        """The pieces of the line where a surface is 0 in the scanned area, as rows of (x, y)."""
        if surface is None:
            return []
        generator = contourpy.contour_generator(
            self._steps, self._steps, surface, line_type="Separate"
        )
        pieces = (piece for line in generator.lines(0) for piece in self._inside(np.asarray(line)))
        return [self._values(piece) for piece in pieces]

    def _spline(self, heights: Floats) -> Floats | None:
        """The least curved surface through the finite heights; None if they lie on a line."""
        known = np.isfinite(heights)
        if not span_a_plane(self._places[known]):
            return None
        neighbours = _NEIGHBOURS if known.sum() > _MOST_IN_ONE_SPLINE else None
        spline = RBFInterpolator(self._places[known], heights[known], neighbours)
        return spline(self._nodes).reshape(_NODES, _NODES)

    def _exclusion(self, heights: Floats) -> Floats | None:
        """The spline, kept from swinging below 0 amid three points of which none is excluded."""
        surface = self._spline(heights)
        if surface is None:
            return None
        known = np.isfinite(heights)
        triangles = Delaunay(self._places[known])
        holder = triangles.find_simplex(self._nodes).reshape(surface.shape)
        allowed = (heights[known][triangles.simplices] >= 0).all(axis=1)[holder] & (holder >= 0)
        # Nor may it reach into a part of the scanned area where these heights are not known.
        if not known.all():
            allowed |= (holder < 0) & (self._beyond(self._nodes).reshape(surface.shape) < -1e-9)
        return np.where(allowed, np.maximum(surface, _BARELY), surface)

    def _beyond(self, places: Floats) -> Floats:
        """How far outside the scanned area; negative inside it."""
        sides = self._hull.equations
        return (places @ sides[:, :2].T + sides[:, 2]).max(axis=1)

    def _inside(self, line: Floats) -> list[Floats]:
        """The parts of a line within the scanned area, each carried on to its border."""
        beyond, pieces = self._beyond(line) - 1e-9, []
        for start, stop in np.flatnonzero(np.diff(np.pad(beyond <= 0, 1))).reshape(-1, 2):
            first, last = max(start - 1, 0), min(stop, len(line) - 1)
            piece = line[first : last + 1].copy()
            for end, outer, inner in ((0, first, start), (-1, last, stop - 1)):
                if outer != inner:
                    part = beyond[outer] / (beyond[outer] - beyond[inner])
                    piece[end] += part * (line[inner] - line[outer])
            pieces.append(piece)
        return pieces

    def _values(self, places: Floats) -> Floats:
        return np.column_stack([a.value(p) for a, p in zip(self._axes, places.T, strict=True)])

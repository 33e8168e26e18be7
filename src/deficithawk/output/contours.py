"""A scan over two parameters as smooth surfaces, and the contours where POI = 1 is just excluded.

The plot and the HEPData tables both take their contours from here.
"""

from functools import cached_property

import contourpy
import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import ConvexHull, Delaunay, KDTree

from deficithawk.model.arrays import Floats
from deficithawk.output.arrays import ScanArrays, span_a_plane

_NODES = 200
# Beyond this many points, one spline through all of them would take long.
_MOST_IN_ONE_SPLINE = 1500
_NEIGHBOURS = 60
_BARELY = 1e-3


class Plane:
    """A surface is the logarithm of a limit on the POI at the nodes `x`, `y`: below 0 if excluded.

    The nodes fill the scanned area, whose corners are `border`. So nothing is said about what lies
    beyond the points that have a result.
    """

    def __init__(self, table: ScanArrays) -> None:
        self._table, self._empty = table, np.equal(table.status, "empty")
        first, second = table.axes
        self._places = np.column_stack([first.places, second.places])
        usable = self._places[np.not_equal(table.status, "failed")]
        hull = ConvexHull(usable if span_a_plane(usable) else self._places)
        self._nodes = _grid_within(hull)
        self.x, self.y = first.at(self._nodes[..., 0]), second.at(self._nodes[..., 1])
        self.border = self._values(hull.points[hull.vertices])

    def observed(self, signal_factor: Floats | float = 1.0) -> Floats | None:
        """The surface of the observed limit, with each signal scaled by a factor."""
        heights = np.log(self._table.limits("upper_limit") / self._table.scale / signal_factor)
        known = np.isfinite(heights)
        if known.any() and self._empty.any():
            # An empty interval excludes nothing. Mirroring its neighbour puts the contour midway.
            _, nearest = KDTree(self._places[known]).query(self._places[self._empty])
            heights[self._empty] = np.maximum(np.abs(heights[known][nearest]), 0.1)
        return self._exclusion(heights)

    def surface(self, field: str) -> Floats | None:
        """That of any other limits in the table."""
        return self._exclusion(np.log(self._table.limits(field) / self._table.scale))

    @cached_property
    def expected(self) -> dict[int, Floats]:
        """The surfaces of the median and of the 1 sigma band, by their sigmas."""
        if (median := self.surface("band.median")) is None:
            return {}
        surfaces = {0: median}
        for sigmas, side, beyond in ((-1, "minus", np.minimum), (1, "plus", np.maximum)):
            if (surface := self.surface(f"band.{side}_1_sigma")) is not None:
                surfaces[sigmas] = beyond(surface, median)
        return surfaces

    def limits(self, values: Floats) -> Floats | None:
        """Limits between the points, in their own unit; NaN around an empty interval."""
        surface = self._spline(np.log(values))
        if surface is None:
            return None
        nearest = KDTree(self._places).query(self._nodes)[1]
        limits = np.clip(np.exp(surface), np.nanmin(values), np.nanmax(values))
        return np.where(self._empty[nearest], np.nan, limits)

    def contour(self, surface: Floats | None) -> list[Floats]:
        """The pieces of the line where a surface is 0, as rows of (x, y)."""
        if surface is None:
            return []
        x, y = np.moveaxis(self._nodes, -1, 0)
        lines = contourpy.contour_generator(x, y, surface, line_type="Separate").lines(0)
        return [self._values(np.asarray(line)) for line in lines]

    def _spline(self, heights: Floats) -> Floats | None:
        """The least curved surface through the finite heights; None if they lie on a line."""
        known = np.isfinite(heights)
        if not span_a_plane(self._places[known]):
            return None
        neighbours = _NEIGHBOURS if known.sum() > _MOST_IN_ONE_SPLINE else None
        spline = RBFInterpolator(self._places[known], heights[known], neighbours)
        return spline(self._nodes.reshape(-1, 2)).reshape(self.x.shape)

    def _exclusion(self, heights: Floats) -> Floats | None:
        """The spline, kept from swinging below 0 amid three points of which none is excluded."""
        surface = self._spline(heights)
        if surface is None:
            return None
        known = np.isfinite(heights)
        triangles = Delaunay(self._places[known])
        # Rounded parameters make slivers along a slanted border, and nodes on it fall into these or
        # between them. So each node is looked up about half a step further in.
        inward = (self._places[known].mean(axis=0) - self._nodes) / _NODES
        holder = triangles.find_simplex(self._nodes + inward)
        # Nor may it reach beyond the triangles, where these heights are not known.
        allowed = (heights[known][triangles.simplices] >= 0).all(axis=1)[holder] | (holder < 0)
        return np.where(allowed, np.maximum(surface, _BARELY), surface)

    def _values(self, places: Floats) -> Floats:
        return np.column_stack([p.at(x) for p, x in zip(self._table.axes, places.T, strict=True)])


def _grid_within(hull: ConvexHull) -> Floats:
    """Nodes (x, y) by row and column. Each column runs from the hull's lower side to its upper."""
    corners = hull.points[hull.vertices, 0]
    x = np.union1d(np.linspace(corners.min(), corners.max(), _NODES), corners)
    # A side is the line a x + b y + c = 0, with (a, b) pointing outwards.
    a, b, c = hull.equations[np.abs(hull.equations[:, 1]) > 1e-9].T
    sides = -(np.outer(x, a) + c) / b
    y = np.linspace(sides[:, b < 0].max(axis=1), sides[:, b > 0].min(axis=1), _NODES)
    return np.stack(np.broadcast_arrays(x, y), axis=-1)

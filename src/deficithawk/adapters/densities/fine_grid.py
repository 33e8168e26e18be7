"""The fine grid that carries unbinned observables, fitted to the signal and known backgrounds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from deficithawk.adapters.axes import enforce_bins, even_edges
from deficithawk.adapters.binned.alignment import axis_order
from deficithawk.adapters.binned.histogram import Histogram, sums_by
from deficithawk.adapters.binned.pieces import ends_on
from deficithawk.adapters.densities.density import Density
from deficithawk.adapters.densities.integrals import TOLERANCE, merge_edges
from deficithawk.adapters.densities.quadrature import Integrand, narrowest
from deficithawk.adapters.ledger import Ledger
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis

_UNIFORM_CELLS = 16_384
_STARTING_CELLS = 160_000
_MOST_CELLS = 260_000
_FEWEST_PER_AXIS = 3
_COARSE_CELLS = 100
# A cell may hold this many times its even share of a source: 1e-4 with 16,384 cells.
_LARGEST_SHARE = 1.6384
_MARGINAL_POINTS = 1_000_000


def fine_axes(
    axes: Sequence[Axis], densities: Sequence[Density], ledger: Ledger
) -> tuple[Axis, ...]:
    """`axes` with a grid on each unbinned one, dense wherever one of `densities` needs it."""
    unbinned = sum(not axis.binned for axis in axes)
    bins = math.prod(axis.size for axis in axes)
    cells = min((_STARTING_CELLS / bins) ** (1 / unbinned), _UNIFORM_CELLS)
    for _ in range(3):
        uniform = max(round(cells), _FEWEST_PER_AXIS)
        fine = tuple(a if a.binned else _fine_axis(a, axes, densities, uniform) for a in axes)
        size = math.prod(axis.size for axis in fine)
        if size <= _MOST_CELLS:
            break
        cells *= max(0.97 * (_MOST_CELLS / size) ** (1 / unbinned), 0.3)
    enforce_bins(size, "observables, with the fine grid of the unbinned ones")
    if uniform < _COARSE_CELLS:
        ledger.warn(
            f"observables: there is room for only about {uniform} cells along each unbinned "
            "observable, and densities are flat within a cell. Use fewer observables or bins."
        )
    return fine


def histogram_marginals(histogram: Histogram, axes: Sequence[Axis], label: str) -> list[Density]:
    """A histogram's projections on the unbinned axes, which is all that the grid needs of it."""
    if not histogram.has_axes:
        return []
    shapes, order = [], axis_order(histogram, axes, label, lambda _: None)
    for k, axis in zip(order, axes, strict=True):
        if not axis.binned and histogram.axes[k].are_ranges:
            ends = ends_on(histogram.axes[k], axis, label)
            is_closed = np.isfinite(ends).all(axis=0) & (ends[0] < ends[1])
            contents = histogram.projection(k, np.fmax(histogram.values, 0))[is_closed]
            edges = np.union1d(ends[:, is_closed], axis.edges if not is_closed.any() else [])
            place = np.searchsorted(edges, ends[0, is_closed])
            contents = sums_by(place, contents, len(edges) - 1)
            shapes.append(step_density(axis.name, edges, contents, label))
    return shapes


def step_density(name: str, edges: Floats, contents: Floats, label: str) -> Density:
    heights = np.pad(contents.reshape(len(contents), -1).sum(axis=1) / np.diff(edges), 1)

    def function(points: Mapping[str, Floats]) -> Floats:
        return heights[np.searchsorted(edges, points[name], side="right")]

    return Density(function, (name,), {name: edges}, label)


def _fine_axis(axis: Axis, axes: Sequence[Axis], densities: Sequence[Density], cells: int) -> Axis:
    low, high = axis.edges
    # A range that is narrow for its distance from zero holds only so many doubles.
    cells = max(int(min((high - low) / (4 * narrowest(low, high)), cells)), 1)
    relevant = [density for density in densities if axis.name in density.names]
    knots = [density.knots.get(axis.name, np.empty(0)) for density in relevant]
    edges = merge_edges(axis.edges, np.concatenate([np.empty(0), *knots]))
    edges = merge_edges(edges, even_edges(low, high, cells), 1e-3 * (high - low) / cells)
    for density in relevant:
        others = [other for other in axes if other is not axis and other.name in density.names]
        # Cells spent on chasing a step are paid for many times over in a product grid.
        is_roomy = cells == _UNIFORM_CELLS and not others
        tolerance = 10 * TOLERANCE if is_roomy else 0.01 / cells
        marginal = _marginal(density, axis, others, len(edges))
        boxes = marginal.refine(
            edges[None, :-1], edges[None, 1:], tolerance, _LARGEST_SHARE / cells
        )
        edges = np.append(np.sort(boxes.low[0]), high)
    return replace(axis, edges=edges)


def _marginal(density: Density, axis: Axis, others: list[Axis], cells: int) -> Integrand:
    """The density along `axis`, roughly averaged over the `others`."""
    count = int(np.clip(_MARGINAL_POINTS // (5 * cells), 8, 256)) if others else 1
    probes = {other.name: _probes(other, k, count) for k, other in enumerate(others)}

    def function(coordinates: Sequence[Floats]) -> Floats:
        (x,) = coordinates
        if not others:
            return density.function({axis.name: x})
        points = {name: np.repeat(values, len(x)) for name, values in probes.items()}
        values = density.function(points | {axis.name: np.tile(x, count)})
        return values.reshape(count, -1).mean(axis=0)

    return Integrand(function, [axis.name], density.label)


def _probes(axis: Axis, k: int, count: int) -> Floats:
    """Points spread evenly over the cells of an axis, out of step with those of other axes."""
    fractions = (0.5 + np.arange(1, count + 1) * math.log(k + 2) ** 0.5) % 1
    return np.interp(fractions * axis.size, np.arange(axis.size + 1), axis.edges)

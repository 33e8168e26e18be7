"""The fine grid that carries unbinned observables, fitted to the signal and known backgrounds."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from deficithawk.adapters.axes import enforce_bins, even_edges
from deficithawk.adapters.binned.alignment import axis_order
from deficithawk.adapters.binned.histogram import Histogram, sums_by
from deficithawk.adapters.binned.pieces import ends_on
from deficithawk.adapters.densities.density import Density
from deficithawk.adapters.densities.integrals import (
    PARTS,
    TOLERANCE,
    check_convergence,
    merge_edges,
    narrowest,
    refine,
    subdivided,
)
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.rounding.steps import Steps
from deficithawk.jit import kernel
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.regrid import rebinned
from deficithawk.model.space import Axis

# The even cells of one unbinned observable. Several share the second number, and may grow to the
# third; but each gets a few, and a warning if it gets under the last.
_UNIFORM_CELLS, _STARTING_CELLS, _MOST_CELLS = 16_384, 160_000, 260_000
_FEWEST_PER_AXIS, _COARSE_CELLS = 3, 100
# A cell may hold this many times its even share of a source: 1e-4 with 16,384 cells.
_LARGEST_SHARE = 1.6384
# A grid that is fitted to one density starts from fewer even cells.
_FITTED_CELLS = 1024
# The most that a cell's share of that density, times the fourth power of its relative change within
# the cell, may be. That allows a change of 0.5% in the fullest cells, and of 3% at a share of 1e-6.
_UNEVENNESS = 1e-12
# A cell is split into at most so many at once, since a line may fill only one of them.
_MOST_PARTS = 64
# A step is closed in on until its cell's integral is in doubt by this share of the total. In a
# product grid each such cell is paid for many times over, and the share is that of an even cell.
_STEP_ERROR, _STEP_ERROR_IN_A_PRODUCT = 1e-9, 0.01
# A density is averaged over the other observables at so many places, within a budget of points.
_FEWEST_PROBES, _MOST_PROBES, _MARGINAL_POINTS = 8, 256, 1_000_000

# The signals of a scan start from the same grid.
_even_edges = functools.lru_cache(1)(even_edges)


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


def fitted_grid(
    axis: Axis, density: Density, steps: Steps | None, ledger: Ledger
) -> tuple[Floats, Floats] | None:
    """As few edges on a lone observable as keep a density nearly flat, and its integrals between.

    None if that takes more cells than an even grid has. `steps` are those to which the observable
    is rounded.
    """

    def wanted(shares: Floats, changes: Floats) -> Ints:
        for_slope = (shares * np.square(changes * changes) / _UNEVENNESS) ** (1 / 5)
        parts = np.maximum(shares * _FITTED_CELLS / _LARGEST_SHARE, for_slope)
        return np.ceil(np.minimum(parts, _MOST_PARTS)).astype(np.int64)

    knots = merge_edges(axis.edges, density.knots.get(axis.name, np.empty(0)))
    if density.names and not density.is_tabulated:
        knots = merge_edges(knots, _abrupt_places(density, axis))
    edges = _with_even_edges(knots, _FITTED_CELLS)
    along = _marginal(density, axis, [], len(edges))
    boxes = refine(
        along, edges[None, :-1], edges[None, 1:], _STEP_ERROR, wanted, 8 * _UNIFORM_CELLS
    )
    if len(boxes.mass) > _UNIFORM_CELLS:
        return None
    check_convergence(boxes, density.label, ledger)
    order = np.argsort(boxes.low[0], kind="stable")
    edges, integrals = np.append(boxes.low[0, order], edges[-1]), boxes.mass[order]
    if steps is None:
        return edges, integrals
    with_steps = merge_edges(edges, steps.needed_edges(edges, knots))
    return with_steps, rebinned(integrals[:, None], edges, with_steps)[:, 0]


def finest_edges(axis: Axis) -> Floats:
    """The grid of a lone observable, divided as finely as one that was not fitted."""
    is_fitted = np.diff(axis.edges).max() * _UNIFORM_CELLS > 2 * np.ptp(axis.edges)
    return subdivided(axis.edges, _UNIFORM_CELLS // _FITTED_CELLS if is_fitted else 1)


def _abrupt_places(density: Density, axis: Axis) -> Floats:
    """Around a function's lines and steps. It is searched as finely as on any other grid."""
    points = _searched_points(*axis.edges)
    values = np.require(density.function({axis.name: points}), float, ["C", "W"])
    return points[_is_abrupt(values)]


@functools.lru_cache(1)
def _searched_points(low: float, high: float) -> Floats:
    return np.linspace(low, high, 6 * _UNIFORM_CELLS + 1)[1::2].copy()


@kernel
def _is_abrupt(values: Floats) -> Mask:
    """Which of these evenly spaced values are among five that no smooth curve passes through."""
    total = 0.0
    for value in values:
        total += value if math.isfinite(value) else 0.0
    abrupt = np.zeros(len(values), dtype=np.bool_)
    for k in range(2, len(values) - 2):
        second = values[k - 1] - 2 * values[k] + values[k + 1]
        fourth = values[k - 2] - 2 * values[k] + values[k + 2] - 4 * second
        if not abs(fourth) <= TOLERANCE * abs(total) + abs(second) / 10:
            for near in range(k - 2, k + 3):
                abrupt[near] = True
    return abrupt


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
    heights = np.pad(contents / np.diff(edges), 1)

    def function(points: Mapping[str, Floats]) -> Floats:
        return heights[np.searchsorted(edges, points[name], side="right")]

    return Density(function, (name,), {name: edges}, label, is_tabulated=True)


def _fine_axis(axis: Axis, axes: Sequence[Axis], densities: Sequence[Density], cells: int) -> Axis:
    def wanted(shares: Floats, _: Floats) -> Ints:
        return np.where(shares > _LARGEST_SHARE / cells, PARTS, 1)

    relevant = [density for density in densities if axis.name in density.names]
    knots = np.concatenate([[], *(density.knots.get(axis.name, []) for density in relevant)])
    edges = _with_even_edges(merge_edges(axis.edges, knots), cells)
    for density in relevant:
        others = [other for other in axes if other is not axis and other.name in density.names]
        is_roomy = cells == _UNIFORM_CELLS and not others
        tolerance = _STEP_ERROR if is_roomy else _STEP_ERROR_IN_A_PRODUCT / cells
        along = _marginal(density, axis, others, len(edges))
        boxes = refine(along, edges[None, :-1], edges[None, 1:], tolerance, wanted)
        edges = np.append(np.sort(boxes.low[0]), edges[-1])
    return replace(axis, edges=edges)


def _with_even_edges(knots: Floats, cells: int) -> Floats:
    low, high = knots[[0, -1]]
    # A range that is narrow for its distance from zero holds only so many doubles.
    cells = max(int(min((high - low) / (4 * narrowest(low, high)), cells)), 1)
    return merge_edges(knots, _even_edges(low, high, cells), 1e-3 * (high - low) / cells)


def _marginal(density: Density, axis: Axis, others: list[Axis], cells: int) -> Density:
    """The density along `axis`, roughly averaged over the `others`."""
    count = min(max(_MARGINAL_POINTS // (5 * cells), _FEWEST_PROBES), _MOST_PROBES)
    probes = {other.name: _probes(other, k, count) for k, other in enumerate(others)}

    def function(at: Mapping[str, Floats]) -> Floats:
        x = at[axis.name]
        points = {name: np.repeat(values, len(x)) for name, values in probes.items()}
        values = density.function(points | {axis.name: np.tile(x, count)})
        return values.reshape(count, -1).mean(axis=0)

    return replace(density, function=function if others else density.function, names=(axis.name,))


def _probes(axis: Axis, k: int, count: int) -> Floats:
    """Points spread evenly over the cells of an axis, out of step with those of other axes."""
    fractions = (0.5 + np.arange(1, count + 1) * math.log(k + 2) ** 0.5) % 1
    return np.interp(fractions * axis.size, np.arange(axis.size + 1), axis.edges)

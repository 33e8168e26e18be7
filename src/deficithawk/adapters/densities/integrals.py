"""A density's expected events in each cell of a space."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.densities.density import Density
from deficithawk.adapters.densities.quadrature import Boxes, Integrand, narrowest
from deficithawk.adapters.ledger import Ledger
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis, Channel, Space

TOLERANCE = 1e-10

# Wide bins are cut up beforehand, so that a narrow peak cannot hide between the nodes.
_STARTING_BOXES = 16_384
_DOUBTFUL_SHARE = 1e-3


def cell_integrals(density: Density, space: Space, ledger: Ledger) -> Floats:
    return np.concatenate(
        [_channel_integrals(density, c, number, ledger) for number, c in enumerate(space.channels)]
    )


def merge_edges(kept: Floats, extra: Floats, least_gap: float = 0.0) -> Floats:
    """`kept` with those of `extra` that lie inside it and leave no sliver of a cell."""
    extra = extra[(extra > kept[0]) & (extra < kept[-1])]
    if not len(extra):
        return kept
    extra = np.unique(extra)
    sliver = narrowest(extra, extra)
    above = np.searchsorted(kept, extra)
    clear = np.minimum(kept[above] - extra, extra - kept[above - 1]) > np.maximum(sliver, least_gap)
    clear[1:] &= np.diff(extra) > sliver[1:]
    return np.insert(kept, above[clear], extra[clear])


def _channel_integrals(density: Density, channel: Channel, number: int, ledger: Ledger) -> Floats:
    built_in = {"channel", "bin"} if channel.name is not None else set()
    for name in set(density.names) - built_in - {axis.name for axis in channel.axes}:
        raise InputError(
            f"{density.label}: channel {channel.name!r} has no observable {name!r}. "
            "Declare it there, or give `values`."
        )
    needs_bin = "bin" in built_in and "bin" in density.names
    used = [a for a in channel.axes if needs_bin or a.name in density.names] or [channel.axes[0]]

    def function(coordinates: Sequence[Floats]) -> Floats:
        points = {axis.name: values for axis, values in zip(used, coordinates, strict=True)}
        if needs_bin:
            indices = [axis.index(points[axis.name]) for axis in used]
            points["bin"] = np.ravel_multi_index(indices, channel.shape).astype(np.float64)
        if built_in:
            points["channel"] = np.full(len(coordinates[0]), float(number))
        return density.function(points)

    integrand = Integrand(function, [axis.name for axis in used], density.label)
    integrals = _grid_integrals(integrand, density, used, ledger)
    # Along an observable that the density ignores, a cell's share is its width.
    integrals = integrals.reshape([axis.size if axis in used else 1 for axis in channel.axes])
    widths = [np.ones(1) if axis in used else np.diff(axis.edges) for axis in channel.axes]
    return (integrals * reduce(np.multiply.outer, widths)).ravel()


def _grid_integrals(
    integrand: Integrand, density: Density, axes: list[Axis], ledger: Ledger
) -> Floats:
    fewest = (_STARTING_BOXES / 3 ** max(len(axes) - 3, 0)) ** (1 / len(axes))
    cells = math.prod(axis.size for axis in axes)
    parts = max(int(fewest / cells ** (1 / len(axes))), 1)
    grids = [
        merge_edges(subdivided(axis.edges, parts), density.knots.get(axis.name, np.empty(0)))
        for axis in axes
    ]
    shape = [len(grid) - 1 for grid in grids]
    what = f"{density.label}, points needed to integrate it"
    # With few dimensions, the memory for the boxes runs out before the time does.
    needed = math.prod(shape) * max(3 ** len(axes), 75)
    ceilings.enforce(needed, ceilings.DENSITY_EVALUATIONS, what, "Give a histogram instead.")
    indices = np.indices(shape).reshape(len(axes), -1)
    low = np.array([grid[i] for grid, i in zip(grids, indices, strict=True)])
    high = np.array([grid[i + 1] for grid, i in zip(grids, indices, strict=True)])
    boxes = integrand.refine(low, high, TOLERANCE)
    check_convergence(boxes, density.label, ledger)
    bins = [
        i if len(grid) == len(axis.edges) else axis.index(grid[:-1])[i]
        for axis, grid, i in zip(axes, grids, indices, strict=True)
    ]
    cell_of_box = np.ravel_multi_index(bins, [axis.size for axis in axes])
    return np.bincount(cell_of_box[boxes.owner], boxes.mass, minlength=cells).astype(np.float64)


def subdivided(edges: Floats, parts: int) -> Floats:
    if parts == 1:
        return edges
    inner = np.linspace(edges[:-1], edges[1:], parts + 1, axis=1)[:, 1:-1]
    return merge_edges(edges, inner.ravel())


def check_convergence(boxes: Boxes, label: str, ledger: Ledger) -> None:
    total = boxes.mass.sum()
    doubt = np.minimum(boxes.error.max(axis=0), boxes.mass)
    worst = int(doubt.argmax())
    if doubt[worst] > _DOUBTFUL_SHARE * total:
        place = ", ".join(f"{value:.6g}" for value in boxes.low[:, worst])
        raise InputError(
            f"{label}: its integral does not converge near {place}. Keep the range off the pole."
        )
    # Errors of either sign cancel along a step, so their plain sum overstates the total.
    if doubt.sum() > 10 * _DOUBTFUL_SHARE * total:
        ledger.warn(
            f"{label}: it varies too fast to integrate well, and may be off by "
            f"{doubt.sum() / total:.0%}. Smooth it, or give a histogram."
        )

"""A density's expected events in each cell, by adaptive integration over many boxes at once."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.densities.density import Density
from deficithawk.adapters.ledger import Ledger
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints, runs
from deficithawk.model.space import Axis, Channel, Space

TOLERANCE = 1e-10

# Wide bins are cut up beforehand, so that a narrow peak cannot hide between the nodes.
_STARTING_BOXES = 16_384
_DOUBTFUL_SHARE = 1e-3

# Into how many parts to split boxes, given their shares of the total and their `change`.
Wanted = Callable[[Floats, Floats], Ints]

_NODES = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_BATCH_POINTS = 100_000
_REFINEMENT_POINTS = 4_000_000
PARTS = 4
# A box is never split into parts narrower than about this many steps of a double.
_NARROWEST_ULPS = 256


@dataclass(frozen=True)
class Boxes:
    """Boxes with a row of `low` and `high` per dimension; `owner` is the cell each came from.

    `error` has a row per dimension too: how badly the box's integral `mass` is resolved in it.
    `change` is by what share of its highest value the density falls within the box.
    """

    low: Floats
    high: Floats
    owner: Ints
    mass: Floats
    error: Floats
    change: Floats

    def __getitem__(self, chosen: Ints) -> "Boxes":
        return Boxes(*(array.take(chosen, -1) for array in vars(self).values()))


def narrowest(low: Floats, high: Floats) -> Floats:
    """The least width worth giving a cell at this place."""
    return np.maximum(_NARROWEST_ULPS * 2.0**-53 * np.maximum(abs(low), abs(high)), 1e-280)


def refine(
    density: Density,
    low: Floats,
    high: Floats,
    tolerance: float,
    wanted: Wanted | None = None,
    budget: int = 0,
) -> Boxes:
    """Split boxes until each one's error is within this share of the total, and no more parts
    are `wanted`. The new boxes stay within a `budget`, so where a step runs across the axes,
    some error remains. `low` and `high` have a row for each of the density's `names`.
    """
    active = _measure(density, low, high, np.arange(low.shape[1]))
    finished: list[Boxes] = []
    finished_mass = 0.0
    budget = budget or _REFINEMENT_POINTS // len(_rule(len(low))[1])
    while True:
        total = finished_mass + active.mass.sum()
        room = (active.high - active.low) / narrowest(active.low, active.high)
        error = np.where(room >= PARTS, active.error, -1.0)
        parts = PARTS * (error.max(axis=0) > tolerance * total)
        if wanted is not None and total:
            parts = np.maximum(parts, wanted(active.mass / total, active.change))
        needy = np.flatnonzero((parts > 1) & (parts <= room.max(axis=0)))
        if parts[needy].sum() > budget // 2:
            needy = needy[np.argsort(-error.max(axis=0)[needy], kind="stable")]
            needy = needy[np.cumsum(parts[needy]) <= budget // 2]
        if not len(needy):
            return _join([*finished, active])
        budget -= parts[needy].sum()
        finished.append(active[np.delete(np.arange(len(parts)), needy)])
        finished_mass += finished[-1].mass.sum()
        active = _split(density, active[needy], error[:, needy].argmax(axis=0), parts[needy])


def _split(density: Density, boxes: Boxes, directions: Ints, parts: Ints) -> Boxes:
    parent, number = runs(parts)
    low, high = boxes.low.take(parent, 1), boxes.high.take(parent, 1)
    changed = directions[parent] * len(parent) + np.arange(len(parent))
    start, stop, count = low.take(changed), high.take(changed), parts[parent]
    cuts = start + number * ((stop - start) / count)
    np.copyto(stop[:-1], cuts[1:], where=number[1:] > 0)
    low.put(changed, cuts)
    high.put(changed, stop)
    return _measure(density, low, high, boxes.owner[parent])


def _measure(density: Density, low: Floats, high: Floats, owner: Ints) -> Boxes:
    """Gauss's rule gives the mass. Simpson's, which sees the faces, shows what it misses."""
    nodes, weights, checks = _rule(len(low))
    (mass, change), error = np.empty((2, len(owner))), np.empty(low.shape)
    step = max(_BATCH_POINTS // len(weights), 1)
    for start in range(0, len(owner), step):
        span = slice(start, start + step)
        values, singular = _sample(density, low[:, span], high[:, span], nodes)
        change[span] = 1 - values.min(axis=0) / np.maximum(values.max(axis=0), 1e-300)
        with np.errstate(over="ignore", invalid="ignore"):
            values = values * np.prod(high[:, span] - low[:, span], axis=0)
            mass[span] = np.einsum("n,nb->b", weights, values)
            mismatch = np.abs(np.einsum("dn,nb->db", checks, values))
        error[:, span] = np.where(singular, np.inf, mismatch)
    if not np.isfinite(mass.sum()):
        raise InputError(f"{density.label}: its integral is not finite. Narrow the range.")
    return Boxes(low, high, owner, mass, error, change)


def _sample(density: Density, low: Floats, high: Floats, nodes: Floats) -> tuple[Floats, Any]:
    """The density with a row per node, and which boxes have a node on a pole."""
    points = low[:, None] + nodes[:, :, None] * (high - low)[:, None]
    # Nodes stay off the faces, which belong to the neighbours as much as to this box.
    np.maximum(points, (low + 2.0**-52 * abs(low))[:, None], out=points)
    np.minimum(points, (high - 2.0**-52 * abs(high))[:, None], out=points)
    coordinates = dict(zip(density.names, points.reshape(len(low), -1), strict=True))
    values = density.function(coordinates).reshape(points.shape[1:])
    if values.min() >= 0 and values.max() < np.inf:
        return values, np.zeros(low.shape[1], dtype=bool)
    singular = ~np.isfinite(values)
    finite = np.where(singular, 0.0, values)
    # One bad node is a point such as sin(0)/0, and a slightly negative one is rounding.
    bad = (singular & (singular.mean(axis=0) > 0.5)) | (finite < -1e-12 * finite.max())
    if bad.any():
        box, node = np.argwhere(bad.T)[0]
        at = zip(density.names, points[:, node, box], strict=True)
        place = ", ".join(f"{name} = {value:.6g}" for name, value in at)
        raise InputError(
            f"{density.label}: the density is {values[node, box]:.3g} at {place}. It must be "
            "finite and not negative over the whole range: narrow the range, or use where()."
        )
    return np.maximum(finite, 0), singular.any(axis=0)


def _join(parts: list[Boxes]) -> Boxes:
    arrays = zip(*(vars(part).values() for part in parts), strict=True)
    return Boxes(*(np.concatenate(group, axis=-1) for group in arrays))


@cache
def _rule(dimensions: int) -> tuple[Floats, Floats, Floats]:
    """Nodes in the unit box, their weights, and per dimension weights that sum to an error."""
    grid = np.array(list(product(range(3), repeat=dimensions)))
    nodes = np.full((dimensions, len(grid) + 2 * dimensions), 0.5)
    nodes[:, : len(grid)] = _NODES[grid].T
    weights = np.zeros(nodes.shape[1])
    weights[: len(grid)] = _WEIGHTS[grid].prod(axis=1)
    checks = np.zeros(nodes.shape)
    for k in range(dimensions):
        faces = [len(grid) + 2 * k, len(grid) + 2 * k + 1]
        nodes[k, faces] = 1e-9, 1 - 1e-9
        through_centre = np.flatnonzero((np.delete(grid, k, axis=1) == 1).all(axis=1))
        checks[k, through_centre] = _WEIGHTS - [0, 2 / 3, 0]
        checks[k, faces] = -1 / 6
    return nodes, weights, checks


def cell_integrals(density: Density, space: Space, ledger: Ledger) -> Floats:
    return np.concatenate(
        [_channel_integrals(density, c, number, ledger) for number, c in enumerate(space.channels)]
    )


def merge_edges(kept: Floats, extra: Floats, least_gap: float = 0.0) -> Floats:
    """`kept` with those of `extra` that lie inside it and leave no sliver of a cell."""
    extra = extra[(extra > kept[0]) & (extra < kept[-1])]
    if not len(extra):
        return kept
    extra = np.sort(extra)
    sliver = narrowest(extra, extra)
    above = np.searchsorted(kept, extra)
    clear = np.minimum(kept[above] - extra, extra - kept[above - 1]) > np.maximum(sliver, least_gap)
    clear[1:] &= extra[1:] - extra[:-1] > sliver[1:]
    return np.sort(np.concatenate([kept, extra[clear]]), kind="stable")


def _channel_integrals(density: Density, channel: Channel, number: int, ledger: Ledger) -> Floats:
    built_in = {"channel", "bin"} if channel.name is not None else set()
    for name in set(density.names) - built_in - {axis.name for axis in channel.axes}:
        raise InputError(
            f"{density.label}: channel {channel.name!r} has no observable {name!r}. "
            "Declare it there, or give `values`."
        )
    needs_bin = "bin" in built_in and "bin" in density.names
    used = [a for a in channel.axes if needs_bin or a.name in density.names] or [channel.axes[0]]

    def function(points: Mapping[str, Floats]) -> Floats:
        numbers = {"channel": np.full(len(points[used[0].name]), float(number))} if built_in else {}
        if needs_bin:
            indices = [axis.index(points[axis.name]) for axis in used]
            numbers["bin"] = np.ravel_multi_index(indices, channel.shape).astype(np.float64)
        return density.function({**points, **numbers})

    on_axes = replace(density, function=function, names=tuple(axis.name for axis in used))
    integrals = _grid_integrals(on_axes, used, ledger)
    # Along an observable that the density ignores, a cell's share is its width.
    integrals = integrals.reshape([axis.size if axis in used else 1 for axis in channel.axes])
    widths = [np.ones(1) if axis in used else np.diff(axis.edges) for axis in channel.axes]
    return (integrals * reduce(np.multiply.outer, widths)).ravel()


def _grid_integrals(density: Density, axes: list[Axis], ledger: Ledger) -> Floats:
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
    boxes = refine(density, low, high, TOLERANCE)
    check_convergence(boxes, density.label, ledger)
    bins = [axis.index(grid[:-1])[i] for axis, grid, i in zip(axes, grids, indices, strict=True)]
    cell_of_box = np.ravel_multi_index(bins, [axis.size for axis in axes])
    return np.bincount(cell_of_box[boxes.owner], boxes.mass, minlength=cells).astype(np.float64)


def subdivided(edges: Floats, parts: int) -> Floats:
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

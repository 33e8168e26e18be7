"""Adaptive integration over many boxes at once, for densities with steps, peaks and poles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from deficithawk.adapters.binned.pieces import runs
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints

Function = Callable[[Sequence[Floats]], Floats]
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

    def __getitem__(self, chosen: np.ndarray) -> "Boxes":
        return Boxes(*(array[..., chosen] for array in vars(self).values()))


def narrowest(low: Floats, high: Floats) -> Floats:
    """The least width worth giving a cell at this place."""
    return np.maximum(_NARROWEST_ULPS * 2.0**-53 * np.maximum(abs(low), abs(high)), 1e-280)


@dataclass(frozen=True)
class Integrand:
    """A density of the coordinates `names`; `label` says in messages where it came from."""

    function: Function
    names: Sequence[str]
    label: str

    def refine(
        self, low: Floats, high: Floats, tolerance: float, wanted: Wanted | None = None
    ) -> Boxes:
        """Split boxes until each one's error is within this share of the total, and no more parts
        are `wanted`. Work is bounded: where a step runs across the axes, some error remains.
        """
        active = self._measure(low, high, np.arange(low.shape[1]))
        finished: list[Boxes] = []
        finished_mass = 0.0
        budget = _REFINEMENT_POINTS // len(_rule(len(low))[1])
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
            active = self._split(active[needy], error[:, needy].argmax(axis=0), parts[needy])

    def _split(self, boxes: Boxes, directions: Ints, parts: Ints) -> Boxes:
        parent, number = runs(parts)
        low, high = boxes.low[:, parent], boxes.high[:, parent]
        changed = directions[parent], np.arange(len(parent))
        start, stop, count = low[changed], high[changed], parts[parent]
        low[changed] = cuts = start + number * ((stop - start) / count)
        high[changed] = np.where(number + 1 < count, np.roll(cuts, -1), stop)
        return self._measure(low, high, boxes.owner[parent])

    def _measure(self, low: Floats, high: Floats, owner: Ints) -> Boxes:
        """Gauss's rule gives the mass. Simpson's, which sees the faces, shows what it misses."""
        nodes, weights, checks = _rule(len(low))
        (mass, change), error = np.empty((2, len(owner))), np.empty(low.shape)
        step = max(_BATCH_POINTS // len(weights), 1)
        for start in range(0, len(owner), step):
            span = slice(start, start + step)
            values, singular = self._sample(low[:, span], high[:, span], nodes)
            change[span] = 1 - values.min(axis=0) / np.maximum(values.max(axis=0), 1e-300)
            with np.errstate(over="ignore", invalid="ignore"):
                values = values * np.prod(high[:, span] - low[:, span], axis=0)
                mass[span] = np.einsum("n,nb->b", weights, values)
                mismatch = np.abs(np.einsum("dn,nb->db", checks, values))
            error[:, span] = np.where(singular, np.inf, mismatch)
        if not np.isfinite(mass.sum()):
            raise InputError(f"{self.label}: its integral is not finite. Narrow the range.")
        return Boxes(low, high, owner, mass, error, change)

    def _sample(self, low: Floats, high: Floats, nodes: Floats) -> tuple[Floats, Any]:
        """The density with a row per node, and which boxes have a node on a pole."""
        points = low[:, None] + nodes[:, :, None] * (high - low)[:, None]
        # Nodes stay off the faces, which belong to the neighbours as much as to this box.
        np.maximum(points, (low + 2.0**-52 * abs(low))[:, None], out=points)
        np.minimum(points, (high - 2.0**-52 * abs(high))[:, None], out=points)
        values = self.function(list(points.reshape(len(low), -1))).reshape(points.shape[1:])
        if values.min() >= 0 and values.max() < np.inf:
            return values, np.zeros(low.shape[1], dtype=bool)
        singular = ~np.isfinite(values)
        finite = np.where(singular, 0.0, values)
        # One bad node is a point such as sin(0)/0, and a slightly negative one is rounding.
        bad = (singular & (singular.mean(axis=0) > 0.5)) | (finite < -1e-12 * finite.max())
        if bad.any():
            box, node = np.argwhere(bad.T)[0]
            at = zip(self.names, points[:, node, box], strict=True)
            place = ", ".join(f"{name} = {value:.6g}" for name, value in at)
            raise InputError(
                f"{self.label}: the density is {values[node, box]:.3g} at {place}. It must be "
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

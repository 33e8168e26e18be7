"""t for a signal whose shape changes with the POI. Only a workspace has one, so it is binned.

All regions of many toys are fitted at once. A coarse scan brackets each maximum of a likelihood,
bisection narrows the bracket, and a parabola finishes the fit. Different toys thereby try the same
strengths, at each of which the signal is computed only once.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.model.yields import Yields
from deficithawk.regions.members import Members, family_members
from deficithawk.regions.sets import Place, RegionSet
from deficithawk.statistic.method import Constraint

# A parabola takes over once the log likelihood varies by less than this across a bracket.
_FLAT = 3e-5
# The coarse scan covers signals of so many events, at strengths within this factor of 1.
_FEWEST_EVENTS, _MOST_EVENTS, _FARTHEST = 1e-3, 1e15, 1e30
# Signals that differ by less than this share, or so many events, have one shape.
_SAME_SHAPE, _NO_EVENTS = 1e-7, 1e-9
_NUMBERS_AT_ONCE = 1_000_000


class Likelihood:
    """Of counts in the cells of `yields`, as a function of the strength. So is the `constraint`."""

    def __init__(self, yields: Yields, constraint: Constraint | None) -> None:
        self.yields, self.constraint = yields, constraint
        self._events_per_poi = float(yields.signal.sum())
        self._signals: Cache[Floats] = Cache(_NUMBERS_AT_ONCE, np.size)

    @cached_property
    def scales(self) -> bool:
        """Whether the POI only scales the signal, from nothing to any size. Scaling the signal
        itself then reaches the same best fits, as the kernels do."""
        signals, shape = np.array(list(map(self._signal, self.grid))), self.yields.signal
        totals = signals.sum(axis=1, keepdims=True)
        alike = np.isclose(signals, totals * shape / shape.sum(), rtol=_SAME_SHAPE, atol=_NO_EVENTS)
        return self.constraint is None and totals[-1, 0] >= _MOST_EVENTS and alike[:-1].all()

    def roots(self, strength: float, counts: Floats, masks: Mask) -> Floats:
        """t of each row of `counts`, in the cells of that row of `masks`."""
        counts = counts * masks * (self.yields.signal > 0)
        logs, rest, constrained = self._terms(strength, self.grid)
        scan = np.einsum("rc,kc->rk", counts, logs) + np.einsum("rc,kc->rk", masks * 1.0, rest)
        scan += constrained
        # A constraint can make a maximum of its own, beside the data's.
        falls = np.pad(np.diff(scan) < 0, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        rows, peaks = np.nonzero(falls[:, 1:] & ~falls[:, :-1])
        near = np.add.outer(np.clip(peaks, 1, len(self.grid) - 2), [-1, 0, 1])

        def gains_at(chosen: Ints, strengths: Floats) -> Floats:
            distinct, k = np.unique(strengths, return_inverse=True)
            logs, rest, constrained = self._terms(strength, distinct)
            row = rows[chosen]
            return (counts[row] * logs[k] + masks[row] * rest[k]).sum(axis=1) + constrained[k]

        best, gains = _maxima(gains_at, self.grid[near], scan[rows[:, None], near])
        order = np.lexsort((gains, rows))
        top = order[np.diff(rows[order], append=-1) != 0]
        return np.copysign(np.sqrt(2 * np.maximum(gains[top], 0)), best[top] - strength)

    def _signal(self, strength: float) -> Floats:
        poi = strength / self._events_per_poi
        return self._signals.get_or_compute(poi, self.yields.signal_at, poi)

    def _terms(self, tested: float, strengths: Floats) -> tuple[Floats, Floats, Floats]:
        """What the log likelihood gains at each strength over the `tested` one: per event in each
        cell, per cell, and from the constraint. As differences, they stay precise at any count."""
        signals, old = np.array(list(map(self._signal, strengths.tolist()))), self._signal(tested)
        means, old_mean = (np.maximum(s + self.yields.background, 1e-300) for s in (signals, old))
        growth = np.clip(signals - old, -old_mean / 2, old_mean / 2) / old_mean
        logs = np.where(np.abs(growth) < 0.49, np.log1p(growth), np.log(means) - np.log(old_mean))
        if (constraint := self.constraint) is None:
            return logs, old - signals, np.zeros(len(strengths))
        pulls = ((strengths + tested) / 2 - constraint.mean) / constraint.sigma
        return logs, old - signals, (tested - strengths) / constraint.sigma * pulls

    @cached_property
    def grid(self) -> Floats:
        """Rising strengths from 0, between which neither they nor the signal much over double."""

        def events(strength: float) -> float:
            return float(self._signal(strength).sum())

        grid = [0.0, 1.0]
        while events(grid[1]) > _FEWEST_EVENTS and grid[1] > 1 / _FARTHEST:
            grid[1] /= 4
        while events(grid[-1]) < _MOST_EVENTS and grid[-1] < _FARTHEST:
            step = grid[-1]
            while events(grid[-1] + step) > 3 * events(grid[-1]) + 1 and step > grid[-1] / 1000:
                step /= 2
            grid.append(grid[-1] + step)
        return np.array(grid)


def _maxima(
    gains_at: Callable[[Ints, Floats], Floats], points: Floats, gains: Floats
) -> tuple[Floats, Floats]:
    """The place and the height of the maximum within each row's three `points`."""
    rows = np.arange(len(points))
    # After so many halvings only rounding is left.
    for _ in range(100):
        rows = rows[np.ptp(gains[rows], axis=1) > _FLAT + 1e-12 * np.abs(gains[rows, 1])]
        rows = rows[np.diff(points[rows]).min(axis=1) > 1e-15 * points[rows, 1]]
        if not len(rows):
            break
        five, values = (np.repeat(each[rows], [2, 2, 1], axis=1) for each in (points, gains))
        for k in (1, 3):
            five[:, k] = (five[:, k - 1] + five[:, k + 1]) / 2
            values[:, k] = gains_at(rows, five[:, k])
        near = np.clip(values.argmax(axis=1), 1, 3)[:, None] + [-1, 0, 1]
        points[rows], gains[rows] = (np.take_along_axis(each, near, 1) for each in (five, values))
    (below, above), (left, right) = np.diff(points).T, (np.diff(gains) / np.diff(points)).T
    curvature = (right - left) / (below + above)
    slope = left + curvature * below
    step = np.clip(slope / np.maximum(-2 * curvature, 1e-100), -below, above)
    return points[:, 1] + step, gains[:, 1] + step * (slope + curvature * step)


def winners(
    likelihood: Likelihood, regions: RegionSet, strength: float, datasets: Datasets
) -> list[tuple[float, Place | None]]:
    """H of each dataset, and its region."""
    found: list[tuple[float, Place | None]] = []
    yields, waiting = likelihood.yields, []
    counts = datasets.dense(yields.space.size)
    _, distinct, repeats = np.unique(counts, return_index=True, return_inverse=True, axis=0)
    for number in distinct:
        listed = list(family_members(regions, datasets.select(np.array([number])), yields.signal))
        waiting.append((number, listed, np.concatenate([members.masks() for members in listed])))
        size = len(waiting) * len(waiting[0][2]) * (yields.space.size + len(likelihood.grid))
        if size > _NUMBERS_AT_ONCE or number == distinct[-1]:
            numbers, lists, masks = zip(*waiting, strict=True)
            sizes, waiting = list(map(len, masks)), []
            roots = likelihood.roots(strength, counts[np.repeat(numbers, sizes)], np.vstack(masks))
            found += map(_lowest, np.split(roots, np.cumsum(sizes)[:-1]), lists)
    return [found[row] for row in repeats.ravel()]


def _lowest(roots: Floats, listed: list[Members]) -> tuple[float, Place | None]:
    if not len(roots):
        return math.inf, None
    member = top = int(roots.argmin())
    for members in listed:
        if member < len(members):
            break
        member -= len(members)
    return float(roots[top]), members.place(member)

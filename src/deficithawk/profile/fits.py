"""Fits of many datasets at once. Each row's result depends on that row alone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.profile.kernels.layout import Problem, allocate
from deficithawk.profile.kernels.minima import POINTS, other_dips
from deficithawk.profile.kernels.newton import TOLERANCE, descend
from deficithawk.profile.problem import Reduced

# (problem, datasets, points, lower, upper), each with a row per fit. It moves the points to
# minima and returns the values there, or NaN.
Solver = Callable[[Problem, Floats, Floats, Floats, Floats], Floats]
MAX_STEPS = 300
# A toy gives up on another dip after this many steps. Nearly all that gain take fewer.
DIP_STEPS = 20
# How far from a corner a parameter stays, so that its derivatives are those of its own side.
CORNER = 1e-12
# A fit starts again from at most this many places in other dips in a round, the deepest first.
MOST_DIPS = 8
# A thorough search also starts from this many random points.
RANDOM_STARTS = 64
# With fewer normsys and histosys parameters than this, a fit recovers from any start.
MANY_VARIATIONS = 8


class Fits(NamedTuple):
    values: Floats
    points: Floats

    def improve(self, rows: np.ndarray, others: "Fits") -> np.ndarray:
        """Take over the best of the `others` for each of their `rows`, where that is better.

        Returns the rows that changed.
        """
        values = self.values[rows]
        better = (others.values < values - TOLERANCE) | np.isnan(values) & ~np.isnan(others.values)
        order = np.flatnonzero(better)[np.argsort(others.values[better], kind="stable")]
        changed, first = np.unique(rows[order], return_index=True)
        self.values[changed] = others.values[order[first]]
        self.points[changed] = others.points[order[first]]
        return changed


def newton(
    problem: Problem,
    datasets: Floats,
    points: Floats,
    lower: Floats,
    upper: Floats,
    steps: int = MAX_STEPS,
) -> Floats:
    values = np.empty(len(datasets))
    descend(*allocate(problem), datasets, points, lower, upper, steps, values)
    return values


def values_at(problem: Problem, datasets: Floats, points: Floats) -> Floats:
    """The negative log likelihood; NaN where the data are impossible."""
    values = np.empty(len(datasets))
    descend(*allocate(problem), datasets, points, points, points, 0, values)
    return values


def minimise(
    reduced: Reduced, solver: Solver, datasets: Floats, starts: Floats, poi: float | None = None
) -> Fits:
    """The minima downhill of `starts`, with the POI held if one is given.

    Neither solver copes with the corners of interpolation codes 0 and 1. So those parameters are
    kept to one side of 0, and the ones that end up at the corner then try the other side.
    """
    kinked = reduced.kinked

    def from_side(rows: np.ndarray | slice, points: Floats) -> Fits:
        lower, upper = np.empty((2, *points.shape))
        lower[:], upper[:] = reduced.lower, reduced.upper
        if poi is not None:
            lower[:, reduced.poi] = upper[:, reduced.poi] = poi
        if kinked.any():
            lower[kinked & (points >= 0)], upper[kinked & (points < 0)] = CORNER, -CORNER
        points = np.minimum(np.maximum(points, lower), upper)
        return Fits(solver(reduced.problem, datasets[rows], points, lower, upper), points)

    fits = from_side(slice(None), starts)
    rows = np.flatnonzero(~np.isnan(fits.values) & kinked.any())
    while len(rows):
        cornered = kinked & (np.abs(fits.points[rows]) < 1e-6)
        rows, cornered = rows[cornered.any(axis=1)], cornered[cornered.any(axis=1)]
        flipped = np.where(cornered, -fits.points[rows], fits.points[rows])
        rows = fits.improve(rows, from_side(rows, flipped))
    return fits


def lowest_minima(
    reduced: Reduced,
    solver: Solver,
    datasets: Floats,
    starts: Floats,
    poi: float | None = None,
    thorough: bool = False,
) -> Fits:
    """As `minimise`, but each fit moves on to lower minima for as long as it finds any.

    A `thorough` search is for observed data: too slow for toys, and seldom any better.
    """
    fits = minimise(reduced, solver, datasets, starts, poi)
    if not len(reduced.interpolated):
        return fits
    brief = partial(newton, steps=DIP_STEPS)
    _follow_dips(reduced, brief, datasets, fits, poi)
    if thorough:
        rows = np.repeat(np.arange(len(datasets)), RANDOM_STARTS)
        scattered = _scattered(reduced, starts, fits.values)
        fits.improve(rows, minimise(reduced, newton, datasets[rows], scattered, poi))
        _follow_dips(reduced, newton, datasets, fits, poi)
    return fits


def _follow_dips(
    reduced: Reduced, solver: Solver, datasets: Floats, fits: Fits, poi: float | None
) -> None:
    """Improve `fits`, by moving one parameter at a time to another dip."""
    # A perfect fit has a value of 0, and nothing is lower.
    p, rows = reduced.problem, np.flatnonzero(fits.values > 1e-6)
    while len(rows):
        places, depths = np.full((2, len(rows), p.shared, 4), np.inf)
        memory = *allocate(p), reduced.curves, np.empty((p.shared, POINTS))
        other_dips(*memory, datasets[rows], fits.points[rows], places, depths)
        if poi is not None:
            depths[:, reduced.poi] = np.inf
        doubtful = np.flatnonzero((depths < np.inf).any(axis=(1, 2)))
        if not len(doubtful):
            return
        rows, places, depths = rows[doubtful], places[doubtful], depths[doubtful]
        depths = depths.reshape(len(rows), -1)
        deepest = np.argsort(depths, axis=1, kind="stable")[:, :MOST_DIPS]
        fit, rank = np.nonzero(np.take_along_axis(depths, deepest, axis=1) < np.inf)
        parameter, slot = np.divmod(deepest[fit, rank], 4)
        starts = fits.points[rows[fit]]
        starts[np.arange(len(fit)), parameter] = places[fit, parameter, slot]
        rows = fits.improve(rows[fit], minimise(reduced, solver, datasets[rows[fit]], starts, poi))


def _scattered(reduced: Reduced, starts: Floats, values: Floats) -> Floats:
    """RANDOM_STARTS copies of each start, with the normsys and histosys parameters moved.

    The moves are as long as the constraints allow a fit below `values` to be.
    """
    moved, generator = reduced.interpolated, np.random.default_rng(0)
    moves = generator.normal(size=(RANDOM_STARTS, len(moved)))
    moves *= generator.uniform(0.2, 1, (RANDOM_STARTS, 1)) / np.linalg.norm(moves, axis=1)[:, None]
    reach = np.sqrt(2 * np.nan_to_num(values, nan=len(moved)) + 4)
    scattered = np.repeat(starts[:, None], RANDOM_STARTS, axis=1)
    scattered[:, :, moved] += reach[:, None, None] * moves
    return scattered.reshape(-1, starts.shape[1])


def first_starts(reduced: Reduced, datasets: Floats, starts: Floats) -> Floats:
    """`starts`, or the same with the variations almost off where that is far likelier.

    Many large variations, each at its own datum, can multiply up to yields from which a fit does
    not find its way back.
    """
    if len(reduced.interpolated) < MANY_VARIATIONS:
        return starts
    off = starts.copy()
    off[:, reduced.interpolated] *= 0.01
    values, others = (values_at(reduced.problem, datasets, each) for each in (starts, off))
    return np.where((~(values < 10 * others) & ~np.isnan(others))[:, None], off, starts)

"""Fits of many datasets at once. Each row's result depends on that row alone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.profile.kernels.layout import Problem, allocate
from deficithawk.profile.kernels.minima import PLACES, POINTS, other_minima
from deficithawk.profile.kernels.newton import TOLERANCE, descend
from deficithawk.profile.problem import Reduced

# (problem, datasets, points, lower, upper), each with a row per fit. It moves the points to
# minima and returns the values there, or NaN.
Solver = Callable[[Problem, Floats, Floats, Floats, Floats], Floats]
MAX_STEPS = 300
# From this many on, variations that are each at their datum can multiply up to absurd yields. A fit
# then starts with them at a small share of their data, if that makes the value many times lower.
MANY_VARIATIONS, ALMOST_OFF, FAR_LOWER = 8, 0.01, 10
# A fit that fails starts afresh with them at each of these shares.
RETRY_SHARES = 0.3, -ALMOST_OFF, 0.6
# In a round of the search for lower minima, a fit starts again from this many places, the lowest
# first, and takes this many steps from each. More tries move the t of toys of
# published likelihoods by under 0.03 rms, and its mean by under 0.005.
TOY_SEARCH, THOROUGH_SEARCH = (2, 12), (8, MAX_STEPS)
# A thorough search also starts from this many random points.
RANDOM_STARTS = 64
# A parameter stays this far from a corner, so that its derivatives are those of its own side, and
# within this distance it counts as there.
CORNER, AT_CORNER = 1e-12, 1e-6
# Values are half a deviance, so none is lower than about this.
PERFECT_FIT = 1e-6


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


def first_starts(reduced: Reduced, datasets: Floats, starts: Floats) -> Floats:
    """`starts`, or the same with the variations almost off where they make the data impossible or
    far less likely."""
    if not len(reduced.interpolated):
        return starts
    off, (values, others) = starts.copy(), np.empty((2, len(starts)))
    off[:, reduced.interpolated] *= ALMOST_OFF
    off[:, reduced.poi] = starts[:, reduced.poi]
    for points, result in ((starts, values), (off, others)):
        descend(*allocate(reduced.problem), datasets, points, points, points, 0, result)
    absurd = (values > FAR_LOWER * others) & (len(reduced.interpolated) >= MANY_VARIATIONS)
    return np.where((absurd | np.isnan(values))[:, None], off, starts)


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
        cornered = kinked & (np.abs(fits.points[rows]) < AT_CORNER)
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
    """As `minimise`, but a fit that fails starts afresh, and each moves on to lower minima for as
    long as it finds any.

    A `thorough` search is for observed data: too slow for toys, and seldom any better.
    """
    fits = minimise(reduced, solver, datasets, starts, poi)
    for share in RETRY_SHARES:
        if len(rows := np.flatnonzero(np.isnan(fits.values))):
            fresh = reduced.starts(datasets[rows])
            fresh[:, reduced.interpolated] *= share
            fresh[:, reduced.poi] = starts[rows, reduced.poi]
            fits.improve(rows, minimise(reduced, solver, datasets[rows], fresh, poi))
    if not len(reduced.interpolated):
        return fits
    if thorough:
        rows = np.repeat(np.arange(len(datasets)), RANDOM_STARTS)
        scattered = _scattered(reduced, datasets, starts, fits.values)
        fits.improve(rows, minimise(reduced, newton, datasets[rows], scattered, poi))
    _search(reduced, datasets, fits, poi, *(THOROUGH_SEARCH if thorough else TOY_SEARCH))
    return fits


def _search(
    reduced: Reduced, datasets: Floats, fits: Fits, poi: float | None, tries: int, steps: int
) -> None:
    """Improve `fits`, by moving one parameter at a time to another minimum of its own."""
    p, solver = reduced.problem, partial(newton, steps=steps)
    rows = np.flatnonzero(fits.values > PERFECT_FIT)
    while len(rows):
        places, depths = np.full((2, len(rows), p.shared, PLACES), np.inf)
        memory = *allocate(p), reduced.curves, np.empty((p.shared, POINTS))
        other_minima(*memory, datasets[rows], fits.points[rows], places, depths)
        if poi is not None:
            depths[:, reduced.poi] = np.inf
        doubtful = np.flatnonzero((depths < np.inf).any(axis=(1, 2)))
        if not len(doubtful):
            return
        rows, places, depths = rows[doubtful], places[doubtful], depths[doubtful]
        depths = depths.reshape(len(rows), -1)
        deepest = np.argsort(depths, axis=1, kind="stable")[:, :tries]
        fit, rank = np.nonzero(np.take_along_axis(depths, deepest, axis=1) < np.inf)
        parameter, slot = np.divmod(deepest[fit, rank], PLACES)
        starts = fits.points[rows[fit]]
        starts[np.arange(len(fit)), parameter] = places[fit, parameter, slot]
        rows = fits.improve(rows[fit], minimise(reduced, solver, datasets[rows[fit]], starts, poi))


def _scattered(reduced: Reduced, datasets: Floats, starts: Floats, values: Floats) -> Floats:
    """RANDOM_STARTS copies of each start, with the normsys and histosys parameters moved.

    They lie around their data, from a fifth to all of the distance that the constraints allow a
    fit below `values`, and two sigmas more in quadrature.
    """
    moved, generator = reduced.interpolated, np.random.default_rng(0)
    moves = generator.normal(size=(RANDOM_STARTS, len(moved)))
    moves *= generator.uniform(0.2, 1, (RANDOM_STARTS, 1)) / np.linalg.norm(moves, axis=1)[:, None]
    reach = np.sqrt(2 * np.nan_to_num(values, nan=len(moved)) + 4)
    scattered = np.repeat(starts[:, None], RANDOM_STARTS, axis=1)
    centres = reduced.starts(datasets)[:, None, moved]
    scattered[:, :, moved] = centres + reach[:, None, None] * moves
    return scattered.reshape(-1, starts.shape[1])

"""Fits of many datasets at once. Each row's result depends on that row alone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Ints, repeats_before
from deficithawk.profile.kernels.layout import Problem, allocate
from deficithawk.profile.kernels.minima import PLACES, POINTS, other_minima
from deficithawk.profile.kernels.newton import MAX_STEPS, TOLERANCE, descend
from deficithawk.profile.problem import Reduced

# (problem, datasets, points, lower, upper), each with a row per fit. It moves the points to
# minima and returns the values there, or NaN.
Solver = Callable[[Problem, Floats, Floats, Floats, Floats], Floats]
# From this many on, variations that are each at their datum can multiply up to absurd yields. A fit
# then starts with them at a small share of their data, if that makes the value many times lower.
MANY_VARIATIONS, ALMOST_OFF, FAR_LOWER = 8, 0.01, 10
# A fit that fails starts afresh with them at each of these shares.
RETRY_SHARES = 0.3, -ALMOST_OFF, 0.6
# In a round of the search for lower minima, a fit starts again from this many places, the lowest
# first, and has this many steps from each to get lower. More tries move the t of toys of
# published likelihoods by under 0.03 rms, and its mean by under 0.005.
TOY_SEARCH, THOROUGH_SEARCH = (2, 6), (8, MAX_STEPS)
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

    def improve(self, rows: Ints, others: "Fits") -> Ints:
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
    to_beat: Floats | None = None,
) -> Floats:
    """The compiled `Solver`. `descend` explains the last two arguments."""
    values = np.empty(len(datasets))
    to_beat = np.full_like(values, np.inf) if to_beat is None else to_beat
    descend(*allocate(problem), datasets, points, lower, upper, steps, to_beat, values)
    return values


def first_starts(reduced: Reduced, datasets: Floats, starts: Floats) -> Floats:
    """`starts`, or the same with the variations almost off where they make the data impossible or
    far less likely."""
    if not len(reduced.interpolated):
        return starts
    off = starts.copy()
    off[:, reduced.interpolated] *= ALMOST_OFF
    off[:, reduced.poi] = starts[:, reduced.poi]
    values, others = (newton(reduced.problem, datasets, x, x, x, steps=0) for x in (starts, off))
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

    def from_side(rows: Ints | slice, points: Floats) -> Fits:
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
    tries, steps = THOROUGH_SEARCH if thorough else TOY_SEARCH

    def start_again(rows: Ints, points: Floats) -> Ints:
        # Beyond a corner a fit may get lower than its pace foretells.
        to_beat = None if reduced.kinked.any() else fits.values[rows]
        solver = partial(newton, steps=steps, to_beat=to_beat)
        return fits.improve(rows, minimise(reduced, solver, datasets[rows], points, poi))

    if thorough:
        rows = np.repeat(np.arange(len(datasets)), RANDOM_STARTS)
        start_again(rows, _scattered(reduced, datasets, starts, fits.values))
    rows = np.flatnonzero(fits.values > PERFECT_FIT)
    while len(rows):
        fit, others = _other_starts(reduced, datasets[rows], fits.points[rows], poi is None, tries)
        rows = start_again(rows[fit], others) if len(fit) else fit
    return fits


def _other_starts(
    reduced: Reduced, datasets: Floats, points: Floats, poi_floats: bool, tries: int
) -> tuple[Ints, Floats]:
    """Up to `tries` copies of each point, with one parameter moved to another minimum of its own.

    Returns the row that each is a copy of, and the copies.
    """
    p = reduced.problem
    places, depths = np.full((2, len(points), p.shared, PLACES), np.inf)
    memory = *allocate(p), reduced.curves, np.empty((p.shared, POINTS))
    other_minima(*memory, datasets, points, places, depths)
    if not poi_floats:
        depths[:, reduced.poi] = np.inf
    row, parameter, slot = np.nonzero(depths < np.inf)
    order = np.lexsort((depths[row, parameter, slot], row))
    deepest = order[repeats_before(row) < tries]
    row, parameter, slot = row[deepest], parameter[deepest], slot[deepest]
    starts = points[row]
    starts[np.arange(len(row)), parameter] = places[row, parameter, slot]
    return row, starts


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

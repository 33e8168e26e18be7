"""Fits with iminuit, for `fitter: minuit`."""

import math

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.profile.fits import newton
from deficithawk.profile.kernels.layout import Problem, allocate
from deficithawk.profile.kernels.newton import TOLERANCE, descend
from deficithawk.statistic.minuit import migrad

# At a bound, Minuit's change of variables hides the gradient. So it starts this many sigmas inside.
_MARGIN = 0.1


def migrad_then_newton(
    problem: Problem, datasets: Floats, points: Floats, lower: Floats, upper: Floats
) -> Floats:
    """iminuit's minima, each checked and finished by the Newton solver.

    Minuit only approaches a bound, can stop early on a plateau or in a narrow valley, and cannot
    start where the data are impossible.
    """
    for row in range(len(datasets)):
        _move(problem, datasets[row, None], points[row, None], lower[row], upper[row])
    np.clip(points, lower, upper, out=points)
    return newton(problem, datasets, points, lower, upper)


def _move(problem: Problem, data: Floats, x: Floats, lower: Floats, upper: Floats) -> None:
    """Take the one row of `x` to Minuit's minimum, if it finds one."""
    memory, floating = allocate(problem), np.flatnonzero(lower < upper)
    at, trial, value = memory[1], x.copy(), np.empty(1)

    def evaluate(parameters: Floats) -> float:
        """NaN where the data are impossible. The derivatives are left in `at`."""
        trial[0, floating] = parameters
        descend(*memory, data, trial, trial, trial, 0, value, value)
        return float(value[0])

    evaluate(x[0, floating])
    # Minuit works in units of each parameter's error.
    curvature = (at.information + problem.precision)[floating]
    errors = np.where((curvature > 0) & (curvature < np.inf), curvature, 1.0) ** -0.5
    low, high = lower[floating] / errors, upper[floating] / errors
    start = np.clip(x[0, floating] / errors, low + _MARGIN, high - _MARGIN)
    # Its line search recovers from a high value, but not from an infinite one.
    ceiling = 2 * abs(evaluate(start * errors)) + 1e3
    if not len(floating) or not ceiling < math.inf:
        return

    def loss(scaled: Floats) -> float:
        return min(ceiling, evaluate(scaled * errors))

    def gradient(scaled: Floats) -> Floats:
        return at.gradient[floating] * errors if loss(scaled) < ceiling else np.zeros(len(scaled))

    found = migrad(loss, start, 1.0, TOLERANCE, gradient, np.column_stack([low, high]))
    if found.value < ceiling:
        x[0, floating] = found.point * errors

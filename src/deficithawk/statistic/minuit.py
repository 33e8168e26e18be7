"""The one call to iminuit, and t of one region by it: the cross-check of `fitter: minuit`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats

# A fit ends when less than this is left to gain in log likelihood.
TOLERANCE = 1e-9
# Minuit gives up after this many calls, and this many more for each parameter.
_CALLS, _CALLS_EACH = 500, 50


class Minimum(NamedTuple):
    """`remaining` is Minuit's estimate of how much lower the value can get."""

    point: Floats
    value: float
    remaining: float


def migrad(
    loss: Callable[[Floats], float],
    start: Floats,
    error: float,
    tolerance: float,
    gradient: Callable[[Floats], Floats] | None = None,
    limits: Floats | None = None,
) -> Minimum:
    """Minimise a negative log likelihood, until less than `tolerance` is left to gain.

    `error` is about that of each parameter, and `limits` has a row for each.
    """
    from iminuit import Minuit

    minuit = Minuit(loss, start, grad=gradient)
    minuit.errordef, minuit.errors, minuit.strategy = Minuit.LIKELIHOOD, [error] * len(start), 0
    # Minuit stops at 0.002 * tol * errordef.
    minuit.tol = 1000 * tolerance
    if limits is not None:
        minuit.limits = limits.tolist()
    # Its C++ code would print errors past Python, at any ordinary level.
    level, minuit.print_level = minuit.print_level, -1
    try:
        fmin = minuit.migrad(ncall=_CALLS + _CALLS_EACH * len(start), iterate=1).fmin
    finally:
        minuit.print_level = level
    assert fmin is not None
    return Minimum(np.array(minuit.values), fmin.fval, fmin.edm)


def signed_root(counts: Floats, weights: Floats, mean: float, variance: float) -> float:
    """`kernels.fit.fitted_root`, with any pull in the `mean`; NaN if the fit fails."""
    deficit, m2 = mean - float(counts @ weights), float(counts @ weights**2)
    if not m2 + variance > 0:
        return -math.sqrt(2 * mean)
    # f = 1 - (1 - unit * x)**2 needs no bound at 1, and x has an error of about 1.
    unit = 0.5 / math.sqrt(m2 + variance + abs(deficit))

    def loss(x: Floats) -> float:
        f = unit * x[0] * (2 - unit * x[0])
        curved = counts @ (np.log1p(np.maximum(-f * weights, -1 + 1e-16)) + f * weights)
        return float(f**2 * variance / 2 - f * deficit - curved)

    found = migrad(loss, np.zeros(1), 0.3, TOLERANCE / 1000)
    if not found.remaining < 10 * TOLERANCE * max(1, abs(found.value)):
        return math.nan
    return -math.copysign(math.sqrt(max(-2 * found.value, 0)), deficit)

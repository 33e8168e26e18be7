"""Lines that bound an event's term in the gain over f, log(1 - f w) / f, from above.

They are straight in a stretched variable x(f), in which the term of an event of the `least`
weight is itself straight, and that of any heavier event concave. So equal weights need no bound.
With a least weight of 0, x is f.
"""

import math

from deficithawk.jit import inlined, inner
from deficithawk.model.arrays import Floats

# Up to here, this many terms of a series give log(1 - z) in full precision.
_SERIES_REACH, _SERIES_TERMS = 0.4, 12


@inlined
def _series(z: float) -> tuple[float, float]:
    """r = (-log(1 - z) - z) / z**2 and the derivative of z r, without a cancellation."""
    both = 1 / ((2 - z) * (1 - z))
    u = (1 - z) * both
    square, series = (z * u) ** 2, 0.0
    for k in range(_SERIES_TERMS, 0, -1):
        series = series * square + 1 / (2 * k + 1)
    rest = 2 * z * u * u * u * series
    return u + rest, both - rest


@inner
def _curve(z: float) -> tuple[float, float]:
    if z <= _SERIES_REACH:
        return _series(z)
    ratio = (-math.log(1 - z) - z) / (z * z)
    return ratio, 1 / (1 - z) - ratio


@inner
def stretched(f: float, least: float) -> float:
    return 2 * f * _curve(f * least)[0] if least else f


@inner
def unstretched(x: float, least: float) -> float:
    """The inverse of `stretched`, to about nine digits."""
    excess = x * least / 2
    if excess < 1e-3:
        return x * (1 - excess * (4 / 3 - excess * 14 / 9))
    # In y = -log(1 - f * least), 1 + excess = y / (1 - exp(-y)) is nearly straight.
    y = min(2 * excess, 1 + excess)
    for _ in range(3):
        z = -math.expm1(-y)
        y -= (y / z - 1 - excess) * z * z / (z - y * (1 - z))
    return -math.expm1(-y) / least


@inner
def tangents(
    weights: Floats,
    observed: Floats,
    least: float,
    tangent_at: float,
    lowest: float,
    intercepts: Floats,
    slopes: Floats,
) -> None:
    """Each entry's tangent at f = `tangent_at`, for use from f = `lowest` up."""
    if tangent_at == 0:
        for i in range(len(weights)):
            intercepts[i], slopes[i] = -observed[i] * weights[i], -observed[i] * weights[i] ** 2 / 2
        return
    x, per_x = stretched(tangent_at, least), 0.5 / _curve(tangent_at * least)[1]
    for i in range(len(weights)):
        w = weights[i]
        ratio, derivative = _series(tangent_at * w)
        slopes[i] = -observed[i] * w * w * derivative * per_x
        intercepts[i] = -observed[i] * w * (1 + tangent_at * w * ratio) - x * slopes[i]
    previous = intercept = slope = -1.0
    for i in range(len(weights)):
        w = weights[i]
        if tangent_at * w > _SERIES_REACH:
            if w != previous:
                # Near its pole, a tangent would be too steep to bound anything.
                f = min(tangent_at, (7 + lowest * w) / (8 * w))
                ratio, derivative = _curve(f * w)
                slope = (
                    -w * w * derivative * (per_x if f == tangent_at else 0.5 / _curve(f * least)[1])
                )
                own_x = x if f == tangent_at else stretched(f, least)
                intercept = -w * (1 + f * w * ratio) - own_x * slope
                previous = w
            intercepts[i], slopes[i] = observed[i] * intercept, observed[i] * slope

"""The compiled fit of one region, and the bounds that spare most regions from it.

At the POI under test, an event has weight w, the signal's share of the rate where it fell.
Scaling the POI by 1 - f changes the log likelihood by

    gain(f) = f * signal + sum(n * log(1 - f * w)),    f <= 1,

which is concave; t**2 / 2 is its maximum, and f > 0 means a deficit. A Gaussian constraint adds
`pull * f - penalty * f**2 / 2`, and the variance from systematic uncertainties adds to the
penalty. The bounds need only the moments m1 = sum(n * w) and m2 = sum(n * w**2).
"""

import math

from deficithawk.jit import inlined, inner
from deficithawk.model.arrays import Floats
from deficithawk.statistic.kernels.counting import (
    LIKELIHOOD,
    POISSON,
    T0,
    YELLIN,
    counting_value,
    uniform_root,
)
from deficithawk.statistic.kernels.records import Scoring

# An m2 below this share of the dataset's total may be rounding left by a subtraction.
RELIABLE = 1e-7
# Stands in for 1 - f * w = 0 in sums that must stay finite. An event then costs 690.
LEAST_RATIO = 1e-300
# A region is skipped only if its bound falls short by more than this, which rounding cannot reach.
SLACK = 1e-7
# A fit takes its last step once that adds under this share of t**2, or of 100 if that is less. The
# error that is left is far smaller. After so many steps it has failed.
_TOLERANCE, _MOST_STEPS = 1e-9, 200


@inner
def fitted_root(
    signal: float, weights: Floats, counts: Floats, pull: float, penalty: float
) -> float:
    """t of a region's entries; NaN if the fit does not converge."""
    target = signal + pull
    f, low, high = 0.0, -math.inf, 1.0
    tried_bound = False
    rough = 0.0
    for iteration in range(_MOST_STEPS):
        rate = 0.0
        curvature = penalty
        for i in range(len(weights)):
            ratio = weights[i] / (1 - f * weights[i])
            rate += counts[i] * ratio
            curvature += counts[i] * ratio * ratio
        slope = target - penalty * f - rate
        if curvature == 0:
            return -math.sqrt(2 * signal)
        if f == 1 and slope >= 0:
            return -math.sqrt(2 * max(_gain_at(f, target, penalty, weights, counts), 0.0))
        left = slope * slope / curvature
        if iteration == 0:
            rough = min(left, 2 * abs(slope))
        if left <= _TOLERANCE * min(rough, 100) + 1e-24 and f + slope / curvature <= 1:
            twice = 2 * _gain_at(f, target, penalty, weights, counts) + left
            return -math.copysign(math.sqrt(max(twice, 0.0)), f + slope / curvature)
        if slope > 0:
            low = f
        else:
            high = f
        # 1 / rate is nearly linear in f (exactly so for equal weights): Newton on that is quick.
        if penalty == 0:
            f += slope / curvature * (rate / target)
        else:
            f += _step(
                target - penalty * f, rate, (curvature - penalty) / max(rate, 1e-300), penalty
            )
        if f >= 1 and not tried_bound:
            f, tried_bound = 1.0, True
        elif not low < f < high:
            f = (low + high) / 2
    return math.nan


@inner
def _gain_at(f: float, target: float, penalty: float, weights: Floats, counts: Floats) -> float:
    total = f * (target - penalty * f / 2)
    # One logarithm of a product serves many single events, unless the result is so small
    # that the product's rounding would show.
    batched = abs(total) > 1e-2
    product = 1.0
    for i in range(len(weights)):
        if batched and counts[i] == 1:
            product *= 1 - f * weights[i]
            if not 1e-100 < product < 1e100:
                total += math.log(product)
                product = 1.0
        else:
            total += counts[i] * math.log1p(-f * weights[i])
    return total + math.log(product)


@inlined
def _step(target: float, rate: float, weight: float, penalty: float) -> float:
    """The root of `target - penalty * d = rate / (1 - weight * d)`: the best fit at one weight."""
    middle = penalty + target * weight
    root = math.sqrt((penalty - target * weight) ** 2 + 4 * penalty * weight * rate)
    if middle > 0:
        return 2 * (target - rate) / (middle + root)
    return (middle - root) / (2 * penalty * weight)


@inlined
def deficit_bound(deficit: float, m2: float, noise: float) -> float:
    """An upper bound on -t * |t|, from a parabola through the gain's slope and curvature at 0."""
    if m2 <= noise:
        return 2 * max(deficit, 0.0)
    if deficit > m2:
        return 2 * deficit - m2
    return deficit * abs(deficit) / m2


@inlined
def bound_needed(threshold: float) -> float:
    """What a region's `deficit_bound` must exceed for its t to be below `threshold`."""
    eased = threshold + SLACK * (1 + abs(threshold))
    return -eased * abs(eased)


@inlined
def may_beat(
    scoring: Scoring,
    signal: float,
    variance: float,
    m1: float,
    m2: float,
    noise: float,
    threshold: float,
) -> bool:
    """Jensen's inequality: t is no lower than if all events had one weight, m2 / m1."""
    if scoring.penalty > 0 or (variance > 0 and threshold >= 0) or m2 <= noise or m1 <= 0:
        return True
    weight = min(m2 / m1, 1.0)
    if variance == 0 or m1 >= signal:
        return uniform_root(m1 / weight, signal, weight) < threshold + SLACK * (1 + abs(threshold))
    f = min(_step(signal, m1, weight, variance), 1.0)
    twice = f * (2 * signal - variance * f) + 2 * m1 / weight * math.log1p(-f * weight)
    return not twice < bound_needed(threshold) - 1e-12 * signal


@inner
def counted(scoring: Scoring, n: float, mu: float, threshold: float) -> tuple[float, float]:
    """A counting statistic with its threshold, or infinity where t0 is above `threshold`."""
    kind, total, table = scoring.kind, scoring.total, scoring.table
    if kind == YELLIN:
        return counting_value(kind, n, mu, total, table), math.inf
    root = uniform_root(n, mu, 1.0)
    if kind in (T0, LIKELIHOOD):
        return root, root
    if root > threshold:
        return math.inf, math.inf
    value = counting_value(kind, n, mu, 1.0, table)
    # chi >= t0 always, and Phi(t0(n)) <= P_n <= Phi(t0(n + 1)) (Zubkov and Serov, 2013).
    return value, uniform_root(n + 1, mu, 1.0) if kind == POISSON else value

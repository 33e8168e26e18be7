"""A Newton solver with bounds, for the many fits that toys need.

A step starts as the solution of the Hessian's main part M, and conjugate gradients then bring in
the rest, so that the Hessian is never formed. Steps that fail are damped, after Levenberg and
Marquardt.

The named constants decide when a fit has converged. The other numbers only steer its path, and so
its cost.
"""

import math

from deficithawk.jit import inner, lean
from deficithawk.jit.simd import (
    WIDTH,
    accumulate,
    add_scaled,
    clear,
    dot,
    load,
    pointer,
    pointers,
    set_scaled,
    spread,
    store,
    total,
)
from deficithawk.model.arrays import Floats
from deficithawk.profile.kernels.layout import Point, Problem, Step
from deficithawk.profile.kernels.systems import factorise, mean_changes, solve, subtract_gradient
from deficithawk.profile.kernels.terms import (
    NEGATIVE_EVENTS,
    NO_YIELD,
    add_cross_terms,
    differentiate,
    evaluate,
)

# A fit ends when the next step would gain less than half of this in log likelihood.
TOLERANCE = 1e-8
# After this many steps it settles for less: where huge variations cancel, rounding hides the rest.
MANY_STEPS, LATE_TOLERANCE = 30, 1e-4
# After this many it has failed.
MAX_STEPS = 300
# Over several steps, a value falls by at most this much in each, in its logarithm.
LOG_FASTEST_FALL = 3.0
# The relative error of a value.
ROUNDING = 1e-13
# The most points in a line search, and conjugate gradients in a step.
MAX_TRIALS, MAX_REFINEMENTS = 80, 12
# How often a fit that has converged may look again whether a parameter should leave its bound.
MAX_CHECKS = 2
# A histosys or normsys parameter moves at most this much more than its own size in one step.
LONGEST_MOVE = 3.0
# A fit may end with this much damping, which hides only directions that are as good as flat.
SLIGHT_DAMPING = 1e-3


@inner
def _bounded_step(p: Problem, at: Point, s: Step, x: Floats, lower: Floats, upper: Floats) -> bool:
    """Set `move` to the step that M gives within the bounds. True if it runs into one."""
    gradient = at.gradient
    for j in range(p.size):
        held = (x[j] <= lower[j]) & (gradient[j] >= 0) | (x[j] >= upper[j]) & (gradient[j] <= 0)
        # A parameter can have no effect here, when another factor of its product is 0.
        s.floating[j] = 0.0 if held | (at.information[j] + p.precision[j] == 0) else 1.0
    clear(s.move, p.size)
    set_scaled(s.residual, -1.0, gradient, p.size)
    blocked = False
    while True:
        factorise(p, at, s)
        solve(p, at, s, s.residual, s.solved)
        descent = dot(s.residual, s.solved, p.size)
        reach, blocker, stuck = 1.0, -1, 0.0
        clear(s.spare, p.size)
        for j in range(p.size):
            target = x[j] + s.solved[j]
            if (target < lower[j]) | (target > upper[j]):
                share = ((lower[j] if s.solved[j] < 0 else upper[j]) - x[j]) / s.solved[j]
                if share <= reach:
                    reach, blocker = share, j
                # Hold what is as good as on its bound. What others only drag there comes second.
                if not blocked and share * descent < 0.1 * TOLERANCE:
                    pushed = gradient[j] * s.solved[j] < 0
                    s.spare[j], stuck = (2.0, 2.0) if pushed else (1.0, stuck or 1.0)
        if blocker < 0:
            break
        if stuck:
            for j in range(p.size):
                s.floating[j] *= s.spare[j] != stuck
            continue
        # Stopping at the first bound always gains. Putting all that cross one on it is faster.
        if not blocked:
            set_scaled(s.cautious, reach, s.solved, p.size)
        for j in range(p.size):
            target = x[j] + s.solved[j]
            if (target < lower[j]) | (target > upper[j]):
                s.floating[j] = 0.0
                s.move[j] = (lower[j] if s.solved[j] < 0 else upper[j]) - x[j]
        if not blocked:
            s.cautious[blocker] = s.move[blocker]
        blocked = True
        mean_changes(p, at, s.move, s.change)
        for i in range(p.terms):
            s.change[i] *= at.weight[i]
        set_scaled(s.residual, -1.0, gradient, p.size)
        subtract_gradient(p, at, s.change, p.terms, s.residual)
    if blocked:
        # Twice the gain of the quadratic model: from the move onto the bounds, and from the rest.
        gain = descent + dot(s.residual, s.move, p.size) - dot(gradient, s.move, p.size)
        add_scaled(s.move, 1.0, s.solved, p.size)
        if not gain > -0.5 * dot(gradient, s.cautious, p.size):
            set_scaled(s.move, 1.0, s.cautious, p.size)
    return blocked


@inner
def _refine(p: Problem, at: Point, s: Step, x: Floats, lower: Floats, upper: Floats) -> bool:
    """Turn M's step into the whole Hessian's, by conjugate gradients. True if it meets a bound."""
    size = p.size
    left = dot(s.residual, s.solved, size)
    enough = left * (0.01 if left > 0.01 else left if left > 1e-4 else 1e-4)
    set_scaled(s.search, 1.0, s.solved, size)
    # `image` is M times `search`, and `curved` the Hessian times it.
    set_scaled(s.image, 1.0, s.residual, size)
    for _ in range(MAX_REFINEMENTS):
        if not left > 1e-6 * TOLERANCE:
            add_scaled(s.move, 1.0, s.solved, size)
            break
        for j in range(0, size, WIDTH):
            store(s.curved, j, load(s.image, j) + load(s.excess, j) * load(s.search, j))
        add_cross_terms(p, at, x, s.search, s.curved)
        curvature, simple = dot(s.search, s.curved, size), dot(s.search, s.image, size)
        concave = not curvature > 0.1 * simple
        length = left / (0.5 * simple if concave else curvature)
        blocker = -1
        for j in range(size):
            here = x[j] + s.move[j]
            target = here + length * s.search[j]
            if (target < lower[j]) | (target > upper[j]):
                bound = lower[j] if s.search[j] < 0 else upper[j]
                length, blocker = (bound - here) / s.search[j], j
        add_scaled(s.move, length, s.search, size)
        if blocker >= 0:
            s.move[blocker] = (lower if s.search[blocker] < 0 else upper)[blocker] - x[blocker]
            return True
        if concave:
            break
        add_scaled(s.residual, -length, s.curved, size)
        solve(p, at, s, s.residual, s.solved)
        before, left = left, dot(s.residual, s.solved, size)
        if left < enough:
            break
        for j in range(0, size, WIDTH):
            store(s.search, j, load(s.solved, j) + left / before * load(s.search, j))
            store(s.image, j, load(s.residual, j) + left / before * load(s.image, j))
    return False


@inner
def _safe_share(p: Problem, at: Point, s: Step, data: Floats) -> float:
    """How much of `move` leaves a yield under all events, and turns none very negative."""
    mean_changes(p, at, s.move, s.change)
    share = 1.0
    for i in range(p.terms):
        count, mean = data[i], at.mean[i]
        s.origin[i] = mean
        floor = 0.02 * (mean if mean < count else count) if count else -NEGATIVE_EVENTS
        if (
            mean > (NO_YIELD if count else -0.1 * NEGATIVE_EVENTS)
            and mean + share * s.change[i] < floor
        ):
            share = (floor - mean) / s.change[i]
    return share


@inner
def _line_search(
    p: Problem,
    at: Point,
    s: Step,
    data: Floats,
    x: Floats,
    lower: Floats,
    upper: Floats,
    here: tuple[float, int],
    descent: float,
    share: float,
) -> tuple[float, tuple[float, int]]:
    """Set `trial` by a share of `move` that gains enough on `here`, or return a share of 0."""
    value, unexplained = here
    for j in range(p.shared):
        if abs(share * s.move[j]) * (1 - p.is_factor[j]) > LONGEST_MOVE + abs(x[j]):
            share = (LONGEST_MOVE + abs(x[j])) / abs(s.move[j])
    clear(s.correction, p.size)
    previous = math.inf
    for _ in range(MAX_TRIALS):
        for j in range(p.size):
            target = x[j] + share * s.move[j] + s.correction[j]
            target = target if target > lower[j] else lower[j]
            s.trial[j] = target if target < upper[j] else upper[j]
        reached, missing = evaluate(p, at, data, s.trial)
        shortfall = reached - value + share * descent
        gains = shortfall <= 0.9 * share * descent + ROUNDING * (1 + abs(value))
        if gains & (missing == unexplained) | (missing < unexplained) & (reached < math.inf):
            return share, (reached, missing)
        # Where the step fails because the means are not linear, add a second-order correction.
        distortion = 0.0
        for i in range(p.terms):
            miss = at.mean[i] - s.origin[i] - share * s.change[i]
            s.miss[i] = at.weight[i] * miss
            distortion += s.miss[i] * miss
        if 0.5 * shortfall < distortion < 0.5 * previous:
            previous = distortion
            clear(s.residual, p.size)
            subtract_gradient(p, at, s.miss, p.terms, s.residual)
            solve(p, at, s, s.residual, s.solved)
            add_scaled(s.correction, 1.0, s.solved, p.size)
        else:
            shrink = 0.5 * share * descent / shortfall
            share *= 0.5 if shrink > 0.5 else shrink if shrink > 0.25 else 0.25
            previous = math.inf
            clear(s.correction, p.size)
    return 0.0, here


@inner
def _damping_metric(p: Problem, at: Point, s: Step, x: Floats) -> float:
    """Set `damping` to 1 / distance^2, over which the means are no longer linear in a parameter.

    Returns the squared length of `move` by that measure.
    """
    clear(s.damping, p.size)
    for cell in range(p.cells):
        inverse = 1 / (1 + abs(at.mean[cell]))
        for j in range(0, p.padded, WIDTH):
            slope = inverse * load(at.slopes, cell * p.padded + j)
            accumulate(s.damping, j, slope * slope)
    for k in range(p.links):
        rise = at.slopes[p.cells * p.padded + k] / (1 + abs(at.mean[p.link_term[k]]))
        s.damping[p.link_parameter[k]] += rise * rise
    lengths = spread(0.0)
    for j in range(0, p.size, WIDTH):
        is_factor, effect, value = load(p.is_factor, j), load(s.damping, j), load(x, j)
        measure = is_factor * effect / (1.0 + effect * value * value)
        measure += (1.0 - is_factor) * (1.0 + 10.0 * effect)
        store(s.damping, j, measure)
        lengths += measure * load(s.move, j) * load(s.move, j)
    return total(lengths)


@inner
def _surely_held(
    p: Problem, at: Point, s: Step, lower: Floats, upper: Floats, descent: float
) -> bool:
    """Whether the last step is too small to turn the gradient of a parameter on its bound."""
    for j in range(p.size):
        doubtful = at.gradient[j] * at.gradient[j] < descent * at.information[j]
        if doubtful & (s.floating[j] == 0) & (lower[j] < upper[j]):
            return False
    return True


@lean
def descend(
    problem: Problem,
    point: Point,
    step: Step,
    datasets: Floats,
    points: Floats,
    lowers: Floats,
    uppers: Floats,
    steps: int,
    to_beat: Floats,
    values: Floats,
) -> None:
    """Move each row of `points` to a minimum, and put the value there in `values`, or NaN.

    A fit is given up if, at its pace, it would not be below `to_beat` after so many `steps`.
    With `steps` of 0, give the values at the points, and leave the last one's derivatives.
    """
    p, at, s = pointers(problem), pointers(point), pointers(step)
    size = p.size
    for row in range(len(values)):
        data, x = pointer(datasets, row * (p.terms + size)), pointer(points, row * size)
        lower, upper = pointer(lowers, row * size), pointer(uppers, row * size)
        clear(at.multiplier, p.terms)
        clear(s.damping, size)
        here, damping, checks = evaluate(p, at, data, x), 0.0, 0
        if steps or row == len(values) - 1:
            differentiate(p, at, data, x)
        values[row] = math.nan if steps or here[1] else here[0]
        for taken in range(MAX_STEPS if steps else 0):
            value, unexplained = here
            left = steps - taken if taken < steps else 0
            # Where variations multiply, another start can have absurd yields.
            if (
                value > 1 + to_beat[row]
                and math.log(value - to_beat[row]) > left * LOG_FASTEST_FALL
            ):
                break
            blocked = _bounded_step(p, at, s, x, lower, upper)
            # From M's step: conjugate gradients stop before they have settled the precise terms.
            mean_changes(p, at, s.move if blocked else s.solved, s.change)
            for i in range(p.terms):
                s.multiplier[i] = at.first[i] + at.weight[i] * s.change[i]
            blocked = blocked or _refine(p, at, s, x, lower, upper)
            descent = -dot(at.gradient, s.move, size)
            # Only a step that ends within the bounds, at possible yields, tells the pace.
            pace = math.inf if blocked or unexplained else abs(descent)
            if value > to_beat[row] + (pace * left if left else 0.0):
                break
            tolerance = TOLERANCE if taken < MANY_STEPS else LATE_TOLERANCE
            tolerance += 10 * ROUNDING * abs(value)
            if not blocked and descent < tolerance:
                if damping > SLIGHT_DAMPING:
                    damping *= 0.03
                    set_scaled(s.damping, 0.03, s.damping, size)
                    continue
                if unexplained or descent < -tolerance:
                    break
                # In a flat direction even this last step can be long, and then miss.
                set_scaled(s.trial, 1.0, x, size)
                add_scaled(s.trial, 1.0, s.move, size)
                if evaluate(p, at, data, s.trial)[0] < value + tolerance:
                    set_scaled(x, 1.0, s.trial, size)
                if checks == MAX_CHECKS or _surely_held(p, at, s, lower, upper, descent):
                    values[row] = value - descent / 2
                    break
                here, checks = evaluate(p, at, data, x), checks + 1
                differentiate(p, at, data, x)
                continue

            safe = _safe_share(p, at, s, data)
            share, here = _line_search(p, at, s, data, x, lower, upper, here, descent, safe)
            if share == 0:
                break
            for i in range(p.terms):
                at.multiplier[i] = 0.0 if here[1] < unexplained else s.multiplier[i]
            set_scaled(x, 1.0, s.trial, size)
            differentiate(p, at, data, x)
            # After a step had to be cut short, damping keeps the next one to a few times that.
            if share < safe or damping > 0:
                length = _damping_metric(p, at, s, x)
                if share < safe:
                    damping = 0.3 * descent / (share * length + 1e-300)
                else:
                    damping *= 0.2 if value - here[0] > 0.25 * share * descent else 0.7
                set_scaled(s.damping, damping, s.damping, size)

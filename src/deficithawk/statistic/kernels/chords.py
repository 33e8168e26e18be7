"""The best f of a combination, for many datasets.

t**2 / 2 is the maximum over 0 < f <= 1 of G(f), the sum of the parts' highest gains at that f. G
can have many peaks. But if no event weighs more than W, then (1 - f W) G(f) / f is convex. For an
event of weight w adds log(1 - f w) / f to G / f, which is the integral of -1 / (1 - f v) over v
from 0 to w, and -(1 - f W) / (1 - f v) is convex for every v <= W. So a chord bounds G between any
two values of f. The search adds values where that bound is above the best so far, until it nowhere
is. The result is the global maximum.
"""

import math
from collections.abc import Callable

import numpy as np

from deficithawk.jit import lean
from deficithawk.jit.simd import WIDTH
from deficithawk.model.arrays import Floats, Ints

# Of H: well within what counts as a tie.
_TOLERANCE = 1e-11
# A search takes about three rounds. After this many it counts as a failed fit.
_MOST_ROUNDS = 1000
# Where new values of f go: evenly, or ever closer to 1 if the best so far is there.
_SHARES = np.array([(np.arange(WIDTH) + 0.5) / WIDTH, 1 - 0.6 * 0.3 ** np.arange(WIDTH)])


def search_f(
    gains_at: Callable[[Ints, Floats], Floats], heaviest: float, sigmas: float, ceilings: Floats
) -> tuple[Floats, Floats]:
    """H and its f for each dataset: 0 without a deficit, and NaN if the search fails.

    `gains_at` gives each part's gains, for the numbers of some datasets and a row of f for each.
    `heaviest` is W, and the signal is so many `sigmas` from zero. An H above its ceiling is not
    made precise.
    """
    chosen, (values, best_fs) = np.arange(len(ceilings)), np.zeros((2, len(ceilings)))
    # A deficit of t sigmas has -log(1 - f) of t / sigmas, or more in a small region.
    logs = np.geomspace(3 / max(sigmas, 6), 4, WIDTH - 2)
    new = np.tile([1e-15, *-np.expm1(-logs), 1], (len(chosen), 1))
    fs = gains = np.empty((len(chosen), 0))
    for _ in range(_MOST_ROUNDS):
        fs, gains = np.hstack([fs, new]), np.hstack([gains, gains_at(chosen, new).sum(axis=0)])
        _choose_values(fs, gains, heaviest, chosen, ceilings, values, best_fs, new)
        goes_on = new[:, 0] > 0
        chosen, fs, gains, new = chosen[goes_on], fs[goes_on], gains[goes_on], new[goes_on]
        if not len(chosen):
            break
    values[chosen] = math.nan
    return values, best_fs


@lean
def _choose_values(
    fs: Floats,
    gains: Floats,
    heaviest: float,
    chosen: Ints,
    ceilings: Floats,
    values: Floats,
    best_fs: Floats,
    new: Floats,
) -> None:
    """Note the best of each row of `gains`. Spread `new` values of f over the stretches
    where G may be higher, or set them to 0 if there are none."""
    for row, dataset in enumerate(chosen):
        f, gain = fs[row], gains[row]
        for i in range(len(f) - WIDTH, len(f)):
            while i > 0 and f[i - 1] > f[i]:
                f[i - 1], f[i], gain[i - 1], gain[i] = f[i], f[i - 1], gain[i], gain[i - 1]
                i -= 1
        top = 0
        for i in range(len(f)):
            top = i if gain[i] > gain[top] else top
        values[dataset], best_fs[dataset] = -math.sqrt(2 * max(gain[top], 0.0)), f[top]
        lowest = min(values[dataset], ceilings[dataset])
        needed = (lowest - _TOLERANCE * max(-lowest, 1.0)) ** 2 / 2

        # The first pass measures the stretches, and the second fills them.
        shares, whole, count = _SHARES[int(top == len(f) - 1)], math.inf, 0
        new[row, 0] = 0.0
        for _ in range(2):
            passed = 0.0
            for i in range(len(f) - 1):
                # At a share u of the way, the bound less `needed` has the sign of the parabola
                # (1 - u) first + u last + u (1 - u) bulge.
                width, here, there = f[i + 1] - f[i], 1 - f[i] * heaviest, 1 - f[i + 1] * heaviest
                first, last = here * (gain[i] - needed), there * (gain[i + 1] - needed)
                bulge = width * (here * gain[i] / f[i] - there * gain[i + 1] / f[i + 1])
                if not bulge > abs(last - first):
                    continue
                centre = (bulge + last - first) / (2 * bulge)
                half = math.sqrt(max(centre**2 + first / bulge, 0.0))
                low, length = f[i] + (centre - half) * width, 2 * half * width
                while count < WIDTH and shares[count] * whole < passed + length:
                    new[row, count] = min(low + shares[count] * whole - passed, f[i + 1])
                    count += 1
                passed += length
            whole = passed

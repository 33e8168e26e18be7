"""The significance of a core's excess, from toys that are drawn towards it and weighted back."""

import math
from statistics import NormalDist
from typing import Protocol

from deficithawk.calibration.budget import grown
from deficithawk.calibration.sample import Sample
from deficithawk.calibration.toys import Sampler
from deficithawk.inference.discovery.core import Significance, significance_of
from deficithawk.inference.run import Run

# Values of t this close are one: fits of the same counts agree no better.
TIE = 1e-4
# The error to aim for at the default precision, and the one above which to warn, in sigmas.
_AIM, _PROMISED = 0.02, 0.05
# Below this significance nobody claims anything, so past so many seconds the second error will do.
_NOTABLE, _SECONDS = 2.0, 1.0
# However slow toys are, a first estimate has this share of their usual number.
_LEAST_SHARE = 1 / 8
# Of the weighted toys, at least this share should lie in the tail. If fewer do, they are aimed
# two sigma further out, up to three times.
_IN_TAIL, _FURTHER, _FURTHEST = 0.05, 2, 6
# The scatter of fewer groups of toys would not give their error.
_FEWEST_GROUPS = 32
# A tail's sum of weights, and its error, are trusted once no toy holds more of it than this.
_LARGEST_SHARE = 0.03
# A higher t is judged as this one, which keeps the weights within the range of a double.
_HIGHEST_ROOT = 30.0


class FarToys(Protocol):
    """Toys without signal, as `CoreFits` has them."""

    @property
    def seconds_per_toy(self) -> float: ...

    def far_sampler(self, root: int, /) -> Sampler: ...


def affordable(usual: int, seconds_per_toy: float, seconds: float) -> int:
    """The `usual` number of toys, or fewer if they would take longer than about `seconds`."""
    within = 2 ** math.floor(math.log2(seconds / seconds_per_toy))
    return int(min(max(within, usual * _LEAST_SHARE), usual))


def excesses(run: Run, sampler: Sampler, strength: float, count: int) -> Sample:
    """-t of at least `count` toys, so that excesses, and failed fits, are the extreme ones."""
    groups = max(math.ceil(count / sampler.shape[0]), _FEWEST_GROUPS)
    return Sample.of(run.toys.first(sampler, strength, groups), sign=-1)


def significance(fits: FarToys, root: float, run: Run) -> Significance:
    """Of an observed t at POI = 0."""
    if root <= TIE:
        return Significance(0.0, None, False)
    if root == math.inf:
        return Significance(significance_of(0.0), None, True)
    needed, budget = min(root, _HIGHEST_ROOT) - TIE, run.budget
    seconds, allowed = fits.seconds_per_toy, _SECONDS * budget.fineness
    aim, most = math.ceil(needed), budget.most(seconds)
    count = budget.fixed or affordable(budget.first(seconds, _IN_TAIL), seconds, allowed)
    while True:
        toys = excesses(run, fits.far_sampler(aim), 0.0, count)
        beyond = toys.values <= -needed
        if beyond.mean() < _IN_TAIL and aim < needed + _FURTHEST:
            aim += _FURTHER
            continue
        if not beyond.any():
            # One toy of each group was drawn without any tilt.
            return Significance(significance_of(1 / (toys.groups + 1)), None, True)
        p = toys.mean(beyond)
        value = significance_of(p)
        error = toys.error(beyond) / NormalDist().pdf(value)
        share = toys.weights[beyond].max() / (p * toys.groups)
        wanted = _PROMISED if value < _NOTABLE and 2 * count * seconds > allowed else _AIM
        # Errors fall as the root of the number of toys, and shares as the number.
        lacking = max((error / wanted) ** 2 * budget.fineness, share / _LARGEST_SHARE)
        if (more := grown(count, min(lacking, 2), most)) == count:
            break
        count = more
    if error > _PROMISED:
        run.warn(
            f"The significance has a Monte Carlo error of {error:.2g} sigma. A finer "
            "`--precision`, or more `--toys`, spends longer on it."
        )
    return Significance(value, error, root > _HIGHEST_ROOT)


def root_needed(fits: FarToys, sigmas: float, run: Run) -> float:
    """What t at POI = 0 must exceed to be this significant."""
    p, aim = math.erfc(sigmas / math.sqrt(2)) / 2, math.ceil(min(sigmas, _HIGHEST_ROOT))
    count = run.budget.first(fits.seconds_per_toy, _IN_TAIL, effort=2)
    return TIE - excesses(run, fits.far_sampler(aim), 0.0, count).critical(p)

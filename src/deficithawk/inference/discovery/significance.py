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
# Of the weighted toys, at least this share should lie in the tail. If fewer do, they are aimed
# two sigma further out, up to three times.
_IN_TAIL, _FURTHER, _FURTHEST = 0.05, 2, 6
# The scatter of fewer groups of toys would not give their error.
_FEWEST_GROUPS = 32
# A tail's sum of weights, and its error, are trusted once no toy holds more of it than this.
_LARGEST_SHARE = 0.03
# A higher t is judged as this one, which keeps the weights within the range of a double.
_HIGHEST_ROOT = 30.0
# A p-value this many errors above one half is a significance of 0, and needs no more toys.
_CLEAR_SIGMAS = 3


class FarToys(Protocol):
    """Toys without signal, as `CoreFits` has them."""

    @property
    def seconds_per_toy(self) -> float: ...

    def far_sampler(self, root: int, /) -> Sampler: ...


def excesses(run: Run, sampler: Sampler, strength: float, count: int) -> Sample:
    """-t of at least `count` toys, so that excesses, and failed fits, are the extreme ones."""
    size = sampler.shape[0]
    groups = count if size == 1 else max(math.ceil(count / size), _FEWEST_GROUPS)
    return Sample.of(run.toys.first(sampler, strength, groups), sign=-1)


def significance(fits: FarToys, root: float, run: Run) -> Significance:
    """Of an observed t at POI = 0."""
    if root <= TIE:
        return Significance(0.0, None, False)
    if root == math.inf:
        return Significance(significance_of(0.0), None, True)
    needed, budget = min(root, _HIGHEST_ROOT) - TIE, run.budget
    aim, count = math.ceil(needed), budget.first(fits.seconds_per_toy, _IN_TAIL)
    most = budget.most(fits.seconds_per_toy)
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
        if p - _CLEAR_SIGMAS * toys.error(beyond) > 0.5:
            return Significance(0.0, None, False)
        value = significance_of(p)
        error = toys.error(beyond) / NormalDist().pdf(value)
        share = toys.weights[beyond].max() / (p * toys.groups)
        settled = error <= _AIM / math.sqrt(budget.fineness) and share <= _LARGEST_SHARE
        if settled or (more := grown(count, 2, most)) == count:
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

"""The limit of the observed data: where the search starts, and how many toys it gets."""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deficithawk import ceilings
from deficithawk.calibration.protocol import Calibration
from deficithawk.calibration.reduce import reduced_with_data
from deficithawk.errors import ComputationError, InputError
from deficithawk.inference.inversion import (
    FAR_OCTAVES,
    FEWEST_EVENTS,
    SHIFTS,
    first_accepted,
    lattice_above,
    lattice_below,
    nearby,
    tested,
)
from deficithawk.inference.level import Level, just_below
from deficithawk.inference.run import Run
from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.sets import Place
from deficithawk.statistic.hawk import Hawk
from deficithawk.statistic.kernels.counting import YELLIN

# The relative precision of a limit that needs no toys.
EXACT_PRECISION = 1e-8
# The share of a strength over which two regions tie as they swap: compiled, and with iminuit.
_TIE_WIDTH, _MINUIT_TIE_WIDTH = 1e-6, 1e-3
# With uncertainties, H and p level off as the signal grows. They have done so once the signal is
# this many times the data's events, and p has kept its place over this factor in strength.
_LEVELLED_SIGNAL, _LEVELLED_RANGE = 4, 16
# A signal that is accepted at this many times the data's events, plus so many, always will be.
_HOPELESS_SIGNAL, _HOPELESS_EVENTS = 64, 400
# Where H never becomes overwhelming, p must stay far below the level over this factor in strength:
# with a t that allows for uncertainties, and with any other statistic.
_RANGE_IF_WEIGHTED, _RANGE_OTHERWISE = 4, 4096
# For the time left: a search usually draws all its toys about this many times, or else tests the
# second number of strengths.
_USUAL_ROUNDS, _USUAL_EXACT_STEPS = 4, 40
# An error from few toys is itself rough, so they grow by at most this factor before another look.
_MOST_REFINEMENT = 4
# An error of this many times the precision is worth a warning.
_NOTABLE_MISS = 2


class Found(NamedTuple):
    """`strength` is 0 if every positive one is excluded."""

    strength: float
    error: float
    calibration: Calibration


def easiest_to_search(hawk: Hawk) -> Hawk:
    """A hawk with the same limit.

    All statistics rank empty intervals alike. t0 needs no table, and always falls with s.
    """
    gaps = all(isinstance(f, Intervals) and f.max_events == 0 for f in hawk.regions.families)
    if hawk.kind == YELLIN and gaps:
        return replace(hawk, method=replace(hawk.method, statistic="t0"))
    return hawk


def find_limit(hawk: Hawk, observed: Datasets, level: Level, run: Run) -> Found:
    """The highest strength that is not excluded, to the run's precision."""
    simplest, stretched = reduced_with_data(hawk, observed)
    progress = run.toys.engine.progress

    @functools.cache
    def statistic(strength: float) -> float:
        progress.step()
        if simplest is hawk:
            return observed_winner(hawk, observed, strength)[0]
        # A reduced hawk makes no fits, and H is much quicker to find than the region with it.
        return float(simplest.at(strength).values(stretched)[0])

    def span() -> tuple[float, float]:
        return climb(hawk, calibration, statistic, level, rough, observed), FEWEST_EVENTS

    rough = rough_limit(simplest, stretched)
    # The search adds toys as it needs them, so a fine precision starts with the usual number.
    calibration = run.calibration(hawk, rough, 1 / run.budget.fineness)
    rough = lattice_below(rough * 2**FAR_OCTAVES, FAR_OCTAVES)
    progress.plan("limit", planned_work(calibration))
    if not (calibration.exact and level.exact):
        calibration.deepen(rough, statistic(rough))
        return precise_limit(statistic, calibration, level, span, run)

    start = span()[0]
    while strength := one_limit(statistic, calibration, level, (start, FEWEST_EVENTS), 0)[0]:
        # Where two regions swap as the winner both tie, which can lift p at that one point.
        # Passing over it costs no coverage, and agrees with what toys would find.
        start = strength * (1 - (_TIE_WIDTH if hawk.compiled else _MINUIT_TIE_WIDTH))
        left = min(level.at(start), level.at(just_below(strength)))
        if calibration.at(start).p_value(statistic(start)) > left:
            break
    progress.plan()
    return Found(strength, 0.0, calibration)


def planned_work(calibration: Calibration, rounds: int = _USUAL_ROUNDS) -> int:
    """What a search tells the progress line to expect."""
    return rounds * calibration.count + _USUAL_EXACT_STEPS


def one_limit(
    statistic: Callable[[float], float],
    calibration: Calibration,
    level: Level,
    span: tuple[float, float],
    precision: float,
) -> tuple[float, float, float]:
    """The first accepted strength in `span`, or 0; its error; and the share of its variance that
    more of the calibration's toys would shrink."""

    def values(strength: float, _: object) -> np.ndarray:
        return np.array([statistic(strength)])

    precision = precision or EXACT_PRECISION
    cautious, hopeful = level.bounds()
    found = first_accepted(values, 1, calibration, cautious, span, precision)
    strength, *shifted = np.nan_to_num(found.strengths[:, 0]).tolist()
    noise = max(abs(each - strength) for each in shifted) / SHIFTS.max()
    step, slack = float(found.step_errors[0]), 0.0
    if strength and hopeful.at(just_below(strength)) > cautious.at(just_below(strength)):
        # The true limit lies between those of the two bounds, perhaps a whole tooth lower.
        below = min(nearby(strength), span[0]), span[1]
        least = first_accepted(values, 1, calibration, hopeful, below, precision).strengths[0, 0]
        slack = (strength - np.nan_to_num(least)) / SHIFTS.max()
    error = math.hypot(noise, step, slack)
    return strength, float(error), found.own_share * float(noise / error) ** 2 if error else 0.0


def precise_limit(
    statistic: Callable[[float], float],
    calibration: Calibration,
    level: Level,
    span: Callable[[], tuple[float, float]],
    run: Run,
    name: str = "limit",
    scale: float = 0.0,
) -> Found:
    """`one_limit`, with more toys until its error is within the precision, or none are allowed.

    The precision is relative to the limit, or to `scale` if that is larger.
    """
    while True:
        run.toys.engine.progress.plan(name, planned_work(calibration))
        strength, error, own_share = one_limit(statistic, calibration, level, span(), run.precision)
        run.toys.engine.progress.plan()
        if strength and calibration.deepen(near := nearby(strength), statistic(near)):
            continue
        excess = (error / (run.precision * max(strength, scale))) ** 2 if strength else 0.0
        # More toys would judge too deep a deficit as a deeper one, but no more precisely.
        if excess <= 1 or not calibration.resolves(near, statistic(near)):
            return Found(strength, error, calibration)
        # Each source of error gets half of the variance, unless the other cannot use its half.
        own, other = own_share * excess, (1 - own_share) * excess
        refined = other > 0.5 and level.refine(strength)
        if not (calibration.refine(min(own / max(1 - other, 0.5), _MOST_REFINEMENT)) or refined):
            break
    if not run.toy_count:
        cause = "p stays close to alpha over a wide range"
        if own_share < 0.5 and not level.exact:
            cause = "most of it comes from the core's toys"
        tell = run.warn if excess > _NOTABLE_MISS**2 else run.note
        tell(
            f"The {name}'s Monte Carlo error is {error / max(strength, error):.1%}, above the "
            f"precision asked for: {cause}. A finer `--precision`, or more `--toys`, spends "
            "longer on it."
        )
    return Found(strength, error, calibration)


def observed_winner(hawk: Hawk, observed: Datasets, strength: float) -> tuple[float, Place | None]:
    """H of the data and the region that gave it. Unlike a toy's, this fit must not fail."""
    value, place = hawk.at(strength).winner(observed)
    if math.isnan(value):
        raise ComputationError(
            f"The fit to the data failed at POI {strength / hawk.events_per_poi:g}. "
            "Try the other `fitter`, and check the yields for extreme values."
        )
    return value, place


def rough_limit(hawk: Hawk, datasets: Datasets) -> float:
    """A little above the first dataset's limit, without toys: where H is a deficit of about three
    sigma, or the number of events if that is less."""
    highest, first = max(float(_events(hawk, datasets).mean()), 4.0), datasets.select(np.array([0]))

    def is_deep(octave: int) -> bool:
        return not hawk.at(2.0**octave).values(first)[0] > hawk.overwhelming / 2

    octaves = range(2, math.ceil(math.log2(highest)))
    return min(4.0 * 2 ** bisect.bisect_left(octaves, True, key=is_deep), highest)


def _events(hawk: Hawk, datasets: Datasets) -> Floats:
    """Of each dataset, in the cells that some region has."""
    used = slice(datasets.offsets[-1])
    counts = datasets.counts[used] * hawk.regions.cells[datasets.cells[used]]
    return np.diff(np.append(0, np.cumsum(counts))[datasets.offsets])


def climb(
    hawk: Hawk,
    calibration: Calibration,
    statistic: Callable[[float], float],
    level: Level,
    rough: float,
    datasets: Datasets,
) -> float:
    """A strength at and above which `statistic` is excluded, looking upwards from about `rough`.

    A low p alone does not show that: more regions come into play as the signal grows, which can
    raise p again. So the climb goes on until H, which only falls, is beyond any such excuse.

    With an uncertain signal, H and p level off instead, perhaps not far below the level. But
    p is also level while the signal is lost in the background, so that counts only once the signal
    outnumbers the events of the `datasets`.
    """
    events = float(_events(hawk, datasets).max())
    enough = _RANGE_IF_WEIGHTED if hawk.weighted else _RANGE_OTHERWISE
    # The strengths since which p has been under the level, and far under it.
    under, far, strength = math.inf, math.inf, lattice_below(rough, FAR_OCTAVES)
    while (strength := lattice_above(strength, FAR_OCTAVES)) <= ceilings.EXPECTED_EVENTS:
        if strength >= level.ceiling:
            return min(far, level.ceiling)
        try:
            if (value := statistic(strength)) == math.inf:
                under = far = math.inf
                continue
            test = tested(calibration, strength, np.array([value]), level.lowest_above(strength))
        except InputError:
            # Past a size limit, with the limit already found below it.
            if under < math.inf:
                return far if far < math.inf else under
            raise
        p = test.distribution.p_value(value)
        excluded = not test.accepted.any() or (test.far_below and p <= level.at(strength))
        under = min(under, strength) if excluded else math.inf
        far = min(far, strength) if excluded and test.far_below else math.inf
        if far < math.inf and (value < hawk.overwhelming or strength >= enough * just_below(far)):
            return far
        if hawk.yields.hybrid:
            signal = hawk.signal_at(strength)[hawk.regions.cells].sum()
            if (
                strength >= _LEVELLED_RANGE * just_below(under)
                and signal > _LEVELLED_SIGNAL * events
            ):
                return far if far < math.inf else under
            if (
                not excluded
                and value < 0
                and signal > _HOPELESS_SIGNAL * (events + _HOPELESS_EVENTS)
            ):
                raise ComputationError(
                    "No signal is excluded at this confidence level, however large: its own "
                    f"uncertainty leaves about a {p:.0%} chance that there is next to none of it. "
                    "Lower `cl`, or give the signal an uncertainty that cannot reach zero, such "
                    "as a normsys."
                )
    if far == math.inf:
        raise ComputationError(
            f"No signal of up to {ceilings.EXPECTED_EVENTS:g} events is excluded. Check that some "
            "region can show a deficit (`gaps` needs an empty bin), and that the signal keeps "
            "growing with the POI."
        )
    return far

"""The highest strength that is not excluded.

p(s) has teeth, so a root finder may return a lower crossing. Both searches instead climb until
p is far below the level, and then come down in steps too small to jump over an accepted stretch.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from deficithawk import ceilings
from deficithawk.calibration.exact.calibrations import ExactCalibration
from deficithawk.calibration.simulated import Judged, ToyCalibration, binomial_error
from deficithawk.calibration.weighted import WeightedToys
from deficithawk.errors import ComputationError, InputError
from deficithawk.inference.level import SATURATED, Level, just_below
from deficithawk.inference.run import Calibration, Run
from deficithawk.model.datasets import Datasets
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.sets import Place
from deficithawk.statistic.hawk import Hawk
from deficithawk.statistic.kernels.counting import YELLIN

# With fewer signal events than this nothing changes any more: "every s > 0" ends here.
FEWEST_EVENTS = 2.0**-14
# Steps of the descent with toys, in octaves. Below the first, only a jump in p is worth a look.
_FINE_STEP, _FINEST_STEP = 2.0**-7, 2.0**-10
# Half-octaves of the climb after which p has levelled off.
_LEVELLED_STEPS = 8


class Found(NamedTuple):
    """`strength` is 0 if every positive one is excluded."""

    strength: float
    error: float
    calibration: Calibration


def find_limit(hawk: Hawk, observed: Datasets, level: Level, run: Run) -> Found:
    families = hawk.regions.families
    if hawk.kind == YELLIN and all(
        isinstance(f, Intervals) and f.max_events == 0 for f in families
    ):
        # All statistics rank empty intervals alike. t0 needs no table, and always falls with s.
        hawk = replace(hawk, method=replace(hawk.method, statistic="t0"))

    @functools.cache
    def statistic(strength: float) -> float:
        return observed_winner(hawk, observed, strength)[0]

    calibration, events = run.calibration(hawk, rough_limit(hawk, observed)), most_events(observed)
    if isinstance(calibration, ExactCalibration) and level.exact:
        return Found(_exact_limit(calibration, statistic, level, events), 0.0, calibration)

    room = calibration.most if isinstance(calibration, ToyCalibration) else 0
    most = min(ceilings.TOYS, room * run.fineness)
    if run.cls and isinstance(calibration, WeightedToys):
        # Most data need far fewer toys than a deep deficit does.
        calibration.count = calibration.stages(100 / run.alpha)[-2:][0]
    resolution = max(min(run.precision, 0.01) / 8, 1e-7)
    while True:
        search = _Descent(hawk, calibration, statistic, level, resolution)
        strength, error, own_share = search.limit(events)
        miss = error / (run.precision * strength) if strength else 0.0
        if (
            isinstance(calibration, WeightedToys)
            and not calibration.fixed
            and strength
            and 4 * calibration.count <= most
            and not calibration.resolves(strength, statistic(strength))
        ):
            calibration.count *= 4
            continue
        if miss <= 1:
            break
        # Each source of error gets half of the variance, unless the other cannot use its half.
        refined = (1 - own_share**2) * miss**2 > 0.5 and level.refine(strength)
        needed = (own_share * miss) ** 2 / max(1 - (1 - own_share**2) * miss**2, 0.5)
        if isinstance(calibration, ToyCalibration) and not calibration.fixed:
            if level.exact:
                needed = (own_share * miss) ** 2
            if needed > 1 and 2 * calibration.count <= most:
                growth = 2 ** math.ceil(math.log2(1.2 * needed))
                while growth * calibration.count > most:
                    growth //= 2
                calibration.count *= growth
                continue
        if not refined:
            break
    if error > run.precision * strength > 0 and not run.toy_count:
        cause = "p stays close to alpha over a wide range"
        if own_share < 0.7:
            cause = "most of it comes from the core's toys"
        run.warn(
            f"The limit's Monte Carlo error is {error / strength:.1%}, above the precision asked "
            f"for: {cause}. A finer `--precision`, or more `--toys`, spends longer on it."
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
    """The scale of the problem: the number of events, or less if H shows a deficit sooner."""
    events = float(datasets.counts[: datasets.offsets[-1]].sum()) / datasets.size
    strength = 4.0
    if hawk.compiled and hawk.method.statistic in ("t", "t0", "chi"):
        first = datasets.select(np.array([0]))
        while strength < events and hawk.at(strength).values(first)[0] > -3:
            strength *= 2
        return strength
    return max(strength, events)


def most_events(datasets: Datasets) -> float:
    below = np.append(0, np.cumsum(datasets.counts[: datasets.offsets[-1]]))
    return float(np.diff(below[datasets.offsets]).max())


def climb(
    calibration: Calibration, statistic: Callable[[float], float], level: Level, events: float
) -> float:
    """A strength at and above which p is far below the level.

    A low p alone does not show that: more regions come into play as the signal grows, which can
    raise p again. So the climb goes on until H, which only falls, is beyond any such excuse.

    With an uncertain signal, H and p level off instead, perhaps not far below the level. But
    p is also level while the signal is lost in the background, so that counts only once the signal
    outnumbers the data's `events`.
    """
    hawk, top, octaves = calibration.hawk, math.inf, 1.0
    # For how many steps p has been under the level; and over it, though with a deficit.
    under, over, value, levelled = 0, 0, math.inf, math.inf
    while 2.0**octaves <= min(ceilings.EXPECTED_EVENTS, 2**12 * top):
        strength, before = 2.0**octaves, value
        if strength >= level.ceiling:
            return min(top, level.ceiling)
        try:
            value = statistic(strength)
            p = _rough_p_value(calibration, strength, value, level.alpha / 20)
        except InputError:
            # Past a size limit, with the limit already found below it.
            if min(top, levelled) < math.inf:
                return min(top, levelled)
            raise
        if p > level.alpha / 20:
            top = math.inf
        elif top == math.inf and (lowest := level.lowest_above(strength)) > SATURATED:
            small = lowest / 20
            top = strength if _rough_p_value(calibration, strength, value, small) <= small else top
        if top < math.inf and value < hawk.overwhelming:
            break
        if hawk.yields.hybrid:
            under = under + 1 if p < level.lowest_above(strength) else 0
            deficit = p < 0.5 or 1.01 * before < value < 0
            over = over + 1 if deficit and not under and strength > 100 else 0
            levelled = strength if under >= _LEVELLED_STEPS else math.inf
            signal = hawk.signal_at(strength)[hawk.regions.cells].sum()
            # Only a t that allows for the uncertainties may never become overwhelming.
            if hawk.weighted and strength >= 4 * top:
                return top
            if levelled < math.inf and signal > 4 * events:
                return min(top, levelled)
            if over >= 2 * _LEVELLED_STEPS and signal > 64 * events:
                raise _never_excluded(p)
        octaves += 1 if p > 0.9 and strength < 64 else 0.5
    if top == math.inf:
        raise ComputationError(
            f"No signal of up to {ceilings.EXPECTED_EVENTS:g} events is excluded. Check that some "
            "region can show a deficit (`gaps` needs an empty bin), and that the signal keeps "
            "growing with the POI."
        )
    return top


def _never_excluded(p: float) -> ComputationError:
    return ComputationError(
        "No signal is excluded at this confidence level, however large: its own uncertainty "
        f"leaves about a {p:.0%} chance that there is next to none of it. Lower `cl`, or give the "
        "signal an uncertainty that cannot reach zero, such as a normsys."
    )


def _rough_p_value(calibration: Calibration, strength: float, value: float, small: float) -> float:
    """p from just enough toys to tell it from `small`, without the +1 that floors it."""
    if value == math.inf:
        return 1.0
    if isinstance(calibration, ExactCalibration):
        return float(calibration.p_values(strength, np.array([value]))[0])
    count = calibration.stages(2 / small)[0]
    p = float(calibration.p_values(strength, np.array([value]), count)[0])
    size = calibration.size(strength, value, count)
    return max(p * (size + 1) - 1, 0) / size


def _exact_limit(
    calibration: ExactCalibration, statistic: Callable[[float], float], level: Level, events: float
) -> float:
    """Steps down over stretches that a bound proves to be excluded throughout."""

    def accepted(strength: float) -> bool:
        p = calibration.p_values(strength, np.array([statistic(strength)]))[0]
        return level.at(strength) <= SATURATED or p > level.at(strength)

    high = climb(calibration, statistic, level, events)
    step, blocked = 0.25, False
    while high > FEWEST_EVENTS:
        low = high / (1 + step)
        tested = low if calibration.monotonic else high
        lowest = level.lowest(low, high)
        if lowest > SATURATED and calibration.p_ceiling(low, tested, statistic) <= lowest:
            high, step, blocked = low, step if blocked else min(2 * step, 1.0), False
        elif step > 2e-9:
            step, blocked = step / 2, True
        else:
            # Where two regions swap as the winner both tie, which can lift p at that one point.
            # Passing over it costs no coverage, and agrees with what toys would find.
            beyond = high * (1 - (1e-6 if calibration.hawk.compiled else 1e-3))
            if any(map(accepted, [beyond, *map(just_below, level.teeth(beyond, high))])):
                return high
            high = beyond
    return 0.0


class _Descent:
    """The search where p or the level is noisy. Strengths lie on a lattice of powers of two, so
    that reruns and other signals meet the same toys."""

    def __init__(
        self,
        hawk: Hawk,
        calibration: Calibration,
        statistic: Callable[[float], float],
        level: Level,
        resolution: float,
    ) -> None:
        self.hawk, self.calibration, self.statistic = hawk, calibration, statistic
        self.level, self.resolution = level, resolution
        self._judged: dict[float, Judged] = {}

    def limit(self, events: float) -> tuple[float, float, float]:
        """The limit, its error, and the share of that error which more toys would shrink."""
        top = climb(self.calibration, self.statistic, self.level, events)
        # The crossings of the level shifted by two sigma either way show how far noise, or a
        # tooth that only just misses, could move the limit.
        loose = self._highest(top, -2)
        low, high = self._highest(loose[1] or top, 0) if loose[0] else loose
        if not low:
            return 0.0, sum(loose) / 4, 1.0
        if low == self.level.ceiling:
            return low, (low - sum(self._highest(low, 2)) / 2) / 2, 1.0
        strict = self._highest(high, 2)
        strength = (low + high) / 2
        spread = max(sum(loose) / 2 - strength, strength - sum(strict) / 2) / 2
        own, both = self._noise(low)
        error = math.hypot(spread, (high - low) / 2)
        total = math.hypot(error, self.level.blur(low, high))
        return strength, total, (own / both if both else 1.0) * error / total

    def _noise(self, strength: float) -> tuple[float, float]:
        size: float = self.calibration.count
        if isinstance(self.calibration, WeightedToys) and self.level.at(strength) > SATURATED:
            judged = self._judge(strength)
            size *= judged.size / judged.toys
        own = binomial_error(self.level.at(strength), size)
        return own, math.hypot(own, self.level.error(strength))

    def _judge(self, strength: float) -> Judged:
        if strength not in self._judged:
            calibration, value = self.calibration, self.statistic(strength)
            if isinstance(calibration, ExactCalibration):
                judged = Judged(float(calibration.p_values(strength, np.array([value]))[0]), 0, 0)
            else:
                level, slack = self.level.at(strength), 2 * self.level.error(strength)
                judged = calibration.judge(strength, value, max(level, SATURATED), slack)
            self._judged[strength] = judged
        return self._judged[strength]

    def _accepted(self, strength: float, sigmas: float) -> bool:
        level = self.level.at(strength)
        if level <= SATURATED:
            return True
        p, _, size = self._judge(strength)
        least = max(level / 2, min(level, 1 / (size + 1) if size else 0))
        return p > max(level + sigmas * self._noise(strength)[1], least)

    def _highest(self, high: float, sigmas: float) -> tuple[float, float]:
        """An accepted strength and the excluded one just above it; zeros if none is accepted."""
        start = high
        while self._accepted(high, sigmas):
            if high == self.level.ceiling:
                return high, high
            high = min(high * 2**0.25, self.level.ceiling)
            if self.hawk.yields.hybrid and high > 1000 * start:
                raise _never_excluded(self._judge(high).p)
            ceilings.enforce(high, ceilings.EXPECTED_EVENTS, "Signal events", "Use more toys.")
        low = 0.0
        while high > FEWEST_EVENTS:
            if low and high - low <= min(self.resolution * high, 0.02 / self.hawk.sharpness(high)):
                return low, high
            step = self._safe_step(high, sigmas)
            while lattice_below(high, step) <= low:
                step /= 2
            trial = lattice_below(high, step)
            teeth = self.level.teeth(trial, high)
            if teeth and not self._clear(trial, high, sigmas):
                trial = teeth[-1] if teeth[-1] < high else just_below(high)
            if self._accepted(trial, sigmas):
                low = trial
            else:
                high = trial
        return 0.0, 0.0

    def _safe_step(self, high: float, sigmas: float) -> float:
        step = 0.5
        while step > _FINEST_STEP:
            low = lattice_below(high, step)
            if self._clear(low, high, sigmas) or (
                step <= _FINE_STEP and not self._jumps(low, high)
            ):
                break
            step /= 2
        return step

    def _jumps(self, low: float, high: float) -> bool:
        """Whether the observed H could pass an atom that lifts p well over the level."""
        if isinstance(self.calibration, ExactCalibration):
            return False
        p, count, size = self._judge(high)
        passed = float(self.calibration.p_values(high, np.array([self.statistic(low)]), count)[0])
        return passed > max(self.level.at(high), p + 3 * binomial_error(p, size))

    def _clear(self, low: float, high: float, sigmas: float) -> bool:
        """Whether the toys at `high` say that p stays under the level down to `low`.

        On the way down p can rise for two reasons: the observed H passes more of the toys, and
        deficits become likelier, by at most the change in strength over its resolution.
        """
        calibration, value = self.calibration, np.array([self.statistic(low)])
        if isinstance(calibration, ExactCalibration):
            p = calibration.p_ceiling(low, high, self.statistic)
        else:
            _, count, size = self._judge(high)
            p = float(calibration.p_values(high, value, count)[0])
            if count < calibration.count:
                p += 2 * binomial_error(p, size)
        drift = 0 if isinstance(calibration, ExactCalibration) else self.hawk.sharpness(low)
        level = self.level.lowest(low, high) + sigmas * self._noise(high)[1]
        sigmas_of = NormalDist().inv_cdf
        return p < level < 1 and sigmas_of(max(p, 1e-300)) + drift * (high - low) < sigmas_of(level)


def lattice_below(strength: float, step: float) -> float:
    """The highest multiple of `step` octaves under `strength`."""
    return 2.0 ** (step * (math.ceil(math.log2(strength) / step - 1e-3) - 1))


def lattice_above(strength: float, step: float) -> float:
    return 2.0 ** (step * (math.floor(math.log2(strength) / step + 1e-3) + 1))


def lattice_step(octaves: float) -> float:
    """The largest power of two that is at most this many octaves, and at most a half."""
    return 2.0 ** min(math.floor(math.log2(max(octaves, 1e-8))), -1)

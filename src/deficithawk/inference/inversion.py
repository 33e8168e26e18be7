"""From tests to limits: the first accepted strength, coming from one that is clearly excluded.

Counts are whole numbers, so p(s) has teeth, and a root finder may return the wrong crossing. This
search walks from the outside in. It takes a step only when p is shown to stay under the level all
along it, or to be smooth enough to interpolate; otherwise it halves the step. It serves upper and
lower limits, of the data and of many simulated experiments at once.

Strengths lie on a lattice of powers of two, so that a limit, its band, a rerun and other signals
meet the same toys.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from deficithawk.calibration.protocol import Calibration, Distribution, sigmas_of
from deficithawk.calibration.sample import binomial_error
from deficithawk.inference.level import SATURATED, Level, just_below
from deficithawk.model.arrays import Floats, Ints, Mask

# (strength, chosen datasets) -> their statistic. Low values are the extreme ones.
Statistic = Callable[[float, Ints], Floats]

# With fewer signal events than this nothing changes any more: "every s > 0" ends here.
FEWEST_EVENTS = 2.0**-14
# Each limit is found three times, with the level moved by so many Monte Carlo errors. The shifts
# show how far noise, or a tooth that only just misses, could move it.
SHIFTS = np.array([0.0, -2.0, 2.0])
# Between two strengths this many octaves apart at which p is this many times under the level, it
# is taken to stay under. A tooth would have to raise it twentyfold, and vanish again.
FAR_OCTAVES, _FAR_BELOW = 0.5, 20
# p is interpolated across at most so many octaves, and so many sigmas of the resolution.
SMOOTH_OCTAVES, _SMOOTH_SIGMAS = 0.25, 1.0
# No fit is asked for more than this many octaves beyond the last.
_LONGEST_STEP = 2.0
# Interpolation may use this share of the precision, which adds 4% to an error of that size. Where
# the resolution is far finer than the precision, it may use this share of the resolution.
_SHARE_OF_PRECISION, _SHARE_OF_SIGMA = 0.3, 0.02
# In a study, the median of N limits is uncertain by this many sigmas over the root of N, and a jump
# may move each limit as far. Its trials meet every tooth between them, so it takes no step shorter
# than this share of the resolution.
_MEDIAN_SIGMAS, _STUDY_STEP_SIGMAS = 1.25, 0.1


class Limits(NamedTuple):
    """Of each dataset. A strength is NaN where none was accepted.

    Attributes
    ----------
    strengths
        A row for each of the `SHIFTS`: the limit itself, a wider one and a narrower one.
    step_errors
        What interpolation may have moved each limit by.
    own_share
        Of the Monte Carlo variance at the last limit found, the share that is the calibration's.
        The rest is the level's.
    """

    strengths: Floats
    step_errors: Floats
    own_share: float


def first_accepted(
    statistic: Statistic,
    datasets: int,
    calibration: Calibration,
    level: Level,
    span: tuple[float, float],
    precision: float,
    study: bool = False,
) -> Limits:
    """Each dataset's first accepted strength, on the way from one end of `span` to the other.

    `precision` is relative. A `study` needs each limit only as well as its trials place their
    median. Both ends of the span are tested themselves, so reaching one is never interpolated.
    """
    walk = _Walk(statistic, datasets, calibration, level, precision, study)
    outer, end = span
    octaves, growth = FAR_OCTAVES, 2
    while outer != end and np.isnan(walk.strengths).any():
        inner = walk.next_strength(outer, octaves, end)
        if walk.step(outer, inner):
            outer, octaves, growth = inner, min(growth * octaves, _LONGEST_STEP), 2
        else:
            octaves, growth = lattice_step(0.75 * abs(math.log2(inner / outer)), math.inf), 1
    return Limits(walk.strengths, walk.step_errors, walk.own_share)


class Test(NamedTuple):
    """Some datasets' `values` at one strength, and the `levels` that they are held against.

    There is a level for each of the `SHIFTS`. `own_error` is that of p, and `error` includes the
    level's. `size` is as `Distribution.size` gives it.
    """

    distribution: Distribution
    values: Floats
    levels: Floats
    own_error: float
    error: float
    size: float

    @classmethod
    def of(cls, distribution: Distribution, values: Floats, level: float, error: float) -> "Test":
        size = distribution.size(values.max())
        own = binomial_error(level, size)
        error = math.hypot(own, error)
        # A p that no toy adds to stays excluded, however uncertain.
        least = max(level / 2, min(level, (1 + 1e-9) / (size + 1)))
        levels = np.maximum(level + SHIFTS * error, least) * (1 + 1e-12)
        return cls(
            distribution, values, levels if level > SATURATED else -np.ones(3), own, error, size
        )

    @property
    def accepted(self) -> Mask:
        """A row for each level."""
        return self.distribution.exceeds(self.values, self.levels)

    @property
    def far_below(self) -> bool:
        """Whether every p is far below the level, or as low as the toys can show."""
        p, lowest = self.distribution.p_value(self.values.max()), (1 + 1e-9) / (self.size + 1)
        return self.levels[0] > 0 and p <= max(self.levels[0] / _FAR_BELOW, lowest)


def tested(
    calibration: Calibration, strength: float, values: Floats, level: float, error: float = 0.0
) -> Test:
    """With as few toys as settle the verdict on the highest value. `error` is the level's."""
    values = np.where(np.isnan(values), math.inf, values)
    judged = calibration.judged(strength, values.max(), max(level, SATURATED), 2 * error)
    return Test.of(judged, values, level, error)


class _Walk:
    """In each step, `outer` is the strength that was reached, and `inner` the next one."""

    def __init__(
        self,
        statistic: Statistic,
        datasets: int,
        calibration: Calibration,
        level: Level,
        precision: float,
        study: bool,
    ) -> None:
        self.statistic, self.calibration, self.level = statistic, calibration, level
        self.precision, self.study = precision, study
        self.strengths = np.full((len(SHIFTS), datasets), math.nan)
        self.step_errors, self.own_share = np.zeros(datasets), 1.0
        self._chosen = np.arange(datasets)
        self._values: dict[float, Floats] = {}

    def next_strength(self, outer: float, octaves: float, end: float) -> float:
        if end > outer:
            return min(lattice_above(outer, octaves), end)
        inner = max(lattice_below(outer, octaves), end)
        # Just below a tooth of the level, a stretch of any narrowness may be accepted.
        teeth = self.level.teeth(inner, just_below(outer)) if self._finest(outer, inner) else []
        return max([inner, *teeth])

    def step(self, outer: float, inner: float) -> bool:
        """Record the limits between two strengths. False if that takes a shorter step."""
        low, high = sorted((outer, inner))
        octaves, top = math.log2(high / low) * (1 - 1e-9), max(just_below(high), low)
        self._chosen = np.flatnonzero(np.isnan(self.strengths).any(axis=0))
        values = np.array([self._values_at(outer), self._values_at(inner)])

        # First against the lowest level on the way, and with as few toys as will do.
        lowest = self.level.lowest(low, top), self.level.error(top)
        start = tested(self.calibration, outer, values[0], *lowest)
        bound = self.calibration.may_exceed(
            (outer, inner), values, start.distribution, start.levels
        )
        doubtful = self._open & bound
        short = octaves <= SMOOTH_OCTAVES and self.calibration.sigmas(low, high) <= _SMOOTH_SIGMAS
        far = octaves <= FAR_OCTAVES and start._replace(values=values.max(axis=0)).far_below
        if doubtful.any() and not (short or far):
            return False
        end = tested(self.calibration, inner, values[1], *lowest)
        doubtful |= self._open & end.accepted
        if not doubtful.any() or (far and end.far_below and not end.accepted.any()):
            self._values.pop(outer)
            return True
        return short and self._interpolate(outer, inner, values, doubtful)

    def _interpolate(self, outer: float, inner: float, values: Floats, doubtful: Mask) -> bool:
        low, high = sorted((outer, inner))
        top, finest = max(just_below(high), low), self._finest(outer, inner)
        levels = [
            (self.level.at(min(s, top)), self.level.error(min(s, top))) for s in (outer, inner)
        ]
        ends = [
            tested(self.calibration, strength, own, *level)
            for strength, own, level in zip((outer, inner), values, levels, strict=True)
        ]
        # Whether z is linear in s or in its root makes this much difference at the middle.
        bend = (high - low) ** 2 / (16 * low)
        for with_all_toys in (False, True):
            if with_all_toys:
                ends = [
                    Test.of(self.calibration.at(strength), end.values, *level)
                    for strength, end, level in zip((outer, inner), ends, levels, strict=True)
                ]
            at_outer, at_inner = (self._open & end.accepted for end in ends)
            crossing = at_inner & ~at_outer
            if crossing.any() and bend > self._tolerance(low, high) and not finest:
                return False
            jump = self._largest_jump(low, top, ends, doubtful)
            if not finest and jump > self._harmless_jump(low, high, ends):
                near = [end.distribution.exceeds(end.values, end.levels - jump) for end in ends]
                if (doubtful & (near[0] | near[1]) & ~at_outer).any():
                    return False
            if not (at_outer | at_inner).any():
                break

        found = np.where(at_outer, outer, self.strengths[:, self._chosen])
        if len(which := np.flatnonzero(crossing.any(axis=0))):
            under, over = (_margins(end, which) for end in ends)
            rise = np.maximum(over - under, 1e-12)
            through = np.clip(-under / rise, 0, 1)
            between = (math.sqrt(outer) + through * (math.sqrt(inner) - math.sqrt(outer))) ** 2
            found[:, which] = np.where(crossing[:, which], between, found[:, which])
            # Half of a jump, in sigmas and then as a share of the step.
            moved = np.minimum(jump / 2 / _density(levels[1][0]) / rise[0], 0.5)
            errors = np.hypot(bend, moved * (high - low))
            self.step_errors[self._chosen[which]] += errors * crossing[0, which]
        if (crossing | at_outer)[0].any() and (error := sum(end.error**2 for end in ends)):
            self.own_share = sum(end.own_error**2 for end in ends) / error
        self.strengths[:, self._chosen] = found
        self._values.pop(outer)
        return True

    @property
    def _open(self) -> Mask:
        """Which limits of the chosen datasets are still to be found."""
        return np.isnan(self.strengths[:, self._chosen])

    def _values_at(self, strength: float) -> Floats:
        if strength not in self._values:
            values = np.empty(self.strengths.shape[1])
            values[self._chosen] = self.statistic(strength, self._chosen)
            self._values[strength] = np.where(np.isnan(values), math.inf, values)
        return self._values[strength][self._chosen]

    def _tolerance(self, low: float, high: float) -> float:
        """By how much interpolation may move a limit."""
        sigma = (high - low) / max(self.calibration.sigmas(low, high), 1e-300)
        return min(_SHARE_OF_PRECISION * self.precision * low, _SHARE_OF_SIGMA * sigma)

    def _finest(self, outer: float, inner: float) -> bool:
        """Whether a step is so short that no jump within it matters."""
        low, high = sorted((outer, inner))
        if self.study and self.calibration.sigmas(low, high) <= _STUDY_STEP_SIGMAS:
            return True
        return high - low <= 2 * self._tolerance(low, high)

    def _largest_jump(self, low: float, top: float, ends: list[Test], doubtful: Mask) -> float:
        """How far p or the level may stray from a smooth curve between the two ends.

        p jumps where another outcome passes the data's. Such an outcome lies, at one end or the
        other, within the distance that the data's own statistic moves.
        """
        first, last = self.level.at(low), self.level.at(top)
        weakest = np.argmax(np.where(doubtful.any(axis=0), ends[1].values, -math.inf))
        outer, inner = (float(end.values[weakest]) for end in ends)
        if min(first, last) <= SATURATED or math.inf in (outer, inner):
            return math.inf
        dip = min(first, last) - self.level.lowest(low, top)
        bulge = abs(self.level.at(math.sqrt(low * top)) - math.sqrt(first * last))
        reach = abs(inner - outer)
        jumps = (end.distribution.largest_jump(end.values[weakest], reach, first) for end in ends)
        return max(jumps) + max(dip, bulge)

    def _harmless_jump(self, low: float, high: float, ends: list[Test]) -> float:
        """One that is lost in the noise, or that moves the limit by less than the tolerance."""
        sigmas = self._tolerance(low, high) / (high - low) * self.calibration.sigmas(low, high)
        if self.study:
            scatter = _MEDIAN_SIGMAS / math.sqrt(self.strengths.shape[1])
            sigmas = max(sigmas, min(scatter, _STUDY_STEP_SIGMAS / 2))
        return max(*(end.error for end in ends), 2 * sigmas * _density(ends[1].levels[0]))


def _margins(test: Test, which: Ints) -> Floats:
    """A row for each level: by how many sigmas these datasets' p lies above it."""
    p_values = test.distribution.p_values(test.values[which])
    z, levels = (
        np.array([sigmas_of(p) for p in each.tolist()]) for each in (p_values, test.levels)
    )
    return z - levels[:, None]


def _density(p: float) -> float:
    """How fast p changes per sigma."""
    return NormalDist().pdf(sigmas_of(p))


def lattice_below(strength: float, step: float) -> float:
    """The highest multiple of `step` octaves under `strength`."""
    return 2.0 ** (step * (math.ceil(math.log2(strength) / step - 1e-3) - 1))


def lattice_above(strength: float, step: float) -> float:
    return 2.0 ** (step * (math.floor(math.log2(strength) / step + 1e-3) + 1))


def lattice_step(octaves: float, most: float = 0.5) -> float:
    """The largest power of two that is at most this many octaves, and at most `most`."""
    return min(2.0 ** math.floor(math.log2(max(octaves, 1e-12))), most)

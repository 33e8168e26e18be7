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
from dataclasses import dataclass, replace
from functools import cached_property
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
    while outer != end and len(walk.chosen):
        step = walk.next_step(outer, octaves, end)
        if walk.takes(step):
            outer, octaves, growth = step.inner, min(growth * octaves, _LONGEST_STEP), 2
        else:
            octaves, growth = lattice_step(0.75 * step.octaves, math.inf), 1
    return Limits(walk.strengths, walk.step_errors, walk.own_share)


@dataclass(frozen=True)
class Test:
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

    @cached_property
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
    return Test.of(_judged(calibration, strength, values, level, error), values, level, error)


def _judged(
    calibration: Calibration, strength: float, values: Floats, level: float, error: float
) -> Distribution:
    if level <= SATURATED:
        # Everything is accepted, whatever the toys say.
        return calibration.at(strength, calibration.stages(1)[0])
    return calibration.judged(strength, values.max(), level, 2 * error)


class _Step(NamedTuple):
    """From the strength that was reached, `outer`, to the next one, `inner`.

    Attributes
    ----------
    low, top
        Its ends in rising order, the higher one from just below: the level may jump there.
    sigmas
        Its length in units of the resolution.
    tolerance
        By how much interpolation may move a limit.
    finest
        Whether it is so short that no jump within it matters.
    """

    outer: float
    inner: float
    low: float
    top: float
    sigmas: float
    tolerance: float
    finest: bool

    @property
    def length(self) -> float:
        return abs(self.outer - self.inner)

    @property
    def octaves(self) -> float:
        return abs(math.log2(self.outer / self.inner)) * (1 - 1e-9)

    @property
    def bend(self) -> float:
        """What a smooth curve may do to a limit: the middle in s, less that in the root of s."""
        return self.length**2 / (16 * self.low)


class _Walk:
    """The limits found so far. The `chosen` datasets still lack one: at the `_open` levels."""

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
        self.chosen, self._open = np.arange(datasets), np.isnan(self.strengths)
        self._exact = calibration.exact and level.exact and not study
        self._values: dict[float, Floats] = {}
        # The strengths next to a limit, which get all the toys.
        self._decisive: set[float] = set()

    def next_step(self, outer: float, octaves: float, end: float) -> _Step:
        if end > outer:
            return self._step(outer, min(lattice_above(outer, octaves), end))
        step = self._step(outer, max(lattice_below(outer, octaves), end))
        # Just below a tooth of the level, a stretch of any narrowness may be accepted.
        teeth = self.level.teeth(step.low, step.top) if step.finest else []
        return self._step(outer, teeth[-1]) if teeth else step

    def takes(self, step: _Step) -> bool:
        """Record the limits within a step. False if that needs a shorter one."""
        values = np.array([self._values_at(step.outer), self._values_at(step.inner)])
        # A level gives its lowest only once it has been asked for the top.
        self.level.at(step.top)
        lowest = self.level.lowest(step.low, step.top)

        # No toys are drawn at the inner end unless they could settle the step.
        outer = self._test(step.outer, step.top, lowest)
        doubtful = self._open & self.calibration.may_exceed(
            step[:2], values, outer.distribution, outer.levels
        )
        far = doubtful.any() and step.octaves <= FAR_OCTAVES
        far = far and replace(outer, values=values.max(axis=0)).far_below
        short = step.octaves <= SMOOTH_OCTAVES and step.sigmas <= _SMOOTH_SIGMAS
        short = step.finest or (short and (not self._exact or step.bend <= step.tolerance))
        if doubtful.any() and not (short or far):
            return False

        # Among many datasets, some are bound to have their limit here.
        if short and np.count_nonzero(doubtful[0]) > 1:
            self._decisive |= {step.outer, step.inner}
        inner = self._test(step.inner, step.top, lowest)
        accepted = self._open & inner.accepted
        doubtful = accepted if far and inner.far_below else doubtful | accepted
        if doubtful.any() and not (short and self._interpolates(step, doubtful)):
            return False
        passed = [s for s in self._values if step.low <= s <= max(step[:2]) and s != step.inner]
        for strength in passed:
            del self._values[strength]
        return True

    def _test(self, strength: float, inside: float, lowest: float | None = None) -> Test:
        """Against the level at `inside`, or against a `lowest` one."""
        values, level, error = (
            self._values_at(strength),
            self.level.at(inside),
            self.level.error(inside),
        )
        if strength in self._decisive and level > SATURATED:
            distribution = self.calibration.at(strength)
        else:
            distribution = _judged(self.calibration, strength, values, level, error)
        return Test.of(distribution, values, level if lowest is None else lowest, error)

    def _interpolates(self, step: _Step, doubtful: Mask) -> bool:
        """Record the limits within a short step, unless p is too rough for that."""
        ends = [self._test(strength, min(strength, step.top)) for strength in step[:2]]
        if (jump := self._allowed_jump(step, ends, doubtful)) is None:
            return False
        if not any((self._open & end.accepted).any() for end in ends):
            return True
        if len(self.calibration.stages(1)) > 1 and not self._decisive >= {step.outer, step.inner}:
            self._decisive |= {step.outer, step.inner}
            return self._interpolates(step, doubtful)
        self._record(step, ends, jump)
        return True

    def _allowed_jump(self, step: _Step, ends: list[Test], doubtful: Mask) -> float | None:
        """The largest jump of p within a step; None if it, or the bend, could move a limit."""
        at_outer, at_inner = (self._open & end.accepted for end in ends)
        if (at_inner & ~at_outer).any() and step.bend > step.tolerance and not step.finest:
            return None
        jump = self._largest_jump(step, ends, doubtful)

        # A jump is harmless if it is lost in the noise, or moves a limit by under the tolerance.
        sigmas = step.sigmas * step.tolerance / step.length
        if self.study:
            scatter = _MEDIAN_SIGMAS / math.sqrt(len(self.step_errors))
            sigmas = max(sigmas, min(scatter, _STUDY_STEP_SIGMAS / 2))
        harmless = max(ends[0].error, ends[1].error, 2 * sigmas * _density(ends[1].levels[0]))
        if step.finest or jump <= harmless:
            return jump
        near = [end.distribution.exceeds(end.values, end.levels - jump) for end in ends]
        return None if (doubtful & (near[0] | near[1]) & ~at_outer).any() else jump

    def _largest_jump(self, step: _Step, ends: list[Test], doubtful: Mask) -> float:
        """How far p or the level may stray from a smooth curve between the two ends."""
        first, last = self.level.at(step.low), self.level.at(step.top)
        weakest = np.argmax(np.where(doubtful.any(axis=0), ends[1].values, -math.inf))
        values = [float(end.values[weakest]) for end in ends]
        if min(first, last) <= SATURATED or math.inf in values:
            return math.inf
        middle = math.sqrt(step.outer * step.inner)
        dip = min(first, last) - self.level.lowest(step.low, step.top)
        of_level = max(dip, abs(self.level.at(middle) - math.sqrt(first * last)))
        pairs = list(zip((end.distribution for end in ends), values, strict=True))
        if self._exact:
            # Without noise, a jump anywhere puts the middle off the chord by half its size.
            chord = sum(distribution.p_value(value) for distribution, value in pairs) / 2
            p = self.calibration.at(middle).p_value(self._values_at(middle)[weakest])
            return of_level + 2 * abs(p - chord)
        if self.calibration.monotonic:
            return of_level
        # p jumps where another outcome passes the data's. Such an outcome lies, at one end or the
        # other, within the distance that the data's own statistic moves.
        reach = abs(values[1] - values[0])
        jump = max(each.largest_jump(value, reach, first) for each, value in pairs)
        if self.calibration.one_region:
            return of_level + jump
        # Where the winning region changes, the statistic has a kink, and p with it. That too puts
        # the middle off the chord by at least half its size. A study's quantiles move by the mean.
        near = doubtful.any(axis=0) & np.isfinite(ends[0].values) & np.isfinite(ends[1].values)
        chords = (ends[0].values[near] + ends[1].values[near]) / 2
        off_chord = float(np.sum(self._values_at(middle)[near] - chords)) / max(len(chords), 1)
        z = [sigmas_of(each.p_value(v + shift)) for each, v in pairs for shift in (0, off_chord)]
        kink = max(abs(z[1] - z[0]), abs(z[3] - z[2])) * _density(first)
        return of_level + max(jump, 2 * kink)

    def _record(self, step: _Step, ends: list[Test], jump: float) -> None:
        """The normal quantile of p is nearly linear in the root of the strength."""
        at_outer, at_inner = (self._open & end.accepted for end in ends)
        found = np.where(at_outer, step.outer, self.strengths[:, self.chosen])
        crossing = at_inner & ~at_outer
        which = np.flatnonzero(crossing.any(axis=0))
        under, over = (_margins(end, which) for end in ends)
        rise, (start, stop) = np.maximum(over - under, 1e-12), np.sqrt(step[:2])
        between = (start + np.clip(-under / rise, 0, 1) * (stop - start)) ** 2
        found[:, which] = np.where(crossing[:, which], between, found[:, which])

        # Half of a jump, in sigmas and then as a share of the step.
        moved = np.minimum(jump / 2 / _density(ends[1].levels[0]) / rise[0], 0.5)
        errors = np.hypot(step.bend, moved * step.length)
        self.step_errors[self.chosen[which]] += errors * crossing[0, which]
        if (at_outer | at_inner)[0].any() and (variance := sum(end.error**2 for end in ends)):
            self.own_share = sum(end.own_error**2 for end in ends) / variance
        self.strengths[:, self.chosen] = found
        lacking = np.isnan(found).any(axis=0)
        self.chosen, self._open = self.chosen[lacking], np.isnan(found[:, lacking])

    def _step(self, outer: float, inner: float) -> _Step:
        low, high = sorted((outer, inner))
        sigmas = max(self.calibration.sigmas(low, high), 1e-300)
        resolution = (high - low) / sigmas
        tolerance = min(_SHARE_OF_PRECISION * self.precision * low, _SHARE_OF_SIGMA * resolution)
        finest = high - low <= 2 * tolerance or (self.study and sigmas <= _STUDY_STEP_SIGMAS)
        return _Step(outer, inner, low, max(just_below(high), low), sigmas, tolerance, finest)

    def _values_at(self, strength: float) -> Floats:
        if strength not in self._values:
            values = np.zeros(len(self.step_errors))
            values[self.chosen] = self.statistic(strength, self.chosen)
            self._values[strength] = np.where(np.isnan(values), math.inf, values)
        return self._values[strength][self.chosen]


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


def nearby(limit: float) -> float:
    """A strength close to a limit, at which its search has drawn toys already."""
    return lattice_above(limit, SMOOTH_OCTAVES)


def lattice_below(strength: float, step: float) -> float:
    """The highest multiple of `step` octaves under `strength`."""
    return 2.0 ** (step * (math.ceil(math.log2(strength) / step - 1e-3) - 1))


def lattice_above(strength: float, step: float) -> float:
    return 2.0 ** (step * (math.floor(math.log2(strength) / step + 1e-3) + 1))


def lattice_step(octaves: float, most: float = 0.5) -> float:
    """The largest power of two that is at most this many octaves, and at most `most`."""
    return min(2.0 ** math.floor(math.log2(max(octaves, 1e-12))), most)

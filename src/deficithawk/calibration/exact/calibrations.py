"""The distribution of H without toys: one region, nested regions, and the maximum gap.

All three need a statistic that sees only a region's observed and expected count.
"""

import bisect
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from deficithawk.calibration.exact import crossing
from deficithawk.calibration.protocol import Calibration, Distribution
from deficithawk.memory import Cache, cached_method
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.regions.boxes import Boxes, least_signal
from deficithawk.regions.intervals import Intervals, SymmetricIntervals
from deficithawk.statistic.hawk import Hawk
from deficithawk.statistic.kernels.counting import LIKELIHOOD, T0, YELLIN
from deficithawk.statistic.scoring import HawkAt

# Multiplications per p-value past which toys are the quicker way.
_MOST_WORK = 5e8
_FEW_VALUES = 64

# h -> the logarithm of P(H <= h).
Tail = Callable[[float], float]


class ExactDistribution(Distribution):
    """A p-value may take a convolution, so as few as possible are worked out."""

    def __init__(self, calibration: "ExactCalibration", strength: float) -> None:
        self._hawk, self._cls = calibration.hawk, calibration.cls
        tested = self._hawk.at(strength)
        self._with_signal = calibration.tail(strength, tested)
        self._without = calibration.tail(0.0, tested) if self._cls else lambda value: 0.0

    @cached_method()
    def p_value(self, value: float) -> float:
        return self._p_value(_with_ties(self._hawk, value))

    def _p_value(self, value: float) -> float:
        # NaN is a failed fit, which must never exclude.
        return _ratio(self._with_signal(value), self._without(value)) if value < math.inf else 1.0

    def p_values(self, values: Floats) -> Floats:
        return np.array([self.p_value(value) for value in values.tolist()])

    def exceeds(self, values: Floats, levels: Floats) -> Mask:
        # CLs need not rise with H at every step, so a few values are each worked out.
        if len(values) == 1 or (len(distinct := np.unique(values)) <= _FEW_VALUES and self._cls):
            return super().exceeds(values, levels)
        ranks = [bisect.bisect_right(distinct, level, key=self.p_value) for level in levels]
        return values >= np.append(distinct, math.nan)[ranks, None]

    def tails(self, value: float) -> tuple[float, float]:
        if not self._cls or not value < math.inf:
            return super().tails(value)
        value = _with_ties(self._hawk, value)
        return math.exp(self._with_signal(value)), math.exp(self._without(value))

    def largest_jump(self, value: float, reach: float, level: float) -> float:
        return math.inf

    def threshold(self, alpha: float) -> tuple[float, float]:
        if alpha <= 0:
            return -math.inf, 0.0
        below, low, high = self._p_value, -2.0, 1.0
        while below(low) > alpha and low > -1e9:
            low *= 2
        while below(high) <= alpha and high < 1e30:
            high *= 2
        while high - low > 1e-12 * abs(high) + 1e-30:
            middle = (low + high) / 2
            low, high = (low, middle) if below(middle) > alpha else (middle, high)
        return high, 0.0


class ExactCalibration(Calibration):
    method = "exact"
    exact = True
    # Whether p-values are divided by the chance of so low an H without any signal.
    cls = False

    def __init__(self, hawk: Hawk) -> None:
        self.hawk = hawk
        counted = hawk.shape > 0 if hawk.method.statistic == "t" else True
        self.background_sums = hawk.family_sums(hawk.toy_background * counted)
        self._recent: Cache[Distribution] = Cache(8)

    @abstractmethod
    def tail(self, true: float, tested: HawkAt) -> Tail:
        """When the strength is `true`, for H as `tested` computes it."""

    def at(self, strength: float, count: int | None = None) -> Distribution:
        return self._recent.get_or_compute(strength, ExactDistribution, self, strength)

    def sigmas(self, low: float, high: float) -> float:
        return self.hawk.sharpness(low) * (high - low)

    def may_exceed(
        self, strengths: tuple[float, float], values: Floats, known: Distribution, levels: Floats
    ) -> Mask:
        """For a single dataset this is a proof. H falls as the tested strength grows, on any
        data, and more signal only adds events. For CLs, the denominator is the lower of those at
        the two ends.
        """
        (high, low), hawk = strengths, self.hawk
        if self.monotonic:
            return self.at(low).exceeds(values[1], levels)
        if values.shape[1] > 1:
            return super().may_exceed(strengths, values, known, levels)
        at_high, at_low = (_with_ties(hawk, value) for value in values[:, 0])
        if not at_low < math.inf:
            return levels[:, None] < 1
        without = 0.0
        if self.cls:
            ends = (low, at_low), (high, at_high)
            without = min(self.tail(0.0, hawk.at(s))(h) if h < math.inf else 0.0 for s, h in ends)
        return _ratio(self.tail(low, hawk.at(high))(at_low), without) > levels[:, None]

    def _scoring(self, tested: HawkAt, total_rate: float) -> tuple[int, float, float]:
        """What the kernels need to score a count: (kind, highest count, scale)."""
        cap = total_rate + 12 * math.sqrt(total_rate) + 30
        if self.hawk.kind == LIKELIHOOD:
            return T0, cap, float(tested.weight[self.hawk.regions.cells].max())
        return self.hawk.kind, cap, tested.total if self.hawk.kind == YELLIN else 1.0


class NestedBoxes(ExactCalibration):
    """H <= h when some region's count is at most its own critical count."""

    def __init__(self, hawk: Hawk, order: Ints) -> None:
        super().__init__(hawk)
        self.order, self.monotonic = order, len(order) == 1

    def tail(self, true: float, tested: HawkAt) -> Tail:
        rates = true * np.concatenate(self.hawk.shape_sums) + np.concatenate(self.background_sums)
        means = np.maximum.accumulate(np.maximum(rates[self.order], 1e-300))
        expected = np.concatenate(tested.expected)[self.order]
        kind, cap, scale = self._scoring(tested, means[-1])
        return lambda value: crossing.log_crossing_probability(
            means, crossing.most_events(kind, expected, value, cap, scale, tested.table)
        )


class NestedIntervals(ExactCalibration):
    """H <= h when, for some n, the region just large enough for n holds at most n events."""

    def tail(self, true: float, tested: HawkAt) -> Tail:
        (intervals,) = self.hawk.regions.families
        assert isinstance(intervals, Intervals)
        grows_down = intervals.last_low > 0

        def outward(sums: list[Floats]) -> Floats:
            below = sums[0][0]
            return below[-1] - below[::-1] if grows_down else below

        shape, expected = outward(self.hawk.shape_sums), outward(tested.expected)
        rate = true * shape + outward(self.background_sums)
        smallest = max(
            intervals.steps - intervals.last_low if grows_down else intervals.first_high,
            float(np.searchsorted(shape, 0, side="right") - 1),
            float(_first_reaching(shape, np.array([least_signal(intervals.product)]))[0]),
        )
        kind, cap, scale = self._scoring(tested, rate[-1])

        def below(value: float) -> float:
            needed = crossing.least_expected(kind, expected[-1], value, cap, scale, tested.table)
            sizes = np.maximum(_first_reaching(expected, needed), smallest)
            means = np.maximum(np.interp(sizes, np.arange(len(rate)), rate), 1e-300)
            return crossing.log_crossing_probability(means, np.arange(len(means), dtype=float))

        return below


class MaximumGap(ExactCalibration):
    """H <= h when some gap is wide enough."""

    def tail(self, true: float, tested: HawkAt) -> Tail:
        (intervals,) = self.hawk.regions.families
        expected = tested.expected[0][0, -1]
        rate = true * self.hawk.shape_sums[0][0, -1] + self.background_sums[0][0, -1]
        kind, _, scale = self._scoring(tested, rate)
        least = least_signal(intervals.product) * tested.strength

        def below(value: float) -> float:
            needed = crossing.least_expected(kind, expected, value, 0.0, scale, tested.table)
            if not len(needed):
                return -math.inf
            return crossing.log_gap_probability(
                min(max(needed[0], least) / expected, 1) * rate, rate
            )

        return below


def exact_calibration(hawk: Hawk, events: float) -> ExactCalibration | None:
    """None where toys are needed. `events` is about the largest count that will be tested."""
    if hawk.regions.combined or hawk.regions.priced or not _sees_only_counts(hawk):
        return None
    events += float(hawk.toy_background.sum())
    families = hawk.regions.families
    # With background in its total, C_n need not grow with the signal, as `may_exceed` assumes.
    unsteady = hawk.kind == YELLIN and hawk.joint
    boxes = [family for family in families if isinstance(family, Boxes)]
    if len(boxes) == len(families):
        order = _nesting_order(boxes, (hawk.shape > 0) | (hawk.toy_background > 0))
        if order is None or (
            len(order) > 1 and (unsteady or _work(len(order), events) > _MOST_WORK)
        ):
            return None
        return NestedBoxes(hawk, order)

    intervals = families[0]
    if len(families) > 1 or not isinstance(intervals, Intervals):
        return None
    if intervals.cut_axis.binned or len(intervals.slices) > 1:
        return None
    lane = intervals.slices.holds(0)
    signal, background = (
        np.bincount(intervals.cut_axis.step[lane], values[lane], intervals.cut_axis.steps)
        for values in (hawk.shape, hawk.toy_background)
    )
    stray_background = bool(background[signal == 0].any())
    if intervals.max_events == math.inf:
        nested = intervals.last_low == 0 or intervals.first_high == intervals.steps
        if (
            unsteady
            or not nested
            or (isinstance(intervals, SymmetricIntervals) and stray_background)
        ):
            return None
        return NestedIntervals(hawk) if _work(events + 1, events) <= _MOST_WORK else None
    free = intervals.last_low == intervals.steps and intervals.first_high == 0
    if intervals.max_events > 0 or not free or stray_background:
        return None
    if hawk.method.statistic == "t" and hawk.toy_background[hawk.shape == 0].any():
        return None
    if hawk.joint and intervals.product.min_signal_fraction:
        return None
    return MaximumGap(hawk) if hawk.joint or _proportional(background, signal) else None


def _with_ties(hawk: Hawk, value: float) -> float:
    return value + float(hawk.tie_tolerance(value))


def _ratio(log_numerator: float, log_denominator: float) -> float:
    if log_numerator == -math.inf:
        return 0.0
    return math.exp(min(log_numerator - log_denominator, 0))


def _sees_only_counts(hawk: Hawk) -> bool:
    if hawk.yields.hybrid or hawk.yields.growth is not None or hawk.method.constraint is not None:
        return False
    cells = hawk.regions.cells
    return hawk.kind != LIKELIHOOD or _proportional(hawk.toy_background[cells], hawk.shape[cells])


def _proportional(background: np.ndarray, signal: np.ndarray) -> bool:
    # No ratios, which overflow in a signal's far tail.
    background, signal = background[signal > 0], signal[signal > 0]
    scaled = signal / signal.sum() * background.sum()
    return bool(np.allclose(background, scaled, rtol=1e-11, atol=0))


def _nesting_order(families: list[Boxes], live: np.ndarray) -> Ints | None:
    """The boxes from smallest to largest, if each holds the one before."""
    if sum(map(len, families)) <= 100:
        masks = [boxes.holds(box)[live] for boxes in families for box in range(len(boxes))]
        order = np.argsort([mask.sum() for mask in masks], kind="stable")
        nested = all(np.all(masks[a] <= masks[b]) for a, b in itertools.pairwise(order))
        return order if nested else None
    if len(families) > 1:
        return None
    low, high = families[0].low, families[0].high
    order = np.argsort((high - low).sum(axis=1), kind="stable")
    growing = np.all(np.diff(low[order], axis=0) <= 0) and np.all(np.diff(high[order], axis=0) >= 0)
    return order if growing else None


def _work(checkpoints: float, events: float) -> float:
    checkpoints = min(checkpoints, events + 1)
    return checkpoints * 22 * math.sqrt(events) * (22 * math.sqrt(events / checkpoints) + 18)


def _first_reaching(cumulative: Floats, values: Floats) -> Floats:
    """The lowest position at which a non-falling, piecewise linear function reaches each value."""
    above = np.clip(np.searchsorted(cumulative, values), 1, len(cumulative) - 1)
    rise = cumulative[above] - cumulative[above - 1]
    through = (values - cumulative[above - 1]) / np.where(rise > 0, rise, 1)
    return np.clip(through, 0, 1) + (above - 1)

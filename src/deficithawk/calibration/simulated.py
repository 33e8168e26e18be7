"""The distribution of H from toys: plain ones, or weighted ones for small p-values and CLs."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from deficithawk import ceilings
from deficithawk.calibration.budget import Budget, grown
from deficithawk.calibration.mixture import MixtureSampler, deficit_tilt, statistical_sigmas
from deficithawk.calibration.protocol import Calibration, Distribution, sigmas_of
from deficithawk.calibration.sample import Sample, binomial_error, mean_error, tail_sums
from deficithawk.calibration.toys import HawkSampler, Toys
from deficithawk.memory import Cache, cached_method
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.variations import WeightedTable
from deficithawk.statistic.hawk import NEARLY_ZERO, Hawk

# CLs resolves a deficit if this many over alpha plain toys without signal lie below it: those with
# the signal then put this many there, at the limit. Weighted toys serve both tails at once, and
# need only be worth the second number. Toys are added until they have twice what they need.
_PLAIN_IN_TAIL, _WEIGHTED_IN_TAIL, _TAIL_MARGIN = 10, 50, 2
# The toys that are aimed at deficits lie this many sigmas apart, so that every deficit is within
# one sigma of some. Past ten sigma the known background is plainly wrong.
_TILT_SIGMAS, _MOST_TILTS = 2.0, 5
# Toys are aimed well enough at a deficit if this share of them lie below it. So many groups of
# toys show that well enough.
_AIMED, _AIMING_GROUPS = 0.25, 512
# The nuisance parameters are aimed too if the deficit would pull them by this many sigmas. With
# less, plain draws of them cost under twice the toys.
_NOTABLE_PULL = 0.75
_REMEMBERED_TOYS = 2**19


class ToyDistribution(Distribution):
    """`tie` says how far above a value another may lie and still count as equal."""

    def __init__(self, sample: Sample, tie: Callable[[Floats], Floats]) -> None:
        self.sample, self._tie, self._table = sample, tie, sample.p_values

    def p_values(self, values: Floats) -> Floats:
        return np.where(values < math.inf, self._table[self._below(values)], 1.0)

    def size(self, value: float) -> float:
        return self.sample.groups if self.sample.plain else self._size(int(self._below(value)))

    def threshold(self, alpha: float) -> tuple[float, float]:
        candidates = np.unique(np.append(-math.inf, self.sample.ranked))
        p_values = self.p_values(candidates)

        def lowest_accepted(level: float) -> float:
            excluded = np.flatnonzero(p_values <= level * (1 + 1e-12))
            above = excluded[-1] + 1 if len(excluded) else 0
            return float(candidates[min(above, len(candidates) - 1)])

        if not math.isfinite(value := lowest_accepted(alpha)):
            return value, 0.0
        # Two sigma on the wider side, so that a nearby atom shows in the error.
        blur = 2 * binomial_error(alpha, self.size(value))
        low, high = max(lowest_accepted(alpha - blur), candidates[1]), lowest_accepted(alpha + blur)
        return value, max(value - low, high - value) / 2

    def _below(self, values: Floats | float) -> Ints:
        """Each value's place in the tables of tails."""
        return self.sample.below(values + self._tie(np.where(np.isfinite(values), values, 0.0)))

    def _error(self, below: int, weights: Floats) -> float:
        """Of the sum of `weights` over so many lowest toys, and of the data's part in it."""
        sample = self.sample
        scatter = mean_error(weights * (sample.values <= sample.ranked[below - 1])) if below else 0
        return math.hypot(scatter, sample.data_weights[below] / sample.groups)

    @cached_method()
    def _size(self, below: int) -> float:
        p, error = self._table[below], self._error(below, self.sample.weights)
        return float(max(p * (1 - p) / max(error**2, 1e-300), self.sample.groups))


class ClsDistribution(ToyDistribution):
    """p divided by the same chance without signal, for which the toys have `weights`.

    The toys resolve a deficit if those below it are worth `needed` plain ones. A deeper one is
    judged as the deepest that they resolve. That only raises H, so the limit stays valid, and is a
    little weaker than exact CLs.
    """

    def __init__(
        self,
        sample: Sample,
        weights: Floats,
        tie: Callable[[Floats], Floats],
        alpha: float,
        needed: float,
    ) -> None:
        super().__init__(sample, tie)
        # A failed fit weakens the limit: it is a deficit with the signal, and none without.
        self._weights = np.where(sample.failed, 0.0, weights)
        ranked = sample.in_order(self._weights)
        sums = tail_sums(ranked)
        self._chances = np.clip(sums / sample.groups, 1e-300, 1)
        self._table = np.minimum(sample.p_values / self._chances, 1)
        self._worths = sums**2 / np.maximum(tail_sums(ranked**2), 1e-300)
        # A deficit must be far likelier than such a failure, or it could never be excluded.
        rarest = min(_PLAIN_IN_TAIL / alpha * sample.mean(sample.failed), 0.5)
        resolved = (self._worths >= min(needed, sample.groups / 2)) & (self._chances >= rarest)
        resolved[-1] = True
        self._deepest = int(super()._below(sample.ranked[np.argmax(resolved) - 1]))

    @property
    def reach(self) -> float:
        """The chance, without signal, of the deepest deficit that is resolved."""
        return float(self._chances[self._deepest])

    def tails(self, value: float) -> tuple[float, float]:
        below = self._below(value)
        return float(self.sample.p_values[below]), float(self._chances[below])

    def resolves(self, value: float) -> bool:
        return bool(self._deepest <= super()._below(value))

    def worth(self, value: float) -> float:
        """How many plain toys without signal those at or below this value are worth."""
        return float(self._worths[super()._below(value)])

    def share_below(self, value: float) -> float:
        """The share of the toys that are aimed furthest which lie at or below this value."""
        return float(np.mean(self.sample.values[:, -1] <= value + self._tie(np.array(value))))

    def _below(self, values: Floats | float) -> Ints:
        return np.maximum(super()._below(values), self._deepest)

    @cached_method()
    def _size(self, below: int) -> float:
        sample, cls, chance = self.sample, self._table[below], self._chances[below]
        error = self._error(below, sample.weights - cls * self._weights) / chance
        plain = chance * (sample.groups + 1) - 1
        return float(max(cls * (1 - cls) / max(error**2, 1e-300), plain, 1))


class SampledCalibration(Calibration):
    """From `count` groups of toys per strength. Each toy costs about `seconds`."""

    method = "toys"

    def __init__(self, budget: Budget, count: int, seconds: float) -> None:
        self.budget, self.count, self._first, self._seconds = budget, count, count, seconds

    @property
    def group_size(self) -> int:
        return 1

    @property
    def most(self) -> float:
        """How many groups the budget allows."""
        return self.budget.most(self._seconds, self._first * self.group_size) / self.group_size

    def stages(self, fewest: float) -> list[int]:
        return self.budget.stages(self.count, fewest)

    def refine(self, factor: float) -> bool:
        before, self.count = self.count, grown(self.count, factor, self.most)
        return self.count > before


class ToyCalibration(SampledCalibration):
    """Of a hawk, from the toys of one `sampler`. The first count is planned for its cost at
    `events`, which is about the strength that will be tested; `effort` scales it."""

    def __init__(
        self,
        sampler: HawkSampler,
        toys: Toys,
        budget: Budget,
        alpha: float,
        events: float,
        effort: float,
    ) -> None:
        self.sampler, self.hawk, self.toys, self.alpha = sampler, sampler.hawk, toys, alpha
        self.one_region = self.hawk.regions.single
        # One bin ranks its counts in the same way at every strength.
        self.monotonic = np.count_nonzero(self.hawk.regions.cells) == self.hawk.tested_bins == 1
        seconds, weighted = sampler.seconds_per_toy(events), sampler.shape[0] > 1
        super().__init__(budget, budget.first(seconds, alpha, effort, weighted), seconds)
        self._distributions: Cache[ToyDistribution] = Cache(_REMEMBERED_TOYS, _toys_in)

    @property
    def group_size(self) -> int:
        return self.sampler.shape[0]

    def at(self, strength: float, count: int | None = None) -> ToyDistribution:
        key = strength, count or self.count
        return self._distributions.get_or_compute(key, self._drawn, *key)

    def sigmas(self, low: float, high: float) -> float:
        return self.hawk.sharpness(low) * (high - low)

    def _drawn(self, strength: float, count: int) -> ToyDistribution:
        sample = Sample.of(self.toys.first(self.sampler, strength, count))
        return ToyDistribution(sample, self.hawk.tie_tolerance)


class ClsCalibration(ToyCalibration):
    """CLs, from toys with the signal, without it, and with deficits of the background.

    If the user asked for very few toys, none is aimed at a deficit, and each counts only for the
    signal that it was drawn with. That keeps the guarantee of (k + 1) / (N + 1) however few.
    """

    def __init__(
        self, hawk: Hawk, toys: Toys, budget: Budget, alpha: float, events: float, effort: float
    ) -> None:
        super().__init__(MixtureSampler(hawk), toys, budget, alpha, events, effort)
        self._few = budget.too_few(alpha)
        self._needed = _PLAIN_IN_TAIL / alpha if self._few else _WEIGHTED_IN_TAIL
        # Below this much background, even an empty dataset is a deficit of under two sigma.
        self._tilts = int(not self._few and 2 * hawk.toy_background.sum() > _TILT_SIGMAS**2)

    @property
    def group_size(self) -> int:
        """At most: with the signal, at the threshold, without signal, and one for each tilt."""
        return 3 + self._tilts

    def at(self, strength: float, count: int | None = None) -> ClsDistribution:
        return cast(ClsDistribution, super().at(strength, count))

    def deepen(self, strength: float, value: float) -> bool:
        changed, first = False, self.stages(_AIMING_GROUPS)[0]
        while 0 < self._tilts < _MOST_TILTS:
            if self.at(strength, first).share_below(value) >= _AIMED:
                break
            self._tilts += 1
            self._distributions, changed = Cache(_REMEMBERED_TOYS, _toys_in), True
        enough = _TAIL_MARGIN * self._needed
        while all(
            self.at(strength, n).worth(value) < min(enough, n / 2) for n in self.stages(first)
        ):
            distribution = self.at(strength)
            factor = enough / max(distribution.worth(value), 1e-300)
            # More toys are in vain if these already reach further than plain ones could. They do
            # not if the aim is poor, as for a deficit in one of many separate regions.
            if self.count * factor > self.most and distribution.reach * self.most < self._needed:
                break
            if not self.refine(factor):
                break
            changed = True
        return changed

    def resolves(self, strength: float, value: float) -> bool:
        return any(self.at(strength, n).resolves(value) for n in self.stages(_AIMING_GROUPS))

    def _drawn(self, strength: float, count: int) -> ClsDistribution:
        # The best tilts change slowly, so those of one strength serve two octaves.
        octave = 2 * math.floor(math.log2(max(strength, NEARLY_ZERO)) / 2) + 1
        # The threshold needs a toy of its own if it lies well above those without signal.
        above = statistical_sigmas(self.hawk, strength) + sigmas_of(self.alpha)
        sampler = self._sampler(
            min(2.0**octave, ceilings.EXPECTED_EVENTS), self._tilts, above > 1 and not self._few
        )
        toys = self.toys.first(sampler, strength, count)
        sample, without = Sample.of(toys), toys[..., 2] if toys.shape[2] > 2 else 1 - toys[..., 1]
        if self._few:
            own = np.tile([1.0, 0.0], (count, 1))
            sample, without = Sample(toys[..., 0], own, data_weight=1), 1 - own
        return ClsDistribution(sample, without, self.hawk.tie_tolerance, self.alpha, self._needed)

    @cached_method(4)
    def _sampler(self, strength: float, count: int, at_threshold: bool) -> MixtureSampler:
        hawk, depths = self.hawk, _TILT_SIGMAS * np.arange(1, count + 1)
        weights = hawk.at(strength).weight
        tilts = [deficit_tilt(hawk.toy_background, weights, sigmas) for sigmas in depths]
        return MixtureSampler(
            hawk,
            sigmas=(-sigmas_of(self.alpha), math.inf) if at_threshold else (math.inf,),
            tilts=np.array(tilts),
            aimed=None if self._few else self._aimed(max(count, 1)),
        )

    @cached_method(1)
    def _aimed(self, tilts: int) -> WeightedTable | None:
        """Nuisance parameters that are aimed as deep as so many tilts, if that is worth it.

        The aim does not depend on the data, so a limit and its band share these draws.
        """
        hawk, variations = self.hawk, self.hawk.yields.toy_variations
        if variations is None:
            return None
        # About the limit for such a deficit.
        strength = _usual_limit(hawk) / tilts
        weights = hawk.at(strength).weight * hawk.regions.cells
        signal, background = hawk.signal_at(strength), hawk.toy_background
        systematic = variations.spread(signal, background).variance(weights)
        variance = systematic + weights**2 @ (signal + background)
        depths = np.linspace(0, _TILT_SIGMAS * tilts, 2 ** tilts.bit_length())
        if not depths[-1] ** 2 * systematic > _NOTABLE_PULL**2 * variance:
            return None
        # Plain draws reach about two sigma, and a scan's signals share their control fits.
        of_background = variations.background.variance(weights * background)
        refit = depths[-1] ** 2 * of_background > _TILT_SIGMAS**2 * variance
        sums = [np.bincount(variations.column, weights * each) for each in (signal, background)]
        return self.toys.aimed.get_or_compute(
            (hawk.digest, tilts),
            variations.draws.aimed,
            np.hstack(sums) / math.sqrt(variance),
            depths,
            refit,
        )


def _usual_limit(hawk: Hawk) -> float:
    """The first power of two that is one tilt from zero in its errors. With large systematic ones
    there may be none, so this stops where the counting errors hardly matter."""
    strength = 1.0
    while 2 * strength < ceilings.EXPECTED_EVENTS:
        counted = statistical_sigmas(hawk, strength) / _TILT_SIGMAS
        if counted > _MOST_TILTS:
            break
        if counted > 1 and strength * hawk.sharpness(strength) > _TILT_SIGMAS:
            break
        strength *= 2
    return strength


def _toys_in(distribution: ToyDistribution) -> int:
    return distribution.sample.values.size

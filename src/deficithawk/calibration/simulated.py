"""The distribution of H from toys: plain ones, or weighted ones for small p-values and CLs."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from deficithawk.calibration.budget import Budget, grown
from deficithawk.calibration.mixture import MixtureSampler, deficit_tilt
from deficithawk.calibration.protocol import Calibration, Distribution, sigmas_of
from deficithawk.calibration.sample import Sample, binomial_error, mean_error
from deficithawk.calibration.toys import HawkSampler, Sampler, Toys
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats
from deficithawk.model.variations import WeightedTable
from deficithawk.statistic.hawk import Hawk

# CLs resolves a deficit if the toys without signal that lie below it are worth this many over
# alpha. Plain toys with the signal would then put this many there, at the limit.
_FEWEST_IN_TAIL = 10
# The toys that are aimed at deficits lie this many sigmas apart, so that every deficit is within
# one sigma of some. Past ten sigma the known background is plainly wrong.
_TILT_SIGMAS, _MOST_TILTS = 2.0, 5
# Toys are aimed further while those below a deficit are worth less than this share of them all.
# The -2 sigma edge of a band has twice as much without any aim. Before their number is raised for
# precision, they are aimed until it is the second share, which a good aim always reaches.
_AIMED, _WELL_AIMED = 0.01, 0.03
# The nuisance parameters are aimed too if they have this share of the background's variance. With
# less, they move by under two sigma in a deficit of five.
_NOTABLE_VARIANCE = 0.15
# At a high confidence level, a weighted pair is worth well over this many plain toys.
_PAIR_WORTH = 10
_REMEMBERED_TOYS = 2**19


class ToyDistribution(Distribution):
    """`tie` says how far above a value another may lie and still count as equal."""

    def __init__(self, sample: Sample, tie: Callable[[Floats], Floats]) -> None:
        self.sample, self._tie = sample, tie
        self._sizes: Cache[float] = Cache(4)

    def p_values(self, values: Floats) -> Floats:
        return np.where(values < math.inf, self._p_values(self._reach(values)), 1.0)

    def size(self, value: float) -> float:
        if self.sample.plain:
            return self.sample.groups
        reach = float(self._reach(np.array([value]))[0])
        return self._sizes.get_or_compute(reach, self._size, reach)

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

    def _reach(self, values: Floats) -> Floats:
        finite = np.isfinite(values)
        return values + self._tie(np.where(finite, values, 0.0))

    def _p_values(self, reach: Floats) -> Floats:
        return self.sample.p_values(reach)

    def _size(self, reach: float) -> float:
        sample = self.sample
        p, own = float(sample.p_values(reach)), float(sample.data_weight(reach)) / sample.groups
        error = math.hypot(sample.error(sample.values <= reach), own)
        return max(p * (1 - p) / max(error**2, 1e-300), sample.groups)


class ClsDistribution(ToyDistribution):
    """p divided by the same chance without signal, for which the toys have `weights`.

    A deficit that is too deep for the toys is judged as the deepest one that they resolve. That
    only raises H, so the limit stays valid, and is a little weaker than exact CLs.
    """

    def __init__(
        self, sample: Sample, weights: Floats, tie: Callable[[Floats], Floats], alpha: float
    ) -> None:
        super().__init__(sample, tie)
        # A failed fit weakens the limit: it is a deficit with the signal, and none without.
        self.background = sample.reweighted(np.where(sample.failed, 0.0, weights))
        # A deficit must be far likelier than such a failure, or it could never be excluded.
        rarest = min(_FEWEST_IN_TAIL / alpha * sample.mean(sample.failed), 0.5)
        self.needed = min(_FEWEST_IN_TAIL / alpha, sample.groups / 2)
        resolved = self.background.effective_counts() >= self.needed
        if rarest:
            resolved &= self.background.chance(sample.ranked) >= rarest
        resolved[-1] = True
        self._deepest = float(sample.ranked[np.argmax(resolved)])

    def tails(self, value: float) -> tuple[float, float]:
        reach = self._reach(np.array([value]))
        return float(self.sample.p_values(reach)[0]), float(self._without_signal(reach)[0])

    def resolves(self, value: float) -> bool:
        return bool(self._deepest <= super()._reach(np.array([value]))[0])

    def worth(self, value: float) -> float:
        """How many plain toys without signal those at or below this value are worth."""
        below = np.searchsorted(self.sample.ranked, super()._reach(np.array([value]))[0], "right")
        return float(self.background.effective_counts()[below - 1]) if below else 0.0

    def _reach(self, values: Floats) -> Floats:
        return super()._reach(np.maximum(values, self._deepest))

    def _without_signal(self, reach: Floats) -> Floats:
        return np.clip(self.background.chance(reach), 1e-300, 1)

    def _p_values(self, reach: Floats) -> Floats:
        return np.minimum(self.sample.p_values(reach) / self._without_signal(reach), 1)

    def _size(self, reach: float) -> float:
        sample, inside = self.sample, self.sample.values <= reach
        cls, chance = (float(f(np.array(reach))) for f in (self._p_values, self._without_signal))
        scatter = mean_error(inside * (sample.weights - cls * self.background.weights))
        error = math.hypot(scatter, float(sample.data_weight(reach)) / sample.groups) / chance
        return max(cls * (1 - cls) / max(error**2, 1e-300), chance * (sample.groups + 1) - 1, 1)


class SampledCalibration(Calibration):
    """From `count` toys per strength, each of which costs about `seconds`."""

    method = "toys"

    def __init__(self, budget: Budget, count: int, seconds: float) -> None:
        self.budget, self.count, self.most = budget, count, budget.most(seconds, count)

    def stages(self, fewest: float) -> list[int]:
        return self.budget.stages(self.count, fewest)

    def refine(self, factor: float) -> bool:
        before, self.count = self.count, grown(self.count, factor, self.most)
        return self.count > before


class ToyCalibration(SampledCalibration):
    """Of a hawk. With `weighted`, each toy has a partner that is centred on the threshold.

    `events` is about the strength that will be tested, and `effort` scales the number of toys.
    """

    def __init__(
        self,
        hawk: Hawk,
        toys: Toys,
        budget: Budget,
        alpha: float,
        events: float,
        effort: float,
        weighted: bool = False,
    ) -> None:
        self.hawk, self.toys, self.alpha = hawk, toys, alpha
        self._sampler: Sampler = HawkSampler(hawk)
        tail, seconds = alpha, self._sampler.seconds_per_toy(events)
        if weighted:
            self._sampler, tail = MixtureSampler(hawk, -sigmas_of(alpha)), _PAIR_WORTH * alpha
        seconds *= self._toys_per_group
        super().__init__(budget, budget.first(seconds, tail, effort), seconds)
        self._distributions: Cache[ToyDistribution] = Cache(_REMEMBERED_TOYS, _toys_in)

    @property
    def _toys_per_group(self) -> int:
        return self._sampler.shape[0]

    def at(self, strength: float, count: int | None = None) -> ToyDistribution:
        key = strength, count or self.count
        return self._distributions.get_or_compute(key, self._drawn, *key)

    def sigmas(self, low: float, high: float) -> float:
        return self.hawk.sharpness(low) * (high - low)

    def _drawn(self, strength: float, count: int) -> ToyDistribution:
        sample = Sample.of(self.toys.first(self._sampler, strength, count))
        return ToyDistribution(sample, self.hawk.tie_tolerance)


class ClsCalibration(ToyCalibration):
    """CLs, from toys with the signal, without it, and with deficits of the background.

    If the user asked for very few toys, none is aimed at a deficit, and each counts only for the
    signal that it was drawn with. That keeps the guarantee of (k + 1) / (N + 1) however few.
    """

    def __init__(
        self, hawk: Hawk, toys: Toys, budget: Budget, alpha: float, events: float, effort: float
    ) -> None:
        self._few = budget.too_few(alpha)
        # Below this much background, even an empty dataset is a deficit of under two sigma.
        deep = not self._few and 2 * hawk.toy_background.sum() > _TILT_SIGMAS**2
        self._tilts, self._most_tilts = int(deep), _MOST_TILTS * deep
        self._nuisances: WeightedTable | None = None
        self._deficit: tuple[float, float] | None = None
        self._samplers: Cache[MixtureSampler] = Cache(4)
        super().__init__(hawk, toys, budget, alpha, events, effort)

    @property
    def _toys_per_group(self) -> int:
        return 2 + self._tilts

    def at(self, strength: float, count: int | None = None) -> ClsDistribution:
        return cast(ClsDistribution, super().at(strength, count))

    def deepen(self, strength: float, value: float) -> bool:
        if self._few:
            return False
        self._deficit = strength, value
        changed, stages = self._aim(strength, value, _AIMED), self.stages(_FEWEST_IN_TAIL / _AIMED)
        while not any(self.at(strength, n).resolves(value) for n in (*stages, self.count)):
            found = self.at(strength)
            worth = found.worth(value)
            if not worth or not super().refine(max(found.needed / worth, 2)):
                break
            changed = True
        return changed

    def refine(self, factor: float) -> bool:
        if self._deficit and self._aim(*self._deficit, _WELL_AIMED):
            return True
        return super().refine(factor)

    def _aim(self, strength: float, value: float, share: float) -> bool:
        """Until the toys below `value` are worth this share of all. Returns whether any changed."""
        count, changed = self.stages(_FEWEST_IN_TAIL / _AIMED)[0], False
        while self.at(strength, count).worth(value) < share * count and self._aim_further(strength):
            self._samplers, self._distributions = Cache(4), Cache(_REMEMBERED_TOYS, _toys_in)
            changed = True
        return changed

    def _aim_further(self, strength: float) -> bool:
        hawk, variations = self.hawk, self.hawk.yields.toy_variations
        if variations is not None and self._nuisances is None and self._tilts:
            weights = hawk.at(strength).weight
            background = weights * hawk.toy_background
            systematic = variations.background.variance(background)
            if systematic > _NOTABLE_VARIANCE * (systematic + (weights * background).sum()):
                sums = np.bincount(variations.column, background)
                self._nuisances = variations.draws.aimed(sums.astype(float))
                return True
        if self._tilts == self._most_tilts:
            return False
        self._tilts += 1
        return True

    def _drawn(self, strength: float, count: int) -> ClsDistribution:
        sampler = self._samplers.get_or_compute(strength, self._aimed, strength)
        toys = self.toys.first(sampler, strength, count)
        sample, without = Sample.of(toys), toys[..., 2] if self._tilts else 1 - toys[..., 1]
        if self._few:
            own = np.tile([1.0, 0.0], (count, 1))
            sample, without = Sample(toys[..., 0], own, data_weight=1), 1 - own
        return ClsDistribution(sample, without, self.hawk.tie_tolerance, self.alpha)

    def _aimed(self, strength: float) -> MixtureSampler:
        hawk, depths = self.hawk, _TILT_SIGMAS * np.arange(1, self._tilts + 1)
        weights = hawk.at(strength).weight
        tilts = [deficit_tilt(hawk.toy_background, weights, sigmas) for sigmas in depths]
        return MixtureSampler(hawk, tilts=np.array(tilts), aimed=self._nuisances)


def _toys_in(distribution: ToyDistribution) -> int:
    return distribution.sample.values.size

"""Small p-values and CLs, from the pooled toys of `pairs`."""

import math
from functools import cached_property
from statistics import NormalDist

import numpy as np

from deficithawk import ceilings
from deficithawk.calibration.pairs import NUMBERS, PairSampler
from deficithawk.calibration.simulated import ToyCalibration, binomial_error
from deficithawk.calibration.toys import Toys
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats
from deficithawk.statistic.hawk import Hawk

# At the limit, the tail should hold the weight of at least this many toys with signal. With
# fewer, the rare toys that count in full could all be missing without a trace in the error.
FEWEST_IN_TAIL = 10


class _Pool:
    """H of each toy, and the shares with which it counts for the higher signal; a row per pair."""

    def __init__(self, values: Floats, shares: Floats) -> None:
        self.values, self.shares = values, shares
        self.totals = float(shares.sum()), float((1 - shares).sum())

    @cached_property
    def _sorted(self) -> tuple[Floats, Floats]:
        order = np.argsort(self.values, axis=None)
        return self.values.ravel()[order], np.append(0, np.cumsum(self.shares.ravel()[order]))

    def tails(self, reach: Floats) -> tuple[Floats, Floats]:
        """The chance of an H up to each `reach`, with the higher signal and with the lower."""
        values, weight_below = self._sorted
        below = np.searchsorted(values, reach, side="right")
        higher = weight_below[below]
        return (
            np.minimum((higher + 1) / (self.totals[0] + 1), 1),
            np.minimum(np.maximum(below - higher, 1) / self.totals[1], 1),
        )

    def lower_quantile(self, share: float) -> float:
        """Of H with the lower signal."""
        values, weight_below = self._sorted
        lower = np.arange(1, len(values) + 1) - weight_below[1:]
        return float(values[np.argmax(lower >= share * self.totals[1])])

    def variance(self, reach: float, ratio: bool) -> float:
        """Of the first of `tails`, or of their ratio. Pairs are independent, their toys are not."""
        (higher,), (lower,) = self.tails(np.array([reach]))
        inside = self.values <= reach
        moves = (inside - higher) * self.shares / self.totals[0]
        if ratio:
            moves -= higher / lower * (inside - lower) * (1 - self.shares) / self.totals[1]
        # The data's own count in p also stands for a rare toy that was not drawn.
        variance = len(moves) * float(moves.sum(axis=1).var()) + 1 / self.totals[0] ** 2
        return variance / lower**2 if ratio else variance


class WeightedToys(ToyCalibration):
    """p = (k + 1) / (N + 1), with k the summed shares of the toys at or below the data's H.

    With `cls`, the lower signal is none, and p is divided by the same chance without signal. A
    deficit too deep for the toys to resolve is then judged as the deepest one that they do. That
    only raises H, so the limit stays valid, and is a little weaker than exact CLs.

    If the user fixed the number of toys, each counts only for the signal that it was drawn with.
    That keeps the guarantee of (k + 1) / (N + 1) however few they are.
    """

    def __init__(
        self, hawk: Hawk, toys: Toys, count: int, fixed: bool, alpha: float, cls: bool
    ) -> None:
        super().__init__(hawk, toys, count, fixed)
        self.alpha, self.cls, self._plain = alpha, cls, fixed
        self._pairs = PairSampler(hawk, math.inf if cls else -NormalDist().inv_cdf(alpha))
        self._pools: Cache[_Pool] = Cache(2)

    @property
    def most(self) -> int:
        return max(super().most, round(1000 / self.alpha))

    def p_values(self, strength: float, values: Floats, count: int | None = None) -> Floats:
        p_values, backgrounds = self.tails(strength, values, count)
        return np.minimum(p_values / backgrounds, 1) if self.cls else p_values

    def tails(
        self, strength: float, values: Floats, count: int | None = None
    ) -> tuple[Floats, Floats]:
        """The chance of so low an H with the signal, and with the lower one."""
        pool = self._pool(strength, count)
        return pool.tails(self._reach(pool, values))

    def size(self, strength: float, value: float, count: int | None = None) -> float:
        pool = self._pool(strength, count)
        reach = self._reach(pool, np.array([value]))
        (p,), (background,) = pool.tails(reach)
        background = background if self.cls else 1.0
        plain = max(background * (len(pool.values) + 1) - 1, 1)
        if self._plain:
            return float(plain)
        p /= background
        return float(max(p * (1 - p) / pool.variance(reach[0], self.cls), plain))

    def resolves(self, strength: float, value: float) -> bool:
        floor = self._deepest(self._pool(strength, None))
        return bool(floor <= value + self.hawk.tie_tolerance(value))

    def deepen(self, share: float) -> bool:
        """Take enough toys to resolve, with a margin, all but this share of the experiments
        without signal. Returns whether there now are enough.
        """
        needed = 1.25 * FEWEST_IN_TAIL / (self.alpha * share) if self.cls else 0
        while not self.fixed and self.count < needed and 2 * self.count <= ceilings.TOYS:
            self.count *= 2
        return self.count >= needed

    def threshold(self, strength: float, alpha: float) -> tuple[float, float]:
        ladder = np.unique(self._pool(strength, None).values)
        ladder = ladder[ladder > -math.inf]
        judged = self.p_values(strength, ladder)

        def lowest_accepted(level: float) -> float:
            excluded = np.flatnonzero(judged <= level)
            if not len(excluded) and not self.cls and len(ladder):
                return float(ladder[0])
            return float(ladder[excluded[-1] + 1]) if 0 < len(excluded) < len(ladder) else -math.inf

        if not math.isfinite(value := lowest_accepted(alpha)):
            return value, 0.0
        blur = 2 * binomial_error(alpha, self.size(strength, value))
        low, high = max(lowest_accepted(alpha - blur), ladder[0]), lowest_accepted(alpha + blur)
        return value, max(value - low, high - value) / 2

    def _reach(self, pool: _Pool, values: Floats) -> Floats:
        values = np.maximum(np.where(np.isnan(values), math.inf, values), self._deepest(pool))
        return values + self.hawk.tie_tolerance(values)

    def _deepest(self, pool: _Pool) -> float:
        if not self.cls:
            return -math.inf
        return pool.lower_quantile(min(FEWEST_IN_TAIL / (self.alpha * self.count), 0.5))

    def _pool(self, strength: float, count: int | None) -> _Pool:
        key = (strength, count or self.count)
        pool = self._pools.get(key)
        if pool is None:
            pairs = self.toys.first(self._pairs, strength, NUMBERS * key[1]).reshape(-1, 2, 2)
            values, shares = pairs[..., 0], pairs[..., 1]
            # A failed fit weakens the limit: it is a deficit with the signal, and none without.
            failed, own = np.isnan(values), np.array([1.0, 0.0])
            values = np.where(failed, np.array([-math.inf, math.inf]), values)
            pool = _Pool(values, np.where(failed | self._plain, own, shares))
            self._pools.put(key, pool)
        return pool

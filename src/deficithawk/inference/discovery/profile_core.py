"""A core that uses its likelihood ratio, in a unified construction."""

import functools
import math
from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from deficithawk.inference.discovery.core import Core, CoreOptions, Verdict
from deficithawk.inference.discovery.critical import AsymptoticCriticals, ToyCriticals, score_of
from deficithawk.inference.discovery.fits import CoreFits, first_reaching
from deficithawk.inference.run import Run
from deficithawk.inference.search import FEWEST_EVENTS, lattice_above, lattice_below, lattice_step
from deficithawk.model.arrays import Floats
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets

# Refinement goes by zones of this many octaves, each of which holds whole cells of any lattice.
_ZONE = 0.125
# The most to spend on the toys of one strength, by estimate, where t is smooth and elsewhere.
_MOST_SECONDS = {True: 6.0, False: 0.08}
_MOST_REFINEMENTS = {True: 7, False: 4}


class ProfileCore(Core):
    """Nothing is fitted until it is needed: a study builds a core for every trial."""

    exact = False

    def __init__(
        self, alpha: float, options: CoreOptions, fits: CoreFits, run: Run, method: str = "profile"
    ) -> None:
        super().__init__(alpha, options)
        self.fits, self.run, self.method = fits, run, method
        # No toy is needed to reject a score this high.
        self._surely_rejected = math.sqrt(2 * math.log(2 / options.alpha)) + 1
        self.criticals: ToyCriticals | AsymptoticCriticals = (
            AsymptoticCriticals(fits, options)
            if options.asymptotic
            else ToyCriticals(fits, options, run)
        )
        self._resolution = max(min(run.precision, 0.01) / 20, 1e-7)
        self._smooth = self.criticals.smooth
        self._refinements: Counter[int] = Counter()

    def alpha_lower(self, strength: float) -> float:
        """From toys, with a margin for their error. Where t has steps, it is a bound that holds
        across a whole cell of the lattice."""
        count = self._count(strength)
        if self._smooth(strength):
            return min(sum(self.criticals.alpha_lower(strength, count)), self.options.alpha)
        low, high, drift = self._cell(strength)
        start, start_error = self.criticals.alpha_lower(low, count)
        end, end_error = self.criticals.alpha_lower(high, count)
        # Within a cell alpha_LL only drops at teeth, and rises by at most the drift.
        peak = float(ndtr(ndtri(min(start, 1)) + drift))
        return min(max(peak + 2 * start_error, end + 2 * end_error), self.options.alpha)

    def error(self, strength: float) -> float:
        measured = strength if self._smooth(strength) else self._cell(strength)[0]
        return self.criticals.alpha_lower(measured, self._count(strength))[1]

    def blur(self, low: float, high: float) -> float:
        if self._smooth(low) or self._cell(low) == self._cell(high):
            return 0.0
        start, end, _ = self._cell(low)
        return (end - start) / 2

    def refine(self, strength: float) -> bool:
        if self.options.asymptotic or self.run.toy_count:
            return False
        if self._refinements[_zone(strength)] >= _MOST_REFINEMENTS[self._smooth(strength)]:
            return False
        if self._smooth(strength) and 2 * self._count(strength) > self._most_toys(strength):
            return False
        wanted = self._refinements[_zone(strength)] + 1
        reach = 1.06 if self._smooth(strength) else 1.02
        for zone in range(_zone(strength / reach), _zone(strength * reach) + 1):
            self._refinements[zone] = max(self._refinements[zone], wanted)
        return True

    def lowest(self, low: float, high: float) -> float:
        if not self.options.asymptotic and high < 1.2 * low and self._smooth(low):
            return min(self.at(low), self.at(high))
        return min(self.at(high), self.lowest_above(low))

    def lowest_above(self, strength: float) -> float:
        unsettled = self.options.one_sided or strength < self._settled
        return self.alpha - self.options.alpha * (1 if unsettled else 0.85)

    def curve_strengths(self, reach: float) -> list[float]:
        if self.options.asymptotic:
            return np.linspace(0, reach, 101).tolist()
        coarse = 0.5 if self.fits.smooth else 2.0**-3
        strengths = [lattice_above(reach / 16, coarse)]
        while strengths[-1] < reach:
            # The axis is linear, so the high end needs the finer steps.
            step = 2.0**-4 if strengths[-1] > reach / 4 else coarse
            strengths.append(lattice_above(strengths[-1], step))
        return [0.0, *strengths]

    def verdict(self, data: Data) -> Verdict:
        root = functools.cache(lambda strength: self.fits.root(strength, data))
        significance = self.criticals.significance(root(0.0))
        lower, lower_error, upper = 0.0, 0.0, None
        if significance.value >= self.options.min_significance and self._excludes(0.0, root(0.0)):
            lower, lower_error = self._lower_limit(root)
        if not self.options.one_sided:
            upper = self._upper_limit(root)
        return Verdict(lower, lower_error, upper, significance)

    def _upper_limit(self, root: Callable[[float], float]) -> float | None:
        """None if the core excludes no signal, however large."""
        count, start = self.criticals.count, max(self.fits.reaching(1), 1.0)
        top = first_reaching(lambda strength: -root(strength), self._surely_rejected, start)
        if (score := -root(top)) < self._surely_rejected and score <= self.criticals.critical(top):
            return None
        return self._edge(root, top, -1, count)

    def evidence(self, data: Data) -> float:
        return self.fits.root(0.0, data)

    def beyond_bounds(self, data: Data) -> list[str]:
        return self.fits.beyond_bounds(data)

    def lies_above(self, strength: float, data: Data) -> bool:
        if not self._excludes(strength, self.fits.root(strength, data)):
            return False
        root = self.fits.root(0.0, data)
        return self._excludes(0.0, root) and (
            not self.options.min_significance or root > self.criticals.claim_root
        )

    def lower_limits(self, trials: Datasets, poi: float, highest: float) -> Floats:
        roots = self.fits.trial_roots(trials, poi, self.run.toys.seed)
        everyone, limits = np.arange(trials.size), np.zeros(trials.size)
        open_ = everyone[self._claims(roots(0.0, everyone))]
        below, excess_below = 0.0, np.full(trials.size, 1.0)
        strength = min(self.fits.reaching(1) / 32, highest)
        while len(open_) and below < highest:
            excess = roots(strength, open_)
            if np.nanmin(excess, initial=math.inf) < self._surely_rejected:
                excess = excess - max(self.criticals.critical(strength), 0)
            done = ~(excess > 0)
            before = excess_below[open_[done]]
            through = np.nan_to_num(before / (before - excess[done]), nan=1.0)
            limits[open_[done]] = strength - (strength - below) * (1 - np.clip(through, 1e-3, 1))
            excess_below[open_] = excess
            open_, below = open_[~done], strength
            step = lattice_step(
                (0.4 if self._smooth(below) else 0.15) / self.fits.separation(below)
            )
            strength = min(lattice_above(below, step), highest)
        limits[open_] = math.inf
        return limits

    @functools.cached_property
    def _settled(self) -> float:
        """Past this strength alpha_LL has come down to about half of the core's alpha."""
        options = self.options
        return self.fits.reaching(options.min_significance + 1 - ndtri(options.alpha / 2))

    def _most_toys(self, strength: float) -> float:
        seconds = _MOST_SECONDS[self._smooth(strength)] * self.run.fineness
        return seconds / self.fits.seconds_per_toy

    def _count(self, strength: float) -> int:
        """The toys for alpha_LL, which needs many only where it decides the upper limit."""
        count = self.criticals.count
        if self.run.toy_count or not count:
            return count
        count = max(count // 2, 256) if self.fits.weighted else count
        for _ in range(self._refinements[_zone(strength)]):
            count *= 2 if 2 * count <= self._most_toys(strength) else 1
        return count

    def _excludes(self, strength: float, root: float) -> bool:
        """Whether this t rejects its strength as too low."""
        # No critical value is below this, so most datasets need no toys.
        if root < min(-0.5 * ndtri(self.options.alpha), 0.5):
            return False
        if root >= self._surely_rejected:
            return True
        return root > self.criticals.critical_for(strength, root, self.criticals.count)

    def _claims(self, roots_at_zero: Floats) -> np.ndarray:
        """Which datasets exclude zero, and are significant enough to say so."""
        claims = roots_at_zero > max(self.criticals.critical(0.0), 0)
        if self.options.min_significance:
            claims &= roots_at_zero > self.criticals.claim_root
        return claims

    def _lower_limit(self, root: Callable[[float], float]) -> tuple[float, float]:
        """With its error, from as many toys as the precision needs."""
        run, count = self.run, self.criticals.count
        while True:
            # With alpha moved by two of its errors either way. The slope of t would not do:
            # where counts are few, a critical value leaps while the limit hardly moves.
            lower, low, high = (
                self._edge(root, FEWEST_EVENTS, 1, count, shift) for shift in (0, -2, 2)
            )
            error = max(abs(high - lower), abs(lower - low), self._resolution * lower) / 2
            # No number of toys gives a limit that barely clears zero to a share of itself.
            wanted = run.precision * max(lower, self.fits.reaching(1) / 2)
            if error <= wanted or run.toy_count:
                return lower, error
            if 4 * count > min(self._most_toys(lower), 16 * self.criticals.count):
                run.warn(
                    f"The lower limit's Monte Carlo error is {error / max(lower, error):.1%}, "
                    "above the precision asked for. A finer `--precision`, or more `--toys`, "
                    "spends longer on it."
                )
                return lower, error
            count *= 4

    def _edge(
        self, root: Callable[[float], float], outside: float, side: int, count: int, shift: int = 0
    ) -> float:
        """The first accepted strength, walking in from an excess (`side` 1) or a deficit (-1)."""

        def margin(strength: float) -> tuple[float, float]:
            signed = side * root(strength)
            critical = self._surely_rejected
            if 0 < signed < critical:
                score = float(score_of(np.array(root(strength)), self.options))
                critical = self.criticals.critical_for(strength, score, count, shift)
            return signed - critical, critical

        inward = lattice_above if side > 0 else lattice_below
        critical = self._surely_rejected
        while True:
            step = 0.5
            # The critical value jumps where counts are few, and may leave an island of acceptance.
            smooth = side * root(inward(outside, step)) > critical + 0.3 or self._smooth(outside)
            finest, jump = (2.0**-3, 0.0) if smooth else (2.0**-6, 0.3)
            while step > finest and side * root(inward(outside, step)) < critical + jump:
                step /= 2
            inside = inward(outside, step)
            if inside < FEWEST_EVENTS:
                return 0.0
            excess, critical = margin(inside)
            if excess <= 0:
                break
            outside = inside
            critical = min(critical, self._surely_rejected - 1)
        while abs(inside - outside) > self._resolution * inside:
            middle = math.sqrt(inside * outside)
            inside, outside = (middle, outside) if margin(middle)[0] <= 0 else (inside, middle)
        return outside

    def _cell(self, strength: float) -> tuple[float, float, float]:
        """The lattice cell around a strength, and how many resolutions it spans."""
        strength = max(strength, FEWEST_EVENTS)
        separation = self.fits.separation(2.0 ** (math.floor(math.log2(strength)) + 1))
        step = min(lattice_step(0.1 / max(separation, 1e-3)), 2.0**-3)
        step /= 2 ** min(self._refinements[_zone(strength)], 3)
        low = 2.0 ** (step * math.floor(math.log2(strength) / step + 1e-9))
        return low, lattice_above(low, step), step * math.log(2) * separation


def _zone(strength: float) -> int:
    return math.floor(math.log2(max(strength, FEWEST_EVENTS)) / _ZONE + 1e-9)

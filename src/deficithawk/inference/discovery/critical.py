"""Critical values of a core's likelihood ratio: from toys, or from asymptotic formulas.

A strength is rejected when the score exceeds the critical value. The score is |t| for unified
intervals, and t for one-sided lower limits.
"""

import math
from functools import cached_property

import numpy as np
from scipy import optimize
from scipy.special import ndtr, ndtri

from deficithawk.calibration.simulated import binomial_error, critical_rank, stages
from deficithawk.inference.discovery.core import CoreOptions, significance_of
from deficithawk.inference.discovery.fits import CoreFits
from deficithawk.inference.run import Run
from deficithawk.model.arrays import Floats

# The data is fitted with iminuit and the toys need not be: this is how closely they agree.
TIE = 1e-4


def score_of(roots: Floats, options: CoreOptions) -> Floats:
    return roots if options.one_sided else np.abs(roots)


class ToyCriticals:
    """A failed fit counts as an extreme excess, which widens intervals and raises alpha_LL."""

    def __init__(self, fits: CoreFits, options: CoreOptions, run: Run, events: float) -> None:
        self.fits, self.options, self.run = fits, options, run
        self.seconds = fits.sampler().seconds_per_toy(events)
        effort = run.fineness * (1 if self.seconds < 1e-5 else 0.5)
        self.count = run.starting_count(fits.sampler(), events, effort)
        budget = 2 ** int(math.log2(10 * effort / self.seconds))
        self.most = run.toy_count or min(max(budget, self.count), 2**22)

    def critical(self, strength: float, count: int | None = None) -> float:
        scores = score_of(self._roots(strength, count or self.count), self.options)
        return _upper_quantile(scores, self.options.alpha)

    def critical_error(self, strength: float) -> float:
        scores, alpha = (
            score_of(self._roots(strength, self.count), self.options),
            self.options.alpha,
        )
        blur = 2 * binomial_error(alpha, self.count)
        spread = _upper_quantile(scores, alpha - blur) - _upper_quantile(scores, alpha + blur)
        return spread / 4 if math.isfinite(spread) else 0.0

    def critical_for(self, strength: float, score: float) -> float:
        """The critical value, from no more toys than it takes to compare it with `score`."""
        alpha = self.options.alpha
        for count in [self.count] if self.run.toy_count else stages(self.count, 25 / alpha):
            p = np.mean(score_of(self._roots(strength, count), self.options) >= score - TIE)
            if abs(p - alpha) > 4 * binomial_error(alpha, count):
                break
        return self.critical(strength, count)

    def alpha_lower(self, strength: float) -> tuple[float, float]:
        """The share of toys that are rejected as an excess, and its error."""
        roots = self._roots(strength, self.count)
        excluding = roots > max(self.critical(strength), 0)
        if self.options.min_significance:
            excluding &= self._roots(strength, self.count, at_zero=True) > self.claim_root
        share = float(np.mean(excluding | np.isinf(roots)))
        return share, math.sqrt(share / self.count + 1 / self.count**2)

    @cached_property
    def claim_root(self) -> float:
        """What t(0) must exceed to reach `min_significance`; infinite if toys cannot tell."""
        p = float(ndtr(-self.options.min_significance))
        count = self.count
        while count * p < 100 and 2 * count <= self.most:
            count *= 2
        if (count + 1) * p < 1:
            self.run.warn(
                f"{count:,} toys cannot establish a significance of "
                f"{self.options.min_significance:g}, so no discovery can be claimed. "
                "Raise `--toys`, or set `asymptotic: true`."
            )
        return _upper_quantile(self._roots(0.0, count), p)

    def significance(self, root: float) -> tuple[float, bool]:
        """Of an observed t(0), and whether that is only a lower bound."""
        count = self.count
        while True:
            beyond = int(np.count_nonzero(self._roots(0.0, count) >= root - TIE))
            if beyond >= 50 or 2 * count > self.most:
                return significance_of((beyond + 1) / (count + 1)), beyond == 0
            count *= 2

    def _roots(self, strength: float, count: int, at_zero: bool = False) -> Floats:
        roots = self.run.toys.first(self.fits.sampler(at_zero), strength, count)
        return np.where(np.isnan(roots), math.inf, roots)


class AsymptoticCriticals:
    """The formulas for a POI bounded at zero of Cowan, Cranmer, Gross and Vitells (2011)."""

    seconds = 0.0

    def __init__(self, fits: CoreFits, options: CoreOptions) -> None:
        self.fits, self.options = fits, options
        self.claim_root = options.min_significance
        self._separations: dict[float, float] = {0.0: 0.0}

    def critical(self, strength: float) -> float:
        alpha, separation = self.options.alpha, self._separation(strength)
        one_sided, two_sided = -float(ndtri(alpha)), -float(ndtri(alpha / 2))
        if self.options.one_sided or separation < 1e-3:
            return one_sided
        if separation >= two_sided:
            return two_sided

        def excess(root: float) -> float:
            deficit = root if root <= separation else (root**2 + separation**2) / (2 * separation)
            return float(ndtr(-root) + ndtr(-deficit)) - alpha

        return optimize.brentq(excess, one_sided - 1e-6, two_sided + 1e-6)

    def critical_error(self, strength: float) -> float:
        return 0.0

    def critical_for(self, strength: float, score: float) -> float:
        return self.critical(strength)

    def alpha_lower(self, strength: float) -> tuple[float, float]:
        needed = max(self.critical(strength), self.claim_root - self._separation(strength))
        return float(ndtr(-needed)), 0.0

    def significance(self, root: float) -> tuple[float, bool]:
        ceiling = significance_of(0.0)
        return min(max(root, 0.0), ceiling), root > ceiling

    def _separation(self, strength: float) -> float:
        """The strength in units of its own resolution."""
        if strength not in self._separations:
            self._separations[strength] = abs(self.fits.expected_root(strength))
        return self._separations[strength]


def _upper_quantile(scores: Floats, alpha: float) -> float:
    """The highest score whose p = (k + 1) / (N + 1) is still above alpha, ties included."""
    rank = critical_rank(alpha, len(scores))
    if rank < 0:
        return math.inf
    return float(np.partition(scores, len(scores) - 1 - rank)[len(scores) - 1 - rank]) + TIE

"""The distribution of a core's likelihood ratio: from toys, or from asymptotic formulas.

A strength is rejected when the score exceeds the critical value. The score is |t| for unified
intervals, and t for one-sided lower limits. As a `Calibration`, a core takes the statistic -t
when it looks for the lower limit and t for the upper one, and accepts any that is not negative.
"""

import math
from functools import cached_property, partial

import numpy as np
from scipy import optimize
from scipy.special import ndtr, ndtri

from deficithawk.calibration.protocol import Calibration, Distribution
from deficithawk.calibration.sample import Sample
from deficithawk.calibration.simulated import SampledCalibration, ToyDistribution
from deficithawk.inference.discovery import significance
from deficithawk.inference.discovery.core import CoreOptions, Significance, significance_of
from deficithawk.inference.discovery.fits import CoreFits
from deficithawk.inference.discovery.significance import TIE, excesses
from deficithawk.inference.run import Run
from deficithawk.memory import cached_method
from deficithawk.model.arrays import Floats, Mask

# Toys with this share of the resolution as their signal hardly differ from those without any.
NEGLIGIBLE_SIGNAL = 1 / 32
# The share of weighted toys that lie beyond a critical value, at the least.
_WEIGHTED_TAIL = 0.1
# t is smooth if no stretch of this width holds twice its share of one that is ten times as wide,
# but for so many toys.
_STEP_WIDTH, _STEP_NOISE = 0.03, 5
# That is judged within this distance of the critical value, from more than this many toys there.
_STEP_WINDOW, _FEWEST_IN_WINDOW = 0.6, 100
# If this share of the toys tie with another, t lies on a lattice, and p has teeth however small.
_MOST_TIED = 0.5
# Where t has steps, the bounds on alpha_LL allow for this many errors.
STEPPED_SIGMAS = 2
# Toys this near to the critical value show how its error moves alpha_LL.
_NEAR_CRITICAL = 0.15


def surely_rejected(options: CoreOptions) -> float:
    """No toy is needed to reject a score this high: Chernoff's bound, with a sigma to spare."""
    return math.sqrt(2 * math.log(2 / options.alpha)) + 1


class ToyCriticals(SampledCalibration):
    """A failed fit counts as an extreme excess, which widens intervals and raises alpha_LL."""

    def __init__(self, fits: CoreFits, options: CoreOptions, run: Run) -> None:
        # The toys are drawn towards the critical values, whatever the confidence level.
        count = run.budget.first(fits.seconds_per_toy, _WEIGHTED_TAIL)
        super().__init__(run.budget, count, fits.seconds_per_toy)
        self.fits, self.options, self.run = fits, options, run
        self._sigmas = -float(ndtri(options.alpha / (1 if options.one_sided else 2)))

    @cached_property
    def monotonic(self) -> bool:  # type: ignore[override]
        """If neither tail has steps, however fine. They are largest for weak signals."""
        resolution, sigmas = self.fits.resolution, self._sigmas
        tails = (0.0, sigmas), (resolution, sigmas), (resolution, -sigmas)
        return all(
            _is_smeared(offsets) and np.mean(np.diff(offsets) == 0) < _MOST_TIED
            for offsets in (self.fits.offsets(*tail) for tail in tails)
        )

    def at(self, strength: float, count: int | None = None) -> Distribution:
        if 0 < strength < self.fits.resolution * NEGLIGIBLE_SIGNAL and self.monotonic:
            strength = 0.0
        return _ScoreToys(self, strength, count or self.count)

    def sigmas(self, low: float, high: float) -> float:
        return self.fits.separation(high) * (1 - low / high)

    def stages(self, fewest: float) -> list[int]:
        # `fewest` is for plain toys, of which fewer lie in the tail.
        return super().stages(fewest * min(self.options.alpha / _WEIGHTED_TAIL, 1))

    def smooth(self, strength: float) -> bool:
        """Whether the steps that whole counts give to an excess are smeared out near here."""
        lowest = self.fits.resolution * NEGLIGIBLE_SIGNAL
        octave = math.floor(math.log2(max(strength, lowest)) + 1e-12)
        return self.monotonic or self._smooth_octave(octave)

    def scores(self, strength: float, count: int) -> Sample:
        """Minus the score of each toy."""
        toys = self._toys(strength, count)
        return toys if self.options.one_sided else Sample(-np.abs(toys.values), toys.weights)

    @cached_method()
    def critical(self, strength: float, count: int) -> float:
        found = TIE - self.scores(strength, count).critical(self.options.alpha)
        return max(found, self._least_critical)

    @property
    def _least_critical(self) -> float:
        return -float(ndtri(self.options.alpha)) if self.fits.curved else -math.inf

    @cached_method()
    def alpha_lower(self, strength: float, count: int) -> tuple[float, float]:
        """Where t is smooth: the share of toys that are rejected as an excess, and its error."""
        toys, critical = self._toys(strength, count), self.critical(strength, count)
        roots, allowed = -toys.values, self._claiming(strength, count)
        scores = roots if self.options.one_sided else np.abs(roots)
        part, alpha = 0.0, self.options.alpha
        if critical > self._least_critical:
            # The critical value comes from these toys too. From few it is cautious, and leaves
            # unspent some of the alpha that a lower limit will spend; excesses get this part.
            near = np.isclose(scores, critical, rtol=0, atol=_NEAR_CRITICAL)
            part = toys.mean(near & allowed) / max(toys.mean(near), 1e-300)
        terms = (allowed & (roots > critical) | toys.failed) - part * (scores > critical)
        return toys.mean(terms) + part * alpha, math.hypot(toys.error(terms), alpha / roots.size)

    @cached_method()
    def alpha_lower_bounds(self, strength: float, count: int) -> tuple[float, float]:
        """Where t has steps: the least and the most that alpha_LL may be. With other toys, the
        critical value might lie a whole step higher or lower."""
        toys, scores = self._toys(strength, count), self.scores(strength, count)
        allowed, alpha = self._claiming(strength, count), self.options.alpha
        doubt = scores.error(scores.values <= scores.critical(alpha) + TIE)

        def bound(sigmas: float) -> float:
            critical = max(TIE - scores.critical(alpha + sigmas * doubt), self._least_critical)
            excluding = allowed & (-toys.values > critical) | toys.failed
            error = math.hypot(toys.error(excluding), alpha / excluding.size)
            return min(max(toys.mean(excluding) + sigmas * error, 0), alpha)

        return bound(-STEPPED_SIGMAS), bound(STEPPED_SIGMAS)

    def _claiming(self, strength: float, count: int) -> Mask:
        """Which toys are excesses that may set a lower limit."""
        allowed = self._toys(strength, count).values < 0
        if self.options.min_significance:
            allowed &= -self._toys(strength, count, at_zero=True).values > self.claim_root
        return allowed

    @cached_property
    def claim_root(self) -> float:
        """What t(0) must exceed to reach `min_significance`."""
        return self.root_needed(self.options.min_significance)

    def root_needed(self, sigmas: float) -> float:
        needed = significance.root_needed(self.fits, sigmas, self.run)
        return max(needed, sigmas) if self.fits.curved else needed

    def significance(self, root: float) -> Significance:
        found = significance.significance(self.fits, root, self.run)
        if self.fits.curved and found.value > max(root, 0):
            return found._replace(value=root, is_bound=False)
        return found

    @cached_method(8)
    def distribution(self, strength: float, count: int) -> ToyDistribution:
        return ToyDistribution(self.scores(strength, count), partial(np.full_like, fill_value=TIE))

    def _toys(self, strength: float, count: int, at_zero: bool = False) -> Sample:
        sampler = self.fits.sampler(strength, self._sigmas, at_zero)
        return excesses(self.run, sampler, strength, count)

    @cached_method()
    def _smooth_octave(self, octave: int) -> bool:
        return _is_smeared(self.fits.offsets(2.0**octave, self._sigmas))


def _is_smeared(offsets: Floats) -> bool:
    """Whether these sorted values of t show no steps near 0."""
    near = offsets[np.abs(offsets) < _STEP_WINDOW]
    narrow, wide = (
        np.searchsorted(offsets, near + width / 2) - np.searchsorted(offsets, near - width / 2)
        for width in (_STEP_WIDTH, 10 * _STEP_WIDTH)
    )
    return len(near) > _FEWEST_IN_WINDOW and bool(np.all(narrow < wide / 5 + _STEP_NOISE))


class _ScoreToys(Distribution):
    """Draws its toys only when a value needs them."""

    def __init__(self, criticals: ToyCriticals, strength: float, count: int) -> None:
        self._criticals, self._strength, self._count = criticals, strength, count
        self._lowest = -surely_rejected(criticals.options)

    @property
    def _toys(self) -> ToyDistribution:
        return self._criticals.distribution(self._strength, self._count)

    def p_values(self, values: Floats) -> Floats:
        p_values = np.where(values <= self._lowest, 0.0, 1.0)
        if (unclear := (self._lowest < values) & (values < 0)).any():
            p_values[unclear] = self._toys.p_values(values[unclear])
        return np.maximum(p_values, ndtr(values)) if self._criticals.fits.curved else p_values

    def size(self, value: float) -> float:
        return self._toys.size(value) if self._lowest < value < 0 else math.inf

    def largest_jump(self, value: float, reach: float, level: float) -> float:
        # The score of an outcome in the other tail moves as far, but the other way.
        return super().largest_jump(value, 2 * reach, level)

    def threshold(self, alpha: float) -> tuple[float, float]:
        return self._toys.threshold(alpha)


class AsymptoticCriticals(Calibration):
    """The formulas for a POI bounded at zero of Cowan, Cranmer, Gross and Vitells (2011)."""

    method = "asymptotic"
    monotonic = exact = True

    def __init__(self, fits: CoreFits, options: CoreOptions) -> None:
        self.fits, self.options = fits, options
        self.claim_root = options.min_significance

    def at(self, strength: float, count: int | None = None) -> Distribution:
        return _ScoreFormula(0.0 if self.options.one_sided else self._separation(strength))

    def sigmas(self, low: float, high: float) -> float:
        return self._separation(high) * (1 - low / high)

    def smooth(self, strength: float) -> bool:
        return True

    def critical(self, strength: float, count: int) -> float:
        return -self.at(strength).threshold(self.options.alpha)[0]

    def alpha_lower(self, strength: float, count: int) -> tuple[float, float]:
        needed = max(self.critical(strength, count), self.claim_root - self._separation(strength))
        return float(ndtr(-needed)), 0.0

    def root_needed(self, sigmas: float) -> float:
        return sigmas

    def significance(self, root: float) -> Significance:
        ceiling = significance_of(0.0)
        return Significance(min(max(root, 0.0), ceiling), None, root > ceiling)

    def _separation(self, strength: float) -> float:
        return self.fits.separation(strength) if strength else 0.0


class _ScoreFormula(Distribution):
    """At a strength this many sigmas from zero. At none, no deficit counts."""

    def __init__(self, separation: float) -> None:
        self._separation = max(separation, 1e-12)

    def p_values(self, values: Floats) -> Floats:
        root, separation = np.abs(values), self._separation
        # Past the separation, a deficit's best fit sits at zero.
        deficit = np.where(root <= separation, root, (root**2 + separation**2) / (2 * separation))
        return np.where(values < 0, ndtr(-root) + ndtr(-deficit), 1.0)

    def largest_jump(self, value: float, reach: float, level: float) -> float:
        return 0.0

    def threshold(self, alpha: float) -> tuple[float, float]:
        ends = float(ndtri(alpha / 2)) - 1e-6, float(ndtri(alpha)) + 1e-6
        return optimize.brentq(lambda value: self.p_value(value) - alpha, *ends), 0.0

"""The distribution of a core's likelihood ratio: from toys, or from asymptotic formulas.

A strength is rejected when the score exceeds the critical value. The score is |t| for unified
intervals, and t for one-sided lower limits. As a `Calibration`, a core takes the statistic -t
when it looks for the lower limit and t for the upper one, and accepts any that is not negative.
"""

import math
from functools import cached_property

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
from deficithawk.inference.inversion import SMOOTH_OCTAVES, lattice_above
from deficithawk.inference.run import Run
from deficithawk.memory import Cache, cached_method
from deficithawk.model.arrays import Floats

# Toys with this share of the resolution as their signal hardly differ from those without any.
_NEGLIGIBLE_SIGNAL = 1 / 32
# The share of weighted toys that lie beyond a critical value, at the least.
_WEIGHTED_TAIL = 0.1
# t is smooth if no stretch of this width holds twice its share of one that is ten times as wide.
_STEP_WIDTH, _TOYS_FOR_STEPS = 0.03, 4096
# That is judged within this distance of the critical value, from more than this many toys there.
_STEP_WINDOW, _FEWEST_IN_WINDOW = 0.6, 100
# Toys this near to the critical value show how its error moves alpha_LL.
_NEAR_CRITICAL = 0.15


def surely_rejected(options: CoreOptions) -> float:
    """No toy is needed to reject a score this high: Chernoff's bound, with a sigma to spare."""
    return math.sqrt(2 * math.log(2 / options.alpha)) + 1


class ToyCriticals:
    """A failed fit counts as an extreme excess, which widens intervals and raises alpha_LL.

    Where t is `smooth`, toys are drawn only on a lattice of strengths, and interpolated between.
    """

    def __init__(self, fits: CoreFits, options: CoreOptions, run: Run) -> None:
        self.fits, self.options, self.run = fits, options, run
        self._sigmas = -float(ndtri(options.alpha / (1 if options.one_sided else 2)))

    @cached_property
    def count(self) -> int:
        """The usual number of toys at a strength."""
        # Weighted toys are drawn towards the critical values, whatever the confidence level.
        tail = _WEIGHTED_TAIL if self.fits.weighted else self.options.alpha
        return self.run.budget.first(self.fits.seconds_per_toy, tail)

    def calibration(self) -> Calibration:
        """A new one, whose toys a search may refine."""
        return _ToyCalibration(self)

    def smooth(self, strength: float) -> bool:
        """Whether the steps that whole counts give to t are smeared out near this strength."""
        if self.fits.smooth or not self.fits.weighted:
            return self.fits.smooth
        lowest = self.fits.reaching(1) * _NEGLIGIBLE_SIGNAL
        return self._smooth_octave(math.floor(math.log2(max(strength, lowest)) + 1e-12))

    def critical(self, strength: float, count: int | None = None) -> float:
        nodes = self._nodes(strength)
        return sum(part * self._critical(node, count or self.count) for node, part in nodes)

    def scores(self, strength: float, count: int) -> Sample:
        """Minus the score of each toy."""
        toys = self._toys(strength, count)
        if self.options.one_sided:
            return toys
        return Sample(-np.abs(toys.values), None if toys.plain else toys.weights)

    def alpha_lower(self, strength: float, count: int) -> tuple[float, float]:
        """The share of toys that are rejected as an excess, and its error."""
        parts = [part * np.array(self._share(node, count)) for node, part in self._nodes(strength)]
        share, error = np.sum(parts, axis=0).tolist()
        return share, error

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

    def _nodes(self, strength: float) -> list[tuple[float, float]]:
        """The strengths whose toys stand for this one, and the part of each."""
        if not strength or not self.smooth(strength):
            return [(strength, 1.0)]
        # Far below the resolution, toys hardly differ from those without signal.
        low, high = 0.0, self.fits.reaching(1) * _NEGLIGIBLE_SIGNAL
        if strength >= high:
            low = 2.0 ** (SMOOTH_OCTAVES * math.floor(math.log2(strength) / SMOOTH_OCTAVES + 1e-12))
            high = lattice_above(low, SMOOTH_OCTAVES)
        through = (strength - low) / (high - low)
        return [(low, 1.0)] if through < 1e-8 else [(low, 1 - through), (high, through)]

    def _toys(self, strength: float, count: int, at_zero: bool = False) -> Sample:
        sampler = self.fits.sampler(strength, self._sigmas, at_zero)
        return excesses(self.run, sampler, strength, count)

    @cached_method()
    def _smooth_octave(self, octave: int) -> bool:
        roots = -self._toys(2.0**octave, _TOYS_FOR_STEPS).ranked[::-1]
        near = roots[np.abs(roots - self._sigmas) < _STEP_WINDOW]
        narrow, wide = (
            np.searchsorted(roots, near + width / 2) - np.searchsorted(roots, near - width / 2)
            for width in (_STEP_WIDTH, 10 * _STEP_WIDTH)
        )
        return len(near) > _FEWEST_IN_WINDOW and bool(np.all(narrow < wide / 5 + 5))

    @cached_method()
    def _critical(self, strength: float, count: int) -> float:
        critical = TIE - self.scores(strength, count).critical(self.options.alpha)
        return max(critical, -float(ndtri(self.options.alpha))) if self.fits.curved else critical

    @cached_method()
    def _share(self, strength: float, count: int) -> tuple[float, float]:
        toys, critical = self._toys(strength, count), self._critical(strength, count)
        roots, scores = -toys.values, -self.scores(strength, count).values
        allowed = roots > 0
        if self.options.min_significance:
            allowed &= -self._toys(strength, count, at_zero=True).values > self.claim_root
        excluding = allowed & (roots > critical) | toys.failed
        share, size = toys.mean(excluding), roots.size
        if not self.fits.weighted:
            return share, math.sqrt(share / size + 1 / size**2)
        part = 0.0
        if self.smooth(strength):
            # The critical value comes from these toys too, and takes back part of any surplus.
            near = np.isclose(scores, critical, rtol=0, atol=_NEAR_CRITICAL)
            part = toys.mean(near & allowed) / max(toys.mean(near), 1e-300)
        error = toys.error(excluding - part * (scores > critical))
        return share, math.hypot(error, self.options.alpha / size)


class _ToyCalibration(SampledCalibration):
    def __init__(self, criticals: ToyCriticals) -> None:
        super().__init__(criticals.run.budget, criticals.count, criticals.fits.seconds_per_toy)
        self._criticals, self._fits = criticals, criticals.fits
        self._recent: Cache[Distribution] = Cache(8)

    def at(self, strength: float, count: int | None = None) -> Distribution:
        if self._fits.smooth and strength < self._fits.reaching(1) * _NEGLIGIBLE_SIGNAL:
            strength = 0.0
        key = strength, count or self.count
        return self._recent.get_or_compute(key, _ScoreToys, self._criticals, *key)

    def sigmas(self, low: float, high: float) -> float:
        return self._fits.separation(high) * (1 - low / high)


class _ScoreToys(Distribution):
    """Draws its toys only when a value needs them."""

    def __init__(self, criticals: ToyCriticals, strength: float, count: int) -> None:
        self._criticals, self._strength, self._count = criticals, strength, count
        self._lowest = -surely_rejected(criticals.options)

    @cached_property
    def _toys(self) -> ToyDistribution:
        scores = self._criticals.scores(self._strength, self._count)
        return ToyDistribution(scores, lambda values: np.full_like(values, TIE))

    def p_values(self, values: Floats) -> Floats:
        p_values = np.where(values <= self._lowest, 0.0, 1.0)
        if (unclear := (self._lowest < values) & (values < 0)).any():
            p_values[unclear] = self._toys.p_values(values[unclear])
        return np.maximum(p_values, ndtr(values)) if self._criticals.fits.curved else p_values

    def size(self, value: float) -> float:
        return self._toys.size(value) if self._lowest < value < 0 else math.inf

    def threshold(self, alpha: float) -> tuple[float, float]:
        return self._toys.threshold(alpha)


class AsymptoticCriticals(Calibration):
    """The formulas for a POI bounded at zero of Cowan, Cranmer, Gross and Vitells (2011)."""

    method = "asymptotic"
    exact = True

    def __init__(self, fits: CoreFits, options: CoreOptions) -> None:
        self.fits, self.options = fits, options
        self.claim_root = options.min_significance

    def calibration(self) -> Calibration:
        return self

    def at(self, strength: float, count: int | None = None) -> Distribution:
        return _ScoreFormula(0.0 if self.options.one_sided else self._separation(strength))

    def sigmas(self, low: float, high: float) -> float:
        return self._separation(high) * (1 - low / high)

    def smooth(self, strength: float) -> bool:
        return True

    def critical(self, strength: float) -> float:
        return -self.at(strength).threshold(self.options.alpha)[0]

    def alpha_lower(self, strength: float, count: int) -> tuple[float, float]:
        needed = max(self.critical(strength), self.claim_root - self._separation(strength))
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

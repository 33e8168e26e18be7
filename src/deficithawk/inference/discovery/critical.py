"""Critical values of a core's likelihood ratio: from toys, or from asymptotic formulas.

A strength is rejected when the score exceeds the critical value. The score is |t| for unified
intervals, and t for one-sided lower limits.
"""

import math
from functools import cached_property

import numpy as np
from scipy import optimize
from scipy.special import ndtr, ndtri

from deficithawk.calibration.simulated import stages
from deficithawk.inference.discovery import significance
from deficithawk.inference.discovery.core import CoreOptions, Significance, significance_of
from deficithawk.inference.discovery.fits import CoreFits
from deficithawk.inference.discovery.remembering import remembered
from deficithawk.inference.discovery.weighted import TIE, Weighted
from deficithawk.inference.run import Run
from deficithawk.inference.search import lattice_above
from deficithawk.model.arrays import Floats

# Octaves between the strengths at which smooth fits draw toys.
_NODE_STEP = 0.25
_FEWEST_WEIGHTED = 256
# t is smooth if no stretch of this width holds twice its share of one that is ten times as wide.
_STEP_WIDTH, _TOYS_FOR_STEPS = 0.03, 4096


def score_of(roots: Floats, options: CoreOptions) -> Floats:
    return roots if options.one_sided else np.abs(roots)


class ToyCriticals:
    """A failed fit counts as an extreme excess, which widens intervals and raises alpha_LL.

    Where t is `smooth`, toys are drawn only on a lattice of strengths, and interpolated between.
    `shift` moves alpha by that many of its Monte Carlo errors.
    """

    def __init__(self, fits: CoreFits, options: CoreOptions, run: Run) -> None:
        self.fits, self.options, self.run = fits, options, run
        self._sigmas = -float(ndtri(options.alpha / (1 if options.one_sided else 2)))

    @cached_property
    def count(self) -> int:
        """The usual number of toys at a strength."""
        run, seconds = self.run, self.fits.seconds_per_toy
        if not self.fits.weighted:
            effort = run.fineness * (1 if seconds < 1e-5 else 0.5)
            return run.starting_count(self.fits.sampler(0.0, 0.0), self.fits.reaching(2), effort)
        # A weighted toy is worth about seven plain ones, and more at a high confidence level.
        affordable = min(max(0.02 / seconds, 2048), 4096)
        wanted = affordable * run.fineness * min(1, 0.01 / run.precision) ** 2
        return run.toy_count or 2 ** round(math.log2(min(max(wanted, 512), 2**21)))

    def smooth(self, strength: float) -> bool:
        """Whether the steps that whole counts give to t are smeared out near this strength."""
        if self.fits.smooth or not self.fits.weighted:
            return self.fits.smooth
        lowest = self.fits.reaching(1) / 32
        return self._smooth_octave(math.floor(math.log2(max(strength, lowest)) + 1e-9))

    def critical(self, strength: float, count: int | None = None, shift: float = 0.0) -> float:
        nodes = self._nodes(strength)
        return sum(part * self._critical(node, count or self.count, shift) for node, part in nodes)

    def critical_for(self, strength: float, score: float, most: int, shift: int = 0) -> float:
        """The critical value, from no more toys than it takes to compare it with `score`."""
        fewest = _FEWEST_WEIGHTED if self.fits.weighted else 25 / self.options.alpha
        for count in [] if self.run.toy_count else stages(most, fewest)[:-1]:
            low, high = (self.critical(strength, count, shift + side) for side in (4, -4))
            if not low < score <= high:
                return self.critical(strength, count, shift)
        return self.critical(strength, most, shift)

    def alpha_lower(self, strength: float, count: int) -> tuple[float, float]:
        """The share of toys that are rejected as an excess, and its error."""
        parts = [part * np.array(self._share(node, count)) for node, part in self._nodes(strength)]
        share, error = np.sum(parts, axis=0).tolist()
        return share, error

    @cached_property
    def claim_root(self) -> float:
        """What t(0) must exceed to reach `min_significance`."""
        needed = significance.root_needed(self.fits, self.options.min_significance, self.run)
        return max(needed, self.options.min_significance) if self.fits.curved else needed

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
        low, high = 0.0, self.fits.reaching(1) / 32
        if strength >= high:
            low = 2.0 ** (_NODE_STEP * math.floor(math.log2(strength) / _NODE_STEP + 1e-9))
            high = lattice_above(low, _NODE_STEP)
        through = (strength - low) / (high - low)
        return [(low, 1.0)] if through < 1e-8 else [(low, 1 - through), (high, through)]

    def _toys(self, strength: float, count: int, at_zero: bool = False) -> Weighted:
        sampler = self.fits.sampler(strength, self._sigmas, at_zero)
        return Weighted.drawn(self.run.toys, sampler, strength, count)

    @remembered()
    def _smooth_octave(self, octave: int) -> bool:
        roots = np.sort(self._toys(2.0**octave, _TOYS_FOR_STEPS).roots)
        near = roots[np.abs(roots - self._sigmas) < 0.6]
        narrow, wide = (
            np.searchsorted(roots, near + width / 2) - np.searchsorted(roots, near - width / 2)
            for width in (_STEP_WIDTH, 10 * _STEP_WIDTH)
        )
        return len(near) > 100 and bool(np.all(narrow < wide / 5 + 5))

    @remembered()
    def _critical(self, strength: float, count: int, shift: float) -> float:
        toys, alpha = self._toys(strength, count), self.options.alpha
        scores = score_of(toys.roots, self.options)
        if shift:
            # The toys at the critical value itself are counted, since all the rest may be none.
            beyond = scores >= self._critical(strength, count, 0.0) - 2 * TIE
            alpha += shift * toys.error(beyond) * math.sqrt(alpha / max(toys.chance(beyond), alpha))
        critical = toys.critical(scores, alpha)
        return max(critical, -float(ndtri(self.options.alpha))) if self.fits.curved else critical

    @remembered()
    def _share(self, strength: float, count: int) -> tuple[float, float]:
        toys = self._toys(strength, count)
        allowed = toys.roots > 0
        if self.options.min_significance:
            allowed &= self._toys(strength, count, at_zero=True).roots > self.claim_root

        def excluding(critical: float) -> np.ndarray:
            return allowed & (toys.roots > critical) | np.isposinf(toys.roots)

        critical = self._critical(strength, count, 0.0)
        share, size = toys.chance(excluding(critical)), len(toys.roots)
        if not self.fits.weighted:
            return share, math.sqrt(share / size + 1 / size**2)
        rejected, part = score_of(toys.roots, self.options) > critical, 0.0
        if self.smooth(strength):
            # The critical value comes from these toys too, and takes back part of any surplus.
            near = np.abs(score_of(toys.roots, self.options) - critical) < 0.15
            part = toys.chance(near & allowed) / max(toys.chance(near), 1e-300)
        error = toys.error(excluding(critical) - part * rejected)
        return share, math.hypot(error, self.options.alpha / size)


class AsymptoticCriticals:
    """The formulas for a POI bounded at zero of Cowan, Cranmer, Gross and Vitells (2011)."""

    count = 0

    def __init__(self, fits: CoreFits, options: CoreOptions) -> None:
        self.fits, self.options = fits, options
        self.claim_root = options.min_significance

    def smooth(self, strength: float) -> bool:
        return True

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

    def critical_for(self, strength: float, score: float, most: int, shift: int = 0) -> float:
        return self.critical(strength)

    def alpha_lower(self, strength: float, count: int) -> tuple[float, float]:
        needed = max(self.critical(strength), self.claim_root - self._separation(strength))
        return float(ndtr(-needed)), 0.0

    def significance(self, root: float) -> Significance:
        ceiling = significance_of(0.0)
        return Significance(min(max(root, 0.0), ceiling), None, root > ceiling)

    def _separation(self, strength: float) -> float:
        return self.fits.separation(strength) if strength else 0.0

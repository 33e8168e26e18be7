"""A core that uses its likelihood ratio, in a unified construction."""

import functools
import math
from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from deficithawk import ceilings
from deficithawk.calibration.budget import grown
from deficithawk.inference.discovery.core import Core, CoreOptions, Significance, Verdict
from deficithawk.inference.discovery.critical import (
    AsymptoticCriticals,
    ToyCriticals,
    surely_rejected,
)
from deficithawk.inference.discovery.fits import CoreFits, first_reaching
from deficithawk.inference.inversion import (
    FEWEST_EVENTS,
    SMOOTH_OCTAVES,
    first_accepted,
    lattice_above,
    lattice_step,
)
from deficithawk.inference.level import Level
from deficithawk.inference.run import Run
from deficithawk.inference.search import one_limit, precise_limit
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets

# Refinement goes by zones of this many octaves, each of which holds whole cells of any lattice.
_ZONE = 0.125
# Where t has steps, each refinement also halves the cells of the lattice, this many times at most.
# A zone then has up to so many cells, which share the toys that one strength may have.
_MOST_HALVINGS, _CELLS_IN_A_ZONE = 3, 128
# A refinement holds within these factors of its strength: with a smooth t, and with steps.
_SMOOTH_REACH, _STEPPED_REACH = 1.06, 1.02
# A cell spans at most this many sigmas, since alpha_LL is taken at its highest across it.
_CELL_SIGMAS = 0.1
# Once alpha_LL has come down to about half of the core's alpha, it stays under this share of it.
_SETTLED_SHARE = 0.85


class ProfileCore(Core):
    """Nothing is fitted until it is needed: a study builds a core for every trial."""

    exact = False

    def __init__(
        self, alpha: float, options: CoreOptions, fits: CoreFits, run: Run, method: str = "profile"
    ) -> None:
        super().__init__(alpha, options)
        self.fits, self.run, self.method = fits, run, method
        self._own_level = Level(options.alpha)
        self.criticals: ToyCriticals | AsymptoticCriticals = (
            AsymptoticCriticals(fits, options)
            if options.asymptotic
            else ToyCriticals(fits, options, run)
        )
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
        wanted = self._refinements[_zone(strength)] + 1
        halves = not self._smooth(strength) and wanted <= _MOST_HALVINGS
        if not halves and 2 * self._count(strength) > self._most_toys(strength):
            return False
        reach = _SMOOTH_REACH if self._smooth(strength) else _STEPPED_REACH
        for zone in range(_zone(strength / reach), _zone(strength * reach) + 1):
            self._refinements[zone] = max(self._refinements[zone], wanted)
        return True

    def lowest(self, low: float, high: float) -> float:
        if self._smooth(low) and math.log2(high / low) <= SMOOTH_OCTAVES:
            return min(self.at(low), self.at(high))
        if not self._smooth(low) and self._cell(low) == self._cell(high):
            return self.at(low)
        return min(self.at(high), self.lowest_above(low))

    def lowest_above(self, strength: float) -> float:
        unsettled = self.options.one_sided or strength < self._settled
        return self.alpha - self.options.alpha * (1 if unsettled else _SETTLED_SHARE)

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
        start, calibration = max(self.fits.reaching(1), 1.0), self.criticals.calibration()
        top = first_reaching(lambda s: -root(s), surely_rejected(self.options), start)
        if calibration.at(top).p_value(root(top)) > self.options.alpha:
            return None
        span = top, FEWEST_EVENTS
        return one_limit(root, calibration, self._own_level, span, self.run.precision)[0]

    def evidence(self, data: Data) -> float:
        return self.fits.root(0.0, data)

    def trial_evidence(self, trials: Datasets, poi: float) -> Floats:
        return self.fits.trial_roots(trials, poi, self.run.toys.seed)(0.0, np.arange(trials.size))

    def significance(self, evidence: float) -> Significance:
        return self.criticals.significance(evidence)

    def evidence_needed(self, sigmas: float) -> float:
        return self.criticals.root_needed(sigmas)

    def best_fit(self, data: Data) -> float:
        return self.fits.best_fit(data)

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
        claims = everyone[self._claims(roots(0.0, everyone))]
        limits[claims] = math.inf

        def statistic(strength: float, chosen: Ints) -> Floats:
            return -roots(strength, claims[chosen])

        if highest > FEWEST_EVENTS:
            span = FEWEST_EVENTS, min(highest, ceilings.EXPECTED_EVENTS)
            given = self.criticals.calibration(), self._own_level, span, self.run.precision
            found = first_accepted(statistic, len(claims), *given, study=True)
            limits[claims] = np.nan_to_num(found.strengths[0], nan=math.inf)
        return limits

    @functools.cached_property
    def _settled(self) -> float:
        """Past this strength alpha_LL has come down to about half of the core's alpha."""
        options = self.options
        return self.fits.reaching(options.min_significance + 1 - ndtri(options.alpha / 2))

    def _most_toys(self, strength: float) -> float:
        strengths = 1 if self._smooth(strength) else _CELLS_IN_A_ZONE
        return self.run.budget.most(strengths * self.fits.seconds_per_toy)

    def _count(self, strength: float) -> int:
        """The toys for alpha_LL, which needs many only where it decides the upper limit."""
        count = self.criticals.count
        if self.run.toy_count or not count:
            return count
        count = count // 2 if self.fits.weighted else count
        return grown(count, 2 ** self._refinements[_zone(strength)], self._most_toys(strength))

    def _excludes(self, strength: float, root: float) -> bool:
        """Whether this t rejects its strength as too low."""
        # No critical value is below this, so most datasets need no toys.
        if root < min(-0.5 * ndtri(self.options.alpha), 0.5):
            return False
        alpha = self.options.alpha
        return self.criticals.calibration().judged(strength, -root, alpha).p_value(-root) <= alpha

    def _claims(self, roots_at_zero: Floats) -> np.ndarray:
        """Which datasets exclude zero, and are significant enough to say so."""
        claims = roots_at_zero > max(self.criticals.critical(0.0), 0)
        if self.options.min_significance:
            claims &= roots_at_zero > self.criticals.claim_root
        return claims

    def _lower_limit(self, root: Callable[[float], float]) -> tuple[float, float]:
        """With its error, from as many toys as the precision needs."""
        # No number of toys gives a limit that barely clears zero to a share of itself.
        scale, span = self.fits.reaching(1) / 2, (FEWEST_EVENTS, ceilings.EXPECTED_EVENTS)
        given = self.criticals.calibration(), self._own_level, lambda: span, self.run
        return precise_limit(lambda s: -root(s), *given, "lower limit", scale)[:2]

    def _cell(self, strength: float) -> tuple[float, float, float]:
        """The lattice cell around a strength, and how many resolutions it spans."""
        strength = max(strength, FEWEST_EVENTS)
        separation = self.fits.separation(2.0 ** (math.floor(math.log2(strength)) + 1))
        step = min(lattice_step(_CELL_SIGMAS / max(separation, 1e-3)), _ZONE)
        step /= 2 ** min(self._refinements[_zone(strength)], _MOST_HALVINGS)
        low = 2.0 ** (step * math.floor(math.log2(strength) / step + 1e-12))
        return low, lattice_above(low, step), step * math.log(2) * separation


def _zone(strength: float) -> int:
    return math.floor(math.log2(max(strength, FEWEST_EVENTS)) / _ZONE + 1e-12)

"""A core that uses its likelihood ratio, in a unified construction."""

import bisect
import copy
import functools
import math
from collections import Counter
from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from deficithawk import ceilings
from deficithawk.calibration.budget import grown
from deficithawk.calibration.protocol import Calibration
from deficithawk.inference.discovery.core import Core, CoreOptions, Significance, Verdict
from deficithawk.inference.discovery.critical import (
    NEGLIGIBLE_SIGNAL,
    STEPPED_SIGMAS,
    AsymptoticCriticals,
    ToyCriticals,
    surely_rejected,
)
from deficithawk.inference.discovery.fits import CoreFits, first_reaching
from deficithawk.inference.discovery.significance import affordable
from deficithawk.inference.inversion import (
    FEWEST_EVENTS,
    SMOOTH_OCTAVES,
    first_accepted,
    lattice_above,
    lattice_step,
    tested,
)
from deficithawk.inference.level import Level, just_below
from deficithawk.inference.run import Run
from deficithawk.inference.search import one_limit, precise_limit
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets

# Refinement goes by zones of this many octaves, each of which holds whole cells of any lattice.
_ZONE = 0.125
# Where t has steps, each refinement also halves the cells of the lattice, this many times at most.
_MOST_HALVINGS = 3
# Such a refinement holds within this factor of its strength.
_STEPPED_REACH = 1.02
# A cell spans at most this many sigmas, since alpha_LL is taken at its highest across it.
_CELL_SIGMAS = 0.1
# Once alpha_LL has come down to about half of the core's alpha, it stays under this share of it.
_SETTLED_SHARE = 0.85
# Until a limit calls for more, the toys at a strength may take about this many seconds.
_FIRST_SECONDS = 0.05
# Nodes are this many octaves apart where alpha_LL has settled, and in a curve from slow toys.
_COARSE_OCTAVES = 1.0
# The core's own upper limit is only for comparison, and gets at most so many times those toys. Its
# error is noted from this many times the precision on.
_OWN_LIMIT_EFFORT, _NOTABLE_MISS = 2, 2
# A search's start is looked for within this factor in strength, and tried with toys so many times.
_START_RANGE, _START_TRIES = 16, 3
# No critical value is below both this and half of the asymptotic one.
_LOWEST_CRITICAL = 0.5
# For the time left: an interval takes the first toys of about so many nodes, and an excess adds so
# many rounds of the most that one may have.
_USUAL_NODES, _FULL_ROUNDS = 24, 3
# An asymptotic curve has this many points. Others have one in each such part of an octave, across
# this factor in strength.
_CURVE_POINTS, _CURVE_OCTAVES, _CURVE_RANGE = 101, 0.125, 16


class ProfileCore(Core):
    """alpha_LL is measured with toys at the nodes of a lattice of strengths: a few at first, and
    more where the search for a limit asks to `refine` it.

    Nothing is fitted until it is needed: a study builds a core for every trial.
    """

    exact = False
    # Which of its `bounds` a copy stands for.
    _side: Literal["cautious", "hopeful"] | None = None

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
        self._measured: set[float] = set()
        usual = self.criticals.count
        self._first_count = run.toy_count or min(
            affordable(usual, fits.seconds_per_toy, _FIRST_SECONDS), usual // 2
        )
        self._slow = self._first_count * fits.seconds_per_toy > _FIRST_SECONDS / 2

    def alpha_lower(self, strength: float, rough: bool = False) -> tuple[float, float]:
        """From toys, with a margin for their error. Where t is smooth it is interpolated. Where t
        has steps, it is a bound that holds across a whole cell of the lattice."""
        if self._smooth(strength):
            parts = [part * np.array(self._at_node(s)) for s, part in self._nodes(strength, rough)]
            share, error = np.sum(parts, axis=0).tolist()
            return min(share + error, self.options.alpha), error
        low, high, drift = self._cell(strength)
        assert isinstance(self.criticals, ToyCriticals)
        start, end = (
            self.criticals.alpha_lower_bounds(s, self._count(strength))
            for s in (low, low if rough else high)
        )
        # Within a cell alpha_LL only drops at teeth, and rises by at most the drift.
        peak = float(ndtr(ndtri(start[1]) + drift))
        least, most = min(start[0], end[0]), min(max(peak, end[1]), self.options.alpha)
        return least if self._side == "hopeful" else most, (most - least) / STEPPED_SIGMAS

    def error(self, strength: float) -> float:
        return 0.0 if self._side and not self._smooth(strength) else super().error(strength)

    def bounds(self) -> tuple[Level, Level]:
        if self.criticals.monotonic:
            return self, self
        cautious, hopeful = copy.copy(self), copy.copy(self)
        cautious._side, hopeful._side = "cautious", "hopeful"
        return cautious, hopeful

    def refine(self, strength: float) -> bool:
        if self.options.asymptotic or self.run.toy_count:
            return False
        if smooth := self._smooth(just_below(strength)):
            places = [node for node, _ in self._nodes(strength)]
        else:
            places = [strength / _STEPPED_REACH, strength * _STEPPED_REACH]
        done = min(self._refinements[_zone(s)] for s in places)
        possible = any(self._count(s, 1) > self._count(s) for s in places)
        possible |= not smooth and done < _MOST_HALVINGS
        for zone in map(_zone, places if possible else []):
            self._refinements[zone] = max(self._refinements[zone], done + 1)
        return possible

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
            return np.linspace(0, reach, _CURVE_POINTS).tolist()
        strengths = [lattice_above(reach / _CURVE_RANGE, _CURVE_OCTAVES)]
        while strengths[-1] < reach:
            strengths.append(lattice_above(strengths[-1], _CURVE_OCTAVES))
        return [0.0, *strengths]

    def planned_seconds(self, data: Data) -> float:
        if self.options.asymptotic or not self._slow:
            return 0.0
        seconds = self.fits.seconds_per_toy
        # A lower limit, and its significance, mostly take all the toys that they may.
        rounds = _FULL_ROUNDS if self.evidence(data) > -ndtri(self.options.alpha) else 0
        return seconds * (_USUAL_NODES * self._first_count + rounds * self.run.budget.most(seconds))

    def verdict(self, data: Data) -> Verdict:
        root = functools.cache(lambda strength: self.fits.root(strength, data))
        significance = self.criticals.significance(root(0.0))
        lower, lower_error, upper = 0.0, 0.0, None
        if significance.value >= self.options.min_significance and self._excludes(0.0, root(0.0)):
            lower, lower_error = self._lower_limit(root, self.best_fit(data))
        if not self.options.one_sided:
            upper = self._upper_limit(root)
        return Verdict(lower, lower_error, upper, significance)

    def _upper_limit(self, root: Callable[[float], float]) -> float | None:
        """None if the core excludes no signal, however large."""
        start, calibration = max(self.fits.resolution, 1.0), copy.copy(self.criticals)
        calibration.count = min(calibration.count, _OWN_LIMIT_EFFORT * self._first_count)
        top = first_reaching(lambda s: -root(s), surely_rejected(self.options), start)
        if calibration.at(top).p_value(root(top)) > self.options.alpha:
            return None
        span = self._start(root, calibration, top, top / _START_RANGE) or top, FEWEST_EVENTS
        limit, error, _ = one_limit(root, calibration, self._own_level, span, self.run.precision)
        if error > _NOTABLE_MISS * self.run.precision * limit > 0 and not self.run.toy_count:
            self.run.note(
                f"The upper end of `core_interval` has a Monte Carlo error of {error / limit:.1%}."
            )
        return limit

    def evidence(self, data: Data) -> float:
        return self.fits.root(0.0, data)

    def trial_evidence(self, trials: Datasets, poi: float) -> Floats:
        return self.fits.trial_roots(trials, poi, self.run.toys.seed)(0.0, np.arange(trials.size))

    def significance(self, evidence: float) -> Significance:
        return self.criticals.significance(evidence)

    def evidence_needed(self, sigmas: float) -> float:
        return self.criticals.root_needed(sigmas)

    def best_fit(self, data: Data) -> float:
        return self.fits.likelihood.fit(*self.fits.arrays(data)) * self.fits.events_per_poi

    def beyond_bounds(self, data: Data) -> list[str]:
        return self.fits.likelihood.beyond_bounds(*self.fits.arrays(data))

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
            given = self.criticals, self._own_level, span, self.run.precision
            found = first_accepted(statistic, len(claims), *given, study=True)
            limits[claims] = np.nan_to_num(found.strengths[0], nan=math.inf)
        return limits

    @functools.cached_property
    def _settled(self) -> float:
        """Past this strength alpha_LL has come down to about half of the core's alpha."""
        options = self.options
        return self.fits.reaching(options.min_significance + 1 - ndtri(options.alpha / 2))

    def _count(self, strength: float, further: int = 0) -> int:
        """The toys for alpha_LL, now or after some `further` refinements."""
        smooth, steps = self._smooth(strength), self._refinements[_zone(strength)] + further
        # The finest cells of a zone share the toys that one strength may have.
        cells = 1 if smooth else 2**_MOST_HALVINGS * _ZONE / self._widest_cell(strength)[0]
        most = self.run.budget.most(self.fits.seconds_per_toy * cells)
        # Where no cell is halved as well, smaller steps overshoot the precision by less.
        return grown(self._first_count, 2 ** (steps / 2 if smooth else steps), most)

    def _nodes(self, strength: float, rough: bool = False) -> list[tuple[float, float]]:
        """Where t is smooth: the strengths whose toys stand for this one, and the part of each."""
        if self.options.asymptotic:
            return [(strength, 1.0)]
        if strength >= self._settled:
            return _between_nodes(strength, _COARSE_OCTAVES, self._settled)
        # Far below the resolution, toys hardly differ from those without signal.
        nodes = _between_nodes(strength, SMOOTH_OCTAVES, self.fits.resolution * NEGLIGIBLE_SIGNAL)
        if rough and self._slow and any(node not in self._measured for node, _ in nodes):
            return _between_nodes(strength, _COARSE_OCTAVES, self.fits.resolution / 2)
        return nodes

    def _at_node(self, strength: float) -> tuple[float, float]:
        self._measured.add(strength)
        return self.criticals.alpha_lower(strength, self._count(strength))

    def _excludes(self, strength: float, root: float) -> bool:
        """Whether this t rejects its strength as too low."""
        alpha = self.options.alpha
        # So most datasets need no toys.
        if root < min(-ndtri(alpha) / 2, _LOWEST_CRITICAL):
            return False
        return self.criticals.judged(strength, -root, alpha).p_value(-root) <= alpha

    def _claims(self, roots_at_zero: Floats) -> np.ndarray:
        """Which datasets exclude zero, and are significant enough to say so."""
        claims = roots_at_zero > max(self.criticals.critical(0.0, self.criticals.count), 0)
        if self.options.min_significance:
            claims &= roots_at_zero > self.criticals.claim_root
        return claims

    def _lower_limit(self, root: Callable[[float], float], best: float) -> tuple[float, float]:
        """With its error, from as many toys as the precision needs."""

        def statistic(strength: float) -> float:
            return -root(strength)

        def span() -> tuple[float, float]:
            start = self._start(statistic, calibration, best / _START_RANGE, best)
            return start or FEWEST_EVENTS, ceilings.EXPECTED_EVENTS

        # No number of toys gives a limit that barely clears zero to a share of itself.
        calibration, scale = copy.copy(self.criticals), self.fits.resolution / 2
        given = calibration, self._own_level, span, self.run
        return precise_limit(statistic, *given, "lower limit", scale)[:2]

    def _start(
        self, statistic: Callable[[float], float], toys: Calibration, outer: float, inner: float
    ) -> float | None:
        """Where p has no teeth, a search may start at any strength that is clearly excluded. This
        looks for one next to the asymptotic limit, between an `outer` and an `inner` strength."""
        if not toys.monotonic or not 0 < outer < math.inf:
            return None
        formula, alpha = AsymptoticCriticals(self.fits, self.options), self.options.alpha
        first, last = (round(math.log2(end) / SMOOTH_OCTAVES) for end in (outer, inner))
        nodes = [2 ** (k * SMOOTH_OCTAVES) for k in range(first, last, 1 if first < last else -1)]
        inside = bisect.bisect(nodes, alpha, key=lambda s: formula.at(s).p_value(statistic(s)))
        for strength in reversed(nodes[:inside][-_START_TRIES:]):
            if not tested(toys, strength, np.array([statistic(strength)]), alpha).accepted.any():
                return strength
        return None

    def _cell(self, strength: float) -> tuple[float, float, float]:
        """The lattice cell around a strength, and how many resolutions it spans."""
        strength = max(strength, FEWEST_EVENTS)
        step, separation = self._widest_cell(strength)
        step /= 2 ** min(self._refinements[_zone(strength)], _MOST_HALVINGS)
        low = 2.0 ** (step * math.floor(math.log2(strength) / step + 1e-12))
        return low, lattice_above(low, step), step * math.log(2) * separation

    def _widest_cell(self, strength: float) -> tuple[float, float]:
        """Its octaves, before any refinement; and the most resolutions that lie below it."""
        octave = math.floor(math.log2(max(strength, FEWEST_EVENTS)))
        separation = self.fits.separation(2.0 ** (octave + 1))
        return min(lattice_step(_CELL_SIGMAS / max(separation, 1e-3)), _ZONE), separation


def _between_nodes(strength: float, octaves: float, lowest: float) -> list[tuple[float, float]]:
    """Linear interpolation on a lattice, which has no node between 0 and its `lowest`."""
    low, high = 0.0, lowest
    if strength >= lowest:
        low = 2.0 ** (octaves * math.floor(math.log2(strength) / octaves + 1e-12))
        high = lattice_above(low, octaves)
    through = (strength - low) / (high - low)
    return [(s, part) for s, part in ((low, 1 - through), (high, through)) if part > 1e-8]


def _zone(strength: float) -> int:
    return math.floor(math.log2(max(strength, FEWEST_EVENTS)) / _ZONE + 1e-12)

"""The one call to iminuit; and t of one region by it, for any signal that grows with the POI."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.statistic.method import Constraint

# Three strengths, of which the middle one has the lowest loss. It may coincide with an end.
Bracket = tuple[float, float, float]
# A fit ends when less than this is left to gain in log likelihood.
TOLERANCE = 1e-9
LARGEST_STRENGTH = 1e30
# Minuit gives up after this many calls, and this many more for each parameter.
_CALLS, _CALLS_EACH = 500, 50
# Minuit starts once the loss rises by less than this across a bracket: about two sigmas.
_CLOSE = 2.0
_GOLDEN = (3 - math.sqrt(5)) / 2


class Minimum(NamedTuple):
    """`remaining` is Minuit's estimate of how much lower the value can get."""

    point: Floats
    value: float
    remaining: float


def migrad(
    loss: Callable[[Floats], float],
    start: Floats,
    error: float,
    tolerance: float,
    gradient: Callable[[Floats], Floats] | None = None,
    limits: Floats | None = None,
) -> Minimum:
    """Minimise a negative log likelihood, until less than `tolerance` is left to gain.

    `error` is about that of each parameter, and `limits` has a row for each.
    """
    from iminuit import Minuit

    minuit = Minuit(loss, start, grad=gradient)
    minuit.errordef, minuit.errors, minuit.strategy = Minuit.LIKELIHOOD, [error] * len(start), 0
    # Minuit stops at 0.002 * tol * errordef.
    minuit.tol = 1000 * tolerance
    if limits is not None:
        minuit.limits = limits.tolist()
    # Its C++ code would print errors past Python, at any ordinary level.
    level, minuit.print_level = minuit.print_level, -1
    try:
        fmin = minuit.migrad(ncall=_CALLS + _CALLS_EACH * len(start), iterate=1).fmin
    finally:
        minuit.print_level = level
    assert fmin is not None
    return Minimum(np.array(minuit.values), fmin.fval, fmin.edm)


@dataclass(frozen=True, eq=False)
class RegionLikelihood:
    """`counts` and `background` are per occupied bin with signal. `signal_at(strength)` gives the
    signal in those bins, and in the whole region. `constraint` is on the strength."""

    counts: Floats
    background: Floats
    signal_at: Callable[[float], tuple[Floats, float]]
    constraint: Constraint | None

    def loss(self, strength: float, reference: float = 0.0) -> float:
        """The negative log likelihood, less that at `reference`.

        The closer the two are, the more digits survive at high counts.
        """
        (signal, mean, total), (old_signal, old_mean, old_total) = map(
            self._yields, (strength, reference)
        )
        growth = np.minimum(signal - old_signal, old_mean) / old_mean
        if np.abs(growth).max(initial=0) < 0.5:
            logarithms = np.log1p(growth)
        else:
            near = np.log1p(np.maximum(growth, -0.5))
            logarithms = np.where(np.abs(growth) < 0.5, near, np.log(mean) - np.log(old_mean))
        loss = total - old_total - float(self.counts @ logarithms)
        if self.constraint is not None:
            middle, sigma = (strength + reference) / 2, self.constraint.sigma
            loss += (strength - reference) / sigma * (middle - self.constraint.mean) / sigma
        return loss

    def best_fit(self) -> float:
        """NaN if the fit fails."""
        best = math.nan
        for bracket in self._brackets():
            found = self._minimum(bracket)
            if math.isnan(best) or self.loss(found, best) < 0:
                best = found
        return 0.0 if best > 0 and self.loss(0.0, best) <= 0 else best

    def signed_root(self, strength: float, best: float) -> float:
        if math.isnan(best):
            return best
        return math.copysign(math.sqrt(2 * max(self.loss(strength, best), 0)), best - strength)

    @functools.cached_property
    def _yields(self) -> Callable[[float], tuple[Floats, Floats, float]]:
        signal_at, background = self.signal_at, self.background

        @functools.cache
        def yields(strength: float) -> tuple[Floats, Floats, float]:
            signal, total = signal_at(strength)
            return signal, np.maximum(signal + background, 1e-300), total

        return yields

    def _grid(self) -> list[float]:
        """Strengths from 0 to past the best fit, between which a steep signal about doubles."""
        events, top = float(self.counts.sum()) + 1, 1.0
        while self._yields(top)[2] > 4 * events and top > 1 / LARGEST_STRENGTH:
            top /= 4
        while self._yields(top)[2] < events and top < LARGEST_STRENGTH:
            top *= 4
        measured = 0.0 if self.constraint is None else max(self.constraint.mean, 0.0)
        grid = sorted({0.0, measured, *(top / 2**k for k in range(5))})
        while self.loss(grid[-1], grid[-2]) < 0 and grid[-1] < LARGEST_STRENGTH:
            grid.append(2 * grid[-1])
        place = 1
        while place + 1 < len(grid):
            low, high = grid[place : place + 2]
            less, more = self._yields(low)[2], self._yields(high)[2]
            steep = more > 1.5 * less * high / low and more > 2 * less + 1
            if steep and less < events and high > 1.001 * low:
                grid.insert(place + 1, (low + high) / 2)
            else:
                place += 1
        return grid

    def _brackets(self) -> list[Bracket]:
        """The minima of a coarse scan. A constraint can make one of its own, beside the data's."""
        grid = self._grid()
        rises = [self.loss(high, low) for low, high in pairwise(grid)]
        if any(map(math.isnan, rises)):
            return []
        # On a plateau, any minimum lies at its far end.
        climbs = [False, *(rise > 0 for rise in rises), True]
        ends = [grid[0], *grid, grid[-1]]
        return [
            (ends[i], ends[i + 1], ends[i + 2])
            for i in range(len(grid))
            if climbs[i + 1] and not climbs[i]
        ]

    def _narrowed(self, bracket: Bracket, depth: float) -> Bracket:
        """Golden sections, until the loss at both ends is within `depth` of the middle's."""
        low, middle, high = bracket
        smallest = 1e-30 * high
        while max(self.loss(low, middle), self.loss(high, middle)) > depth:
            if high - low < 1e-15 * high + smallest:
                break
            if high - middle > middle - low:
                probe = middle + _GOLDEN * (high - middle)
                lower = self.loss(probe, middle) <= 0
                low, middle, high = (middle, probe, high) if lower else (low, middle, probe)
            else:
                probe = middle - _GOLDEN * (middle - low)
                lower = self.loss(probe, middle) < 0
                low, middle, high = (low, probe, middle) if lower else (probe, middle, high)
        return low, middle, high

    def _minimum(self, bracket: Bracket) -> float:
        """Minuit starts only close to the minimum: it would take a plateau for one."""
        low, middle, high = bracket = self._narrowed(bracket, _CLOSE)
        if low == high:
            return middle

        def strength(root: float) -> float:
            # A square needs no bound.
            return low + (high - low) * root * root

        start = np.array([math.sqrt((middle - low) / (high - low)) or 0.9])
        found = migrad(lambda x: self.loss(strength(x[0]), middle), start, 0.2, TOLERANCE / 100)
        best = strength(float(found.point[0]))
        if max(found.remaining, found.value) < TOLERANCE and best <= high:
            return best if found.value < 0 else middle
        # Rounding in the yields of a billion events is too rough for Minuit's derivatives.
        return self._narrowed(bracket, TOLERANCE)[1]

"""Small binned problems, solved by listing every outcome instead of drawing trials.

The Neyman construction here follows the paper's formulas and uses nothing from the package.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import deficithawk as dh


class Problem(NamedTuple):
    """Regions are the first 1, 2, ... bins. Each bin's count is listed up to `most`."""

    signal: tuple[float, ...]
    background: tuple[float, ...]
    most: tuple[int, ...]

    @property
    def spec(self) -> dict:
        return {
            "signal": {"values": list(self.signal)},
            "backgrounds": {"known": {"values": list(self.background)}},
            "regions": {"bin": "below"},
        }

    @property
    def outcomes(self) -> np.ndarray:
        return np.array(list(itertools.product(*(range(n + 1) for n in self.most))))

    def chances(self, s: float, unknown: tuple[float, ...] | float = 0.0) -> np.ndarray:
        """Of each outcome. A bin's highest count stands for all higher ones too."""
        counts, means = self.outcomes, s * np.array(self.signal) + self.background + unknown
        at_top = counts == self.most
        each = np.where(
            at_top, stats.poisson.sf(counts - 1, means), stats.poisson.pmf(counts, means)
        )
        return each.prod(axis=1)


# Up to s = 7, fewer than 1 in 100 experiments reach either highest count.
TWO_BINS = Problem(signal=(0.5, 0.5), background=(0.5, 1.5), most=(10, 12))


class Construction:
    """Exact p-values of every outcome. Backgrounds must be positive."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.counts = problem, problem.outcomes
        self.signal, self.background = np.array(problem.signal), np.array(problem.background)
        self.fits = [self._best_fit(bins) for bins in range(1, len(self.signal) + 1)]

    def hawk(self, s: float) -> np.ndarray:
        roots = []
        for bins, best in enumerate(self.fits, start=1):
            gain = self._log_likelihood(best, bins) - self._log_likelihood(np.array([s]), bins)
            roots.append(np.sign(best - s) * np.sqrt(2 * np.maximum(gain, 0)))
        return np.min(roots, axis=0)

    def p_values(self, s: float) -> np.ndarray:
        values = self.hawk(s)
        order = np.argsort(values)
        below = np.cumsum(self.problem.chances(s)[order])
        return below[np.searchsorted(values[order], values + 1e-10, side="right") - 1]

    def limits(self, pois: np.ndarray, alpha: float) -> np.ndarray:
        """The highest of these rising `pois` that each outcome accepts; 0 if none."""
        limits = np.zeros(len(self.counts))
        for s in pois:
            limits[self.p_values(s) > alpha] = s
        return limits

    def _log_likelihood(self, s: np.ndarray, bins: int) -> np.ndarray:
        means = s[:, None] * self.signal[:bins] + self.background[:bins]
        return (special.xlogy(self.counts[:, :bins], means) - means).sum(axis=1)

    def _best_fit(self, bins: int) -> np.ndarray:
        """Bisection on the slope, which ends at the bound of 0 if that is never positive."""
        counts, signal = self.counts[:, :bins], self.signal[:bins]
        low, high = np.zeros(len(counts)), counts.sum(axis=1) / signal.sum()
        for _ in range(60):
            middle = (low + high) / 2
            means = middle[:, None] * signal + self.background[:bins]
            rising = (counts * signal / means).sum(axis=1) > signal.sum()
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return low


class Intervals(NamedTuple):
    """The package's own result for every outcome. `toys` is the fewest that any of them used."""

    problem: Problem
    lower: np.ndarray
    upper: np.ndarray
    upper_error: np.ndarray
    toys: int

    def coverage(self, s: float, unknown: tuple[float, ...] | float = 0.0) -> float:
        return float(self.problem.chances(s, unknown) @ ((self.lower <= s) & (s <= self.upper)))

    def worst(self, reach: float, unknown: tuple[float, ...] | float = 0.0) -> tuple[float, float]:
        """The lowest coverage up to `reach`, and where: on a grid and just outside every end."""
        ends = np.concatenate([self.lower * (1 - 1e-7), self.upper * (1 + 1e-7) + 1e-7])
        pois = np.unique([*np.linspace(0, reach, 101), *ends[ends <= reach]])
        return min((self.coverage(s, unknown), float(s)) for s in pois)


def package_intervals(problem: Problem, core_method: str | None, **options: object) -> Intervals:
    """One real call per outcome: `upper_limit`, or `discover` with the first bin as its core."""
    spec = problem.spec
    if core_method:
        spec["discovery"] = {"core": {"bin": [0, 1]}, "method": core_method}
    analysis = dh.Analysis(spec)
    command = analysis.discover if core_method else analysis.upper_limit
    results = [
        command(data={"values": counts.tolist()}, workers=1, **options)
        for counts in problem.outcomes
    ]
    return Intervals(
        problem,
        np.array([result.lower_limit if core_method else 0.0 for result in results]),
        np.array([result.upper_limit for result in results]),
        np.array([result.upper_limit_error for result in results]),
        min(result.toys for result in results),
    )

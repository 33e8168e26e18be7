"""A core that counts events over a known background. Everything about it is exact."""

import bisect
import math

import numpy as np
from scipy import special

from deficithawk.inference.discovery import unified
from deficithawk.inference.discovery.core import (
    Core,
    CoreOptions,
    Significance,
    Verdict,
    significance_of,
)
from deficithawk.inference.level import just_below
from deficithawk.memory import cached_method
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.space import Space

# Where teeth are denser than this they are also tiny, and a sample of them bounds the rest.
_MOST_TEETH = 64
# The others may exceed the sample's highest by this much, over the root of the count.
_UNSAMPLED_MARGIN = 0.2
# alpha_LL nears the core's alpha only within this many sigma of the discovery threshold.
_SETTLED_SIGMAS = 3


class CountingCore(Core):
    """`efficiency` is the core's expected signal per unit of strength."""

    method = "feldman-cousins"

    def __init__(
        self,
        alpha: float,
        options: CoreOptions,
        space: Space,
        cells: Mask,
        efficiency: float,
        background: float,
    ) -> None:
        super().__init__(alpha, options)
        self.space, self.cells = space, cells
        self.efficiency, self.background = efficiency, background

    def alpha_lower(self, strength: float, rough: bool = False) -> tuple[float, float]:
        return self._tail(self._fewest_excluding(strength), strength), 0.0

    def teeth(self, low: float, high: float) -> list[float]:
        counts = range(self._fewest_excluding(low), self._fewest_excluding(high))
        return [self.lower_limit(n) for n in counts] if len(counts) <= _MOST_TEETH else []

    def lowest(self, low: float, high: float) -> float:
        counts = range(self._fewest_excluding(low), self._fewest_excluding(high))
        sampled = [*counts[:_MOST_TEETH], *counts[_MOST_TEETH :: len(counts) // _MOST_TEETH + 1]]
        peak = max((self._tail(n, self.lower_limit(n)) for n in sampled), default=0.0)
        if len(sampled) < len(counts):
            peak = min(
                peak + _UNSAMPLED_MARGIN / math.sqrt(counts[_MOST_TEETH]), self.options.alpha
            )
        return min(self.at(high), self.alpha - peak)

    def lowest_above(self, strength: float) -> float:
        sigmas = self.options.min_significance + _SETTLED_SIGMAS
        settled = (sigmas * math.sqrt(self.background) + sigmas**2) / self.efficiency
        return self.lowest(strength, 2 * strength + settled)

    def curve_strengths(self, reach: float) -> list[float]:
        teeth = self.teeth(0, reach)
        return sorted({*np.linspace(0, reach, 201).tolist(), *teeth, *map(just_below, teeth)})

    def verdict(self, data: Data) -> Verdict:
        n = self._count(data)
        upper = None
        if not self.options.one_sided:
            upper = unified.upper_end(n, self.background, self.options.alpha) / self.efficiency
        return Verdict(self.lower_limit(n), 0.0, upper, self.significance(self.evidence(data)))

    def evidence(self, data: Data) -> float:
        return significance_of(float(unified.at_least(self._count(data), self.background)))

    def trial_evidence(self, trials: Datasets, poi: float) -> Floats:
        p_values = unified.at_least(self._counts(trials), self.background)
        return np.array([significance_of(p) for p in p_values.tolist()])

    def significance(self, evidence: float) -> Significance:
        return Significance(evidence, None, evidence >= significance_of(0.0))

    def evidence_needed(self, sigmas: float) -> float:
        return sigmas

    def best_fit(self, data: Data) -> float:
        return max(self._count(data) - self.background, 0.0) / self.efficiency

    def lies_above(self, strength: float, data: Data) -> bool:
        return self.lower_limit(self._count(data)) > strength

    def lower_limits(self, trials: Datasets, poi: float, highest: float) -> Floats:
        return np.array([self.lower_limit(round(n)) for n in self._counts(trials)])

    def _counts(self, trials: Datasets) -> Floats:
        running = np.concatenate([[0], np.cumsum(trials.counts * self.cells[trials.cells])])
        return np.rint(np.diff(running[trials.offsets]))

    def _count(self, data: Data) -> int:
        return round(float(data.cell_counts(self.space)[self.cells].sum()))

    @cached_method()
    def lower_limit(self, n: int) -> float:
        options, background = self.options, self.background
        p = float(unified.at_least(n, background))
        if p > options.alpha or significance_of(p) < options.min_significance:
            return 0.0
        if options.one_sided:
            return (float(special.gammaincinv(n, options.alpha)) - background) / self.efficiency
        return unified.lower_end(n, background, options.alpha) / self.efficiency

    def _fewest_excluding(self, strength: float) -> int:
        """The lowest count whose lower limit lies above `strength`."""
        mean = strength * self.efficiency + self.background
        sigmas = math.sqrt(2 * math.log(2 / self.options.alpha)) + self.options.min_significance
        counts = range(math.ceil(mean + sigmas * math.sqrt(mean) + sigmas**2 + 2))
        start = max(math.floor(mean - 5 * math.sqrt(mean)), 0)
        return bisect.bisect_right(counts, strength, lo=start, key=self.lower_limit)

    def _tail(self, n: int, strength: float) -> float:
        return float(unified.at_least(n, strength * self.efficiency + self.background))

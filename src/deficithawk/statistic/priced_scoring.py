"""A hawk with `auto` regions: every cut is allowed, at a price.

A region scores t**2 / 2 less the price of its cuts, and H = -sqrt(2 * the highest score). The
regions without priced cuts are scored as ever. For the others, t**2 / 2 is the highest gain (see
`kernels.fit`) among a fixed list of values of f. At each of those the best region is found exactly,
and every event lowers the gain or leaves it. So H stays countlike.
"""

import math
from functools import cached_property

import numpy as np

from deficithawk.jit.simd import WIDTH
from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.regions.prices import CutPrices
from deficithawk.regions.sets import Place
from deficithawk.regions.unions import PricedCuts
from deficithawk.statistic import variance
from deficithawk.statistic.combination_scoring import CombinedAt
from deficithawk.statistic.kernels.counting import CHI
from deficithawk.statistic.kernels.fit import LEAST_RATIO
from deficithawk.statistic.scoring import HawkAt
from deficithawk.statistic.union_search import CellGains, UnionSearch

# After f = 1, the values of -log(1 - f) fall from the first by a fixed ratio. Between two of them
# about 5% of t**2 / 2 is missed at most near the threshold, in the data and in the toys alike.
_FIRST_LOG, _LOG_RATIO = 2.0, 1.6
# The list ends where f is the best fit only for deficits under this many sigma, even without cuts.
_WEAKEST_DEFICIT = 1.25
# A region without cuts is fitted if it reaches this share of H with them, so that it wins a tie.
_NEARLY = 0.999


def fit_values(sigmas: float) -> Floats:
    """The values of f, in rows of eight, for a signal that is this many `sigmas` from zero."""
    needed = math.log(max(_FIRST_LOG * sigmas / _WEAKEST_DEFICIT, 1), _LOG_RATIO) + 1
    logs = _FIRST_LOG / _LOG_RATIO ** np.arange(WIDTH * math.ceil(needed / WIDTH) - 1)
    return np.append(1, -np.expm1(-logs)).reshape(-1, WIDTH)


class PricedAt(HawkAt):
    """Where no cut is worth its price, H is that of the regions without any."""

    def values(self, datasets: Datasets, ceiling: Floats | float = math.inf) -> Floats:
        priced = _as_root(self._gains(datasets).max(axis=1))
        return np.minimum(super().values(datasets, np.minimum(priced * _NEARLY, ceiling)), priced)

    def winner(self, dataset: Datasets, ceiling: float = math.inf) -> tuple[float, Place | None]:
        (gains,) = self._gains(dataset)
        priced = float(_as_root(gains.max()))
        value, place = super().winner(dataset, min(priced * _NEARLY, ceiling))
        if priced < value:
            return priced, self._place(dataset, int(gains.argmax()))
        return value, place

    @cached_property
    def fit_values(self) -> Floats:
        return fit_values(math.sqrt(self.information))

    @cached_property
    def prices(self) -> CutPrices:
        # Without background, each signal event is a place for a deficit; but no bin is two.
        bins = self.hawk.tested_bins
        return CutPrices.among(self.information / (1 + self.information / bins))

    @cached_property
    def cell_gains(self) -> CellGains:
        hawk, f = self.hawk, self.fit_values[:, None, :]
        weight = (self.weight * hawk.regions.cells)[:, None]
        expected = (self.signal + hawk.yields.background * hawk.joint)[:, None]
        if hawk.kind == CHI:
            return CellGains((f - f**2 / 2) * expected, -f * weight)
        if self._uncertain is not None:
            expected = variance.lowered_expectation(self._uncertain, weight[:, 0], f)
        return CellGains(f * expected, np.log(np.maximum(1 - f * weight, LEAST_RATIO)))

    @cached_property
    def _searches(self) -> dict[PricedCuts, list[list[UnionSearch]]]:
        return {
            cuts: [[UnionSearch(u, self.cell_gains, self.prices) for u in g] for g in cuts.choices]
            for cuts in self.hawk.regions.priced
        }

    def _gains(self, datasets: Datasets) -> Floats:
        """The highest score of each dataset (a row) at each f."""
        return np.max([self._gains_of(cuts, datasets) for cuts in self._searches], axis=0)

    def _gains_of(self, cuts: PricedCuts, datasets: Datasets) -> Floats:
        total = np.zeros((datasets.size, self.fit_values.size))
        for group in self._searches[cuts]:
            total += np.max([search.gains(datasets) for search in group], axis=0)
        return total

    def _place(self, dataset: Datasets, column: int) -> Place:
        """The best region at one f."""
        best = max(self._searches, key=lambda cuts: self._gains_of(cuts, dataset)[0, column])
        return self._place_in(best, dataset, column)

    def _place_in(self, cuts: PricedCuts, dataset: Datasets, column: int) -> Place:
        place = Place(cuts.family, cuts.number)
        for group in self._searches[cuts]:
            best = max(group, key=lambda search: search.gains(dataset)[0, column])
            kept, price = best.winner(dataset, column)
            place = place._replace(kept=(*place.kept, *kept), price=place.price + price)
        return place


class PricedCombinedAt(PricedAt, CombinedAt):
    """At each f, the parts' best scores add up. Leaving out a part is free, as without `auto`."""

    def _gains(self, datasets: Datasets) -> Floats:
        rows, numbers = self.fit_values[:, ::-1], np.arange(datasets.size)
        gains = np.zeros((len(self.hawk.regions.parts), datasets.size, rows.size))
        if self._has_named_regions:
            at = self.part_gains(datasets)
            gains = np.dstack(
                [at(numbers, np.tile(fs, (len(numbers), 1)))[..., ::-1] for fs in rows]
            )
        for cuts in self._searches:
            own = gains[self._part_number(cuts)]
            np.maximum(own, self._gains_of(cuts, datasets), out=own)
        return gains.sum(axis=0)

    def _place(self, dataset: Datasets, column: int) -> Place:
        best, winners = self.part_winners(dataset, self.fit_values.flat[column])
        places = [winner.place if self._has_named_regions else None for winner in winners]
        best = best if self._has_named_regions else np.zeros(len(best))
        for cuts in self._searches:
            part, gain = self._part_number(cuts), self._gains_of(cuts, dataset)[0, column]
            if gain > best[part]:
                best[part], places[part] = gain, self._place_in(cuts, dataset, column)
        return Place.joining([place for place in places if place is not None])

    def _part_number(self, cuts: PricedCuts) -> int:
        return self.hawk.regions.parts.index(self.hawk.regions.part_of(cuts.family))

    @property
    def _has_named_regions(self) -> bool:
        """Unless `auto` stands in for every region."""
        return not all(family.product.auto for family in self.hawk.regions.families)


def _as_root(scores: Floats) -> Floats:
    return np.where(scores > 0, -np.sqrt(2 * np.maximum(scores, 0)), math.inf)

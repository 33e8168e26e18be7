"""A hawk with `auto` regions: every cut is allowed, at a price.

A region scores t**2 / 2 less the price of its cuts, and H = -sqrt(2 * the highest score). The
regions without priced cuts are scored as ever. For the others, t**2 / 2 is the highest gain (see
`kernels.fit`) among a fixed list of values of f. At each of those the best region is found exactly,
and every event lowers the gain or leaves it. So H stays countlike.
"""

import math
from functools import cached_property, reduce

import numpy as np

from deficithawk.jit import kernel
from deficithawk.jit.simd import WIDTH
from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.regions.prices import CutPrices
from deficithawk.regions.sets import Place
from deficithawk.regions.unions import PricedCuts, Unions
from deficithawk.statistic import variance
from deficithawk.statistic.combination_scoring import CombinedAt
from deficithawk.statistic.kernels.counting import CHI
from deficithawk.statistic.kernels.gains import event_losses
from deficithawk.statistic.kernels.unions import Losses
from deficithawk.statistic.scoring import HawkAt
from deficithawk.statistic.union_search import UnionSearch

# Below f = 1, the values of -log(1 - f) fall from the first by a fixed ratio. Between two of them
# about 5% of t**2 / 2 is missed at most near the threshold, in the data and in the toys alike.
_FIRST_LOG, _LOG_RATIO = 2.0, 1.6
# The list ends where f is the best fit only for deficits under this many sigma, even without cuts.
_WEAKEST_DEFICIT = 1.25
# A region without cuts is fitted if it reaches this share of H with them, so that it wins a tie.
_NEARLY = 0.999


def fit_values(sigmas: float) -> Floats:
    """A multiple of eight rising values of f, for a signal that is this many `sigmas` from zero."""
    needed = math.log(max(_FIRST_LOG * sigmas / _WEAKEST_DEFICIT, 1), _LOG_RATIO) + 1
    logs = _FIRST_LOG / _LOG_RATIO ** np.arange(WIDTH * math.ceil(needed / WIDTH) - 1)
    return np.append(-np.expm1(-logs[::-1]), 1)


class PricedAt(HawkAt):
    """Where no cut is worth its price, H is that of the regions without any."""

    def values(self, datasets: Datasets, ceiling: Floats | float = math.inf) -> Floats:
        priced = _as_roots(self._scores(datasets)[0])
        return np.minimum(super().values(datasets, np.minimum(priced * _NEARLY, ceiling)), priced)

    def winner(self, dataset: Datasets, ceiling: float = math.inf) -> tuple[float, Place | None]:
        scores, of_cuts, of_unions = self._scores(dataset)
        priced, column = float(_as_roots(scores)[0]), int(scores.argmax())
        value, place = super().winner(dataset, min(priced * _NEARLY, ceiling))
        tie = 0.0 if place is None else self.hawk.tie_tolerance(value)
        if not priced < value - tie:
            return min(value, priced), place
        best, places = self._unpriced_winners(dataset, self.fit_values[column])
        losses = self._losses(dataset)
        for cuts, own in of_cuts.items():
            if own[0, column] > best[part := self._part_number(cuts)]:
                chosen = (
                    max(group, key=lambda u: of_unions[u][0, column]) for group in cuts.choices
                )
                found = [self._searches[u].winner(dataset, losses, column) for u in chosen]
                kept, price = sum((each[0] for each in found), ()), sum(each[1] for each in found)
                best[part], places[part] = own[0, column], Place(*cuts[:2], kept=kept, price=price)
        return priced, Place.joining([place for place in places if place is not None])

    @cached_property
    def fit_values(self) -> Floats:
        return fit_values(math.sqrt(self.information))

    @cached_property
    def prices(self) -> CutPrices:
        # Without background, each signal event is a place for a deficit; but no bin is two.
        bins = self.hawk.tested_bins
        return CutPrices.among(self.information / (1 + self.information / bins))

    def cell_means(self) -> Floats:
        """The expected sum of weights in each cell (a row): at each f, or in one column for all."""
        if self._uncertain is None:
            return (self.signal + self.hawk.yields.background * self.hawk.joint)[:, None]
        weight = self.weight * self.hawk.regions.cells
        return variance.lowered_means(self._uncertain, weight, self.fit_values)

    @cached_property
    def _searches(self) -> dict[Unions, UnionSearch]:
        means, fs = self.cell_means(), self.fit_values
        scales = fs - fs**2 / 2 if self.hawk.kind == CHI else fs
        every = (u for cuts in self.hawk.regions.priced for group in cuts.choices for u in group)
        return {unions: UnionSearch(unions, means, scales, self.prices) for unions in every}

    def _losses(self, datasets: Datasets) -> Losses:
        """With a row for each cell, or else for each entry: a fine grid's table would be huge."""
        entries = datasets.offsets[-1]
        if entries >= len(self.weight):
            return Losses(self._cell_losses, datasets.cells)
        weights = self.weight[datasets.cells[:entries]]
        table = event_losses(self.fit_values, self.hawk.kind == CHI, weights)
        return Losses(table, np.arange(entries))

    @cached_property
    def _cell_losses(self) -> Floats:
        return event_losses(self.fit_values, self.hawk.kind == CHI, self.weight)

    def _scores(
        self, datasets: Datasets
    ) -> tuple[Floats, dict[PricedCuts, Floats], dict[Unions, Floats]]:
        """The highest score of each dataset (a row) at each f: in all, and of each set of cuts."""
        losses = self._losses(datasets)
        of_unions = {u: search.gains(datasets, losses) for u, search in self._searches.items()}
        of_parts, of_cuts = self._unpriced_gains(datasets), {}
        for cuts in self.hawk.regions.priced:
            groups = (reduce(np.maximum, [of_unions[u] for u in group]) for group in cuts.choices)
            of_cuts[cuts], own = reduce(np.add, groups), of_parts[self._part_number(cuts)]
            np.maximum(own, of_cuts[cuts], out=own)
        return reduce(np.add, of_parts), of_cuts, of_unions

    def _part_number(self, cuts: PricedCuts) -> int:
        return sum(numbers.stop <= cuts.family for numbers, _ in self.hawk.regions.groups)

    def _unpriced_gains(self, datasets: Datasets) -> Floats:
        """Of each part, dataset and f, for the regions that `auto` does not stand in for."""
        return np.zeros((len(self.hawk.regions.groups), datasets.size, len(self.fit_values)))

    def _unpriced_winners(self, dataset: Datasets, f: float) -> tuple[Floats, list[Place | None]]:
        """The same at one f, with each part's region."""
        parts = len(self.hawk.regions.groups)
        return np.zeros(parts), [None] * parts


class PricedCombinedAt(PricedAt, CombinedAt):
    """At each f, the parts' best scores add up. Leaving out a part is free, as without `auto`."""

    @property
    def _is_all_auto(self) -> bool:
        return all(family.product.auto for family in self.hawk.regions.families)

    def _unpriced_gains(self, datasets: Datasets) -> Floats:
        if self._is_all_auto:
            return super()._unpriced_gains(datasets)
        at, numbers = self.part_gains(datasets), np.arange(datasets.size)
        rows = self.fit_values.reshape(-1, WIDTH)
        return np.dstack([at(numbers, np.tile(fs, (datasets.size, 1))) for fs in rows])

    def _unpriced_winners(self, dataset: Datasets, f: float) -> tuple[Floats, list[Place | None]]:
        if self._is_all_auto:
            return super()._unpriced_winners(dataset, f)
        gains, winners = self.part_winners(dataset, f)
        return gains, [winner.place for winner in winners]


@kernel
def _as_roots(scores: Floats) -> Floats:
    """H from the highest score in each row: infinite if none is positive."""
    roots = np.empty(len(scores))
    for row in range(len(scores)):
        top = 0.0
        for score in scores[row]:
            top = max(top, score)
        roots[row] = -math.sqrt(2 * top) if top > 0 else math.inf
    return roots

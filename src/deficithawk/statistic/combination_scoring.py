"""A hawk whose regions take one region, or none, from each part of a combination."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from deficithawk.jit.simd import WIDTH
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.regions.sets import Place
from deficithawk.statistic.kernels.chords import search_f
from deficithawk.statistic.kernels.counting import CHI
from deficithawk.statistic.kernels.gains import Request, box_gains
from deficithawk.statistic.kernels.interval_gains import interval_gains
from deficithawk.statistic.kernels.records import BoxTables, fresh_results
from deficithawk.statistic.scoring import HawkAt, Winner


class CombinedAt(HawkAt):
    """Without a deficit in any part, joining regions only adds to an excess, so a single region
    gives H. If there is a discovery core, which every region must hold, H is then the core's."""

    def part_gains(self, datasets: Datasets) -> Callable[..., Floats]:
        """A function of the numbers of some datasets, and of eight rising values of f for each.

        It returns the highest gain of each part, dataset and f. If given `best`, with a row per
        part, it leaves the regions there.
        """
        parts, size = self.hawk.regions.parts, len(self.weight)
        numbers = np.arange(datasets.size)
        # Entries come part by part, so a bisection finds where each part starts and stops.
        keys = np.repeat(numbers * size, np.diff(datasets.offsets))
        keys += datasets.cells[: len(keys)]
        ends = np.array([[(own.part.cells.start, own.part.cells.stop)] for own in parts])
        spans = np.searchsorted(keys, ends + size * numbers[:, None])
        searches = [
            self._gains_of_family(number, datasets, span)
            for own, span in zip(parts, spans, strict=True)
            for number in own.families
        ]
        chi, most = self.hawk.kind == CHI, self.total + float(self.hawk.yields.background.sum())
        nowhere = fresh_results((len(parts), 0))

        def at(chosen: Ints, fs: Floats, best: np.ndarray = nowhere) -> Floats:
            gains = np.zeros((len(parts), *fs.shape))
            for own, own_gains, own_best in zip(parts, gains, best, strict=True):
                if own.core is not None:
                    own_gains[:] = -math.inf
                for number in own.families:
                    searches[number](Request(chi, most, chosen, fs, own_gains, own_best))
            return gains

        return at

    def part_winners(self, dataset: Datasets, f: float) -> tuple[Floats, list[Winner]]:
        """At one f: each part's highest gain, and its region."""
        best = fresh_results((len(self.hawk.regions.parts), 1))
        gains = self.part_gains(dataset)(np.zeros(1, np.int64), np.full((1, WIDTH), f), best)
        return gains[:, 0, 0], list(map(Winner.of, best[:, 0]))

    def weights_in(self, place: Place) -> Floats:
        weights = self.weight.copy()
        for piece in place.pieces:
            cells = self.hawk.regions.part_of(piece.family).part.cells
            weights[cells] = super().weights_in(piece)[cells]
        return weights

    def _gains_of_family(
        self, number: int, datasets: Datasets, spans: Ints
    ) -> Callable[[Request], None]:
        if isinstance(tables := self._tables[number], BoxTables):
            return box_gains(tables, datasets, spans)
        return interval_gains(tables, datasets, self._positions(number, datasets), spans)

    def _lowest(self, datasets: Datasets, ceilings: Floats) -> Floats:
        values = self._search(datasets, ceilings)[0]
        if len(rest := np.flatnonzero((values == 0) & (ceilings > 0))):
            values[rest] = np.maximum(self._alone._scan(datasets.select(rest))["value"], 0)
        return np.minimum(values, ceilings)

    def _winner(self, dataset: Datasets, ceiling: float) -> Winner:
        (value,), (f,) = self._search(dataset, np.array([ceiling]))
        if not value < ceiling:
            return Winner(float(np.minimum(value, ceiling)), None)
        pieces = [each for each in self.part_winners(dataset, f)[1] if each.place is not None]
        if value < 0 and pieces:
            _, places, expected, variances = zip(*pieces, strict=True)
            return Winner(float(value), Place.joining(places), sum(expected), sum(variances))
        alone = Winner.of(self._alone._scan(dataset)[0])
        place = self.hawk.regions.core_place or alone.place
        return alone._replace(value=max(alone.value, 0.0), place=place)

    @cached_property
    def _core(self) -> HawkAt | None:
        if (core := self.hawk.regions.core) is None:
            return None
        return HawkAt(dataclasses.replace(self.hawk, regions=core), self.strength)

    @property
    def _alone(self) -> HawkAt:
        """The regions that give H where there is no deficit."""
        return self._core or self

    @cached_property
    def _heaviest(self) -> float:
        cells = self.hawk.regions.cells
        weights = (tables.weights[cells].max() for tables in self._tables)
        return 0.0 if self.hawk.kind == CHI else float(max(weights))

    def _search(self, datasets: Datasets, ceilings: Floats) -> tuple[Floats, Floats]:
        sigmas = math.sqrt(self.information)
        return search_f(self.part_gains(datasets), self._heaviest, sigmas, ceilings)

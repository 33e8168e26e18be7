"""H with iminuit doing every fit: for `fitter: minuit`, and for signals not linear in the POI."""

import math

import numpy as np

from deficithawk.jit import kernel
from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.model.yields import Model
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.members import BoxMembers, Members, members_of
from deficithawk.regions.sets import Place, RegionSet
from deficithawk.statistic import minuit
from deficithawk.statistic.fit import RELIABLE, promise, promise_needed, worth_fitting
from deficithawk.statistic.method import Constraint


class Fitter:
    """Fits regions at one POI. Few-bin toys repeat each other, so fits are remembered."""

    def __init__(
        self, model: Model, regions: RegionSet, poi: float, constraint: Constraint | None
    ) -> None:
        self.model, self.regions, self.poi, self.constraint = model, regions, poi, constraint
        self.signal = model.signal_at(poi)
        rate = self.signal + model.background
        self.weight = self.signal / np.where(rate > 0, rate, 1)
        self._roots: dict[tuple[Place, bytes], float] = {}
        self._winners: dict[bytes, tuple[float, Place | None]] = {}

    def lowest(self, dataset: Datasets) -> tuple[float, Place | None]:
        key = b"".join(array.tobytes() for array in dataset)
        if key not in self._winners:
            self._winners[key] = self._search(dataset)
        return self._winners[key]

    def box_values(self, family: int, dataset: Datasets) -> Floats:
        boxes = self.regions.families[family]
        assert isinstance(boxes, Boxes)
        members = BoxMembers(family, boxes, dataset)
        totals = members.cell_sums(self.signal)
        return np.array([self._root(members, i, total, dataset) for i, total in enumerate(totals)])

    def _search(self, dataset: Datasets) -> tuple[float, Place | None]:
        # The kernels' bounds assume a linear signal, and are used without a constraint.
        bounded = self.model.growth is None and self.constraint is None
        weight = self.weight[dataset.cells]
        noise = RELIABLE * float(dataset.counts @ weight**2)
        lowest, place = math.inf, None
        for members in members_of(self.regions, dataset, self.model.signal):
            totals = members.cell_sums(self.signal)
            m1, m2 = (members.entry_sums(dataset.counts * weight**power) for power in (1, 2))
            promises = _promises(totals - m1, m2, noise)
            for i in np.argsort(-promises, kind="stable").tolist():
                if bounded and promises[i] <= promise_needed(lowest):
                    break
                if bounded and not worth_fitting(totals[i], m1[i], m2[i], noise, lowest):
                    continue
                value = self._root(members, i, totals[i], dataset)
                if math.isnan(value):
                    return value, None
                if value < lowest:
                    lowest, place = value, members.place(i)
        return lowest, place

    def _root(self, members: Members, member: int, total: float, dataset: Datasets) -> float:
        entries, place = members.entries(member), members.place(member)
        cells, counts = dataset.cells[entries], dataset.counts[entries]
        key = place, cells.tobytes() + counts.tobytes()
        if key not in self._roots:
            growth = self.model.growth
            share = None if growth is None else self.regions.share(place)
            tested = self.signal[cells]

            def signal_at(poi: float) -> tuple[Floats, float]:
                if growth is None:
                    return tested * (poi / self.poi), total * (poi / self.poi)
                signal = growth(poi)
                return signal[cells], float(signal @ share)

            # A nonlinear signal may not have set in yet in this region.
            self._roots[key] = math.inf
            if total > 0:
                self._roots[key] = minuit.signed_root(
                    self.poi, counts, self.model.background[cells], signal_at, self.constraint
                )
        return self._roots[key]


@kernel
def _promises(deficits: Floats, m2: Floats, noise: float) -> Floats:
    promises = np.empty(len(deficits))
    for i in range(len(deficits)):
        promises[i] = promise(deficits[i], m2[i], noise)
    return promises

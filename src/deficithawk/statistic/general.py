"""H with iminuit doing every fit: for `fitter: minuit`, and for signals not linear in the POI."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from deficithawk.digests import digest
from deficithawk.jit import kernel
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.model.yields import Yields
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.members import BoxMembers, Members, family_members
from deficithawk.regions.sets import Place, RegionSet
from deficithawk.statistic.kernels.fit import RELIABLE, bound_needed, deficit_bound, worth_fitting
from deficithawk.statistic.method import Constraint
from deficithawk.statistic.minuit import TOLERANCE, RegionLikelihood, migrad

Winner = tuple[float, Place | None]

# Few-bin toys repeat each other, and a best fit does not depend on the strength under test, so
# each process remembers its fits across tasks.
_fits: Cache[Any] = Cache(200_000)


class Fitter:
    """Fits regions at one strength. `identity` is a digest of the likelihood and the regions."""

    def __init__(
        self,
        yields: Yields,
        regions: RegionSet,
        signal_at: Callable[[float], Floats],
        constraint: Constraint | None,
        identity: str,
        strength: float,
        weight: Floats,
    ) -> None:
        self.yields, self.regions = yields, regions
        # Fits of different toys try the same strengths, and a non-linear signal is slow.
        self.signal_at = functools.lru_cache(1024)(signal_at)
        self.constraint, self.identity, self.strength = constraint, identity, strength
        self.weight, self.shape = weight, signal_at(1.0)

    def winners(self, datasets: Datasets) -> list[Winner]:
        found, offsets = [], datasets.offsets.tolist()
        for number in range(datasets.size):
            entries = slice(offsets[number], offsets[number + 1])
            parts = (
                datasets.cells[entries],
                datasets.counts[entries],
                datasets.positions[:, entries],
            )
            key = (repr(self.strength).encode(), *(part.tobytes() for part in parts))
            found.append(self._once(key, self._search, *parts))
        return found

    def box_values(self, family: int, dataset: Datasets) -> Floats:
        boxes = self.regions.families[family]
        assert isinstance(boxes, Boxes)
        members = BoxMembers(family, boxes, dataset)
        totals = members.cell_sums(self.shape)
        return np.array([self._root(members, i, total, dataset) for i, total in enumerate(totals)])

    def _once(self, key: tuple[bytes, ...], compute: Callable[..., Any], *arguments: Any) -> Any:
        return _fits.get_or_compute(digest(self.identity, b"|".join(key)), compute, *arguments)

    def _search(self, cells: np.ndarray, counts: Floats, positions: Floats) -> Winner:
        dataset = Datasets(np.array([0, len(cells)]), cells, counts, positions)
        # The kernels' bounds assume a linear signal, and are used without a constraint.
        bounded = self.yields.growth is None and self.constraint is None
        weight = self.weight[cells]
        noise = RELIABLE * float(counts @ weight**2)
        lowest, place = math.inf, None
        for members in family_members(self.regions, dataset, self.yields.signal):
            shares = members.cell_sums(self.shape)
            totals = shares * self.strength
            m1, m2 = (members.entry_sums(counts * weight**power) for power in (1, 2))
            bounds = _deficit_bounds(totals - m1, m2, noise)
            for i in np.argsort(-bounds, kind="stable").tolist():
                if bounded and bounds[i] <= bound_needed(lowest):
                    break
                if bounded and not worth_fitting(totals[i], m1[i], m2[i], noise, lowest):
                    continue
                value = self._root(members, i, shares[i], dataset)
                if math.isnan(value):
                    return value, None
                if value < lowest:
                    lowest, place = value, members.place(i)
        return lowest, place

    def _root(self, members: Members, member: int, total: float, dataset: Datasets) -> float:
        """`total` is the region's signal at strength 1."""
        entries, place = members.entries(member), members.place(member)
        entries = entries[self.yields.signal[dataset.cells[entries]] > 0]
        cells, counts = dataset.cells[entries], dataset.counts[entries]
        shape = self.shape[cells]
        share = np.empty(0) if self.yields.growth is None else self.regions.share(place)

        def signal_at(strength: float) -> tuple[Floats, float]:
            if self.yields.growth is None:
                return strength * shape, strength * total
            signal = self.signal_at(strength)
            return signal[cells], float(signal @ share)

        background = self.yields.background[cells]
        likelihood = RegionLikelihood(counts, background, signal_at, self.constraint)
        best = self._once(
            (repr(place).encode(), cells.tobytes(), counts.tobytes()), likelihood.best_fit
        )
        return likelihood.signed_root(self.strength, best)


def hybrid_root(counts: Floats, weights: Floats, mean: float, variance: float) -> float:
    """`plain.hybrid_root` by iminuit; NaN if the fit fails."""
    deficit, m2 = mean - float(counts @ weights), float(counts @ weights**2)
    if not m2 + variance > 0:
        return -math.sqrt(2 * mean)
    # f = 1 - (1 - unit * x)**2 needs no bound at 1, and x has an error of about 1.
    unit = 0.5 / math.sqrt(m2 + variance + abs(deficit))

    def loss(x: Floats) -> float:
        f = unit * x[0] * (2 - unit * x[0])
        curved = counts @ (np.log1p(np.maximum(-f * weights, -1 + 1e-16)) + f * weights)
        return float(f**2 * variance / 2 - f * deficit - curved)

    found = migrad(loss, np.zeros(1), 0.3, TOLERANCE / 1000)
    if not found.remaining < 10 * TOLERANCE * max(1, abs(found.value)):
        return math.nan
    return -math.copysign(math.sqrt(max(-2 * found.value, 0)), deficit)


@kernel
def _deficit_bounds(deficits: Floats, m2: Floats, noise: float) -> Floats:
    bounds = np.empty(len(deficits))
    for i in range(len(deficits)):
        bounds[i] = deficit_bound(deficits[i], m2[i], noise)
    return bounds

"""The distribution of a likelihood's data, and its exponential tilts.

A dataset is a row here: the counts of a model's cells, and then its auxiliary data.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from deficithawk.calibration.streams import STRIDE, mix, normal, poisson, unit
from deficithawk.jit import lean
from deficithawk.model.arrays import Floats, Ints, Mask, runs


class Pools(NamedTuple):
    """Fixed numbers of events, each of which lands in one column of the row or nowhere.

    Attributes
    ----------
    sizes
        The events in each pool.
    pool, column, chance
        A row for each place that a pool's events can land in, by pool. Nowhere is column -1.
    """

    sizes: Ints = np.zeros(0, np.int64)
    pool: Ints = np.zeros(0, np.int64)
    column: Ints = np.zeros(0, np.int64)
    chance: Floats = np.zeros(0)


@dataclass(frozen=True, eq=False)
class DataDistribution:
    """The `counted` columns are Poisson counts with these `means`, plus the events of the `pools`.
    The others are Gaussian, and fixed if their width is 0."""

    means: Floats
    widths: Floats
    counted: Mask
    pools: Pools = field(default_factory=Pools)

    @property
    def mean(self) -> Floats:
        sizes, pool, column, chance = self.pools
        return self.means + np.bincount(column + 1, sizes[pool] * chance, len(self.means) + 1)[1:]

    @property
    def varies(self) -> Mask:
        return self.counted | (self.widths > 0)

    def tilted(self, tilt: Floats) -> tuple["DataDistribution", float]:
        """With each row's chance multiplied by exp(tilt . row - cumulant); and that cumulant."""
        growth, moves, pools = tilt * self.counted, tilt * self.widths**2, self.pools
        terms = np.where(
            self.counted, self.means * np.expm1(growth), tilt * (self.means + moves / 2)
        )
        chance = pools.chance * np.exp(np.append(growth, 0.0)[pools.column])
        totals = np.bincount(pools.pool, chance, len(pools.sizes))
        pools = pools._replace(chance=chance / totals[pools.pool])
        tilted = replace(self, means=self.means * np.exp(growth) + moves, pools=pools)
        return tilted, float(terms.sum() + pools.sizes @ np.log(totals))

    def distance(self, tilt: Floats) -> float:
        """How many sigmas the tilted distribution is away: the root of twice its divergence."""
        distribution, cumulant = self.tilted(tilt)
        return float(np.sqrt(2 * max(float(tilt @ distribution.mean) - cumulant, 0)))

    def split(self, parent: Ints, share: Floats) -> "DataDistribution":
        """With finer columns, in order of their `parent`, each with a `share` of its events."""
        sizes, pool, column, chance = self.pools
        parents = np.append(-1, parent)
        first, stop = (np.searchsorted(parents, column, side) for side in ("left", "right"))
        old, nth = runs(stop - first)
        new = first[old] + nth
        pools = Pools(sizes, pool[old], new - 1, chance[old] * np.append(1.0, share)[new])
        return DataDistribution(
            self.means[parent] * share, self.widths[parent], self.counted[parent], pools
        )

    def draw(self, key: np.uint64, toys: Ints) -> Floats:
        """A row for each of these toy numbers. A toy changes little with the distribution."""
        rows = np.empty((len(toys), len(self.means)))
        _draw(key, toys, self.means, self.widths, self.counted, self.pools, rows)
        return rows


@lean
def _draw(
    key: np.uint64,
    toys: Ints,
    means: Floats,
    widths: Floats,
    counted: Mask,
    pools: Pools,
    rows: Floats,
) -> None:
    for k in range(len(toys)):
        state = mix(key + STRIDE * np.uint64(toys[k]))
        for j in range(len(means)):
            state += STRIDE
            if counted[j]:
                rows[k, j] = poisson(mix(state), means[j], math.exp(-means[j]))
            else:
                rows[k, j] = means[j] + widths[j] * normal(mix(state))
        stop = 0
        for pool in range(len(pools.sizes)):
            state += STRIDE
            start, bits = stop, state
            while stop < len(pools.pool) and pools.pool[stop] == pool:
                stop += 1
            for _ in range(pools.sizes[pool]):
                bits = mix(bits)
                place, left = start, unit(bits)
                while place < stop - 1 and left >= pools.chance[place]:
                    place, left = place + 1, left - pools.chance[place]
                if pools.column[place] >= 0:
                    rows[k, pools.column[place]] += 1

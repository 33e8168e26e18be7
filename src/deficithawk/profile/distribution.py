"""The distribution of a likelihood's data, and its exponential tilts.

A dataset is a row here: the counts of the cells in use, the Poisson auxiliary data, and then the
Gaussian ones. A *tilt* d multiplies the chance of a row x by exp(d.x - cumulant(d)).
"""

from dataclasses import dataclass, field, replace

import numpy as np

from deficithawk.model.arrays import Floats, Ints
from deficithawk.profile import draws


@dataclass(frozen=True, eq=False)
class Pools:
    """Fixed numbers of events, each of which lands in one column of the row or nowhere.

    Attributes
    ----------
    sizes
        The events in each pool.
    pool, column, chance
        A row for each place that a pool's events can land in, by pool. Nowhere is column -1.
    """

    sizes: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    pool: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    column: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    chance: Floats = field(default_factory=lambda: np.zeros(0))

    def tilted(self, tilt: Floats) -> tuple["Pools", float]:
        """With their part of the cumulant."""
        chance = self.chance * np.exp(np.append(tilt, 0.0)[self.column])
        totals = np.bincount(self.pool, chance, len(self.sizes))
        return replace(self, chance=chance / totals[self.pool]), float(self.sizes @ np.log(totals))

    def mean(self, width: int) -> Floats:
        events = self.sizes[self.pool] * self.chance
        return np.bincount(self.column + 1, events, width + 1)[1:].astype(float)

    def draw(self, levels: Floats, width: int) -> Ints:
        owner = np.repeat(np.arange(len(self.sizes)), self.sizes)
        # Each pool's chances add up to 1, so pool k has the stretch from k to k + 1.
        place = np.searchsorted(np.cumsum(self.chance), owner + levels)
        first, stop = (np.searchsorted(self.pool, owner, side) for side in ("left", "right"))
        column = self.column[np.clip(place, first, stop - 1)] + 1
        flat = np.arange(len(levels))[:, None] * (width + 1) + column
        counts = np.bincount(flat.ravel(), minlength=len(levels) * (width + 1))
        return counts.reshape(-1, width + 1)[:, 1:]


@dataclass(frozen=True, eq=False)
class DataDistribution:
    """Poisson counts with these `means`, plus the events of the `pools`; then Gaussians."""

    means: Floats
    centres: Floats
    widths: Floats
    pools: Pools = field(default_factory=Pools)

    @property
    def mean(self) -> Floats:
        return np.append(self.means + self.pools.mean(len(self.means)), self.centres)

    @property
    def uniforms(self) -> int:
        """How many uniform numbers a row takes."""
        return len(self.means) + len(self.centres) + int(self.pools.sizes.sum())

    def tilted(self, tilt: Floats) -> tuple["DataDistribution", float]:
        """With the cumulant."""
        counted, smooth = tilt[: len(self.means)], tilt[len(self.means) :]
        pools, cumulant = self.pools.tilted(counted)
        moves = smooth * self.widths**2
        cumulant += float(self.means @ np.expm1(counted) + smooth @ (self.centres + moves / 2))
        distribution = DataDistribution(
            self.means * np.exp(counted), self.centres + moves, self.widths, pools
        )
        return distribution, cumulant

    def distance(self, tilt: Floats) -> float:
        """How many sigmas the tilted distribution is away: the root of twice its divergence."""
        distribution, cumulant = self.tilted(tilt)
        return float(np.sqrt(2 * max(float(tilt @ distribution.mean) - cumulant, 0)))

    def draw(self, levels: Floats) -> Floats:
        """A row for each row of `uniforms` numbers."""
        counted, smooth, pooled = np.hsplit(levels, np.cumsum([len(self.means), len(self.centres)]))
        counts = draws.poisson(counted, self.means)
        if pooled.size:
            counts += self.pools.draw(pooled, len(self.means))
        return np.hstack([counts, draws.gaussian(smooth, self.centres, self.widths)])

"""Toys in pairs: one with the signal under test, and one with less of it.

Pooled, the two stand for either signal if each toy counts with that signal's share of its two
likelihoods (the balance heuristic of Veach and Guibas, 1995). Both toys of a pair have the same
nuisance parameters, so the shares need only Poisson terms, and are exact. No share exceeds 1, so
the pool is never much noisier than the toys with signal alone. In the tail of deficits it is far
more precise, because the weaker signal fills that tail.
"""

import math
from dataclasses import dataclass

import numpy as np

from deficithawk.calibration.draw import Drawer
from deficithawk.calibration.streams import stream_key
from deficithawk.calibration.toys import HawkSampler
from deficithawk.jit import lean
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.model.variations import Factors
from deficithawk.statistic.hawk import Hawk

# A `Sampler` has one number for each index. A pair takes four: H and the share of each toy.
NUMBERS = 4
_UNVARIED_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class PairSampler:
    """The second toy's signal is lower by `sigmas` times the resolution, or else absent."""

    hawk: Hawk
    sigmas: float = math.inf

    @property
    def digest(self) -> str:
        return f"{self.hawk.digest} pairs {self.sigmas:.6g}"

    @property
    def compiled(self) -> bool:
        return self.hawk.compiled

    def seconds_per_toy(self, strength: float) -> float:
        return 2 * HawkSampler(self.hawk).seconds_per_toy(strength) / NUMBERS

    def sample(self, strength: float, seed: int, start: int, stop: int) -> Floats:
        pairs = self._pairs(strength, seed, start // NUMBERS, -(-stop // NUMBERS))
        return pairs.ravel()[start % NUMBERS :][: stop - start]

    def _pairs(self, strength: float, seed: int, start: int, stop: int) -> Floats:
        hawk, key, tested = self.hawk, stream_key(seed, "calibration"), self.hawk.at(strength)
        lower = (
            0.0 if self.sigmas == math.inf else strength - self.sigmas / hawk.sharpness(strength)
        )
        more, less = hawk.rates_at(strength), hawk.rates_at(max(lower, 0.0))
        drawers = [Drawer(rates, hawk.regions, hawk.yields.space) for rates in (more, less)]
        means = np.array([more.signal, less.signal, hawk.toy_background])

        # Without variations, one column of ones serves every cell.
        variations, size = more.variations, _UNVARIED_BLOCK
        column, factors = np.zeros(means.shape[1], np.int64), Factors.ones(size, 1)
        if variations is not None:
            column, size = variations.column, variations.draws.block_size
        drawn = hawk.regions.order
        extra = np.bincount(column[drawn], (means[0] - means[1])[drawn]).astype(float)

        pairs = np.empty((stop - start, 2, 2))
        for block in range(start // size, -(-stop // size)):
            if variations is not None:
                factors = variations.draws.block(key, block)
            for side, drawer in enumerate(drawers):
                first = max(start, block * size)
                for batch in drawer.batches(key, first, min(stop, (block + 1) * size)):
                    own = Factors(*(table[first - block * size :] for table in factors))
                    shares = np.empty(batch.size)
                    _shares(batch, means, column, extra, own, shares)
                    rows = pairs[first - start :][: batch.size, side]
                    rows[:, 0], rows[:, 1] = tested.values(batch), shares
                    first += batch.size
        if variations is not None:
            pairs[variations.draws.failures(key, start, stop), :, 0] = np.nan
        return pairs


@lean
def _shares(
    batch: Datasets, means: Floats, column: Ints, extra: Floats, factors: Factors, shares: Floats
) -> None:
    """`means` has rows for the higher signal, the lower one and the background. `extra` is the
    difference between the signals, per column."""
    offsets, cells, counts, _ = batch
    for toy in range(len(shares)):
        on_signal, on_background = factors.signal[toy], factors.background[toy]
        log_ratio, product = 0.0, 1.0
        for place in range(len(extra)):
            log_ratio -= extra[place] * on_signal[place]
        for i in range(offsets[toy], offsets[toy + 1]):
            cell, place = cells[i], column[cells[i]]
            background = means[2, cell] * on_background[place]
            ratio = (means[0, cell] * on_signal[place] + background) / (
                means[1, cell] * on_signal[place] + background
            )
            # One logarithm of a product serves many single events.
            if counts[i] == 1:
                product *= ratio
            else:
                log_ratio += counts[i] * math.log(ratio)
            if product > 1e100:
                log_ratio, product = log_ratio + math.log(product), 1.0
        shares[toy] = 1 / (1 + math.exp(-log_ratio - math.log(product)))

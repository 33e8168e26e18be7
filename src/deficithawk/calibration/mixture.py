"""A hawk's toys in groups: one with the signal under test, and others that reach its tails.

All toys of a group have the same nuisance parameters, so their weights need only Poisson terms,
and are exact.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from deficithawk.calibration.draw import Drawer
from deficithawk.calibration.importance import pooled_weights, tilt_at
from deficithawk.calibration.streams import stream_key
from deficithawk.calibration.toys import HawkSampler
from deficithawk.digests import digest
from deficithawk.jit import lean
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.model.variations import Draws, Factors, WeightedTable
from deficithawk.statistic.hawk import Hawk

_UNVARIED_BLOCK = 4096
# No count is tilted further down than this: by then its cell is nearly always empty.
_LOWEST_TILT = -5.0


class _Likelihoods(NamedTuple):
    """What the kernel needs to compare a toy's likelihoods with that under the lowest signal.

    The toys have these falling `shares` of the tested `signal`. `extra` has a row for that signal
    and then for each tilt: what it adds to the expected count in each `column`.
    """

    shares: Floats
    signal: Floats
    background: Floats
    tilts: Floats
    column: Ints
    extra: Floats


@dataclass(frozen=True, eq=False)
class MixtureSampler(HawkSampler):
    """H of toys with the tested signal, with lower ones, and with tilted backgrounds.

    Each of the rising `sigmas` adds a toy whose signal is lower by so many statistical errors, or
    absent. If the last has none, each row of `tilts` adds a toy with the background times exp(tilt)
    in each cell. After its H, a toy has its weights for the tested and for the lowest signal.
    The groups may also take their nuisance parameters from an `aimed` table. In a pair without
    one, the two weights add up to 1, and the second is left out.
    """

    sigmas: tuple[float, ...] = (math.inf,)
    tilts: Floats = field(default_factory=lambda: np.empty((0, 0)))
    aimed: WeightedTable | None = None
    _plans: Cache[tuple[list[Drawer], _Likelihoods]] = field(default_factory=lambda: Cache(1))

    @cached_property
    def digest(self) -> str:
        tilted = digest(self.tilts) if len(self.tilts) else ""
        aimed = "" if self.aimed is None else self.aimed.digest
        lower = " ".join(f"less {each:.6g}" if each < math.inf else "inf" for each in self.sigmas)
        return f"{self.hawk.digest} pairs {lower}{tilted}{aimed}"

    @property
    def shape(self) -> tuple[int, int]:
        members = 1 + len(self.sigmas) + len(self.tilts)
        return members, 2 if members == 2 and self.aimed is None else 3

    def sample(self, strength: float, seed: int, start: int, stop: int) -> Floats:
        key, tested = stream_key(seed, "calibration"), self.hawk.at(strength)
        drawers, likelihoods = self._plans.get_or_compute(strength, self._plan, strength)
        variations = self.hawk.yields.toy_variations
        table = self.aimed or (None if variations is None else variations.draws)
        size = _UNVARIED_BLOCK if table is None else table.block_size
        factors = Factors.ones(size, 1)

        toys = np.empty((stop - start, *self.shape))
        # By proposal, group, and place in the group.
        log_ratios = np.zeros((len(drawers), *toys.shape[:2]))
        weights = np.ones((stop - start, 1))
        # Block by block, so that each block of factors is made only once.
        for block in range(start // size, -(-stop // size)):
            origin = block * size
            low, high = max(start, origin), min(stop, origin + size)
            if table is not None:
                factors = table.block(key, block)
            if self.aimed is not None:
                of_block = self.aimed.weights(key, block)
                weights[low - start : high - start, 0] = of_block[low - origin : high - origin]
            for number, drawer in enumerate(drawers):
                first = low
                for batch in drawer.batches(key, low, high):
                    own = Factors(*(each[first - origin :] for each in factors))
                    _log_ratios(batch, likelihoods, own, log_ratios, first - start, number)
                    toys[first - start :][: batch.size, number, 0] = tested.values(batch)
                    first += batch.size
        toys[..., 1] = weights * pooled_weights(log_ratios - log_ratios[0])
        if self.shape[1] > 2:
            toys[..., 2] = weights * pooled_weights(log_ratios)
        if table is not None:
            toys[table.failures(key, start, stop), :, 0] = np.nan
        return toys

    def _plan(self, strength: float) -> tuple[list[Drawer], _Likelihoods]:
        hawk, tested = self.hawk, self.hawk.rates_at(strength)
        signal, background, variations = tested.signal, hawk.toy_background, tested.variations
        if self.aimed is not None and variations is not None:
            # A `Drawer` asks a table only for its blocks.
            tested = tested._replace(variations=replace(variations, draws=cast(Draws, self.aimed)))
        distance = max(statistical_sigmas(hawk, strength), 1e-300)
        shares = np.array([max(1 - sigmas / distance, 0.0) for sigmas in (0, *self.sigmas)])
        tilts = self.tilts.reshape(-1, len(background))
        rates = [tested._replace(signal=share * signal) for share in shares]
        rates += [rates[-1]._replace(background=background * np.exp(tilt)) for tilt in tilts]
        drawers = [Drawer(each, hawk.regions, hawk.yields.space) for each in rates]

        # Without variations, one column of ones serves every cell.
        column = np.zeros(len(background), np.int64) if variations is None else variations.column
        changes, drawn = [signal, *(background * np.expm1(tilts))], hawk.regions.order
        extra = np.array([np.bincount(column[drawn], each[drawn]) for each in changes], float)
        return drawers, _Likelihoods(shares, signal, background, tilts, column, extra)


def statistical_sigmas(hawk: Hawk, strength: float) -> float:
    """How far a strength is from zero, in its errors without the systematic uncertainties."""
    signal = hawk.signal_at(strength) * hawk.regions.cells
    return math.sqrt(np.sum(signal**2 / np.maximum(signal + hawk.toy_background, 1e-300)))


def deficit_tilt(background: Floats, weights: Floats, sigmas: float) -> Floats:
    """The likeliest way for the weighted sum of Poisson counts to fall by this many sigmas."""
    direction = -weights * (background > 0) / max(weights.max(), 1e-300)

    def distance(tilt: Floats) -> float:
        return math.sqrt(2 * max((background * (tilt * np.exp(tilt) - np.expm1(tilt))).sum(), 0))

    return tilt_at(sigmas, lambda amount: np.maximum(amount * direction, _LOWEST_TILT), distance)


@lean
def _log_ratios(
    batch: Datasets,
    likelihoods: _Likelihoods,
    factors: Factors,
    ratios: Floats,
    first: int,
    member: int,
) -> None:
    """Fill in each proposal's likelihood over that under the lowest signal, as a logarithm. The
    toys are this `member` of the groups from `first` on."""
    offsets, cells, counts, _ = batch
    shares, signal, background, tilts, column, extra = likelihoods
    lowest = len(shares) - 1
    for toy in range(len(offsets) - 1):
        on_signal, on_background = factors.signal[toy], factors.background[toy]
        expected = 0.0
        for place in range(extra.shape[1]):
            expected += extra[0, place] * on_signal[place]
        for k in range(lowest):
            log_ratio, product = (shares[lowest] - shares[k]) * expected, 1.0
            for i in range(offsets[toy], offsets[toy + 1]):
                cell, place = cells[i], column[cells[i]]
                # An event that only a higher signal can give then has a finite ratio.
                known = background[cell] * on_background[place] + 1e-100
                tested = signal[cell] * on_signal[place]
                ratio = (shares[k] * tested + known) / (shares[lowest] * tested + known)
                # One logarithm of a product serves many single events.
                if counts[i] == 1:
                    product *= ratio
                else:
                    log_ratio += counts[i] * math.log(ratio)
                if product > 1e100:
                    log_ratio, product = log_ratio + math.log(product), 1.0
            ratios[k, first + toy, member] = log_ratio + math.log(product)
        for k in range(len(tilts)):
            log_ratio = 0.0
            for place in range(extra.shape[1]):
                log_ratio -= extra[1 + k, place] * on_background[place]
            for i in range(offsets[toy], offsets[toy + 1]):
                log_ratio += counts[i] * tilts[k, cells[i]]
            ratios[lowest + 1 + k, first + toy, member] = log_ratio

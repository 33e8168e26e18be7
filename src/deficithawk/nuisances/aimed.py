"""Draws of the yields that are aimed at a deficit of the background, and weighted back."""

from collections.abc import Callable

import numpy as np

from deficithawk.digests import digest
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.variations import Factors, FactorTable
from deficithawk.nuisances.distributions import Distributions

# The draws take turns at these distances, so any deficit up to seven sigma is within one of some.
_SIGMAS = np.array([0.0, 2.0, 4.0, 6.0])
_CACHED_BYTES = 50e6


class AimedDraws:
    """`draws`, moved the way that lowers a sum of the background's factors fastest.

    The sum has these `weights`. `factors` turns a block of the `distributions`' values into
    factors, and says which fits failed. A poor aim costs precision, and biases nothing.
    """

    def __init__(
        self,
        draws: FactorTable,
        distributions: Distributions,
        factors: Callable[[Floats], tuple[Factors, Mask]],
        weights: Floats,
    ) -> None:
        self.block_size, self._distributions, self._factors = (
            draws.block_size,
            distributions,
            factors,
        )
        self._blocks: Cache[tuple[Factors, Mask, Floats]] = Cache(_CACHED_BYTES, _bytes_in)
        varied = np.flatnonzero(distributions.varied)
        slopes = np.zeros(len(distributions.means))
        for rows in np.array_split(varied, -(-len(varied) // self.block_size)):
            centre = np.repeat(distributions.means[:, None], len(rows), axis=1)
            steps = np.arange(len(slopes))[:, None] == rows
            low, high = (self._floored(self._moved(centre, side * steps)) for side in (-1.0, 1.0))
            change = factors(high)[0].background - factors(low)[0].background
            slopes[rows] = np.einsum("kc,c->k", change[:, : len(weights)], weights) / 2
        self._direction = -slopes / max(float(np.sqrt(np.sum(slopes**2))), 1e-300)
        self.digest = digest(draws.digest, self._direction)

    def block(self, key: np.uint64, number: int) -> Factors:
        return self._block(key, number)[0]

    def weights(self, key: np.uint64, number: int) -> Floats:
        """Each draw's likelihood, over its mean likelihood at all the distances."""
        return self._block(key, number)[2]

    def failures(self, key: np.uint64, start: int, stop: int) -> Ints:
        blocks = range(start // self.block_size, -(-stop // self.block_size))
        failed = np.concatenate([self._block(key, number)[1] for number in blocks])
        return np.flatnonzero(failed[start % self.block_size :][: stop - start])

    def _block(self, key: np.uint64, number: int) -> tuple[Factors, Mask, Floats]:
        return self._blocks.get_or_compute((int(key), number), self._new_block, key, number)

    def _new_block(self, key: np.uint64, number: int) -> tuple[Factors, Mask, Floats]:
        own, size = self._distributions, self.block_size
        unbounded = own._replace(floors=np.full(len(own.floors), -np.inf))
        shifts = np.outer(self._direction, np.resize(_SIGMAS, size))
        values = self._moved(unbounded.draw(key, number * size, size), shifts)
        ratios = [self._log_ratios(values, sigmas * self._direction) for sigmas in _SIGMAS]
        weights = len(_SIGMAS) * np.exp(-np.logaddexp.reduce(ratios, axis=0))
        return *self._factors(self._floored(values)), weights

    def _moved(self, values: Floats, sigmas: Floats) -> Floats:
        """A Gaussian is shifted, and a gamma distribution scaled."""
        own = self._distributions
        relative = np.divide(
            1, np.sqrt(own.shapes), out=np.zeros(len(values)), where=own.shapes > 0
        )
        return values * np.exp(sigmas * relative[:, None]) + sigmas * own.widths[:, None]

    def _log_ratios(self, values: Floats, sigmas: Floats) -> Floats:
        """Of each column's likelihood under the moved distributions, over that under the true."""
        own = self._distributions
        gamma, gaussian = own.shapes > 0, own.widths > 0
        pulls = (values[gaussian] - own.means[gaussian, None]) / own.widths[gaussian, None]
        ratios = np.einsum("p,pk->k", sigmas[gaussian], pulls) - np.sum(sigmas[gaussian] ** 2) / 2
        shapes = own.shapes[gamma]
        log_scales = sigmas[gamma] / np.sqrt(shapes)
        rates = shapes / own.means[gamma] * np.expm1(-log_scales)
        return ratios - np.einsum("p,pk->k", rates, values[gamma]) - np.sum(shapes * log_scales)

    def _floored(self, values: Floats) -> Floats:
        return np.maximum(values, self._distributions.floors[:, None])


def _bytes_in(block: tuple[Factors, Mask, Floats]) -> float:
    return 2 * block[0].background.nbytes

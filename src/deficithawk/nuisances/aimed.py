"""Draws of the yields that are aimed at a deficit of the background, and weighted back."""

from collections.abc import Callable

import numpy as np

from deficithawk.digests import digest
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.variations import Factors, FactorTable
from deficithawk.nuisances.distributions import Distributions
from deficithawk.nuisances.table import Block, Table

# The draws take turns at these distances, so any deficit up to seven sigma is within one of some.
_SIGMAS = np.array([0.0, 2.0, 4.0, 6.0])


class AimedDraws(Table):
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
        super().__init__(draws.block_size, 2 * len(weights))
        self._distributions, self._factors = distributions, factors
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

    def _new_block(self, key: np.uint64, first: int) -> Block:
        """A draw's weight is its likelihood, over its mean likelihood at all the distances."""
        own, size = self._distributions, self.block_size
        unbounded = own._replace(floors=np.full(len(own.floors), -np.inf))
        shifts = np.outer(self._direction, np.resize(_SIGMAS, size))
        values = self._moved(unbounded.draw(key, first, size), shifts)
        ratios = [self._log_ratios(values, sigmas * self._direction) for sigmas in _SIGMAS]
        weights = len(_SIGMAS) * np.exp(-np.logaddexp.reduce(ratios, axis=0))
        return Block(*self._factors(self._floored(values)), weights)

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

"""Draws of the yields that are aimed at a deficit, and weighted back."""

from collections.abc import Callable

import numpy as np

from deficithawk.calibration.importance import pooled_weights
from deficithawk.digests import digest
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.variations import Factors, FactorTable
from deficithawk.nuisances.distributions import Distributions
from deficithawk.nuisances.table import Block, Table


class AimedDraws(Table):
    """`draws`, shifted the way that lowers a sum of the factors fastest. See `Draws.aimed`.

    `factors` turns a block of the `distributions`' values into factors, and says which fits failed.
    Only the `moved` rows are shifted. A poor aim costs precision, and biases nothing.
    """

    def __init__(
        self,
        draws: FactorTable,
        distributions: Distributions,
        factors: Callable[[Floats], tuple[Factors, Mask]],
        moved: Mask,
        weights: Floats,
        sigmas: Floats,
    ) -> None:
        super().__init__(draws.block_size, len(weights))
        self._distributions, self._factors, self._sigmas = distributions, factors, sigmas
        varied = np.flatnonzero(moved)
        slopes = np.zeros(len(distributions.means))
        for first in range(0, len(varied), self.block_size):
            rows = varied[first : first + self.block_size]
            centre = np.repeat(distributions.means[:, None], len(rows), axis=1)
            steps = np.arange(len(slopes))[:, None] == rows
            low, high = (self._floored(self._moved(centre, side * steps)) for side in (-1.0, 1.0))
            change = np.hstack(factors(high)[0]) - np.hstack(factors(low)[0])
            slopes[rows] = np.einsum("kc,c->k", change, weights) / 2
        # The nuisance parameters take their share of a deficit, and the counts take the rest.
        self._direction = -slopes / max(float(np.sqrt(np.sum(slopes**2))), 1)
        self.digest = digest(draws.digest, self._direction, sigmas)

    def _new_block(self, key: np.uint64, first: int) -> Block:
        """A draw's weight is its likelihood, over its mean likelihood at all the distances."""
        own, size = self._distributions, self.block_size
        unbounded = own._replace(floors=np.full(len(own.floors), -np.inf))
        shifts = np.outer(self._direction, np.resize(self._sigmas, size))
        values = self._moved(unbounded.draw(key, first, size), shifts)
        ratios = [self._log_ratios(values, sigmas * self._direction) for sigmas in self._sigmas]
        weights = pooled_weights(np.array(ratios), 1 / len(ratios))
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

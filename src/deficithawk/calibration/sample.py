"""Toy statistics with weights: their tails and errors."""

import math
from functools import cached_property

import numpy as np

from deficithawk.model.arrays import Floats, Ints, Mask


class Sample:
    """Toys in independent groups, a row for each. Low values are the extreme ones.

    A group has one toy from each of several distributions. A toy's weight is the tested
    distribution's share of its likelihoods under them all (the balance heuristic of Veach and
    Guibas, 1995). A group's weights add up to 1 on average and none exceeds 1, so a group is never
    much noisier than one plain toy. Without `weights`, each group is one plain toy.

    A failed fit, NaN, counts as the most extreme value. The data count as one more toy, as heavy
    as the heaviest in their tail, and at least as `data_weight`.
    """

    def __init__(
        self, values: Floats, weights: Floats | None = None, data_weight: float = 0.0
    ) -> None:
        self.failed = np.isnan(values)
        self.values = np.where(self.failed, -math.inf, values)
        self.plain, self.groups, self._data_weight = weights is None, len(values), data_weight
        self.weights = np.ones(values.shape) if weights is None else weights

    @classmethod
    def of(cls, toys: Floats, sign: int = 1) -> "Sample":
        """From what a `Sampler` gives. With a `sign` of -1, high statistics are the extreme."""
        return cls(sign * toys[..., 0], toys[..., 1] if toys.shape[-1] > 1 else None)

    def reweighted(self, weights: Floats) -> "Sample":
        """The same toys, standing for another distribution."""
        other = Sample(self.values, weights)
        other._order = self._order
        return other

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.values, axis=None)

    @cached_property
    def ranked(self) -> Floats:
        """The values in rising order."""
        return np.sort(self.values, axis=None) if self.plain else self.values.ravel()[self._order]

    @cached_property
    def _ranked_weights(self) -> Floats:
        return self.weights.ravel() if self.plain else self.weights.ravel()[self._order]

    @cached_property
    def _sums(self) -> Floats:
        return np.append(0, np.cumsum(self._ranked_weights))

    @cached_property
    def _heaviest(self) -> Floats:
        weights = self._ranked_weights
        return np.maximum.accumulate(np.append(max(weights[0], self._data_weight), weights))

    def chance(self, values: Floats | float) -> Floats:
        """The unbiased estimate of the chance of each value or a lower one."""
        return self._sums[np.searchsorted(self.ranked, values, side="right")] / self.groups

    def data_weight(self, values: Floats | float) -> Floats:
        """What data with each of these values count for."""
        return self._heaviest[np.searchsorted(self.ranked, values, side="right")]

    def p_values(self, values: Floats | float) -> Floats:
        """`chance`, with the data counted in. For plain toys that is (k + 1) / (N + 1)."""
        below = np.searchsorted(self.ranked, values, side="right")
        own = self._heaviest[below]
        return np.minimum((self._sums[below] + own) / (self.groups + own), 1)

    def critical(self, alpha: float) -> float:
        """The lowest value whose p is above alpha."""
        candidates = np.append(-math.inf, self.ranked)
        accepted = self.p_values(candidates) > alpha * (1 + 1e-12)
        accepted[-1] = True
        return float(candidates[np.argmax(accepted)])

    def effective_counts(self) -> Floats:
        """For each of the `ranked` toys, how many plain toys the tail up to it is worth."""
        squares = np.cumsum(self._ranked_weights**2)
        return self._sums[1:] ** 2 / np.maximum(squares, 1e-300)

    def mean(self, terms: Floats | Mask) -> float:
        """The expectation of a quantity that has one term for each toy."""
        return float((self.weights * terms).sum()) / self.groups

    def error(self, terms: Floats | Mask) -> float:
        """The error of `mean`."""
        return mean_error(self.weights * terms)


def mean_error(terms: Floats) -> float:
    """Of the mean sum of a row. Rows are independent, and the terms in one need not be."""
    sums = np.einsum("gk->g", terms)
    # In a far tail the squares would underflow.
    scale = float(np.abs(sums).max())
    return scale * float((sums / scale).std()) / math.sqrt(len(sums)) if scale else 0.0


def binomial_error(fraction: float, count: float) -> float:
    return math.sqrt(max(fraction * (1 - fraction), 0) / count) if count else 0.0

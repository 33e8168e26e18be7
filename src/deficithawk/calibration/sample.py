"""Toy statistics with weights: their tails and errors."""

import math
from functools import cached_property

import numpy as np

from deficithawk.model.arrays import Floats, Ints, Mask


class Sample:
    """Toys in independent groups, a row for each. Low values are the extreme ones.

    `weights` are as `importance.pooled_weights` gives them. Without them, each group is one plain
    toy. The tables of tails have an entry for each number of lowest toys, from none to all.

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

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.values, axis=None)

    @cached_property
    def ranked(self) -> Floats:
        """The values in rising order."""
        return np.sort(self.values, axis=None) if self.plain else self.values.ravel()[self._order]

    def in_order(self, terms: Floats) -> Floats:
        """A term for each toy, in the order of `ranked`."""
        return terms.ravel()[self._order]

    def below(self, values: Floats | float) -> Ints:
        """How many toys lie at or below each value."""
        return self.ranked.searchsorted(values, side="right")

    @cached_property
    def _ranked_weights(self) -> Floats:
        return self.weights.ravel() if self.plain else self.in_order(self.weights)

    @cached_property
    def data_weights(self) -> Floats:
        """The table of what the data count for."""
        weights = self._ranked_weights
        return np.maximum.accumulate(np.append(max(weights[0], self._data_weight), weights))

    @cached_property
    def p_values(self) -> Floats:
        """The table of chances, with the data counted in. For plain toys: (k + 1) / (N + 1)."""
        own = self.data_weights
        return np.minimum((tail_sums(self._ranked_weights) + own) / (self.groups + own), 1)

    def critical(self, alpha: float) -> float:
        """The lowest value whose p is above alpha."""
        candidates = np.append(-math.inf, self.ranked)
        accepted = self.p_values[self.below(candidates)] > alpha * (1 + 1e-12)
        accepted[-1] = True
        return float(candidates[np.argmax(accepted)])

    def mean(self, terms: Floats | Mask) -> float:
        """The expectation of a quantity that has one term for each toy."""
        return float((self.weights * terms).sum()) / self.groups

    def error(self, terms: Floats | Mask) -> float:
        """The error of `mean`."""
        return mean_error(self.weights * terms)


def tail_sums(terms: Floats) -> Floats:
    """The sums of the first 0, 1, 2, ... terms."""
    return np.append(0, np.cumsum(terms))


def mean_error(terms: Floats) -> float:
    """Of the mean sum of a row. Rows are independent, and the terms in one need not be."""
    sums = np.einsum("gk->g", terms)
    # In a far tail the squares would underflow.
    scale = float(np.abs(sums).max())
    return scale * float((sums / scale).std()) / math.sqrt(len(sums)) if scale else 0.0


def binomial_error(fraction: float, count: float) -> float:
    return math.sqrt(max(fraction * (1 - fraction), 0) / count) if count else 0.0

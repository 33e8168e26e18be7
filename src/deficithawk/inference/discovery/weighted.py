"""Toys with weights: their tail chances, critical values and errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from deficithawk.calibration.toys import Sampler, Toys
from deficithawk.model.arrays import Floats, Mask
from deficithawk.profile.toys import TURN, turn_of

# Values of t this close are one: fits of the same counts agree no better.
TIE = 1e-4


class Source(Protocol):
    """A recipe for weighted toys."""

    @property
    def turns(self) -> Sequence[int]: ...

    def toys(self, poi: float, seed: int, start: int, stop: int) -> tuple[Floats, Floats]:
        """t at `poi`, and the logarithms of the weights."""
        ...


@dataclass(frozen=True, eq=False)
class WeightedSampler:
    """A `Sampler` has one number for each index, so toy i takes two: its t, and its log weight."""

    source: Source
    poi: float
    digest: str
    compiled: bool
    seconds: float

    def seconds_per_toy(self, strength: float) -> float:
        return self.seconds / 2

    def sample(self, strength: float, seed: int, start: int, stop: int) -> Floats:
        pairs = np.column_stack(self.source.toys(self.poi, seed, start // 2, (stop + 1) // 2))
        return pairs.ravel()[start % 2 :][: stop - start]


@dataclass(frozen=True, eq=False)
class Weighted:
    """A failed fit counts as an extreme excess."""

    roots: Floats
    log_weights: Floats
    turns: int = 1

    @classmethod
    def drawn(cls, toys: Toys, sampler: Sampler, strength: float, count: int) -> "Weighted":
        """At least `count` toys: a mixture's weights hold only for whole rounds."""
        if isinstance(sampler, WeightedSampler):
            turns = len(sampler.source.turns)
            count += -count % (TURN * turns)
            roots, log_weights = toys.first(sampler, strength, 2 * count).reshape(-1, 2).T
        else:
            roots, log_weights, turns = toys.first(sampler, strength, count), np.zeros(count), 1
        return cls(np.where(np.isnan(roots), math.inf, roots), log_weights, turns)

    @cached_property
    def weights(self) -> Floats:
        return np.exp(self.log_weights)

    def chance(self, event: Mask) -> float:
        return float(self.weights[event].sum()) / len(event)

    def error(self, values: Floats | Mask) -> float:
        """Of the weighted mean of `values`. Each turn has a fixed number of toys."""
        terms = self.weights * values
        if not (scale := float(np.abs(terms).max())):
            return 0.0
        terms, turn = terms / scale, turn_of(0, len(terms), self.turns)
        terms -= (np.bincount(turn, terms) / np.bincount(turn))[turn]
        return scale * math.sqrt(np.sum(terms**2)) / len(terms)

    def critical(self, scores: Floats, alpha: float) -> float:
        """The highest score whose p is still above alpha, ties included.

        The data counts as one more toy, so that without weights p = (k + 1) / (N + 1).
        """
        order = np.argsort(-scores, kind="stable")
        weights, allowed = self.weights[order], alpha * (len(scores) + 1) * (1 + 1e-12)
        if weights[0] > allowed:
            return math.inf
        accepted = np.cumsum(weights) + weights > allowed
        accepted[-1] = True
        return float(scores[order[np.argmax(accepted)]]) + TIE

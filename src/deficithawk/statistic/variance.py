"""Weights and variances for t under systematic uncertainties, at one strength.

A listed box has its exact variance. `Intervals` are too many for that, so their axis is cut into
blocks. An interval that expects M then has the variance M * (a + M * r), with the a and r that
are exact for the whole blocks that it reaches into. At fixed a and r, widening an interval without
adding an event can only lower t. So only intervals that end at events or at the blocks' edges can
win, and H stays countlike.
"""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit.simd import whole_blocks
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.spread import Spread
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.intervals import Intervals
from deficithawk.statistic.kernels.weights import lone_weights, lowered, region_weights

# These bound the cost of tables. Coarser variances cost a little power, and no coverage.
_TABLE_ENTRIES = 110_000
_COARSE_BLOCKS = 32
_COVARIANCE_BLOCKS = 64
# The best pull is about that of a deficit on the threshold. This one suits 90% to 99% CL.
_LARGEST_PULL = 1.65


class Uncertain(NamedTuple):
    """The mean yields per cell, and their spread."""

    signal: Floats
    background: Floats
    spread: Spread

    @property
    def rate(self) -> Floats:
        return self.signal + self.background

    def lone_weights(self) -> Floats:
        return lone_weights(self.signal, self.background, self.spread.variances)

    def best_weights(self, cells: Mask) -> Floats:
        """For the region of these cells; zero outside it."""
        weights, cells = np.zeros(len(cells)), cells & (self.signal > 0)
        rows = [self.signal, self.background, self.spread.own, *self.spread.shared]
        size = int(np.count_nonzero(cells))
        padded = np.zeros((len(rows), whole_blocks(size)))
        for row, values in zip(padded, rows, strict=True):
            row[:size] = values[cells]
        weights[cells] = region_weights(padded[0], padded[1], padded[2], padded[3:])[:size]
        return weights if weights.any() else self.lone_weights() * cells

    def resolution(self, weights: Floats) -> float:
        """The signal over the noise in a sum with these weights."""
        noise = (weights**2 * self.rate).sum() + self.spread.variance(weights)
        return float((weights * self.signal).sum() / math.sqrt(max(noise, 1e-300)))


def own_box_moments(uncertain: Uncertain, boxes: Boxes) -> tuple[Floats, Floats, Floats]:
    """The `weights`, `expected` and `variance` of `BoxTables`, with the best weights for each."""
    rows = [uncertain.best_weights(boxes.holds(box)) for box in range(len(boxes))]
    rate = uncertain.rate
    expected = np.array([(weights * rate).sum() for weights in rows])
    variance = np.array([uncertain.spread.variance(weights) for weights in rows])
    return np.column_stack(rows), expected, variance


def shared_box_moments(
    uncertain: Uncertain, weights: Floats, boxes: Boxes
) -> tuple[Floats, Floats, Floats]:
    """The same, where all boxes share these `weights`."""
    variance = boxes.sums(weights**2 * uncertain.spread.own)
    for row in uncertain.spread.shared * weights:
        variance += (boxes.sums(np.maximum(row, 0)) - boxes.sums(np.maximum(-row, 0))) ** 2
    return weights[:, None], boxes.sums(weights * uncertain.rate), variance


def lowered_means(uncertain: Uncertain, weights: Floats, fs: Floats) -> Floats:
    """What each cell (a row) adds at each f to M - f V / 2: a gain without events, over f.

    A cell pays for its covariance with all cells that have a weight, where that is positive. So
    the parts add up to at least the variance of any region, but far too much for a small one.
    Therefore shared errors lower no yield by more than `_LARGEST_PULL` of their sigmas.
    """
    shared, own = uncertain.spread.shared, uncertain.spread.own
    blocks = np.zeros((len(shared), _COVARIANCE_BLOCKS))
    if len(cells := np.flatnonzero(weights)):
        starts = np.unique(np.linspace(0, len(cells), _COVARIANCE_BLOCKS, False).astype(np.int64))
        blocks[:, : len(starts)] = np.add.reduceat(
            shared[:, cells] * weights[cells], starts, axis=1
        )
    most = _LARGEST_PULL * np.sqrt((shared**2).sum(axis=0))
    return lowered(fs, weights, uncertain.rate, own, np.ascontiguousarray(shared), blocks, most)


def block_edges(family: Intervals, signal_sums: Floats) -> Ints:
    """Every bin is a block if the tables stay small. Otherwise the edges are spread evenly, half
    in position and half in signal."""
    most = int(math.sqrt(_TABLE_ENTRIES / len(family.slices)))
    if family.cut_axis.binned and family.steps <= most:
        return np.arange(family.steps + 1)
    shares = np.linspace(0, 1, max(min(most, _COARSE_BLOCKS) // 2, 1) + 1)[1:-1]
    below = signal_sums.sum(axis=0)
    inner = [np.rint(shares * family.steps), np.searchsorted(below, shares * below[-1])]
    return np.unique(np.concatenate([[0, family.steps], *inner])).astype(np.int64)


def interval_variances(
    uncertain: Uncertain, weights: Floats, family: Intervals, edges: Ints
) -> Floats:
    """Per slice, first block and last block: the coefficients that `kernels.records` names."""

    def spans(values: Floats) -> Floats:
        below = family.cumulative(np.maximum(values, 0))[:, edges]
        if values.min() < 0:
            below -= family.cumulative(np.maximum(-values, 0))[:, edges]
        return below[:, None, 1:] - below[:, :-1, None]

    spread, rate = uncertain.spread, np.where(weights > 0, uncertain.rate, np.inf)
    expected = spans(weights * uncertain.rate)
    real = expected > 0
    expected = np.where(real, expected, np.inf)
    quadratic = np.zeros(expected.shape)
    for row in spread.shared * weights:
        quadratic += (spans(row) / expected) ** 2
    # In a far tail the differences are mostly rounding, but no interval exceeds the worst cell.
    table = np.empty((*expected.shape, 4))
    linear = spans(weights**2 * spread.own) / expected
    table[..., 0] = np.clip(linear, 0, (weights * spread.own / rate).max())
    table[..., 1] = np.minimum(quadratic, ((spread.shared / rate) ** 2).sum(axis=0).max())
    least = np.where(real[..., None], table[..., :2], np.inf)
    least = np.minimum.accumulate(np.minimum.accumulate(least, axis=1)[:, :, ::-1], axis=2)
    table[..., 2:] = np.minimum(least[:, :, ::-1], table[..., :2])
    return table

"""The weights that lose least to systematic uncertainties.

The covariance is `shared.T @ shared + diag(own)`. Once the shared sources have been pulled down
by given amounts, each cell's best weight is the root of a quadratic. So the fit runs over those
pulls, of which there are few.
"""

import math

import numpy as np

from deficithawk.jit import inner, kernel
from deficithawk.jit.simd import WIDTH, add_scaled, dot, load, maximum, pointer, spread, total
from deficithawk.model.arrays import Floats

# As a share of the signal. Without any background, a weight would jump from 1 to 0.
_LEAST_BACKGROUND = 1e-3
# The fit ends when this share is left to gain, or after so many steps. Any weights keep coverage.
_TOLERANCE, _MOST_STEPS = 1e-20, 60


@inner
def _fill_weights(
    signal: Floats, background: Floats, own: Floats, weights: Floats, slopes: Floats
) -> None:
    """Each cell's best weight, and its derivative in the signal."""
    for i in range(len(signal)):
        s, b, v = max(signal[i], 0.0), background[i], own[i]
        root = math.sqrt((s - v) ** 2 + b * (b + 2 * (s + v)))
        weights[i] = weight = min(2 * s / (s + b + v + root), 1.0) if s > 0 else 0.0
        slopes[i] = (1 - weight) / root if (s > 0) & (root > 0) else 0.0


@kernel
def lone_weights(signal: Floats, background: Floats, variance: Floats) -> Floats:
    """Each cell's best weight if it were a region on its own."""
    weights = np.empty(len(signal))
    _fill_weights(signal, background, variance, weights, np.empty(len(signal)))
    return weights


@kernel
def region_weights(signal: Floats, background: Floats, own: Floats, shared: Floats) -> Floats:
    """The best weights of one region's cells, of which there are a multiple of eight."""
    rank, cells = shared.shape
    left, tried, moves, scaled = signal.copy(), np.empty(cells), np.empty(cells), np.empty(cells)
    weights, slopes, soft = np.empty(cells), np.empty(cells), np.empty(cells)
    pulls, step, hessian = np.zeros(rank), np.empty(rank), np.empty((rank, rank))
    for i in range(cells):
        soft[i] = max(own[i], _LEAST_BACKGROUND * signal[i] - background[i])
    _fill_weights(left, background, soft, weights, slopes)
    for _ in range(_MOST_STEPS):
        for a in range(rank):
            step[a] = _long_dot(weights, shared[a]) - pulls[a]
            for i in range(cells):
                scaled[i] = slopes[i] * shared[a, i]
            for b in range(a + 1):
                hessian[a, b] = (a == b) + _long_dot(scaled, shared[b])
        decrement = _solve(hessian, step)
        if not decrement > _TOLERANCE * _long_dot(weights, signal):
            break
        moves[:] = 0.0
        for a in range(rank):
            add_scaled(pointer(moves, 0), step[a], pointer(shared[a], 0), cells)
        # The objective is convex along the step: look for where its slope has nearly vanished.
        low, high, share = 0.0, 1.0, 1.0
        for _ in range(_MOST_STEPS):
            for i in range(cells):
                tried[i] = left[i] - share * moves[i]
            _fill_weights(tried, background, soft, weights, slopes)
            slope = _dot(pulls, step) + share * _dot(step, step) - _long_dot(moves, weights)
            if slope <= 1e-6 * decrement and (share == 1 or slope > -0.1 * decrement):
                break
            low, high = (low, share) if slope > 0 else (share, high)
            share = (low + high) / 2
        for a in range(rank):
            pulls[a] += share * step[a]
        left, tried = tried, left
    return weights


@kernel
def lowered(
    fs: Floats,
    weights: Floats,
    rate: Floats,
    own: Floats,
    shared: Floats,
    blocks: Floats,
    most: Floats,
) -> Floats:
    """`variance.lowered_means`. `blocks` has each source's weighted sums over blocks of cells."""
    means = np.empty((len(weights), len(fs)))
    for i, weight in enumerate(weights):
        positive = spread(0.0)
        for block in range(0, blocks.shape[1], WIDTH):
            covariance = spread(0.0)
            for a in range(len(shared)):
                covariance += shared[a, i] * load(pointer(blocks, a * blocks.shape[1]), block)
            positive += maximum(covariance, spread(0.0))
        for k, f in enumerate(fs):
            lowering = min(f * total(positive) / 2, most[i]) + f * weight * own[i] / 2
            means[i, k] = weight * max(rate[i] - lowering, 0.0)
    return means


@inner
def _long_dot(first: Floats, second: Floats) -> float:
    return dot(pointer(first, 0), pointer(second, 0), len(first))


@inner
def _dot(first: Floats, second: Floats) -> float:
    product = 0.0
    for i in range(len(first)):
        product += first[i] * second[i]
    return product


@inner
def _solve(lower: Floats, vector: Floats) -> float:
    """Divide `vector` by a matrix no smaller than the identity, given by its lower triangle.

    Returns the product of the vector before and after.
    """
    for a in range(len(vector)):
        for b in range(a + 1):
            rest = lower[a, b] - _dot(lower[a, :b], lower[b, :b])
            lower[a, b] = math.sqrt(max(rest, 1.0)) if a == b else rest / lower[b, b]
        vector[a] = (vector[a] - _dot(lower[a, :a], vector[:a])) / lower[a, a]
    product = _dot(vector, vector)
    for a in range(len(vector) - 1, -1, -1):
        for b in range(a + 1, len(vector)):
            vector[a] -= lower[b, a] * vector[b]
        vector[a] /= lower[a, a]
    return product

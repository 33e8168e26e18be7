"""The weights that lose least to systematic uncertainties.

The covariance is `shared.T @ shared + diag(own)`. Once the shared sources have been pulled down
by given amounts, each cell's best weight is the root of a quadratic. So the fit runs over those
pulls, of which there are few.
"""

import math

import numpy as np

from deficithawk.jit import inner, kernel
from deficithawk.model.arrays import Floats

# As a share of the signal. Without any background, a weight would jump from 1 to 0.
_LEAST_BACKGROUND = 1e-3


@inner
def _weight(signal: float, background: float, own: float) -> tuple[float, float]:
    """One cell's best weight, and its derivative in the signal."""
    if signal <= 0:
        return 0.0, 0.0
    root = math.sqrt((signal - own) ** 2 + background * (background + 2 * (signal + own)))
    weight = min(2 * signal / (signal + background + own + root), 1.0)
    return weight, (1 - weight) / root if root > 0 else 0.0


@kernel
def lone_weights(signal: Floats, background: Floats, variance: Floats) -> Floats:
    """Each cell's best weight if it were a region on its own."""
    weights = np.empty(len(signal))
    for i in range(len(signal)):
        weights[i] = _weight(signal[i], background[i], variance[i])[0]
    return weights


@kernel
def region_weights(signal: Floats, background: Floats, own: Floats, shared: Floats) -> Floats:
    """The best weights of one region's cells. `shared` has a row per cell."""
    cells, rank = shared.shape
    weights, slopes, left = np.empty(cells), np.empty(cells), signal.copy()
    pulls, step, moves = np.zeros(rank), np.empty(rank), np.empty(cells)
    hessian, soft = np.empty((rank, rank)), np.empty(cells)
    for i in range(cells):
        soft[i] = max(own[i], _LEAST_BACKGROUND * signal[i] - background[i])
    for _ in range(60):
        for a in range(rank):
            step[a] = -pulls[a]
            for b in range(rank):
                hessian[a, b] = a == b
        for i in range(cells):
            weights[i], slopes[i] = _weight(left[i], background[i], soft[i])
            for a in range(rank):
                step[a] += weights[i] * shared[i, a]
                for b in range(a + 1):
                    hessian[a, b] += slopes[i] * shared[i, a] * shared[i, b]
        decrement = _solve(hessian, step)
        for i in range(cells):
            moves[i] = 0.0
            for a in range(rank):
                moves[i] += shared[i, a] * step[a]
        if not decrement > 1e-20 * _dot(weights, signal):
            break
        # The objective is convex along the step: look for where its slope has nearly vanished.
        low, high, share = 0.0, 1.0, 1.0
        along, length = _dot(pulls, step), _dot(step, step)
        for _ in range(50):
            slope = along + share * length
            for i in range(cells):
                slope -= moves[i] * _weight(left[i] - share * moves[i], background[i], soft[i])[0]
            if slope <= 1e-6 * decrement and (share == 1 or slope > -0.1 * decrement):
                break
            low, high = (low, share) if slope > 0 else (share, high)
            share = (low + high) / 2
        for a in range(rank):
            pulls[a] += share * step[a]
        for i in range(cells):
            left[i] -= share * moves[i]
    return weights


@inner
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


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

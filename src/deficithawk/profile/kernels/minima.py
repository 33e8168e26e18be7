"""Where a likelihood may have a lower minimum than the one that a fit has found.

A Poisson term is convex in its mean, so it lies above its tangent at the fit. With every term
replaced by that tangent, what is left is a lower bound on the negative log likelihood. If the
modifiers add up, that bound is a sum of one function for each parameter, and a fit at the lowest
point of each is the global minimum. Otherwise the other dips of those functions show where to start
again. Modifiers that multiply make this a guide and not a proof.
"""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit import lean
from deficithawk.jit.simd import (
    WIDTH,
    accumulate,
    add_scaled,
    clear,
    inner,
    load,
    pointer,
    pointers,
    set_scaled,
)
from deficithawk.model.arrays import Floats
from deficithawk.model.histfactory import bend
from deficithawk.profile.kernels.layout import SCALE_BLOCK, SHIFT_BLOCK, Point, Problem, Step
from deficithawk.profile.kernels.terms import differentiate, evaluate

# The values at which a normsys or histosys is tried: 0.2 apart where its interpolation turns, and
# out to 25. Their number is a multiple of WIDTH.
GRID = np.sinh(np.linspace(-3.9, 3.9, 40))
POINTS = len(GRID)
# A dip counts up to this far above the fit, in log likelihood. That allows for the grid's steps
# and for products of modifiers.
MARGIN = 0.05


class Curves(NamedTuple):
    """Rows of `values` on the GRID: the histosys bend, and then each normsys of the blocks.

    `sharpness` has each normsys' largest second derivative, over its smallest likely value, and
    `bend_sharpness` that of the bend.
    """

    values: Floats
    sharpness: Floats
    bend_sharpness: float


def tabulate(problem: Problem, shift_code: str) -> Curves:
    numbers = problem.scale_table.reshape(-1, 8, WIDTH).transpose(0, 2, 1).reshape(-1, 8)
    inside = 1 + np.einsum("cn,gn->cg", numbers[:, :6], GRID[:, None] ** np.arange(1, 7))
    exponents = np.where(GRID > 0, numbers[:, 6:7], numbers[:, 7:]) * GRID
    outside = np.exp(np.clip(exponents, -100, 100))
    normsys = np.where(np.abs(GRID) < problem.scale_reach, inside, outside)
    values = np.vstack([bend(GRID, shift_code), normsys])
    second = np.diff(np.diff(values) / np.diff(GRID)) * 2 / (GRID[2:] - GRID[:-2])
    largest = np.abs(second[:, np.abs(GRID[1:-1]) < 6]).max(axis=1)
    smallest = np.maximum(normsys[:, np.abs(GRID) < 3].min(axis=1), 1e-100)
    return Curves(values, largest[1:] / smallest, float(largest[0]))


@lean
def other_dips(
    problem: Problem,
    point: Point,
    step: Step,
    curves: Curves,
    bounds: Floats,
    datasets: Floats,
    points: Floats,
    places: Floats,
    depths: Floats,
) -> None:
    """For each fit in `points` and each shared parameter: up to four `places` in other dips of
    the bound, two to either side, and their `depths` over the fit. The rest is left alone.

    `bounds` is working memory, with a row of POINTS for each shared parameter.
    """
    p, at, s = pointers(problem), pointers(point), pointers(step)
    for row in range(len(points)):
        data, x = pointer(datasets, row * (p.terms + p.size)), pointer(points, row * p.size)
        value, _ = evaluate(p, at, data, x)
        differentiate(p, at, data, x)
        bent, doubtful, offset, slope = s.spare, s.floating, s.residual, s.solved
        _weigh(p, at, pointer(curves.sharpness, 0), bent, doubtful)
        for j in range(p.shared):
            curvature = doubtful[j] + curves.bend_sharpness * abs(bent[j])
            # Where the constraint's curvature prevails, there is only one dip.
            doubtful[j] = curvature > 0.8 * p.precision[j]
            if doubtful[j]:
                set_scaled(pointer(bounds, j * POINTS), bent[j], pointer(curves.values, 0), POINTS)
                offset[j] = -bent[j] * at.bend[j]
                slope[j] = at.gradient[j] - bent[j] * at.bend_slope[j]
        normsys = pointer(curves.values, POINTS)
        _add_normsys(p, at, x, normsys, doubtful, pointer(bounds, 0), offset, slope)
        for j in range(p.shared):
            for side in range(2 if doubtful[j] else 0):
                peak, lowest = 0.0, MARGIN
                for outward in range(POINTS):
                    k = outward if side else POINTS - 1 - outward
                    move, pull = GRID[k] - x[j], GRID[k] - data[p.terms + j]
                    # The constraint alone rules out what is too far from its datum.
                    if (move > 0) != side or p.precision[j] * pull * pull > 2 * (value + 1):
                        continue
                    height = bounds[j, k] + offset[j]
                    height += move * (slope[j] + 0.5 * p.precision[j] * move)
                    # The likelihood cannot gain more than `value`, so that is deep enough.
                    if height < peak and height < lowest and lowest > -value:
                        # The nearest point of a dip, and then its lowest.
                        slot = 2 * side + (lowest < MARGIN)
                        lowest = depths[row, j, slot] = height
                        places[row, j, slot] = GRID[k]
                    peak = max(peak, height)


@inner
def _weigh(p: Problem, at: Point, sharpness: Floats, bent: Floats, curvature: Floats) -> None:
    """What the tangents make of each parameter's bend, in `bent`, and of each scale, in
    `scale_sum`; and the most `curvature` that its normsys curves can have."""
    clear(bent, p.padded)
    clear(curvature, p.padded)
    clear(at.scale_sum, p.scales)
    for cell in range(p.cells):
        for e in range(p.entry_start[cell], p.entry_start[cell + 1]):
            weight = at.first[cell] * at.factor[e] * at.scale[p.entry_scale[e]]
            at.scale_sum[p.entry_scale[e]] += weight * at.base[e]
            for b in range(p.shift_start[e], p.shift_start[e + 1]):
                even = load(p.shift_table, b * SHIFT_BLOCK + WIDTH)
                accumulate(bent, p.shift_block[b], weight * even)
    for scale in range(p.scales):
        weight = abs(at.scale_sum[scale])
        for b in range(p.scale_start[scale], p.scale_start[scale + 1]):
            accumulate(curvature, p.scale_block[b], weight * load(sharpness, b * WIDTH))


@inner
def _add_normsys(
    p: Problem,
    at: Point,
    x: Floats,
    curves: Floats,
    wanted: Floats,
    bounds: Floats,
    offset: Floats,
    slope: Floats,
) -> None:
    """Add the weighted curves to `bounds`, and take their tangents at `x` off the other two."""
    for scale in range(p.scales):
        weight = at.scale_sum[scale]
        for b in range(p.scale_start[scale], p.scale_start[scale + 1]):
            for lane in range(WIDTH):
                j, curve = p.scale_block[b] + lane, b * WIDTH + lane
                if not wanted[j]:
                    continue
                here, table = 0.0, pointer(p.scale_table, b * SCALE_BLOCK + lane)
                for n in range(5, -1, -1):
                    here = (here + table[n * WIDTH]) * x[j]
                here = 1 + here if at.inside[j] else math.exp(at.scale_slope[curve] * x[j])
                values = pointer(curves, curve * POINTS)
                add_scaled(pointer(bounds, j * POINTS), weight / here, values, POINTS)
                offset[j] -= weight
                slope[j] -= weight * at.scale_slope[curve]

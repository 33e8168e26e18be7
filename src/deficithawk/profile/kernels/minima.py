"""Where a likelihood may have a lower minimum than the one that a fit has found.

A Poisson term is convex in its mean, so it lies above its tangent at the fit. With every term
replaced by that tangent, what is left is a lower bound on the negative log likelihood. If the
modifiers add up, that bound is a sum of one function for each parameter, and a fit at the lowest
point of each is the global minimum. Otherwise the other minima of those functions show where to
start again. Modifiers that multiply make this a guide and not a proof.
"""

import math
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inner, lean
from deficithawk.jit.simd import (
    WIDTH,
    accumulate,
    add_scaled,
    clear,
    load,
    pointer,
    pointers,
    set_scaled,
)
from deficithawk.model.arrays import Floats
from deficithawk.model.histfactory import histosys_even, normsys_values
from deficithawk.profile.kernels.layout import Point, Problem, Step
from deficithawk.profile.kernels.terms import differentiate, evaluate
from deficithawk.profile.kernels.yields import HISTOSYS_BLOCK, HISTOSYS_CODES, Tables

# The values at which a normsys or histosys is tried: 0.2 apart where its interpolation turns, and
# out to 25. Their number is a multiple of WIDTH.
GRID = np.sinh(np.linspace(-3.9, 3.9, 40))
POINTS = len(GRID)
# A minimum counts up to this far above the fit, in log likelihood. That allows for the grid's steps
# and for products of modifiers.
MARGIN = 0.05
# A parameter whose modifiers curve by less than this share of its constraint has one minimum. The
# rest allows for the grid's steps. Curvatures count out to _CURVED, and a normsys may be as small
# as it gets within _LIKELY.
SAFE_CURVATURE, _CURVED, _LIKELY = 0.8, 6, 3
# Places per parameter: on either side, the nearest and the lowest point of another minimum.
PLACES = 4


class Curves(NamedTuple):
    """Rows of `values` on the GRID: the even part of a histosys, and then each normsys.

    `sharpness` has each normsys' largest second derivative, over its smallest likely value, and
    `even_sharpness` that of the even part.
    """

    values: Floats
    sharpness: Floats
    even_sharpness: float


def tabulate(m: Tables) -> Curves:
    blocks = m.normsys_table.reshape(-1, 8, WIDTH)
    values, smallest = np.empty((1 + len(blocks) * WIDTH, POINTS)), np.empty(len(blocks) * WIDTH)
    values[0], largest = histosys_even(GRID, HISTOSYS_CODES[m.histosys_code]), smallest.copy()
    # Lane by lane, or a large model's intermediate arrays would take 100 MB.
    for lane in range(WIDTH):
        numbers = blocks[:, :, lane]
        low, high = np.exp(-numbers[:, 7]), np.exp(numbers[:, 6])
        with np.errstate(over="ignore"):
            normsys = normsys_values(GRID[:, None], low, high, numbers[:, :6], m.polynomial_reach)
        values[1 + lane :: WIDTH] = normsys = np.minimum(normsys.T, 1e40)
        largest[lane::WIDTH] = _largest_curvatures(normsys)
        smallest[lane::WIDTH] = normsys[:, np.abs(GRID) < _LIKELY].min(axis=1)
    sharpness = largest / np.maximum(smallest, 1e-100)
    return Curves(values, sharpness, float(_largest_curvatures(values[:1])[0]))


def _largest_curvatures(values: Floats) -> Floats:
    second = np.diff(np.diff(values) / np.diff(GRID)) * 2 / (GRID[2:] - GRID[:-2])
    return np.abs(second[:, np.abs(GRID[1:-1]) < _CURVED]).max(axis=1)


@lean
def other_minima(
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
    """For each fit in `points` and each shared parameter: up to four `places` in other minima of
    the bound, two to either side, and their `depths` over the fit. The rest is left alone.

    `bounds` is working memory, with a row of POINTS for each shared parameter.
    """
    p, at, s = pointers(problem), pointers(point), pointers(step)
    for row in range(len(points)):
        data, x = pointer(datasets, row * (p.terms + p.size)), pointer(points, row * p.size)
        value, _ = evaluate(p, at, data, x)
        differentiate(p, at, data, x)
        even_weight, doubtful, offset, slope = s.spare, s.floating, s.residual, s.solved
        _weigh(p, at, pointer(curves.sharpness, 0), even_weight, doubtful)
        for j in range(p.model.front):
            curvature = doubtful[j] + curves.even_sharpness * abs(even_weight[j])
            doubtful[j] = curvature > SAFE_CURVATURE * p.precision[j]
            if doubtful[j]:
                set_scaled(
                    pointer(bounds, j * POINTS), even_weight[j], pointer(curves.values, 0), POINTS
                )
                offset[j] = -even_weight[j] * at.parts.even[j]
                slope[j] = at.gradient[j] - even_weight[j] * at.parts.even_slope[j]
        normsys = pointer(curves.values, POINTS)
        _add_normsys(p, at, x, normsys, doubtful, pointer(bounds, 0), offset, slope)
        for j in range(p.model.front):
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
                        # The nearest point below a peak, and then the lowest.
                        slot = 2 * side + (lowest < MARGIN)
                        lowest = depths[row, j, slot] = height
                        places[row, j, slot] = GRID[k]
                    peak = max(peak, height)


@inner
def _weigh(
    p: Problem, at: Point, sharpness: Floats, even_weight: Floats, curvature: Floats
) -> None:
    """What the tangents make of each parameter's even part, in `even_weight`, and of each group, in
    `group_sum`; and the most `curvature` that its normsys curves can have."""
    m, parts = p.model, at.parts
    clear(even_weight, p.padded)
    clear(curvature, p.padded)
    clear(at.group_sum, m.groups)
    for cell in range(p.cells):
        for e in range(m.entry_start[cell], m.entry_start[cell + 1]):
            weight = at.first[cell] * parts.factor[e] * parts.normsys[m.group[e]]
            at.group_sum[m.group[e]] += weight * parts.base[e]
            for b in range(m.histosys_start[e], m.histosys_start[e + 1]):
                even = load(m.histosys_table, b * HISTOSYS_BLOCK + WIDTH)
                accumulate(even_weight, m.histosys_block[b], weight * even)
    for group in range(m.groups):
        weight = abs(at.group_sum[group])
        for b in range(m.normsys_start[group], m.normsys_start[group + 1]):
            accumulate(curvature, m.normsys_block[b], weight * load(sharpness, b * WIDTH))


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
    m, parts = p.model, at.parts
    for group in range(m.groups):
        weight = at.group_sum[group]
        for b in range(m.normsys_start[group], m.normsys_start[group + 1]):
            for lane in range(WIDTH):
                j, curve = m.normsys_block[b] + lane, b * WIDTH + lane
                if not wanted[j]:
                    continue
                here = math.exp(at.normsys_slope[curve] * x[j])
                here = at.normsys_value[curve] if parts.inside[j] else here
                values = pointer(curves, curve * POINTS)
                add_scaled(pointer(bounds, j * POINTS), weight / here, values, POINTS)
                offset[j] -= weight
                slope[j] -= weight * at.normsys_slope[curve]

"""How a likelihood and the solver's working memory are laid out.

A *term* is a Poisson term: a cell, or after the cells a Poisson constraint. A *local* parameter is
a factor that acts in one cell, and the others are *shared*. Vectors hold the shared ones and then
the local ones, each part padded to whole *blocks* of WIDTH. A *scale* is the product of an entry's
normsys curves, which the bins of a channel have in common.
"""

from typing import NamedTuple

import numpy as np

from deficithawk.jit.simd import WIDTH
from deficithawk.model.arrays import Floats, Ints

CODE0, CODE2, CODE4P = 0, 1, 2
# Numbers per block. Shifts: the odd and the even part. Scales: code 4's six coefficients, and the
# slope of the logarithm above and below them.
SHIFT_BLOCK, SCALE_BLOCK = 2 * WIDTH, 8 * WIDTH


class Problem(NamedTuple):
    """Each `*_start` array cuts those after it into a run per owner.

    A dataset is a count for each term, and then a Gaussian centre for each parameter.
    """

    cells: int
    terms: int
    scales: int
    shared: int
    padded: int
    size: int
    # Whether linear systems are solved among the cells, and not among the shared parameters.
    dual: bool
    shift_code: int
    # Normsys curves are exponentials from this far out.
    scale_reach: float
    # Per cell: its entries.
    entry_start: Ints
    nominal: Floats
    entry_scale: Ints
    # Per entry, and per scale: the blocks of parameters that act on it, by their first.
    shift_start: Ints
    shift_block: Ints
    shift_table: Floats
    scale_start: Ints
    scale_block: Ints
    scale_table: Floats
    # Per entry: a constant, and the parameters that multiply it, with their places in `slopes`.
    constant: Floats
    factor_start: Ints
    factor_parameter: Ints
    factor_slot: Ints
    # A link ties one parameter to one term: the local parameters, and then the constraints.
    locals: int
    links: int
    link_term: Ints
    link_parameter: Ints
    rates: Floats
    # Per parameter: 1 / width^2 of its Gaussian constraint, or 0; and 1 if it is a factor.
    precision: Floats
    is_factor: Floats


class Point(NamedTuple):
    """The likelihood at one point."""

    # Per shared parameter: the histosys bend with its derivatives, and where on a normsys curve.
    bend: Floats
    bend_slope: Floats
    bend_curvature: Floats
    inside: Floats
    above: Floats
    below: Floats
    # Per scale: its value and two spare numbers; per block, two derivatives of its logarithm.
    scale: Floats
    scale_growth: Floats
    scale_sum: Floats
    scale_slope: Floats
    scale_curvature: Floats
    # Per entry: the shifted yield, and the product of its factors; per block, the yield's slope.
    base: Floats
    factor: Floats
    shift_slope: Floats
    # Per term: its mean, the derivative in it, and the solver's estimates for that derivative at
    # the minimum and for the curvature on the way.
    mean: Floats
    first: Floats
    multiplier: Floats
    weight: Floats
    # The slopes of the means: a row of shared parameters per cell, and then the links.
    slopes: Floats
    # Per parameter: the gradient, the curvature of its own constraint and interpolations, and
    # the Fisher information of the terms; and zeros to add up in.
    gradient: Floats
    curvature: Floats
    information: Floats
    factor_sum: Floats


class Step(NamedTuple):
    """What finding one step needs."""

    matrix: Floats
    # Per term.
    variance: Floats
    pull: Floats
    change: Floats
    origin: Floats
    miss: Floats
    # Per parameter.
    damping: Floats
    floating: Floats
    inverse: Floats
    diagonal: Floats
    excess: Floats
    spare: Floats
    move: Floats
    cautious: Floats
    residual: Floats
    solved: Floats
    search: Floats
    image: Floats
    curved: Floats
    correction: Floats
    trial: Floats


def whole_blocks(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


def allocate(problem: Problem) -> tuple[Problem, Point, Step]:
    """Working memory and a copy of the tables, with every block on one cache line."""
    p = problem
    order = whole_blocks(p.cells if p.dual else p.shared)
    lengths = (
        [len(p.shift_table), len(p.scale_table)]
        + [p.padded] * 6
        + [p.scales] * 3
        + [WIDTH * len(p.scale_block)] * 2
        + [len(p.nominal)] * 2
        + [WIDTH * len(p.shift_block)]
        + [p.terms] * 4
        + [p.cells * p.padded + p.links]
        + [p.size] * 4
        + [order * order]
        + [p.terms] * 5
        + [p.size] * 15
    )
    memory = np.zeros(sum(lengths) + WIDTH * (len(lengths) + 1))
    start, arrays = -memory.ctypes.data // 8 % WIDTH, []
    for length in map(whole_blocks, lengths):
        arrays.append(memory[start : start + length])
        start += length
    shifts, scales, *rest = arrays
    shifts[:], scales[:] = p.shift_table, p.scale_table
    point, step = Point(*rest[: len(Point._fields)]), Step(*rest[len(Point._fields) :])
    point.slopes[p.cells * p.padded + p.locals :][: len(p.rates)] = p.rates
    return p._replace(shift_table=shifts, scale_table=scales), point, step

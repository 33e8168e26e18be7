"""How a likelihood and the solver's working memory are laid out.

A *term* is a Poisson term: a cell, or after the cells a Poisson constraint. A *local* parameter is
a factor that acts in one cell, and the others are *shared*. Vectors hold the shared ones and then
the local ones, each part padded to whole blocks. `yields.py` explains blocks and groups.
"""

from typing import NamedTuple

from deficithawk.jit.simd import WIDTH, aligned_zeros, whole_blocks
from deficithawk.model.arrays import Floats, Ints
from deficithawk.profile.kernels.yields import Parts, Tables, allocate_parts


class Problem(NamedTuple):
    """A dataset is a count for each term, and then a Gaussian centre for each parameter."""

    model: Tables
    cells: int
    terms: int
    shared: int
    padded: int
    size: int
    # Whether linear systems are solved among the cells, and not among the shared parameters.
    dual: bool
    # Per factor of an entry: its place in `slopes`.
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

    parts: Parts
    # Per group: two spare numbers.
    group_growth: Floats
    group_sum: Floats
    # Per normsys term: what `differentiate_normsys` gives. Per histosys term: the slope of `base`.
    normsys_value: Floats
    normsys_slope: Floats
    normsys_curvature: Floats
    histosys_slope: Floats
    # Per term: its mean, the derivative in it, and the solver's estimates for that derivative at
    # the minimum and for the curvature on the way.
    mean: Floats
    first: Floats
    multiplier: Floats
    weight: Floats
    # The slopes of the means: a row of shared parameters per cell, and then the links.
    slopes: Floats
    # Per parameter: the gradient; the curvature of its own constraint and interpolations, and how
    # much of that `add_cross_terms` repeats; the Fisher information of the terms; zeros to add in.
    gradient: Floats
    curvature: Floats
    repeated: Floats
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
    multiplier: Floats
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


def allocate(p: Problem) -> tuple[Problem, Point, Step]:
    """The problem with working memory, as the kernels take them."""
    m, order = p.model, whole_blocks(p.cells if p.dual else p.shared)
    point = aligned_zeros(
        *[m.groups] * 2,
        *[WIDTH * len(m.normsys_block)] * 3,
        WIDTH * len(m.histosys_block),
        *[p.terms] * 4,
        p.cells * p.padded + p.links,
        *[p.size] * 5,
    )
    at = Point(allocate_parts(m), *point)
    at.slopes[p.cells * p.padded + p.locals :][: len(p.rates)] = p.rates
    return p, at, Step(*aligned_zeros(order * order, *[p.terms] * 6, *[p.size] * 15))

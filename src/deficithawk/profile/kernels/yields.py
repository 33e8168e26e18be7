"""The yields of a HistFactory model, compiled: for fits and for drawn parameters alike.

`HistFactory.by_sample` is the plain version. Here the histosys and normsys parameters lie at the
front of a vector `x`, and are taken in *blocks* of WIDTH. A *group* is a set of normsys terms,
which the bins of a sample mostly have in common.
"""

import math
from typing import NamedTuple

from deficithawk.jit import inner
from deficithawk.jit.simd import WIDTH, aligned_zeros, load, pointer, product, spread, store, total
from deficithawk.model.arrays import Floats, Ints

HISTOSYS_CODES = ("code0", "code2", "code4p")
CODE0, CODE2, CODE4P = range(3)
# Numbers per block. Histosys: the odd and the even part. Normsys: code 4's six coefficients, and
# the slope of the logarithm above and below them.
HISTOSYS_BLOCK, NORMSYS_BLOCK = 2 * WIDTH, 8 * WIDTH
# Less than the rounding of a normsys polynomial. It keeps that off 0, since slopes divide by it.
OFF_ROOT = 1e-17


class Tables(NamedTuple):
    """A model whose entries add up to some sums. A `*_start` cuts what follows it into runs."""

    sums: int
    groups: int
    # No parameter from this place on is interpolated in.
    front: int
    histosys_code: int
    polynomial_reach: float
    # Per sum: its entries.
    entry_start: Ints
    nominal: Floats
    group: Ints
    # Per entry, and per group: the blocks of parameters that act on it, by their first.
    histosys_start: Ints
    histosys_block: Ints
    histosys_table: Floats
    normsys_start: Ints
    normsys_block: Ints
    normsys_table: Floats
    # Per entry: the parameters that multiply it.
    factor_start: Ints
    factor_parameter: Ints


class Parts(NamedTuple):
    """What the yields at one point are made of."""

    # Per parameter: the even part of a histosys with its derivatives, and 1 for the stretch of a
    # normsys that it is on.
    even: Floats
    even_slope: Floats
    even_curvature: Floats
    inside: Floats
    above: Floats
    below: Floats
    # Per group: the product of its terms.
    normsys: Floats
    # Per entry: the yield with its histosys, and the product of its factors.
    base: Floats
    factor: Floats


def allocate_parts(m: Tables) -> Parts:
    return Parts(*aligned_zeros(*[m.front] * 6, m.groups, *[len(m.nominal)] * 2))


@inner
def interpolate(m: Tables, parts: Parts, x: Floats) -> None:
    """Set the `parts` of each parameter, for the parameters `x`."""
    for j in range(m.front):
        alpha, size, side = x[j], abs(x[j]), math.copysign(1.0, x[j])
        y = size * size
        even = y * (1.875 + y * (0.375 * y - 1.25))
        slope, curvature = alpha * (3.75 + y * (2.25 * y - 5.0)), 3.75 + y * (11.25 * y - 15.0)
        if size >= 1.0 or m.histosys_code == CODE0:
            even, slope, curvature = size, side, 0.0
        if m.histosys_code == CODE2:
            even, slope, curvature = (
                (y, 2 * alpha, 2.0) if size < 1 else (2 * size - 1, 2 * side, 0.0)
            )
        parts.even[j], parts.even_slope[j], parts.even_curvature[j] = even, slope, curvature
        outside = 1.0 if size >= m.polynomial_reach else 0.0
        parts.inside[j] = 1.0 - outside
        parts.above[j], parts.below[j] = outside * (0.5 + 0.5 * side), outside * (0.5 - 0.5 * side)


@inner
def sum_yields(m: Tables, parts: Parts, x: Floats, sums: Floats) -> None:
    """Set `sums` and `parts` for the parameters `x`."""
    interpolate(m, parts, x)
    for group in range(m.groups):
        polynomials, exponents = spread(1.0), spread(0.0)
        for b in range(m.normsys_start[group], m.normsys_start[group + 1]):
            j, table = m.normsys_block[b], pointer(m.normsys_table, b * NORMSYS_BLOCK)
            near = load(parts.inside, j) * load(x, j)
            value = load(table, 5 * WIDTH) * near
            for n in range(4, -1, -1):
                value = (value + load(table, n * WIDTH)) * near
            polynomials *= value + 1.0 + OFF_ROOT
            rate = load(parts.above, j) * load(table, 6 * WIDTH)
            exponents += (rate + load(parts.below, j) * load(table, 7 * WIDTH)) * load(x, j)
        exponent = total(exponents)
        parts.normsys[group] = product(polynomials) * (math.exp(exponent) if exponent else 1.0)

    for i in range(m.sums):
        whole = 0.0
        for e in range(m.entry_start[i], m.entry_start[i + 1]):
            base, factor = m.nominal[e], 1.0
            if m.histosys_start[e] < m.histosys_start[e + 1]:
                shifts = spread(0.0)
                for b in range(m.histosys_start[e], m.histosys_start[e + 1]):
                    j, table = m.histosys_block[b], pointer(m.histosys_table, b * HISTOSYS_BLOCK)
                    shifts += load(table, 0) * load(x, j) + load(table, WIDTH) * load(parts.even, j)
                base += total(shifts)
            for f in range(m.factor_start[e], m.factor_start[e + 1]):
                factor *= x[m.factor_parameter[f]]
            parts.base[e], parts.factor[e] = base, factor
            whole += base * factor * parts.normsys[m.group[e]]
        sums[i] = whole


@inner
def differentiate_normsys(
    m: Tables, parts: Parts, x: Floats, values: Floats, slopes: Floats, curvatures: Floats
) -> None:
    """Per normsys term, after `sum_yields`: the value of its polynomial, or 1 beyond that; and its
    two derivatives, each over the term's own value."""
    for b in range(m.normsys_start[m.groups]):
        j, table = m.normsys_block[b], pointer(m.normsys_table, b * NORMSYS_BLOCK)
        inside = load(parts.inside, j)
        near = inside * load(x, j)
        # Horner's rule, with the first derivative and half of the second.
        second = load(table, 5 * WIDTH)
        value = second * near + load(table, 4 * WIDTH)
        first = second * near + value
        value = value * near + load(table, 3 * WIDTH)
        for n in range(2, -2, -1):
            second = second * near + first
            first = first * near + value
            value = value * near + (load(table, n * WIDTH) if n >= 0 else spread(1.0))
        rate = load(parts.above, j) * load(table, 6 * WIDTH)
        rate += load(parts.below, j) * load(table, 7 * WIDTH)
        value += OFF_ROOT
        inverse = inside / value
        store(values, b * WIDTH, value)
        store(slopes, b * WIDTH, first * inverse + rate)
        store(curvatures, b * WIDTH, (second + second) * inverse + rate * rate)

"""The negative log likelihood of a HistFactory model, and its derivatives."""

import math

from deficithawk.jit.simd import (
    WIDTH,
    accumulate,
    clear,
    inner,
    load,
    pointer,
    product,
    spread,
    store,
    total,
)
from deficithawk.model.arrays import Floats
from deficithawk.profile.kernels.layout import (
    CODE0,
    CODE2,
    SCALE_BLOCK,
    SHIFT_BLOCK,
    Point,
    Problem,
)

NO_YIELD = 1e-40
# An empty bin's term, its yield, would reward a negative yield without end. Below zero it bends
# back up, with its minimum at minus this many events.
SLACK = 0.01
# Events without a yield are impossible. So that a fit can start there, a parabola this many times
# as steep as the term's own draws the yield up.
RESCUE = 1e4
# The share of the Fisher information that stands in for a curvature of zero.
FLAT = 1e-11


@inner
def evaluate(p: Problem, at: Point, data: Floats, x: Floats) -> tuple[float, int]:
    """The value, and the number of terms with events but no yield, which make it infinite."""
    for j in range(p.shared):
        size, side = abs(x[j]), math.copysign(1.0, x[j])
        y = size * size
        bend = y * (1.875 + y * (0.375 * y - 1.25))
        slope = x[j] * (3.75 + y * (2.25 * y - 5.0))
        curvature = 3.75 + y * (11.25 * y - 15.0)
        if size >= 1.0 or p.shift_code == CODE0:
            bend, slope, curvature = size, side, 0.0
        if p.shift_code == CODE2:
            bend, slope, curvature = (
                (y, 2 * x[j], 2.0) if size < 1 else (2 * size - 1, 2 * side, 0.0)
            )
        at.bend[j], at.bend_slope[j], at.bend_curvature[j] = bend, slope, curvature
        outside = 1.0 if size >= p.scale_reach else 0.0
        at.inside[j] = 1.0 - outside
        at.above[j], at.below[j] = outside * (0.5 + 0.5 * side), outside * (0.5 - 0.5 * side)

    for scale in range(p.scales):
        polynomials, exponents = spread(1.0), spread(0.0)
        for b in range(p.scale_start[scale], p.scale_start[scale + 1]):
            j, table = p.scale_block[b], pointer(p.scale_table, b * SCALE_BLOCK)
            inside, alpha = load(at.inside, j), load(x, j)
            near = inside * alpha
            # Horner's rule, with the first derivative and half of the second.
            second = load(table, 5 * WIDTH)
            value = second * near + load(table, 4 * WIDTH)
            first = second * near + value
            value = value * near + load(table, 3 * WIDTH)
            for n in range(2, -2, -1):
                second = second * near + first
                first = first * near + value
                value = value * near + (load(table, n * WIDTH) if n >= 0 else spread(1.0))
            rate = load(at.above, j) * load(table, 6 * WIDTH)
            rate += load(at.below, j) * load(table, 7 * WIDTH)
            polynomials *= value
            exponents += rate * alpha
            inverse = inside / value
            first *= inverse
            store(at.scale_slope, b * WIDTH, first + rate)
            store(at.scale_curvature, b * WIDTH, (second + second) * inverse - first * first)
        exponent = total(exponents)
        at.scale[scale] = product(polynomials) * (math.exp(exponent) if exponent != 0 else 1.0)

    for cell in range(p.cells):
        mean = 0.0
        for e in range(p.entry_start[cell], p.entry_start[cell + 1]):
            shifts = spread(0.0)
            for b in range(p.shift_start[e], p.shift_start[e + 1]):
                j, table = p.shift_block[b], pointer(p.shift_table, b * SHIFT_BLOCK)
                shifts += load(table, 0) * load(x, j) + load(table, WIDTH) * load(at.bend, j)
            base, factor = p.nominal[e] + total(shifts), p.constant[e]
            for f in range(p.factor_start[e], p.factor_start[e + 1]):
                factor *= x[p.factor_parameter[f]]
            at.base[e], at.factor[e] = base, factor
            mean += base * factor * at.scale[p.entry_scale[e]]
        at.mean[cell] = mean
    for k in range(p.locals, p.links):
        at.mean[p.link_term[k]] = p.rates[k - p.locals] * x[p.link_parameter[k]]

    squares = spread(0.0)
    for j in range(0, p.size, WIDTH):
        pull = load(x, j) - load(data, p.terms + j)
        squares += load(p.precision, j) * pull * pull
    loss, unexplained = 0.5 * total(squares), 0
    for i in range(p.terms):
        count, mean = data[i], at.mean[i]
        if count == 0:
            loss += mean if mean >= 0 else mean * (1 + mean / (2 * SLACK))
            continue
        excess = (mean - count) / count
        if mean <= NO_YIELD:
            unexplained += 1
            loss += 0.5 * RESCUE * count * excess * excess
        else:
            # log1p keeps the digits that matter at large counts.
            logarithm = math.log1p(excess) if abs(excess) < 0.01 else math.log(mean / count)
            loss += count * (excess - logarithm)
    return loss, unexplained


@inner
def differentiate(p: Problem, at: Point, data: Floats, x: Floats) -> None:
    """Fill in the derivatives at the point that was last evaluated.

    Second derivatives take each term's slope from `multiplier`. At high counts the true slope is
    huge just beside the valley that a fit follows, and says nothing about the valley itself.
    """
    for j in range(0, p.size, WIDTH):
        precision = load(p.precision, j)
        store(at.gradient, j, precision * (load(x, j) - load(data, p.terms + j)))
        store(at.curvature, j, precision)
        store(at.information, j, spread(0.0))
    for i in range(p.terms):
        count, mean, multiplier = data[i], at.mean[i], at.multiplier[i]
        if count == 0 and mean >= 0:
            first, multiplier, weight = 1.0, 1.0, FLAT / (1.0 + mean)
        elif count == 0:
            first, weight = 1 + mean / SLACK, 1 / SLACK
        elif mean <= NO_YIELD:
            first, multiplier, weight = RESCUE * (mean - count) / count, 0.0, RESCUE / count
        else:
            inverse = 1 / mean
            first, ratio = (mean - count) * inverse, count * inverse
            # This tends to count / mean^2, but far away it steps to the count at once.
            low, high = (0.5 * ratio, 2.0) if ratio < 1 else (0.5, 2 * ratio)
            guess = 1 - multiplier
            guess = low if guess < low else high if guess > high else guess
            multiplier, weight = 1 - guess, guess * inverse
        at.first[i], at.multiplier[i], at.weight[i] = first, multiplier, weight

    links = pointer(at.slopes, p.cells * p.padded)
    clear(at.slopes, p.cells * p.padded)
    clear(at.scale_sum, p.scales)
    for k in range(p.locals):
        links[k] = 0.0
    for cell in range(p.cells):
        row, multiplier = pointer(at.slopes, cell * p.padded), at.multiplier[cell]
        for e in range(p.entry_start[cell], p.entry_start[cell + 1]):
            scale = p.entry_scale[e]
            times = at.factor[e] * at.scale[scale]
            value, pressure = at.base[e] * times, multiplier * times
            for b in range(p.shift_start[e], p.shift_start[e + 1]):
                j, table = p.shift_block[b], pointer(p.shift_table, b * SHIFT_BLOCK)
                even = load(table, WIDTH)
                slope = load(table, 0) + even * load(at.bend_slope, j)
                store(at.shift_slope, b * WIDTH, slope)
                accumulate(row, j, times * slope)
                accumulate(at.curvature, j, pressure * even * load(at.bend_curvature, j))
            for b in range(p.scale_start[scale], p.scale_start[scale + 1]):
                accumulate(row, p.scale_block[b], value * load(at.scale_slope, b * WIDTH))
            at.scale_sum[scale] += multiplier * value
        # Apart from the blocks, which a processor reads slowly just after a write of one number.
        for e in range(p.entry_start[cell], p.entry_start[cell + 1]):
            start, stop = p.factor_start[e], p.factor_start[e + 1]
            bare = at.base[e] * p.constant[e] * at.scale[p.entry_scale[e]]
            for f in range(start, stop):
                rest = bare
                for other in range(f + 1, stop):
                    rest *= x[p.factor_parameter[other]]
                at.slopes[p.factor_slot[f]] += rest
                bare *= x[p.factor_parameter[f]]
    for scale in range(p.scales):
        pressure = at.scale_sum[scale]
        for b in range(p.scale_start[scale], p.scale_start[scale + 1]):
            accumulate(
                at.curvature, p.scale_block[b], pressure * load(at.scale_curvature, b * WIDTH)
            )

    for cell in range(p.cells):
        first, fisher = at.first[cell], at.weight[cell] + 1 / (1 + abs(at.mean[cell]))
        for j in range(0, p.padded, WIDTH):
            slope = load(at.slopes, cell * p.padded + j)
            accumulate(at.gradient, j, first * slope)
            accumulate(at.information, j, fisher * slope * slope)
    for k in range(p.links):
        i, j = p.link_term[k], p.link_parameter[k]
        at.gradient[j] += at.first[i] * links[k]
        at.information[j] += (at.weight[i] + 1 / (1 + abs(at.mean[i]))) * links[k] * links[k]


@inner
def add_cross_terms(p: Problem, at: Point, x: Floats, move: Floats, result: Floats) -> None:
    """Add `move` times the part of the Hessian that comes from products of modifiers."""
    for scale in range(p.scales):
        sums = spread(0.0)
        for b in range(p.scale_start[scale], p.scale_start[scale + 1]):
            sums += load(at.scale_slope, b * WIDTH) * load(move, p.scale_block[b])
        at.scale_growth[scale], at.scale_sum[scale] = total(sums), 0.0
    for cell in range(p.cells):
        for e in range(p.entry_start[cell], p.entry_start[cell + 1]):
            scale, base = p.entry_scale[e], at.base[e]
            pressure, growth = at.multiplier[cell] * at.scale[scale], at.scale_growth[scale]
            start, stop = p.factor_start[e], p.factor_start[e + 1]
            factor, factor_rise = p.constant[e], 0.0
            for f in range(start, stop):
                j = p.factor_parameter[f]
                factor, factor_rise = factor * x[j], factor_rise * x[j] + factor * move[j]
            rise = pressure * (factor * growth + factor_rise)
            sums = spread(0.0)
            for b in range(p.shift_start[e], p.shift_start[e + 1]):
                slope = load(at.shift_slope, b * WIDTH)
                sums += slope * load(move, p.shift_block[b])
                accumulate(result, p.shift_block[b], rise * slope)
            base_rise = total(sums)
            at.scale_sum[scale] += rise * base + pressure * factor * base_rise
            before = pressure * p.constant[e] * base
            before_rise = pressure * p.constant[e] * (base_rise + base * growth)
            for f in range(start, stop):
                rest, rest_rise = before, before_rise
                for other in range(f + 1, stop):
                    j = p.factor_parameter[other]
                    rest, rest_rise = rest * x[j], rest_rise * x[j] + rest * move[j]
                j = p.factor_parameter[f]
                at.factor_sum[j] += rest_rise
                before, before_rise = before * x[j], before_rise * x[j] + before * move[j]
    for scale in range(p.scales):
        rise = at.scale_sum[scale]
        for b in range(p.scale_start[scale], p.scale_start[scale + 1]):
            accumulate(result, p.scale_block[b], rise * load(at.scale_slope, b * WIDTH))
    for j in range(0, p.size, WIDTH):
        accumulate(result, j, load(at.factor_sum, j))
        store(at.factor_sum, j, spread(0.0))

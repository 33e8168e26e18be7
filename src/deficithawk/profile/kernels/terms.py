"""The negative log likelihood of a HistFactory model, and its derivatives."""

import math

from deficithawk.jit import inner
from deficithawk.jit.simd import WIDTH, accumulate, clear, load, pointer, spread, store, total
from deficithawk.model.arrays import Floats
from deficithawk.profile.kernels.layout import Point, Problem
from deficithawk.profile.kernels.yields import HISTOSYS_BLOCK, differentiate_normsys, sum_yields

# A smaller mean counts as none. It is far below what the cores keep, 1e-30.
NO_YIELD = 1e-40
# An empty bin's term, its yield, would reward a negative yield without end. Below zero it bends
# back up, with its minimum at minus this many events.
NEGATIVE_EVENTS = 0.01
# Events without a yield are impossible. So that a fit can start there, a parabola this many times
# as steep as the term's own draws the yield up.
PENALTY = 1e4
# The share of the Fisher information that stands in for a curvature of zero.
RIDGE = 1e-11


@inner
def evaluate(p: Problem, at: Point, data: Floats, x: Floats) -> tuple[float, int]:
    """The value, and the number of terms with events but no yield, which make it infinite."""
    sum_yields(p.model, at.parts, x, at.mean)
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
            loss += mean if mean >= 0 else mean * (1 + mean / (2 * NEGATIVE_EVENTS))
            continue
        excess = (mean - count) / count
        if mean <= NO_YIELD:
            unexplained += 1
            loss += 0.5 * PENALTY * count * excess * excess
        else:
            # log1p keeps the digits that matter at large counts.
            logarithm = math.log1p(excess) if abs(excess) < 0.01 else math.log(mean / count)
            loss += count * (excess - logarithm)
    return loss, unexplained


@inner
def differentiate(p: Problem, at: Point, data: Floats, x: Floats) -> None:
    """Fill in the derivatives at the point that was last evaluated.

    Second derivatives take each term's slope from `multiplier`. At high counts the true slope is
    huge once a mean is slightly off its count, and says nothing about the slope at the minimum.
    """
    m, parts = p.model, at.parts
    differentiate_normsys(m, parts, x, at.normsys_value, at.normsys_slope, at.normsys_curvature)
    for j in range(0, p.size, WIDTH):
        precision = load(p.precision, j)
        store(at.gradient, j, precision * (load(x, j) - load(data, p.terms + j)))
        store(at.curvature, j, precision)
        store(at.repeated, j, spread(0.0))
        store(at.information, j, spread(0.0))
    for i in range(p.terms):
        count, mean, multiplier = data[i], at.mean[i], at.multiplier[i]
        if count == 0 and mean >= 0:
            first, multiplier, weight = 1.0, 1.0, RIDGE / (1.0 + mean)
        elif count == 0:
            first, weight = 1 + mean / NEGATIVE_EVENTS, 1 / NEGATIVE_EVENTS
        elif mean <= NO_YIELD:
            first, multiplier, weight = PENALTY * (mean - count) / count, 0.0, PENALTY / count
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
    clear(at.group_sum, m.groups)
    for k in range(p.locals):
        links[k] = 0.0
    for cell in range(p.cells):
        row, multiplier = pointer(at.slopes, cell * p.padded), at.multiplier[cell]
        for e in range(m.entry_start[cell], m.entry_start[cell + 1]):
            group = m.group[e]
            times = parts.factor[e] * parts.normsys[group]
            value, weighted = parts.base[e] * times, multiplier * times
            for b in range(m.histosys_start[e], m.histosys_start[e + 1]):
                j, table = m.histosys_block[b], pointer(m.histosys_table, b * HISTOSYS_BLOCK)
                even = load(table, WIDTH)
                slope = load(table, 0) + even * load(parts.even_slope, j)
                store(at.histosys_slope, b * WIDTH, slope)
                accumulate(row, j, times * slope)
                accumulate(at.curvature, j, weighted * even * load(parts.even_curvature, j))
            for b in range(m.normsys_start[group], m.normsys_start[group + 1]):
                accumulate(row, m.normsys_block[b], value * load(at.normsys_slope, b * WIDTH))
            at.group_sum[group] += multiplier * value
        # Apart from the blocks, which a processor reads slowly just after a write of one number.
        for e in range(m.entry_start[cell], m.entry_start[cell + 1]):
            start, stop = m.factor_start[e], m.factor_start[e + 1]
            bare = parts.base[e] * parts.normsys[m.group[e]]
            for f in range(start, stop):
                rest = bare
                for other in range(f + 1, stop):
                    rest *= x[m.factor_parameter[other]]
                at.slopes[p.factor_slot[f]] += rest
                bare *= x[m.factor_parameter[f]]
    for group in range(m.groups):
        weighted = at.group_sum[group]
        for b in range(m.normsys_start[group], m.normsys_start[group + 1]):
            j, slope = m.normsys_block[b], load(at.normsys_slope, b * WIDTH)
            accumulate(at.curvature, j, weighted * load(at.normsys_curvature, b * WIDTH))
            accumulate(at.repeated, j, weighted * slope * slope)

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
    m, parts = p.model, at.parts
    for group in range(m.groups):
        sums = spread(0.0)
        for b in range(m.normsys_start[group], m.normsys_start[group + 1]):
            sums += load(at.normsys_slope, b * WIDTH) * load(move, m.normsys_block[b])
        at.group_growth[group], at.group_sum[group] = total(sums), 0.0
    for cell in range(p.cells):
        for e in range(m.entry_start[cell], m.entry_start[cell + 1]):
            group, base = m.group[e], parts.base[e]
            weighted, growth = at.multiplier[cell] * parts.normsys[group], at.group_growth[group]
            start, stop = m.factor_start[e], m.factor_start[e + 1]
            factor, factor_rise = 1.0, 0.0
            for f in range(start, stop):
                j = m.factor_parameter[f]
                factor, factor_rise = factor * x[j], factor_rise * x[j] + factor * move[j]
            rise = weighted * (factor * growth + factor_rise)
            sums = spread(0.0)
            for b in range(m.histosys_start[e], m.histosys_start[e + 1]):
                slope = load(at.histosys_slope, b * WIDTH)
                sums += slope * load(move, m.histosys_block[b])
                accumulate(result, m.histosys_block[b], rise * slope)
            base_rise = total(sums)
            at.group_sum[group] += rise * base + weighted * factor * base_rise
            before = weighted * base
            before_rise = weighted * (base_rise + base * growth)
            for f in range(start, stop):
                rest, rest_rise = before, before_rise
                for other in range(f + 1, stop):
                    j = m.factor_parameter[other]
                    rest, rest_rise = rest * x[j], rest_rise * x[j] + rest * move[j]
                j = m.factor_parameter[f]
                at.factor_sum[j] += rest_rise
                before, before_rise = before * x[j], before_rise * x[j] + before * move[j]
    for group in range(m.groups):
        rise = at.group_sum[group]
        for b in range(m.normsys_start[group], m.normsys_start[group + 1]):
            accumulate(result, m.normsys_block[b], rise * load(at.normsys_slope, b * WIDTH))
    for j in range(0, p.size, WIDTH):
        accumulate(result, j, load(at.factor_sum, j))
        store(at.factor_sum, j, spread(0.0))

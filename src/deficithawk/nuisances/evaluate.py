"""A model's yields at many parameter values at once."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deficithawk.jit import inner, lean
from deficithawk.jit.simd import (
    WIDTH,
    aligned_zeros,
    load,
    maximum,
    pointer,
    pointers,
    spread,
    store,
)
from deficithawk.memory import cached_method
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.builder import joined_terms
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.kernels.packing import pack
from deficithawk.profile.kernels.yields import Parts, Tables, allocate_parts, interpolate


class Sums(NamedTuple):
    """`size` sums of a model's yields. `output` has the one that each entry goes into, or -1."""

    samples: HistFactory
    output: Ints
    size: int


def totals(samples: HistFactory, entries: Mask | bool = True, cells: Ints | None = None) -> Sums:
    """Of these entries, in each of these cells. The default is all."""
    cells = np.arange(samples.size) if cells is None else cells
    output = np.full(samples.nominal.shape, -1)
    output[:, cells] = np.arange(len(cells))
    return Sums(samples, np.where(entries, output, -1), len(cells))


class _Batch(NamedTuple):
    """WIDTH points: their `parts`, their parameters `x`, and room for one number of each."""

    tables: Tables
    parts: Parts
    x: Floats
    lanes: Floats


class Evaluator:
    """Sums from models that have the same parameters, side by side. One that is negative, or that
    overflow leaves undefined, is 0."""

    def __init__(self, *parts: Sums) -> None:
        self._parts = parts

    def __call__(self, parameters: Floats) -> Floats:
        """A row of sums for each column of `parameters`."""
        order, tables = self._packed()
        sums = np.empty((parameters.shape[1], tables.sums))
        # WIDTH points lie side by side, as if the model had so many times as many parameters.
        wide = tables._replace(front=WIDTH * tables.front, groups=WIDTH * tables.groups)
        batch = _Batch(wide, allocate_parts(wide), *aligned_zeros(WIDTH * len(order), WIDTH))
        _evaluate(tables, batch, order, np.ascontiguousarray(parameters), sums)
        return sums

    @cached_method()
    def _packed(self) -> tuple[Ints, Tables]:
        """The parameters in the order that the kernel takes them, and its tables."""
        used, output, count = _joined(self._parts)
        order = np.append(
            used.interpolated, np.setdiff1d(used.factors.parameter, used.interpolated)
        )
        place = np.full(len(used.inits), -1)
        place[order] = np.arange(len(order))
        return order, pack(used, output, count, place, width=1)


def _joined(parts: tuple[Sums, ...]) -> Sums:
    """As one model with a single sample."""
    nominal, terms, outputs, start, count = [], [], [], 0, 0
    for samples, output, own_count in parts:
        own = samples.only(output >= 0)
        nominal.append(own.nominal.ravel())
        terms.append([replace(each, entry=each.entry + start) for each in own.modifiers])
        outputs.append(np.where(output >= 0, output + count, -1).ravel())
        start, count = start + output.size, count + own_count
    histosys, normsys, factors = map(joined_terms, zip(*terms, strict=True))
    model = replace(
        own, nominal=np.hstack(nominal)[None], histosys=histosys, normsys=normsys, factors=factors
    )
    return Sums(model, np.hstack(outputs), count)


def over_centres(yields: Floats, caps: Floats, centres: Floats, precision: type) -> np.ndarray:
    """The rows of `yields`, capped, over their centres; 1 in a column that has none."""
    factors: np.ndarray = np.empty(yields.shape, precision)
    _divide(yields, caps, centres, factors)
    return factors


@lean
def _divide(yields: Floats, caps: Floats, centres: Floats, factors: np.ndarray) -> None:
    for k in range(len(yields)):
        for j in range(len(centres)):
            factors[k, j] = min(yields[k, j], caps[j]) / centres[j] if centres[j] > 0 else 1.0


@lean
def _evaluate(tables: Tables, arrays: _Batch, order: Ints, points: Floats, sums: Floats) -> None:
    """As `sum_yields` for each point. Taking WIDTH points at once is three times as fast."""
    m, batch = pointers(tables), pointers(arrays)
    at = batch.parts
    for first in range(0, len(sums), WIDTH):
        count = min(WIDTH, len(sums) - first)
        for j in range(len(order)):
            for k in range(count):
                batch.x[j * WIDTH + k] = points[order[j], first + k]
        interpolate(batch.tables, at, batch.x)
        for j in range(0, WIDTH * m.front, WIDTH):
            store(at.inside, j, load(at.inside, j) * load(batch.x, j))
            store(at.above, j, load(at.above, j) * load(batch.x, j))
            store(at.below, j, load(at.below, j) * load(batch.x, j))
        _multiply_normsys(m, at, batch.lanes)
        _add_entries(m, batch, count, pointer(sums, first * m.sums))


@inner
def _multiply_normsys(m: Tables, at: Parts, lanes: Floats) -> None:
    """`inside`, `above` and `below` are already multiplied by their parameter."""
    for group in range(m.groups):
        polynomials, exponents = spread(1.0), spread(0.0)
        for term in range(m.normsys_start[group], m.normsys_start[group + 1]):
            table = pointer(m.normsys_table, 8 * term)
            j = m.normsys_block[term] * WIDTH
            near = load(at.inside, j)
            value = table[5] * near
            for power in range(4, -1, -1):
                value = (value + table[power]) * near
            polynomials *= value + 1.0
            exponents += table[6] * load(at.above, j) + table[7] * load(at.below, j)
        store(at.normsys, group * WIDTH, polynomials)
        store(lanes, 0, exponents)
        for k in range(WIDTH):
            if lanes[k] != 0:
                at.normsys[group * WIDTH + k] *= math.exp(lanes[k])


@inner
def _add_entries(m: Tables, batch: _Batch, count: int, rows: Floats) -> None:
    x, evens, normsys, lanes = batch.x, batch.parts.even, batch.parts.normsys, batch.lanes
    for i in range(m.sums):
        whole = spread(0.0)
        for e in range(m.entry_start[i], m.entry_start[i + 1]):
            value = spread(m.nominal[e])
            for term in range(m.histosys_start[e], m.histosys_start[e + 1]):
                table, j = pointer(m.histosys_table, 2 * term), m.histosys_block[term] * WIDTH
                value += table[0] * load(x, j) + table[1] * load(evens, j)
            for f in range(m.factor_start[e], m.factor_start[e + 1]):
                value *= load(x, m.factor_parameter[f] * WIDTH)
            whole += value * load(normsys, m.group[e] * WIDTH)
        store(lanes, 0, maximum(whole, spread(0.0)))
        for k in range(count):
            rows[k * m.sums + i] = lanes[k]

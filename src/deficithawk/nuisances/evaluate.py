"""A model's yields at many parameter values at once."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deficithawk.digests import digest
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
    whole_blocks,
)
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.builder import joined_terms
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.kernels.packing import pack
from deficithawk.profile.kernels.yields import (
    HISTOSYS_BLOCK,
    NORMSYS_BLOCK,
    Parts,
    Tables,
    allocate_parts,
    interpolate,
)

# With this many terms and columns, it pays to take the histosys and normsys parameters that are the
# same in every column out of the model first, if they are most of them.
_MANY_TERMS, _MANY_COLUMNS = 50_000, 8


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
    """WIDTH points side by side: their parameters and `Parts`, and one of their sums.

    `inside`, `above` and `below` are already multiplied by the parameter.
    """

    x: Floats
    even: Floats
    inside: Floats
    above: Floats
    below: Floats
    normsys: Floats
    sums: Floats


class Evaluator:
    """Sums from models that have the same parameters, side by side. One that is negative, or that
    overflow leaves undefined, is 0."""

    def __init__(self, *parts: Sums) -> None:
        self._parts = parts
        self._packed: Cache[tuple[Ints, Tables]] = Cache(2)

    def __call__(self, parameters: Floats) -> Floats:
        """A row of sums for each column of `parameters`."""
        held = self._held(parameters)
        values = np.zeros(len(parameters))
        values[held] = parameters[held, :1].ravel()
        order, tables = self._packed.get_or_compute(digest(held, values), self._pack, held, values)
        points = np.zeros((parameters.shape[1], whole_blocks(len(order))))
        points[:, : len(order)] = parameters[order].T
        sums = np.empty((len(points), tables.sums))
        sizes = points.shape[1], *[tables.front] * 4, tables.groups, 1
        batch = _Batch(*aligned_zeros(*(WIDTH * size for size in sizes)))
        _evaluate(tables, allocate_parts(tables), batch, points, sums)
        return sums

    def _held(self, parameters: Floats) -> Mask:
        models, held = [part.samples for part in self._parts], np.zeros(len(parameters), bool)
        terms = max(len(model.histosys.entry) + len(model.normsys.entry) for model in models)
        if terms >= _MANY_TERMS and parameters.shape[1] >= _MANY_COLUMNS:
            interpolated = np.unique(np.concatenate([model.interpolated for model in models]))
            same = np.ptp(parameters[interpolated], axis=1) == 0
            held[interpolated] = same & (same.mean() > 0.5)
        return held

    def _pack(self, held: Mask, values: Floats) -> tuple[Ints, Tables]:
        """The parameters in the order that the kernel takes them, and its tables."""
        used, output, count = _joined(self._parts, held, values)
        others = np.setdiff1d(used.factors.parameter, used.interpolated)
        # The histosys parameters of one sample then share as few blocks as they can.
        first = np.full(len(held), used.nominal.size)
        np.minimum.at(first, used.histosys.parameter, used.histosys.entry)
        front = used.interpolated[np.argsort(first[used.interpolated], kind="stable")]
        order, place = np.append(front, others), np.full(len(held), -1)
        place[order] = np.arange(len(order))
        return order, pack(used, output, count, place)


def _joined(parts: tuple[Sums, ...], held: Mask, values: Floats) -> Sums:
    """As one model with a single sample, without the `held` parameters."""
    nominal, terms, outputs, start, count = [], [], [], 0, 0
    for samples, output, own_count in parts:
        own = samples.only(output >= 0)
        own = own.holding(held, values) if held.any() else own
        nominal.append(own.nominal.ravel())
        terms.append([replace(each, entry=each.entry + start) for each in own.modifiers])
        outputs.append(np.where(output >= 0, output + count, -1).ravel())
        start, count = start + output.size, count + own_count
    histosys, normsys, factors = map(joined_terms, zip(*terms, strict=True))
    model = replace(
        own, nominal=np.hstack(nominal)[None], histosys=histosys, normsys=normsys, factors=factors
    )
    return Sums(model, np.hstack(outputs), count)


@lean
def _evaluate(tables: Tables, parts: Parts, arrays: _Batch, points: Floats, sums: Floats) -> None:
    """As `sum_yields` for each point. Taking WIDTH points at once is three times as fast."""
    m, at, batch, size = pointers(tables), pointers(parts), pointers(arrays), points.shape[1]
    for first in range(0, len(points), WIDTH):
        count, rows = min(WIDTH, len(points) - first), pointer(sums, first * m.sums)
        for k in range(count):
            x = pointer(points, (first + k) * size)
            interpolate(m, at, x)
            for j in range(size):
                batch.x[j * WIDTH + k] = x[j]
            for j in range(m.front):
                lane = j * WIDTH + k
                batch.even[lane], batch.inside[lane] = at.even[j], at.inside[j] * x[j]
                batch.above[lane], batch.below[lane] = at.above[j] * x[j], at.below[j] * x[j]
        _multiply_normsys(m, batch)
        _add_entries(m, batch, count, rows)


@inner
def _multiply_normsys(m: Tables, batch: _Batch) -> None:
    for group in range(m.groups):
        polynomials, exponents = spread(1.0), spread(0.0)
        for b in range(m.normsys_start[group], m.normsys_start[group + 1]):
            for n in range(WIDTH):
                table, j = (
                    pointer(m.normsys_table, b * NORMSYS_BLOCK + n),
                    (m.normsys_block[b] + n) * WIDTH,
                )
                up, down = table[6 * WIDTH], table[7 * WIDTH]
                if up != 0 or down != 0:
                    near = load(batch.inside, j)
                    value = table[5 * WIDTH] * near
                    for power in range(4, -1, -1):
                        value = (value + table[power * WIDTH]) * near
                    polynomials *= value + 1.0
                    exponents += up * load(batch.above, j) + down * load(batch.below, j)
        store(batch.normsys, group * WIDTH, polynomials)
        store(batch.sums, 0, exponents)
        for k in range(WIDTH):
            if batch.sums[k] != 0:
                batch.normsys[group * WIDTH + k] *= math.exp(batch.sums[k])


@inner
def _add_entries(m: Tables, batch: _Batch, count: int, rows: Floats) -> None:
    for i in range(m.sums):
        whole = spread(0.0)
        for e in range(m.entry_start[i], m.entry_start[i + 1]):
            value = spread(m.nominal[e])
            for b in range(m.histosys_start[e], m.histosys_start[e + 1]):
                table = pointer(m.histosys_table, b * HISTOSYS_BLOCK)
                for n in range(WIDTH):
                    odd, even, j = table[n], table[WIDTH + n], (m.histosys_block[b] + n) * WIDTH
                    if odd != 0 or even != 0:
                        value += odd * load(batch.x, j) + even * load(batch.even, j)
            for f in range(m.factor_start[e], m.factor_start[e + 1]):
                value *= load(batch.x, m.factor_parameter[f] * WIDTH)
            whole += value * load(batch.normsys, m.group[e] * WIDTH)
        store(batch.sums, 0, maximum(whole, spread(0.0)))
        for k in range(count):
            rows[k * m.sums + i] = batch.sums[k]

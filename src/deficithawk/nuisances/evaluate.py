"""A model's yields at many parameter values at once."""

from typing import NamedTuple

import numpy as np

from deficithawk.digests import digest
from deficithawk.jit import inner, lean
from deficithawk.jit.simd import (
    WIDTH,
    aligned_zeros,
    load,
    pointer,
    pointers,
    spread,
    store,
    whole_blocks,
)
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.kernels.packing import pack
from deficithawk.profile.kernels.yields import (
    HISTOSYS_BLOCK,
    Parts,
    Tables,
    allocate_parts,
    interpolate,
)

# With this many terms and columns, it pays to take the histosys and normsys parameters that are the
# same in every column out of the model first, if they are most of them.
_MANY_TERMS, _MANY_COLUMNS = 50_000, 8


class _Batch(NamedTuple):
    """WIDTH points side by side: their parameters, two of their `Parts`, and one of their sums."""

    x: Floats
    even: Floats
    normsys: Floats
    sums: Floats


class Evaluator:
    """Adds each entry's yield into the sum that `output` gives for it, or into none for -1."""

    def __init__(self, samples: HistFactory, output: Ints, outputs: int) -> None:
        self._samples, self._outputs = samples, outputs
        self._output = output.reshape(samples.nominal.shape)
        self._packed: Cache[tuple[Ints, Tables]] = Cache(2)

    def __call__(self, parameters: Floats) -> Floats:
        """A row of sums for each column of `parameters`."""
        held = self._held(parameters)
        values = np.zeros(len(parameters))
        values[held] = parameters[held, :1].ravel()
        order, tables = self._packed.get_or_compute(digest(held, values), self._pack, held, values)
        points = np.zeros((parameters.shape[1], whole_blocks(len(order))))
        points[:, : len(order)] = parameters[order].T
        sums = np.empty((len(points), self._outputs))
        sizes = points.shape[1], tables.front, tables.groups, 1
        batch = _Batch(*aligned_zeros(*(WIDTH * size for size in sizes)))
        _evaluate(tables, allocate_parts(tables), batch, points, sums)
        return sums

    def _held(self, parameters: Floats) -> Mask:
        samples, held = self._samples, np.zeros(len(parameters), bool)
        terms = len(samples.histosys.entry) + len(samples.normsys.entry)
        if terms >= _MANY_TERMS and parameters.shape[1] >= _MANY_COLUMNS:
            same = np.ptp(parameters[samples.interpolated], axis=1) == 0
            held[samples.interpolated] = same & (same.mean() > 0.5)
        return held

    def _pack(self, held: Mask, values: Floats) -> tuple[Ints, Tables]:
        """The parameters in the order that the kernel takes them, and its tables."""
        used = self._samples.only(self._output >= 0)
        used = used.holding(held, values) if held.any() else used
        others = np.setdiff1d(used.factors.parameter, used.interpolated)
        # The histosys parameters of one sample then share as few blocks as they can.
        first = np.full(len(held), used.nominal.size)
        np.minimum.at(first, used.histosys.parameter, used.histosys.entry)
        front = used.interpolated[np.argsort(first[used.interpolated], kind="stable")]
        order, place = np.append(front, others), np.full(len(held), -1)
        place[order] = np.arange(len(order))
        return order, pack(used, self._output, self._outputs, place)


@lean
def _evaluate(tables: Tables, parts: Parts, arrays: _Batch, points: Floats, sums: Floats) -> None:
    """As `sum_yields` for each point. Adding up WIDTH points at once is three times as fast."""
    m, at, batch, size = pointers(tables), pointers(parts), pointers(arrays), points.shape[1]
    for first in range(0, len(points), WIDTH):
        count = min(WIDTH, len(points) - first)
        for k in range(count):
            interpolate(m, at, pointer(points, (first + k) * size))
            for j in range(size):
                batch.x[j * WIDTH + k] = points[first + k, j]
            for j in range(m.front):
                batch.even[j * WIDTH + k] = at.even[j]
            for group in range(m.groups):
                batch.normsys[group * WIDTH + k] = at.normsys[group]
        for i in range(m.sums):
            _add_entries(m, batch, i)
            for k in range(count):
                sums[first + k, i] = batch.sums[k]


@inner
def _add_entries(m: Tables, batch: _Batch, output: int) -> None:
    whole = spread(0.0)
    for e in range(m.entry_start[output], m.entry_start[output + 1]):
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
    store(batch.sums, 0, whole)

"""A model's yields at many parameter values at once."""

import numpy as np

from deficithawk.digests import digest
from deficithawk.jit import lean
from deficithawk.jit.simd import pointer, pointers, whole_blocks
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.kernels.packing import pack
from deficithawk.profile.kernels.yields import Parts, Tables, allocate_parts, sum_yields

# With this many terms and columns, it pays to take the histosys and normsys parameters that are the
# same in every column out of the model first, if they are most of them.
_MANY_TERMS, _MANY_COLUMNS = 50_000, 8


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
        _evaluate(tables, allocate_parts(tables), points, sums)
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
        order, place = np.append(used.interpolated, others), np.full(len(held), -1)
        place[order] = np.arange(len(order))
        return order, pack(used, self._output, self._outputs, place)


@lean
def _evaluate(tables: Tables, parts: Parts, points: Floats, sums: Floats) -> None:
    m, at = pointers(tables), pointers(parts)
    for row in range(len(points)):
        sum_yields(m, at, pointer(points, row * points.shape[1]), pointer(sums, row * m.sums))

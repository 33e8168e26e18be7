"""A model's yields at many parameter values at once."""

from itertools import pairwise

import numpy as np

from deficithawk.jit import lean
from deficithawk.jit.simd import pointer, pointers, whole_blocks
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.kernels.packing import pack
from deficithawk.profile.kernels.yields import Parts, Tables, allocate_parts, sum_yields

# A large model is evaluated in pieces of about this many terms, whose tables stay in the
# processor's cache. That is three times as fast. Larger ones still get no more pieces than this.
_PIECE_TERMS, _MOST_PIECES = 50_000, 32


class Evaluator:
    """Adds each entry's yield into the sum that `output` gives for it, or into none for -1."""

    def __init__(self, samples: HistFactory, output: Ints, outputs: int) -> None:
        output = output.reshape(samples.nominal.shape)
        used = samples.only(output >= 0)
        others = np.setdiff1d(used.factors.parameter, used.interpolated)
        self._order, self._outputs = np.append(used.interpolated, others), outputs
        place = np.full(len(samples.inits), -1)
        place[self._order] = np.arange(len(self._order))
        owners = np.sort(output.flat[np.append(used.shifts.entry, used.scales.entry)])
        step = max(_PIECE_TERMS, len(owners) // _MOST_PIECES)
        self._pieces = []
        for first, stop in pairwise(np.unique([0, *owners[step::step], outputs]).tolist()):
            own = (first <= output) & (output < stop)
            tables = pack(used.only(own), np.where(own, output - first, -1), stop - first, place)
            self._pieces.append((first, tables))

    def __call__(self, parameters: Floats) -> Floats:
        """A row of sums for each column of `parameters`."""
        points = np.zeros((parameters.shape[1], whole_blocks(len(self._order))))
        points[:, : len(self._order)] = parameters[self._order].T
        sums = np.empty((len(points), self._outputs))
        for first, tables in self._pieces:
            _evaluate(tables, allocate_parts(tables), points, sums, first)
        return sums


@lean
def _evaluate(tables: Tables, parts: Parts, points: Floats, sums: Floats, first: int) -> None:
    m, at = pointers(tables), pointers(parts)
    for row in range(len(points)):
        x = pointer(points, row * points.shape[1])
        sum_yields(m, at, x, pointer(sums, row * sums.shape[1] + first))

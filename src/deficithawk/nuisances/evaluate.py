"""A model's yields at many parameter values at once."""

import numpy as np

from deficithawk.jit import lean
from deficithawk.jit.simd import WIDTH, pointer, pointers
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.kernels.packing import pack
from deficithawk.profile.kernels.yields import Parts, Tables, allocate_parts, sum_yields


class Evaluator:
    """Adds each entry's yield into the sum that `output` gives for it, or into none for -1."""

    def __init__(self, samples: HistFactory, output: Ints, outputs: int) -> None:
        used = samples.only((output >= 0).reshape(samples.nominal.shape))
        self._order = np.append(
            used.interpolated, np.setdiff1d(used.factors.parameter, used.interpolated)
        )
        place = np.full(len(samples.inits), -1)
        place[self._order] = np.arange(len(self._order))
        self._tables = pack(used, output, outputs, place)

    def __call__(self, parameters: Floats) -> Floats:
        """A row of sums for each column of `parameters`."""
        tables, x = self._tables, np.zeros(len(self._order) + WIDTH)
        sums = np.empty((parameters.shape[1], tables.sums))
        _evaluate(tables, allocate_parts(tables), parameters.take(self._order, axis=0), x, sums)
        return sums


@lean
def _evaluate(tables: Tables, parts: Parts, parameters: Floats, x: Floats, sums: Floats) -> None:
    m, at = pointers(tables), pointers(parts)
    for row in range(len(sums)):
        for j in range(len(parameters)):
            x[j] = parameters[j, row]
        sum_yields(m, at, pointer(x, 0), pointer(sums, row * m.sums))

"""Observed data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.model.space import Space

# A count this near to a whole number is that number.
WHOLE_TOLERANCE = 1e-6


def without_noise(counts: Floats) -> Floats:
    """Counts that miss a whole number only by rounding become that number."""
    whole = np.rint(counts) + 0.0
    return np.where(np.isclose(counts, whole, rtol=0, atol=WHOLE_TOLERANCE), whole, counts)


@dataclass(frozen=True, eq=False)
class Data:
    """Counts per cell in a binned space; else `events`, a row each and a column per axis.

    `auxdata` holds a pyhf model's auxiliary measurements, in pyhf's order. A combination that
    is not all binned has only its `parts`.
    """

    counts: Floats | None = None
    events: Floats | None = None
    auxdata: Floats | None = None
    parts: tuple["Data", ...] = ()

    @classmethod
    def combining(cls, parts: Sequence["Data"]) -> "Data":
        counts = [part.counts for part in parts if part.counts is not None]
        if len(counts) < len(parts):
            return cls(parts=tuple(parts))
        return cls(counts=np.concatenate(counts))

    def cell_counts(self, space: Space) -> Floats:
        if self.counts is not None:
            return self.counts
        if self.parts:
            pairs = zip(self.parts, space.parts, strict=True)
            return np.concatenate([data.cell_counts(part.space) for data, part in pairs])
        assert self.events is not None
        indices = [axis.index(self.events[:, k]) for k, axis in enumerate(space.axes)]
        cells = np.ravel_multi_index(indices, space.channels[0].shape)
        return np.bincount(cells, minlength=space.size).astype(float)

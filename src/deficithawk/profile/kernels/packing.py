"""Modifiers packed into the tables that the kernels read."""

from itertools import pairwise

import numpy as np

from deficithawk.jit.simd import WIDTH
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import Terms, scale_polynomials


def starts(owners: Ints, count: int) -> Ints:
    """Where each owner's run begins, once they are sorted, and where the last one ends."""
    return np.append(0, np.cumsum(np.bincount(owners, minlength=count)))


def shift_blocks(shifts: Terms, entries: int) -> tuple[Ints, Ints, Floats]:
    """Each entry's run of blocks, their first parameters, and their table."""
    odd, even = (shifts.high - shifts.low) / 2, (shifts.high + shifts.low) / 2
    owner, first, table = _blocks(shifts, np.column_stack([odd, even]))
    return starts(owner, entries), first, table.ravel()


def scale_blocks(scales: Terms, entries: int) -> tuple[Ints, Ints, Ints, Floats]:
    """Each entry's scale; and for the distinct scales, the same as `shift_blocks`."""
    low, high = scales.low, scales.high
    numbers = np.column_stack([scale_polynomials(low, high), np.log(high), -np.log(low)])
    owner, first, table = _blocks(scales, numbers)
    edges = starts(owner, entries).tolist()
    seen: dict[bytes, int] = {}
    models = [
        seen.setdefault(first[start:stop].tobytes() + table[start:stop].tobytes(), entry)
        for entry, (start, stop) in enumerate(pairwise(edges))
    ]
    distinct, scale = np.unique(np.array(models, dtype=int), return_inverse=True)
    kept = np.isin(owner, distinct)
    return scale, starts(scale[owner[kept]], len(distinct)), first[kept], table[kept].ravel()


def _blocks(terms: Terms, numbers: Floats) -> tuple[Ints, Ints, Floats]:
    """The entry and first parameter of each block in use, and `numbers` with zeros between."""
    order = np.lexsort((terms.parameter, terms.entry))
    entry, parameter = terms.entry[order], terms.parameter[order]
    opens = np.ones(len(order), dtype=bool)
    # A parameter that acts twice on an entry gets a second block.
    opens[1:] = (
        (np.diff(entry) != 0) | (np.diff(parameter // WIDTH) != 0) | (np.diff(parameter) == 0)
    )
    table = np.zeros((opens.sum(), numbers.shape[1], WIDTH))
    table[np.cumsum(opens) - 1, :, parameter % WIDTH] = numbers[order]
    return entry[opens], parameter[opens] // WIDTH * WIDTH, table

"""Names for the array types used throughout, and index arithmetic that NumPy lacks."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def runs(counts: Ints) -> tuple[Ints, Ints]:
    """Each place in `counts` repeated that often, and which of its repeats each one is."""
    place = np.repeat(np.arange(len(counts)), counts)
    return place, np.arange(len(place)) - (np.cumsum(counts) - counts)[place]


def members(groups: Ints, chosen: Ints, size: int) -> tuple[Ints, Ints]:
    """All pairs of a place in `chosen` and one in `groups` with the same number, below `size`."""
    counts = np.bincount(groups, minlength=size)
    place, nth = runs(counts[chosen])
    first = (np.cumsum(counts) - counts)[chosen[place]]
    return place, np.argsort(groups, kind="stable")[first + nth]


def repeats_before(keys: np.ndarray) -> Ints:
    """For each key, how many equal ones precede it."""
    order = np.argsort(keys, kind="stable")
    repeats = np.empty(len(keys), np.int64)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return repeats


def distinct_rows(rows: Floats) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and for every row the number of its set."""
    # As bytes, which is much quicker than `np.unique` along an axis.
    whole_rows = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, first, same = np.unique(whole_rows, return_index=True, return_inverse=True)
    return first, same

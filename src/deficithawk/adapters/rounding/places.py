"""Where in its step each event is put: at a place that no other event can change."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from deficithawk.model.arrays import Floats, repeats_before

# Equal events get the same places in every experiment, so a chance gap among independent places
# would be a false deficit in most. They therefore come in batches that each fill the step evenly:
# of two events at first, and later of an eighth of those before. Larger batches weaken a limit
# from `gaps`, and smaller ones let it undercover.
_FIRST_BATCH, _GROWTH = 2, 1 / 8


def shares_of_step(events: Floats, column: int) -> Floats:
    """For each row, a number in [0, 1) that follows from it and from how many equal it precede."""
    key = np.full(len(events), column, np.uint64)
    for values in events.T:
        key = _mixed(key ^ (values + 0.0).view(np.uint64))
    repeat = repeats_before(key)
    batch = np.log1p(repeat * _GROWTH / _FIRST_BATCH) / _GROWTH + 0.1
    start = _mixed(key + batch.astype(np.uint64)) / 2.0**64
    # The golden ratio, the silver ratio and so on: their multiples fill [0, 1) most evenly.
    stride = (column + 1 + np.hypot(column + 1, 2)) / 2
    return (start + repeat * stride) % 1


def generator_for(events: Floats) -> np.random.Generator:
    """For places that are wholly random, but the same for the same events."""
    digest = hashlib.sha256(np.ascontiguousarray(events + 0.0, "<f8").tobytes()).digest()
    return np.random.default_rng(int.from_bytes(digest))


def _mixed(key: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The SplitMix64 hash of Steele, Lea and Flood."""
    key = key + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        key = (key ^ (key >> np.uint64(shift))) * np.uint64(factor)
    return key

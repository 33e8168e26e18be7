"""The draws of the yields as a table, whose blocks are made on demand and kept."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.variations import Factors

_CACHED_BYTES = 50e6


class Block(NamedTuple):
    """Per draw: its factors, whether its control fit failed, and what it counts for."""

    factors: Factors
    failed: Mask
    weights: Floats


class Table(ABC):
    """A `FactorTable` with so many `columns` of its own in each draw."""

    def __init__(self, block_size: int, columns: int) -> None:
        self.block_size = block_size
        # The first blocks are wanted at every strength, and the latest again at once.
        self._blocks = Cache[Block](_CACHED_BYTES / block_size / (4 * columns + 9), keep_first=True)
        self._failed: dict[tuple[int, int], Ints] = {}

    @abstractmethod
    def _new_block(self, key: np.uint64, first: int) -> Block:
        """The draws from number `first` on."""

    def block(self, key: np.uint64, number: int) -> Factors:
        return self._block(key, number).factors

    def weights(self, key: np.uint64, number: int) -> Floats:
        return self._block(key, number).weights

    def failures(self, key: np.uint64, start: int, stop: int) -> Ints:
        blocks = range(start // self.block_size, -(-stop // self.block_size))
        for number in blocks:
            if (int(key), number) not in self._failed:
                self._block(key, number)
        failed = np.concatenate([np.empty(0, int), *(self._failed[int(key), k] for k in blocks)])
        return failed[(start <= failed) & (failed < stop)] - start

    def _block(self, key: np.uint64, number: int) -> Block:
        place, first = (int(key), number), number * self.block_size
        block = self._blocks.get_or_compute(place, self._new_block, key, first)
        if place not in self._failed:
            self._failed[place] = first + np.flatnonzero(block.failed)
        return block

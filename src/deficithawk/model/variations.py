"""Yields that differ from toy to toy, because the nuisance parameters do."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.spread import Spread


class Factors(NamedTuple):
    """Yields over their best estimates: a row for each draw, and a column for each kind of cell.

    Single precision halves the memory of the many draws that a search keeps.
    """

    signal: NDArray[np.float32]
    background: NDArray[np.float32]

    @classmethod
    def ones(cls, draws: int, columns: int) -> "Factors":
        ones = np.ones((draws, columns), np.float32)
        return cls(ones, ones)


class SignalNoise(NamedTuple):
    """How much of the signal's shape is noise, per cell.

    `variance` is relative: 1 / m for a bin with m simulated events. `rest` is the share of the
    sensitivity that lies in other bins. A factor on all weights changes no test, so the noise
    matters only that far.
    """

    variance: Floats
    rest: Floats


class FactorTable(Protocol):
    """An endless table of `Factors`, in blocks. A row depends only on the key and its number."""

    @property
    def block_size(self) -> int: ...

    @property
    def digest(self) -> str: ...

    def block(self, key: np.uint64, number: int) -> Factors: ...

    def failures(self, key: np.uint64, start: int, stop: int) -> Ints:
        """The rows, counted from `start`, whose control fit failed. They mean nothing."""
        ...


class WeightedTable(FactorTable, Protocol):
    def weights(self, key: np.uint64, number: int) -> Floats:
        """What each row of a block counts for."""
        ...


class Draws(FactorTable, Protocol):
    """The factors as the nuisance parameters' own distributions give them."""

    @property
    def seconds(self) -> float:
        """Roughly what one draw costs each time it is used."""
        ...

    def aimed(self, weights: Floats, sigmas: Floats, refit: bool) -> WeightedTable:
        """Draws that stand for these, with many deficits in a sum of the factors.

        The sum has these `weights`, the signal's and then the background's. Its variance is 1,
        counting errors included. The draws take turns at the `sigmas`, whose number must divide
        the `block_size`. Without `refit`, only parameters that no control fit sees are moved.
        """
        ...

    def variances_by_source(self, signal: Floats, background: Floats) -> dict[str, float]:
        """What each uncertainty alone does to the sum of the factors, with these weights."""
        ...


@dataclass(frozen=True, eq=False)
class Variations:
    """How the yields of each cell vary.

    Attributes
    ----------
    column
        Each cell's column in the `draws`.
    signal, background
        The spreads of the factors per cell. A row of `shared` is one source of uncertainty in both.
    largest_error
        That of any column's factor.
    signal_inflation
        The share by which a signal of POI = 1 in the control channels raises the estimate of the
        signal itself, through the parameters that those channels measure.
    """

    draws: Draws
    column: Ints
    signal: Spread
    background: Spread
    largest_error: float
    signal_noise: SignalNoise
    signal_inflation: Floats

    def spread(self, signal: Floats, background: Floats) -> Spread:
        """Of the total yields, when these are the means."""
        return Spread(
            self.signal.shared * signal + self.background.shared * background,
            self.signal.own * signal**2 + self.background.own * background**2,
        )

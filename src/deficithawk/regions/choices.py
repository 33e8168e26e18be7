"""A region set as the user described it, before it meets a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from deficithawk.model.arrays import Mask


class Condition(Protocol):
    """A non-rectangular cut."""

    @property
    def names(self) -> Any: ...

    def evaluate(self, columns: Mapping[str, Any]) -> Any: ...


@dataclass(frozen=True)
class Cuts:
    """These (low, high) intervals. An infinite end is the end of the range."""

    intervals: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Sweep:
    """Every interval whose free ends lie anywhere, within the limits given."""

    free_low: bool = True
    free_high: bool = True
    around: float | None = None
    max_events: int | None = None


@dataclass(frozen=True)
class Symmetric:
    """Every interval with equal signal on each side of `around`."""

    around: float


@dataclass(frozen=True)
class Quantiles:
    """The intervals between the signal's `count`-quantiles."""

    count: int


Choice = Cuts | Sweep | Symmetric | Quantiles


@dataclass(frozen=True, eq=False)
class Product:
    """One item of a region list: the product of its observables' choices.

    `label` is its place in the analysis file, for messages. No region holds a cell that is
    not `within`. In a combination, it is in terms of the space of its `part`.

    The observables that `auto` names may be cut further, at a price.
    """

    label: str
    choices: Mapping[str, Choice] = field(default_factory=dict)
    channels: tuple[str, ...] | None = None
    mask: Mask | None = None
    where: Condition | None = None
    where_text: str | None = None
    min_signal_fraction: float = 0.0
    name: str | None = None
    within: Mask | None = None
    part: str | None = None
    auto: tuple[str, ...] = ()

"""What the hawk needs of a core analysis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

from deficithawk.errors import InputError
from deficithawk.inference.level import Level
from deficithawk.model.arrays import Floats
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets

# The smallest p-value that is reported as a significance; anything below gives this as a bound.
SMALLEST_P = 1e-300


@dataclass(frozen=True)
class CoreOptions:
    """`alpha` is the core's own; `one_sided` spends all of it on the lower limit."""

    alpha: float
    one_sided: bool = False
    min_significance: float = 0.0
    all_extensions: bool = False
    asymptotic: bool = False

    def check(self, total_alpha: float) -> None:
        if self.alpha > total_alpha or (self.one_sided and self.alpha == total_alpha):
            relation = "above" if self.one_sided else "at least"
            raise InputError(
                f"discovery.core_cl: {1 - self.alpha:g} leaves nothing for the upper limit. "
                f"Make it {relation} `cl`, which is {1 - total_alpha:g}."
            )
        if self.all_extensions and not self.min_significance:
            raise InputError(
                "discovery.all_extensions needs `min_significance`: the significance that the "
                "core and every extension must reach."
            )


class Significance(NamedTuple):
    """In sigmas. There is an `error` only where toys gave it."""

    value: float
    error: float | None
    is_bound: bool


class Verdict(NamedTuple):
    """The core's own result, in strength. `lower` is 0 where `min_significance` is not met."""

    lower: float
    lower_error: float
    upper: float | None
    significance: Significance


class Core(Level, ABC):
    """A core analysis, seen by the hawk as the level alpha - alpha_LL(s)."""

    method: str

    def __init__(self, alpha: float, options: CoreOptions) -> None:
        super().__init__(alpha)
        options.check(alpha)
        self.options = options

    @property
    def usual(self) -> float:
        return self.alpha - self.options.alpha / (1 if self.options.one_sided else 2)

    def at(self, strength: float) -> float:
        return self.alpha - self.alpha_lower(strength)[0]

    def roughly(self, strength: float) -> float:
        return self.alpha - self.alpha_lower(strength, rough=True)[0]

    def error(self, strength: float) -> float:
        return self.alpha_lower(strength)[1]

    @abstractmethod
    def alpha_lower(self, strength: float, rough: bool = False) -> tuple[float, float]:
        """The chance that the lower limit lies above this true strength, or a bound on it; and its
        error. A `rough` one is only good enough to draw."""

    @abstractmethod
    def curve_strengths(self, reach: float) -> list[float]:
        """Where to sample `alpha_lower` to draw it from 0 to about `reach`."""

    def planned_seconds(self, data: Data) -> float:
        """The estimated cost of its toys, if they are what an interval waits for; or else 0."""
        return 0.0

    @abstractmethod
    def verdict(self, data: Data) -> Verdict: ...

    @abstractmethod
    def evidence(self, data: Data) -> float:
        """Roughly the significance, without any toys."""

    @abstractmethod
    def trial_evidence(self, trials: Datasets, poi: float) -> Floats:
        """The `evidence` of trials with a true `poi`."""

    @abstractmethod
    def significance(self, evidence: float) -> Significance: ...

    @abstractmethod
    def evidence_needed(self, sigmas: float) -> float:
        """What `evidence` must exceed to be this significant."""

    @abstractmethod
    def best_fit(self, data: Data) -> float:
        """The likeliest strength, which is never negative."""

    def beyond_bounds(self, data: Data) -> list[str]:
        """The parameters that fit outside the bounds that the model gives them."""
        return []

    @abstractmethod
    def lies_above(self, strength: float, data: Data) -> bool:
        """Whether the data's lower limit lies above this strength."""

    @abstractmethod
    def lower_limits(self, trials: Datasets, poi: float, highest: float) -> Floats:
        """For trials with a true `poi`. Limits above `highest` may be given as infinite."""


def significance_of(p: float) -> float:
    return -NormalDist().inv_cdf(max(p, SMALLEST_P)) if p < 0.5 else 0.0

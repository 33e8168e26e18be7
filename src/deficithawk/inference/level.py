"""The share of alpha that the upper limit may spend at each strength."""

import math

# Below this, what is left of alpha is rounding: the strength is never excluded.
SATURATED = 1e-9


class Level:
    """All of alpha, at every strength. A discovery core overrides this with a sawtooth."""

    # Whether `lowest` is a guarantee, and free of Monte Carlo error.
    exact = True
    # Every higher strength is excluded, whatever the hawk finds.
    ceiling = math.inf

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha

    @property
    def usual(self) -> float:
        """About the level at high strengths."""
        return self.alpha

    def at(self, strength: float) -> float:
        return self.alpha

    def roughly(self, strength: float) -> float:
        """`at`, only as well as a plot needs it."""
        return self.at(strength)

    def error(self, strength: float) -> float:
        """The Monte Carlo error of `at`."""
        return 0.0

    def bounds(self) -> tuple["Level", "Level"]:
        """A cautious level and a hopeful one. Where they differ, the true level lies between
        them, and they have no `error` of their own."""
        return self, self

    def refine(self, strength: float) -> bool:
        """Spend more on `at` near this strength, if that can still shrink its error."""
        return False

    def lowest(self, low: float, high: float) -> float:
        """The least level between two strengths; called with `at(high)` already known."""
        return self.at(high)

    def lowest_above(self, strength: float) -> float:
        """The least level from this strength up, roughly."""
        return self.at(strength)

    def teeth(self, low: float, high: float) -> list[float]:
        """The strengths in (low, high] just below which the level dips, in rising order."""
        return []


def just_below(tooth: float) -> float:
    return tooth * (1 - 1e-10)

"""What a search needs to know about a statistic: its distribution at each signal strength.

Low values of the statistic are the extreme ones. A new kind of calibration implements
`Calibration.at`, and a `Distribution` with `p_values` and `threshold`. If its p-values have a
Monte Carlo error it also gives their `size`. `Run.calibration` chooses among the kinds.
"""

import math
from abc import ABC, abstractmethod
from statistics import NormalDist

import numpy as np

from deficithawk.calibration.sample import binomial_error
from deficithawk.model.arrays import Floats, Mask

# A comparison of p with a level is settled early if they are this many errors apart, by enough
# toys to expect this many in the tail. The chance of a wrong call is then under 1e-4.
_CLEAR_SIGMAS, _FEWEST_IN_TAIL = 4, 25
# `largest_jump` looks at so many steps to either side. Teeth that are too dense for it to see are
# under a thirtieth of the change in p across the range.
_PROBE_STEPS = 32


class Distribution(ABC):
    """Of the statistic at one strength, when that strength is true."""

    @abstractmethod
    def p_values(self, values: Floats) -> Floats:
        """For each value, the chance of one as low, ties included; or CLs. 1 for a failed fit."""

    @abstractmethod
    def threshold(self, alpha: float) -> tuple[float, float]:
        """The lowest value that is not excluded, and its error."""

    def size(self, value: float) -> float:
        """The p-value of this value is as precise as a share of so many toys."""
        return math.inf

    def p_value(self, value: float) -> float:
        return float(self.p_values(np.array([value]))[0])

    def exceeds(self, values: Floats, levels: Floats) -> Mask:
        """A row for each level: which of the values have a p above it."""
        return self.p_values(values) > levels[:, None]

    def tails(self, value: float) -> tuple[float, float]:
        """The chance of so low a value with the signal, and the one that CLs divides it by."""
        return self.p_value(value), 1.0

    def resolves(self, value: float) -> bool:
        """False if this deficit is too deep for the toys, and is judged as a shallower one."""
        return True

    def largest_jump(self, value: float, reach: float, level: float) -> float:
        """By how much a p near `level` jumps if `value` passes an atom within `reach` of it.

        Its own atom does not count: those outcomes stay tied with it.
        """
        steps = np.linspace(0, reach, _PROBE_STEPS + 1)
        grid = value + np.array([steps, steps - reach * (1 + 1 / _PROBE_STEPS)])
        # The root of p rises about evenly through a smooth tail, and has even noise.
        rises = np.sort(np.abs(np.diff(np.sqrt(self.p_values(grid.ravel()).reshape(grid.shape)))))
        return 2 * math.sqrt(level) * float((rises[:, -1] - rises[:, _PROBE_STEPS // 2]).max())


class Calibration(ABC):
    """The distribution of a statistic at every strength.

    Attributes
    ----------
    method
        The name that results give it.
    count
        The toys that it draws per strength, if any.
    one_region
        Whether the statistic is known to have no kinks where a winning region changes.
    monotonic
        Whether p(s) of any dataset is known to fall steadily, without teeth.
    exact
        Whether its p-values are free of Monte Carlo error.
    """

    method: str
    count = 0
    one_region = monotonic = exact = False

    @abstractmethod
    def at(self, strength: float, count: int | None = None) -> Distribution:
        """From the first `count` toys, if it draws any. Asking again must cost little."""

    @abstractmethod
    def sigmas(self, low: float, high: float) -> float:
        """How far apart two strengths are, in units of the resolution."""

    def stages(self, fewest: float) -> list[int]:
        """The rising numbers of toys at which to look, from about `fewest` up to `count`."""
        return [self.count]

    def refine(self, factor: float) -> bool:
        """Divide the variance of p by about `factor`, if more toys are allowed."""
        return False

    def deepen(self, strength: float, value: float) -> bool:
        """Change the toys so that they resolve this deficit. Returns whether they changed."""
        return False

    def resolves(self, strength: float, value: float) -> bool:
        """As `Distribution.resolves`, from no more toys than it takes to be sure."""
        return True

    def judged(self, strength: float, value: float, level: float, slack: float = 0) -> Distribution:
        """From no more toys than it takes to be sure on which side of the level p lies.

        `slack` is how far off the level itself may be.
        """
        for count in self.stages(_FEWEST_IN_TAIL / level)[:-1]:
            distribution = self.at(strength, count)
            p, size = distribution.p_value(value), distribution.size(value)
            clear = abs(p - level) > _CLEAR_SIGMAS * binomial_error(level, size) + slack
            if clear and (p < level or distribution.resolves(value)):
                return distribution
        return self.at(strength)

    def may_exceed(
        self, strengths: tuple[float, float], values: Floats, known: Distribution, levels: Floats
    ) -> Mask:
        """A row for each level: which datasets could have a p above it between two strengths.

        `values` has a row for each strength, and `known` is the distribution at the first. On the
        way to the second, p can rise for two reasons: a dataset's statistic passes more of the
        toys, and those toys become likelier, by at most the distance in sigmas.
        """
        normal, drift = NormalDist(), self.sigmas(*sorted(strengths))
        lowered = [normal.cdf(sigmas_of(level) - drift) for level in levels]
        return known.exceeds(values.max(axis=0), np.array(lowered))


def sigmas_of(p: float) -> float:
    """The normal quantile of p, kept finite."""
    return NormalDist().inv_cdf(min(max(p, 1e-300), 1 - 1e-16))

"""How many toys to draw. Plans use estimated costs, never a clock, so that a seed fixes a result.

These numbers set the size of the Monte Carlo error and the time taken, and bias nothing.
"""

import math
from dataclasses import dataclass

from deficithawk import ceilings

DEFAULT_PRECISION = 0.01
# Toys per strength at the default precision. The fewest give most limits to about 1%. Cheap toys
# are drawn more generously, for as long as the fixed costs of a strength take anyway.
_FEWEST_TOYS, _GENEROUS_TOYS, _GENEROUS_SECONDS = 2048, 16384, 0.02
# So many toys in the tail give its chance to 7%.
_IN_TAIL = 200
# A group of weighted toys puts at least this many times as many there.
_GROUP_WORTH = 10
# A coarse precision saves at most this factor, past which the errors could not be trusted.
_MOST_SAVING = 4
# Where p stays near alpha, no number of toys reaches the precision. So refinement stops at this
# multiple of the generous number, or at this many seconds for one strength.
_MOST_GROWTH, _MOST_SECONDS = 16, 10.0
# Each stage has this many times the toys of the one before, which halves the error.
_STAGE = 4
# So many trials place their -1 sigma quantile to a tenth of a sigma. Cheap ones get this long.
_FEWEST_TRIALS, _TRIAL_SECONDS = 200, 0.2


@dataclass(frozen=True)
class Budget:
    """`fixed`, if given, is the number of toys; otherwise the relative `precision` steers it.

    In all methods, `seconds` is the estimated cost of one toy.
    """

    precision: float = DEFAULT_PRECISION
    fixed: int | None = None

    @property
    def fineness(self) -> float:
        """How many times the usual effort a precision finer than the default asks for."""
        return max(1, DEFAULT_PRECISION / max(self.precision, 1e-6)) ** 2

    def first(self, seconds: float, tail: float, effort: float = 1, weighted: bool = False) -> int:
        """The toys to start with, if a share `tail` of them will lie in the tail of interest.

        Groups of `weighted` toys are worth far more than plain ones, and get no generous number.
        """
        if self.fixed:
            return self.fixed
        in_tail = _IN_TAIL / (tail * _GROUP_WORTH if weighted else tail)
        ceilings.enforce(
            in_tail / _MOST_SAVING, ceilings.TOYS, "Toys needed at this `cl`", "Lower `cl`."
        )
        usual = needed = max(_FEWEST_TOYS, in_tail)
        if not weighted:
            usual = max(needed, min(_GENEROUS_SECONDS / seconds, _GENEROUS_TOYS))
        wanted = usual * effort * (DEFAULT_PRECISION / max(self.precision, 1e-6)) ** 2
        count = 2 ** round(math.log2(max(wanted, needed / _MOST_SAVING)))
        return min(count, 2 ** int(math.log2(ceilings.TOYS)))

    def too_few(self, tail: float) -> bool:
        """Whether the number is fixed below any that a precision would choose for this tail."""
        return bool(self.fixed and self.fixed * tail < _IN_TAIL / _MOST_SAVING)

    def most(self, seconds: float, first: int = 0) -> float:
        """How far refinement may go, having started with `first` toys."""
        generous = _MOST_GROWTH * max(first, _GENEROUS_TOYS)
        most = min(generous, _MOST_SECONDS / seconds) * self.fineness
        return self.fixed or min(most, ceilings.TOYS)

    def stages(self, count: int, fewest: float) -> list[int]:
        """Numbers of toys at which to look, from no fewer than `fewest` up to `count`. The early
        ones stay as they are when `count` grows."""
        counts, stage = [], 2 ** math.ceil(math.log2(max(fewest, 1)))
        while not self.fixed and 2 * stage <= count:
            counts.append(stage)
            stage *= _STAGE
        return [*counts, count]

    def trials(self, seconds: float) -> float:
        """How many simulated experiments to spend on a power constraint."""
        return min(max(_TRIAL_SECONDS / seconds, _FEWEST_TRIALS), _GENEROUS_TOYS) * self.fineness


def grown(count: int, factor: float, most: float) -> int:
    """`count`, raised until it has grown by `factor`, or would pass `most`.

    Each step is a quarter of the power of two below, so that a near miss does not double the cost.
    """
    wanted = count * factor
    while count < wanted and (more := count + max(2 ** count.bit_length() // 8, 1)) <= most:
        count = more
    return count

"""The limit that the control channels set by themselves.

A signal is also excluded if it alone would put more events in a control channel than were seen
there. That is a second test, so the hawk leaves it a share of alpha. The share is needed only for
signals that could be all of a channel's events: any background there makes the test far too
cautious to count.
"""

import math

import numpy as np

from deficithawk.inference.level import Level
from deficithawk.model.arrays import Floats
from deficithawk.statistic.hawk import Hawk

# Of the level, what the control channels get. They share it equally.
_CONTROL_SHARE = 0.5


class ControlBound(Level):
    """`inner`, less the control channels' share from `start` on. `channel` sets the `ceiling`."""

    def __init__(self, inner: Level, start: float, ceiling: float, channel: str) -> None:
        super().__init__(inner.alpha)
        self.inner, self.start, self.ceiling, self.channel = inner, start, ceiling, channel
        self.exact = inner.exact

    def _left(self, strength: float) -> float:
        return 1 - _CONTROL_SHARE * (strength >= self.start)

    def at(self, strength: float) -> float:
        return self.inner.at(strength) * self._left(strength)

    def roughly(self, strength: float) -> float:
        return self.inner.roughly(strength) * self._left(strength)

    def error(self, strength: float) -> float:
        return self.inner.error(strength) * self._left(strength)

    def bounds(self) -> tuple[Level, Level]:
        cautious, hopeful = (
            ControlBound(inner, self.start, self.ceiling, self.channel)
            for inner in self.inner.bounds()
        )
        return cautious, hopeful

    def refine(self, strength: float) -> bool:
        return self.inner.refine(strength)

    def lowest(self, low: float, high: float) -> float:
        return self.inner.lowest(low, high) * self._left(high)

    def lowest_above(self, strength: float) -> float:
        return self.inner.lowest_above(strength) * self._left(math.inf)

    def teeth(self, low: float, high: float) -> list[float]:
        return self.inner.teeth(low, high)


def with_control_bound(hawk: Hawk, level: Level, true_poi: float = 0.0) -> Level:
    """`level` itself if the control channels have no signal.

    Simulated experiments with a `true_poi` have that signal on top of the observed events.
    """
    if (control := hawk.yields.control_signal) is None:
        return level
    counts = control.counts + true_poi * control.draws.mean(axis=1)
    draws = control.draws / hawk.events_per_poi

    def limits(counts: Floats, p: float) -> Floats:
        return np.array([_poisson_limit(*row, p) for row in zip(counts, draws, strict=True)])

    share = _CONTROL_SHARE * level.usual / len(counts)
    if (ends := limits(counts, share)).min() == math.inf:
        return level
    # Below either of these, the chance of this test excluding the truth is far under its share:
    # not even an empty channel would do, or the channel plainly has background.
    starts = np.maximum(limits(0 * counts, share), limits(counts - 1, 1 - share**2))
    channel = control.names[int(np.argmin(ends))]
    return ControlBound(level, float(starts.min()), float(ends.min()), channel)


def _poisson_limit(count: float, signals: Floats, p: float) -> float:
    """The strength at which at most `count` events have the chance `p`, given equally likely
    `signals` per unit strength."""
    from scipy import optimize, special

    if count < 0:
        return 0.0

    def excess(log_strength: float) -> float:
        return float(special.gammaincc(count + 1, math.exp(log_strength) * relative).mean() - p)

    relative = signals / signals.max()
    low, high = math.log(1e-12), math.log(1e6 * (count + 1))
    if excess(high) > 0:
        return math.inf
    if excess(low) <= 0:
        return 0.0
    return math.exp(optimize.brentq(excess, low, high)) / float(signals.max())

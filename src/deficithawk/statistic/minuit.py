"""t of one region by iminuit: the general fitter, for any signal that grows with the POI."""

import math
from collections.abc import Callable

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.statistic.method import Constraint


def signed_root(
    poi: float,
    counts: Floats,
    background: Floats,
    signal_at: Callable[[float], tuple[Floats, float]],
    constraint: Constraint | None,
) -> float:
    """NaN if the fit fails.

    `counts` and `background` are per occupied bin; `signal_at(poi)` gives the signal in those
    bins, and in the whole region.
    """
    from iminuit import Minuit

    tested_signal, tested_total = signal_at(poi)
    informative = tested_signal > 0
    counts, background = counts[informative], background[informative]
    tested_rate = tested_signal[informative] + background

    def loss(value: float) -> float:
        signal, total = signal_at(value)
        ratio = np.maximum((signal[informative] + background) / tested_rate, 1e-300)
        change = total - tested_total - float(counts @ np.log(ratio))
        if constraint is not None:
            squares = (value - constraint.mean) ** 2 - (poi - constraint.mean) ** 2
            change += squares / (2 * constraint.sigma**2)
        return change

    # The square of the parameter counts signal events: no bound is needed at zero, the loss is
    # nearly a parabola at any count, and the POI's unit drops out.
    unit = poi / tested_total
    subtracted = float(counts @ (tested_signal[informative] / tested_rate))
    for start in (math.sqrt(subtracted + 0.25), math.sqrt(counts.sum() + 1), 0.1):
        minuit = Minuit(lambda root: loss(unit * root**2), start)
        minuit.errordef, minuit.tol, minuit.errors = Minuit.LIKELIHOOD, 1e-9, [0.1]
        minuit.migrad(iterate=1)
        assert minuit.fmin is not None
        # The tolerance asks for more than rounding allows in large fits; this much is plenty.
        if minuit.fmin.edm < 1e-8 and math.isfinite(minuit.fmin.fval):
            best, lowest = unit * minuit.values[0] ** 2, minuit.fmin.fval
            if loss(0.0) < lowest:
                best, lowest = 0.0, loss(0.0)
            return math.copysign(math.sqrt(2 * max(-lowest, 0)), best - poi)
    return math.nan

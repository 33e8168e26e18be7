"""t of one region by iminuit: the general fitter, for any signal that grows with the POI."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.statistic.method import Constraint


@dataclass(frozen=True, eq=False)
class RegionLikelihood:
    """`counts` and `background` are per occupied bin with signal. `signal_at(strength)` gives the
    signal in those bins, and in the whole region. `constraint` is on the strength."""

    counts: Floats
    background: Floats
    signal_at: Callable[[float], tuple[Floats, float]]
    constraint: Constraint | None

    def loss(self, strength: float) -> float:
        """The negative log likelihood, up to a constant that keeps it small."""
        signal, total = self.signal_at(strength)
        ratio = np.maximum((signal + self.background) / self.counts, 1e-300)
        loss = total - float(self.counts @ np.log(ratio))
        if self.constraint is not None:
            loss += ((strength - self.constraint.mean) / self.constraint.sigma) ** 2 / 2
        return loss

    def best_fit(self) -> float:
        """NaN if the fit fails."""
        from iminuit import Minuit

        # The square of the parameter counts signal events: it needs no bound at zero, and the
        # loss is nearly a parabola at any count.
        unit = 1 / (self.signal_at(1.0)[1] or 1)
        events = float(self.counts.sum())
        for start in (math.sqrt(events + 0.25), 0.3 * math.sqrt(events + 1), 0.1):
            minuit = Minuit(lambda root: self.loss(unit * root**2), start)
            minuit.errordef, minuit.tol, minuit.errors = Minuit.LIKELIHOOD, 1e-9, [0.3]
            minuit.strategy = 0
            fmin = minuit.migrad(iterate=1).fmin
            # The tolerance asks for more than rounding allows in large fits; this is plenty.
            if fmin is not None and fmin.edm < 1e-8 and math.isfinite(fmin.fval):
                return 0.0 if self.loss(0.0) <= fmin.fval else unit * minuit.values[0] ** 2
        return math.nan

    def signed_root(self, strength: float, best: float) -> float:
        gain = self.loss(strength) - self.loss(best)
        return math.copysign(math.sqrt(2 * max(gain, 0)), best - strength) if best >= 0 else best

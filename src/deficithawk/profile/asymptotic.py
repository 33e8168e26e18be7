"""The ordinary CLs limit of a whole likelihood, by the asymptotic formulas for q-tilde.

The formulas are those of Cowan, Cranmer, Gross and Vitells (arXiv:1007.1727), which pyhf uses.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri

from deficithawk.errors import ComputationError
from deficithawk.model.arrays import Floats
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.likelihood import ProfileLikelihood

_MOST_DOUBLINGS = 60


class AsymptoticTest:
    """Every nuisance parameter floats, and no unknown background is allowed for."""

    def __init__(self, model: HistFactory, counts: Floats) -> None:
        self._likelihood = ProfileLikelihood(model, np.ones(model.size, dtype=bool))
        self._observed = counts, model.auxdata
        without_signal = self._likelihood.conditional(0.0, *self._observed)
        self._asimov = self._likelihood.expected(without_signal)

    def log_cls(self, poi: float) -> float:
        with_signal, without = self.log_tails(poi)
        return with_signal - without

    def log_tails(self, poi: float) -> tuple[float, float]:
        """The logarithms of the p-value, and of the same chance without signal."""
        observed, asimov = (
            max(-self._likelihood.signed_root(poi, *data), 0.0)
            for data in (self._observed, self._asimov)
        )
        if asimov == 0:
            return 0.0, 0.0
        # Past the Asimov value the best fit sits at 0, and the statistic grows linearly.
        depth = observed if observed <= asimov else (observed**2 + asimov**2) / (2 * asimov)
        return float(log_ndtr(-depth)), float(log_ndtr(asimov - depth))

    def upper_limit(self, alpha: float) -> float:
        """The POI at which CLs falls to `alpha`. The POI's unit and bounds play no part."""
        margin = functools.cache(lambda poi: self.log_cls(poi) - math.log(alpha))
        return _crossing(margin, self._first_guess(self._observed), alpha)

    def expected_limit(self, alpha: float, sigmas: float) -> float:
        """The limit that experiments without signal stay under, with the chance of `sigmas`."""
        needed = sigmas - float(ndtri(alpha * ndtr(sigmas)))
        guess = self._first_guess(self._asimov) * needed / 2

        @functools.cache
        def margin(poi: float) -> float:
            return needed + self._likelihood.signed_root(poi, *self._asimov)

        return _crossing(margin, guess, alpha)

    def beyond_bounds(self) -> list[str]:
        """The nuisance parameters that fit where the model's bounds would not let them go."""
        return self._likelihood.beyond_bounds(*self._observed)

    def _first_guess(self, data: tuple[Floats, Floats]) -> float:
        model = self._likelihood.model
        if not model.linear:
            return 1.0
        signal = np.maximum(model.split(model.implied(model.auxdata))[0].sum(axis=0), 0)
        shape = signal / signal.sum()
        noise = (shape**2 / (self._asimov[0] + 1)).sum() ** -0.5
        return self._likelihood.fit(*data) + float(2 * noise / signal.sum())


def _crossing(margin: Callable[[float], float], poi: float, alpha: float) -> float:
    """The POI at which a falling `margin` is 0, sought from `poi`."""
    step = 2.0 if margin(poi) > 0 else 0.5
    for _ in range(_MOST_DOUBLINGS):
        if margin(poi) * margin(poi * step) <= 0:
            return float(brentq(margin, poi, poi * step, xtol=1e-6 * poi))
        poi *= step
    raise ComputationError(f"The asymptotic CLs does not cross {alpha:g} at any POI.")

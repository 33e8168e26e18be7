"""The yields that an experiment would predict from its auxiliary data and its control counts."""

from itertools import accumulate, pairwise

import numpy as np

from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.nuisances.control import ControlFit, Leak
from deficithawk.nuisances.evaluate import Evaluator, totals

# Added to counts and yields, so that an empty cell has a logarithm.
_OFFSET = 0.5
# The step in a count's logarithm for the transfer factors.
_STEP = 1e-4


class Predictor:
    """Refits the control cells, and gives the signal at POI = 1 and the background in each cell.

    The signal is what `leak` leaves of it. As a difference, it can be far less certain. Unless
    `with_signal`, one column of zeros stands for all of it.

    Attributes
    ----------
    signals
        The number of the signal's columns, which come before the background's.
    """

    def __init__(
        self,
        samples: HistFactory,
        centre: Floats,
        control: ControlFit | None,
        leak: Leak | None,
        with_signal: bool,
    ) -> None:
        self.samples, self.centre, self.control, self.leak = samples, centre, control, leak
        signal, background = (totals(samples, samples.signal_entries == k) for k in (True, False))
        if not samples.linear:
            # What the POI adds is signal, so these two are subtracted below.
            is_poi = np.arange(len(centre)) == samples.poi
            signal, background = totals(samples), totals(samples.holding(is_poi, 0 * centre))
        if not with_signal:
            signal = totals(samples, False, np.zeros(1, np.int64))
        self.signals = signal.size
        sums = [signal, background, *(leak.sums if leak else ())]
        self._evaluator, self._starts = Evaluator(*sums), [0, *accumulate(k.size for k in sums)]

    def __call__(self, values: Floats) -> tuple[Floats, Mask]:
        """A row of yields for each column of `values`, and whether its fit failed.

        A column has what the auxiliary data imply for each parameter, and then the control counts.
        """
        parameters, counts = values[: len(self.centre)], values[len(self.centre) :]
        if self.control is None:
            return self.at(parameters.copy()), np.zeros(values.shape[1], bool)
        parameters = self.control.refit(parameters, counts)
        failed = np.isnan(parameters.sum(axis=0))
        return self.at(np.where(failed, self.centre[:, None], parameters)), failed

    def at(self, parameters: Floats) -> Floats:
        """The yields at each column of `parameters`, whose POI is overwritten."""
        parameters[self.samples.poi] = 1
        sums = self._evaluator(parameters)
        signal, background, *others = (sums[:, a:b] for a, b in pairwise(self._starts))
        # These also make 0 of what overflow leaves undefined.
        with np.errstate(invalid="ignore"):
            if self.leak is not None:
                left = signal[:, self.leak.cells] - self.leak(*others)
                signal[:, self.leak.cells] = np.fmax(left, 0)
            if not self.samples.linear:
                np.fmax(signal - background, 0, out=signal)
        return sums[:, : self._starts[2]]


class LinearPredictor(Predictor):
    """Transfer factors in place of the refits of `exact`, for models in which a fit is slow.

    Each parameter moves from the best fit as far as its datum does from the `observed` one. The
    logarithms of the yields then follow, linearly, those of the control counts over the control
    yields. That is exact for a free factor that one bin measures. Its user has to check it.
    """

    def __init__(self, exact: Predictor, control: ControlFit, observed: Floats) -> None:
        vars(self).update(vars(exact), control=None)
        best, parameters = control.best[:, None], len(control.best)
        central, moved = np.vsplit(exact.at(np.hstack([best, best + _STEP * control.gains])), [1])
        self._transfer = (moved - central) / (_STEP * np.where(central > 0, central, np.inf))
        self._pulls = best - observed[:parameters, None]
        self._ratios = (control.counts + _OFFSET) / (np.maximum(control.fitted, 0) + _OFFSET)
        self._in_control = Evaluator(control.backgrounds)

    def __call__(self, values: Floats) -> tuple[Floats, Mask]:
        parameters, counts = np.vsplit(values, [len(self.centre)])
        parameters = parameters + self._pulls
        yields, predicted = self.at(parameters), self._in_control(parameters)
        changes = np.log((counts.T + _OFFSET) / (predicted + _OFFSET) / self._ratios)
        # Not a matrix product, whose rounding depends on the number of threads.
        yields *= np.exp(np.einsum("kc,cy->ky", changes, self._transfer))
        return yields, np.zeros(len(yields), bool)

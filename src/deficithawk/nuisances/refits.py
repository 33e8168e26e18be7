"""Fits of the control cells to fluctuated counts, which signals with one background share."""

from dataclasses import replace

import numpy as np

from deficithawk.digests import digest
from deficithawk.memory import Cache, cached_method
from deficithawk.model.arrays import Floats, Ints, distinct_rows
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.profile.control import fit_backgrounds, reduced_backgrounds
from deficithawk.profile.problem import Reduced

# From this many seconds a fit on, by estimate, the refits of a limit would take half a minute.
SLOW_FIT = 2e-3
# 150,000 fits of a hundred parameters.
_CACHED_BYTES = 60e6

# Fitted parameters in single precision, and the unit of each, which keeps it in range.
_Fits = tuple[np.ndarray, Floats]
# Of the latest backgrounds, by their digest: fits, by the digest of what was fitted.
_cached: Cache[Cache[_Fits]] = Cache(1)


class Refits:
    """The backgrounds in the cells of `samples`, in a form that has no trace of the signal.

    Even the order of the parameters would change the rounding of a fit. Without it, a cached
    fit is the very one that would be made, and the points of a scan equal single limits.

    Attributes
    ----------
    parameters
        Those of `samples` that the backgrounds have, after the POI.
    """

    def __init__(self, samples: HistFactory) -> None:
        is_background = samples.live & ~samples.signal_entries
        rows = np.flatnonzero(is_background.any(axis=1))
        backgrounds = samples.only(is_background)
        used = backgrounds.acting
        spans = [np.arange(len(used))[samples.groups[name]] for name in sorted(samples.groups)]
        by_name = np.concatenate(spans)
        self.parameters: Ints = np.append(samples.poi, by_name[used[by_name]])
        place = np.full(len(used), -1)
        place[self.parameters] = np.arange(len(self.parameters))

        def renumbered(terms: Terms) -> Terms:
            row, cell = np.divmod(terms.entry, samples.size)
            entry = np.searchsorted(rows, row) * samples.size + cell
            terms = replace(terms, entry=entry, parameter=place[terms.parameter])
            return terms.where(np.lexsort((terms.parameter, entry)))

        data = np.flatnonzero(used[samples.constrained])
        data = data[np.argsort(place[samples.constrained[data]])]
        inits = np.append(0.0, samples.inits[self.parameters[1:]])
        histosys, normsys, factors = map(renumbered, backgrounds.modifiers)
        self._model = replace(
            samples,
            samples=tuple(samples.samples[row] for row in rows),
            nominal=backgrounds.nominal[rows],
            histosys=histosys,
            normsys=normsys,
            factors=factors,
            groups={},
            inits=inits,
            bounds=samples.bounds[self.parameters],
            fixed=samples.fixed[self.parameters],
            poi=0,
            constrained=place[samples.constrained[data]],
            widths=samples.widths[data],
            rates=samples.rates[data],
            auxdata=samples.auxdata[data],
            true_parameters=inits,
        )
        self._cells = np.ones(samples.size, bool)

    @property
    def slow(self) -> bool:
        return self._reduced().seconds > SLOW_FIT

    @cached_method()
    def _reduced(self) -> Reduced:
        return reduced_backgrounds(self._model, self._cells)

    def expected(self, parameters: Floats) -> Floats:
        """The counts that these parameters lead to, without a signal."""
        return np.maximum(self._model.by_sample(parameters[self.parameters]).sum(axis=0), 0)

    def __call__(self, parameters: Floats, counts: Floats) -> Floats:
        """Our `parameters` at the fit to `counts`, and to auxiliary data that imply the given ones.

        Each column is one toy, and NaN if its fit fails.
        """
        model = self._model
        auxdata = parameters[self.parameters[model.constrained]].T
        auxdata *= np.where(model.rates > 0, model.rates, 1)
        # Every search starts from the first toys, so the earliest fits are the ones to keep.
        empty = Cache[_Fits](_CACHED_BYTES, lambda fits: fits[0].nbytes, keep_first=True)
        fits = _cached.get_or_compute(model.digest, lambda: empty)
        # Each distinct fit is made once, in an order that does not depend on the signal.
        rows = np.hstack([auxdata, counts.T])
        first, same = distinct_rows(rows)
        values, units = fits.get_or_compute(digest(rows[first]), self._fitted, rows[first])
        return values[:, same] * units

    def _fitted(self, rows: Floats) -> _Fits:
        auxdata, counts = np.hsplit(rows, [len(self._model.auxdata)])
        best = fit_backgrounds(self._model, self._cells, counts, auxdata, False, self._reduced()).T
        units = np.fmax.reduce(np.abs(best), axis=1, keepdims=True, initial=1e-300)
        return np.ascontiguousarray(best / units, np.float32), units

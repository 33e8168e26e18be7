"""Fits of the control cells to fluctuated counts, which signals with one background share."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter

import numpy as np

from deficithawk.digests import digest
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.nuisances.evaluate import Evaluator
from deficithawk.profile.control import fit_backgrounds, reduced_backgrounds

# From this many seconds a fit on, by estimate, the refits of a limit would take half a minute.
SLOW_FIT = 2e-3
_CACHED_BYTES = 30e6
# Added to counts and yields, so that an empty cell has a logarithm.
_OFFSET = 0.5
# The step in a count's logarithm for the transfer factors.
_STEP = 1e-4

# Of the latest backgrounds, by their digest: fitted parameters, by the digest of what was fitted.
_cached: Cache[Cache[Floats]] = Cache(1)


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
        return reduced_backgrounds(self._model, self._cells).seconds > SLOW_FIT

    def __call__(self, parameters: Floats, counts: Floats) -> Floats:
        """Our `parameters` at the fit to `counts`, and to auxiliary data that imply the given ones.

        Each column is one toy, and NaN if its fit fails.
        """
        model = self._model
        auxdata = parameters[self.parameters[model.constrained]].T
        auxdata *= np.where(model.rates > 0, model.rates, 1)
        # Every search starts from the first toys, so the earliest fits are the ones to keep.
        empty = Cache[Floats](_CACHED_BYTES, attrgetter("nbytes"), keep_first=True)
        fits = _cached.get_or_compute(model.digest, lambda: empty)
        given = model, self._cells, counts.T, auxdata
        return fits.get_or_compute(digest(auxdata.T, counts), fit_backgrounds, *given).T


class LinearRefits:
    """Refits by transfer factors, for models in which a fit is slow.

    Each parameter moves from the best fit as far as its datum does. The logarithms of the yields
    then follow, linearly, those of the control counts over the control yields. That is exact for a
    free factor that one bin measures. Its user has to check it.

    Parameters
    ----------
    samples, counts
        The control cells, and their observed counts.
    implied, best
        The parameters that the observed auxiliary data imply, and the fitted ones.
    gains
        How the fitted parameters follow the logarithm of each count, a column for each.
    """

    def __init__(
        self, samples: HistFactory, counts: Floats, implied: Floats, best: Floats, gains: Floats
    ) -> None:
        cell = np.where(samples.signal_entries, -1, np.arange(samples.size))
        self._control = Evaluator(samples, cell, samples.size)
        self._pulls, self._best, self._gains = (best - implied)[:, None], best[:, None], gains
        self._observed = self._log_ratios(self._best, counts[:, None])

    def parameters(self, implied: Floats) -> Floats:
        """Before the counts are allowed for. Here and below, each column is one toy."""
        return implied + self._pulls

    def transfer(self, yields: Callable[[Floats], Floats]) -> Floats:
        """How the logarithms of these `yields`, a column each, follow those of the counts."""
        central, moved = yields(self._best.copy()), yields(self._best + _STEP * self._gains)
        return (moved - central) / (_STEP * np.where(central > 0, central, np.inf))

    def corrections(self, transfer: Floats, parameters: Floats, counts: Floats) -> Floats:
        """What the counts multiply the yields at `parameters` by: a row for each toy."""
        changes = self._log_ratios(parameters, counts) - self._observed
        # Not a matrix product, whose rounding depends on the number of threads.
        return np.exp(np.einsum("kc,cy->ky", changes, transfer))

    def _log_ratios(self, parameters: Floats, counts: Floats) -> Floats:
        return np.log((counts.T + _OFFSET) / (np.fmax(self._control(parameters), 0) + _OFFSET))

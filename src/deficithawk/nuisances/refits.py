"""Fits of the control cells to fluctuated counts, which signals with one background share."""

from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from deficithawk.digests import digest
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.profile.control import fit_backgrounds

_REMEMBERED_BYTES = 30e6

# Of the latest backgrounds, by their digest: fitted parameters, by the digest of what was fitted.
_remembered: dict[str, dict[str, Floats]] = {}


class Refits:
    """The backgrounds in the cells of `samples`, in a form that has no trace of the signal.

    Even the order of the parameters would change the rounding of a fit. Without it, a remembered
    fit is the very one that would be made, and the points of a scan equal single limits.

    Attributes
    ----------
    parameters
        Those of `samples` that the backgrounds have, after the POI.
    """

    def __init__(self, samples: HistFactory) -> None:
        is_background = samples.live & ~samples.signal_entries
        rows = np.flatnonzero(is_background.any(axis=1))
        kinds = [
            terms.where(is_background.flat[terms.entry])
            for terms in (samples.shifts, samples.scales, samples.factors)
        ]
        used = np.zeros(len(samples.inits), bool)
        used[np.concatenate([terms.parameter for terms in kinds])] = True
        spans = [np.arange(len(used))[samples.groups[name]] for name in sorted(samples.groups)]
        by_name = np.concatenate(spans)
        self.parameters: Ints = np.append(samples.poi, by_name[used[by_name]])
        place = np.full(len(used), -1)
        place[self.parameters] = np.arange(len(self.parameters))

        def renumbered(terms: Terms) -> Terms:
            row, cell = np.divmod(terms.entry, samples.size)
            entry, parameter = (
                np.searchsorted(rows, row) * samples.size + cell,
                place[terms.parameter],
            )
            return Terms(entry, parameter, terms.low, terms.high).where(
                np.lexsort((parameter, entry))
            )

        data = np.flatnonzero(used[samples.constrained])
        data = data[np.argsort(place[samples.constrained[data]])]
        inits = np.append(0.0, samples.inits[self.parameters[1:]])
        shifts, scales, factors = map(renumbered, kinds)
        self._model = replace(
            samples,
            samples=tuple(samples.samples[row] for row in rows),
            nominal=(samples.nominal * is_background)[rows],
            shifts=shifts,
            scales=scales,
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

    def __call__(self, parameters: Floats, counts: Floats) -> Floats:
        """Our `parameters` at the fit to `counts`, and to auxiliary data that imply the given ones.

        Each column is one toy, and NaN if its fit fails.
        """
        model = self._model
        auxdata = parameters[self.parameters[model.constrained]].T
        auxdata *= np.where(model.rates > 0, model.rates, 1)
        if (known := _remembered.get(self._digest)) is None:
            _remembered.clear()
            known = _remembered[self._digest] = {}
        key = digest(auxdata.T, counts)
        if (fitted := known.get(key)) is None:
            fitted = fit_backgrounds(model, np.ones(model.size, bool), counts.T, auxdata).T
            # Every search starts from the first toys, so the earliest fits are the ones to keep.
            if sum(each.nbytes for each in list(known.values())) < _REMEMBERED_BYTES:
                known[key] = fitted
        return fitted

    @cached_property
    def _digest(self) -> str:
        model = self._model
        arrays = [model.nominal, model.inits, model.fixed, model.constrained]
        arrays += [model.widths, model.rates, model.auxdata]
        for terms in (model.shifts, model.scales, model.factors):
            arrays += [getattr(terms, field.name) for field in fields(terms)]
        return digest(f"{model.shift_code} {model.scale_code}", *arrays)

"""The control fit as a review asks for it, in the plain types of a result's `control_fit`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import HistFactory
from deficithawk.nuisances.control import ControlFit
from deficithawk.nuisances.estimate import Estimate
from deficithawk.nuisances.slopes import background_slopes

_MOST_CORRELATED = 30


def review(estimate: Estimate) -> dict[str, Any] | None:
    """None if nothing is fitted. Each item of `yields` also has its `cells`."""
    fit, model = estimate.control, estimate.model
    if fit is None or model.control is None:
        return None
    samples, errors, names = model.samples, fit.errors(), _names(model.samples)
    pulled = fit.linked[samples.constrained]
    constrained, free = samples.constrained[pulled], np.flatnonzero(fit.measured)
    before = samples.uncertainties(samples.auxdata)[constrained]

    def by_name(parameters: Ints, values: Floats) -> dict[str, float]:
        return dict(zip(names[parameters], values.tolist(), strict=True))

    return {
        "channels": list(model.control.names),
        "automatic": model.control.automatic,
        "p_value": fit.p_value(),
        "degrees_of_freedom": fit.freedom,
        "factors": by_name(free, fit.best[free]),
        "factor_errors": by_name(free, errors[free]),
        "pulls": by_name(constrained, fit.pulls()[pulled]),
        "pull_errors": by_name(constrained, errors[constrained] / np.where(before > 0, before, 1)),
        "correlations": _correlations(fit, np.append(free, constrained), len(free), names),
        "yields": list(_yields(estimate, fit)),
    }


def _names(samples: HistFactory) -> np.ndarray:
    names = np.empty(len(samples.inits), object)
    for name, group in samples.groups.items():
        size = group.stop - group.start
        names[group] = [name] if size == 1 else [f"{name}[{k}]" for k in range(size)]
    return names


def _correlations(
    fit: ControlFit, parameters: Ints, free: int, names: np.ndarray
) -> dict[str, dict[str, float]]:
    """Among the first `free` of the parameters, and the others that are most correlated."""
    covariance = fit.covariance(parameters)
    errors = np.sqrt(np.diag(covariance))
    scale = np.divide(1, errors, out=np.zeros(len(errors)), where=errors > 0)
    matrix = np.clip(covariance * np.outer(scale, scale), -1, 1)
    np.fill_diagonal(matrix, 0)
    strongest = np.abs(matrix).max(axis=1, initial=0) + (np.arange(len(matrix)) < free)
    kept = np.sort(np.argsort(-strongest.round(9), kind="stable")[:_MOST_CORRELATED])
    np.fill_diagonal(matrix, 1)
    shown = names[parameters[kept]]
    rows = matrix[np.ix_(kept, kept)].tolist()
    return {name: dict(zip(shown, row, strict=True)) for name, row in zip(shown, rows, strict=True)}


def _yields(estimate: Estimate, fit: ControlFit) -> Iterator[dict[str, Any]]:
    """The control channels first. Elsewhere, only what is known counts after the fit."""
    model, samples, control = estimate.model, estimate.model.samples, estimate.model.control
    assert control is not None
    nominal = samples.implied(samples.auxdata)
    before = _Prediction(samples, nominal, None)
    fitted = _Prediction(samples, fit.best, fit)
    for place, name in enumerate(control.names):
        cells = np.flatnonzero(control.channel == place)
        row = _row(name, cells[:, None], before, fitted)
        yield row | {"control": True, "observed": control.counts[cells].tolist()}
    known = _Prediction(estimate.known, estimate.centre, fit)
    for channel, span in zip(model.space.channels, model.space.slices, strict=True):
        cells = span.start + np.flatnonzero(~control.cells[span])
        if len(cells):
            binned = all(axis.binned for axis in channel.axes)
            yield _row(channel.name or "", cells[:, None] if binned else cells[None], before, known)


class _Prediction:
    """The backgrounds at some parameters, with their errors to first order."""

    def __init__(self, samples: HistFactory, parameters: Floats, fit: ControlFit | None) -> None:
        self.names, self._fit = samples.samples, fit
        self.by_sample = samples.by_sample(samples.with_poi(parameters, 0.0))
        unfitted = ~samples.free if fit is None else ~samples.free & ~fit.linked
        self._unfitted = background_slopes(samples, parameters)[:, np.flatnonzero(unfitted)].tocsr()
        self._fitted = None if fit is None else fit.slopes(samples, 0.0)

    def errors(self, groups: Ints) -> Floats:
        """Of the sum over each row of cells."""
        from scipy.sparse import csr_array

        starts = np.arange(0, groups.size + 1, groups.shape[1])
        shape = len(groups), self.by_sample.shape[1]
        sums = csr_array((np.ones(groups.size), groups.ravel(), starts), shape)
        variances = (sums @ self._unfitted).power(2).sum(axis=1)
        if self._fit is not None:
            variances = variances + self._fit.variances(sums @ self._fitted)
        return np.sqrt(variances)


def _row(name: str, bins: Ints, before: _Prediction, after: _Prediction) -> dict[str, Any]:
    """`bins` has a row of cells for each bin."""
    row: dict[str, Any] = {"channel": name, "control": False, "cells": bins}
    for key, prediction in (("before", before), ("after", after)):
        by_sample = prediction.by_sample[:, bins].sum(axis=2)
        totals = zip(prediction.names, by_sample.sum(axis=1).tolist(), strict=True)
        row[key] = {
            "bins": by_sample.sum(axis=0).tolist(),
            "errors": prediction.errors(bins).tolist(),
            "total_error": float(prediction.errors(bins.reshape(1, -1))[0]),
            "samples": {sample: total for sample, total in totals if total},
        }
    return row

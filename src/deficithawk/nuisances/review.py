"""The control fit as a review asks for it, in the plain types of a result's `control_fit`."""

from typing import Any

import numpy as np

from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import HistFactory
from deficithawk.nuisances.control import ControlFit
from deficithawk.nuisances.estimate import Estimate

_MOST_CORRELATED = 30


def review(estimate: Estimate) -> dict[str, Any] | None:
    """None if nothing is fitted. Each item of `yields` also has its `cells`."""
    fit, model = estimate.control, estimate.model
    if fit is None or model.control is None:
        return None
    samples, errors, names = model.samples, fit.errors, _names(model.samples)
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
        "yields": _yields(estimate, fit),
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


def _yields(estimate: Estimate, fit: ControlFit) -> list[dict[str, Any]]:
    """The control channels first. Elsewhere, only what is known counts after the fit."""
    model, samples, control = estimate.model, estimate.model.samples, estimate.model.control
    assert control is not None
    trusted = [np.flatnonzero(control.channel == k)[:, None] for k in range(len(control.names))]
    rows = [
        {
            "channel": name,
            "control": True,
            "cells": bins,
            "observed": control.counts[bins].ravel().tolist(),
        }
        for name, bins in zip(control.names, trusted, strict=True)
    ]
    tested = []
    for channel, span in zip(model.space.channels, model.space.slices, strict=True):
        if len(cells := span.start + np.flatnonzero(~control.cells[span])):
            tested.append(cells[:, None] if all(a.binned for a in channel.axes) else cells[None])
            rows.append({"channel": channel.name or "", "control": False, "cells": tested[-1]})
    before = _predicted(samples, samples.implied(samples.auxdata), None, trusted + tested)
    after = _predicted(samples, fit.best, fit, trusted)
    after += _predicted(estimate.known, estimate.centre, fit, tested) if tested else []
    return [row | {"before": b, "after": a} for row, b, a in zip(rows, before, after, strict=True)]


def _predicted(
    samples: HistFactory, parameters: Floats, fit: ControlFit | None, channels: list[Ints]
) -> list[dict[str, Any]]:
    """The backgrounds at these parameters, with their errors to first order.

    Each of the `channels` has a row of cells for each of its bins.
    """
    from scipy.sparse import csr_array

    parameters = samples.with_poi(parameters, 0.0)
    # Each channel's bins, and then its total.
    groups = [cells for bins in channels for cells in (*bins, bins.ravel())]
    starts, shape = np.cumsum([0, *map(len, groups)]), (len(groups), samples.size)
    sums = csr_array((np.ones(starts[-1]), np.concatenate(groups), starts), shape)
    yields, slopes = sums @ samples.by_sample(parameters).T, sums @ samples.slopes(parameters)
    widths = samples.uncertainties(samples.auxdata) * (True if fit is None else ~fit.linked)
    fitted = 0 if fit is None else fit.variances(fit.per_width(slopes))
    errors = np.sqrt(slopes.power(2) @ widths**2 + fitted)
    ends = np.cumsum([len(bins) + 1 for bins in channels])[:-1]
    return [
        {
            "bins": own[:-1].sum(axis=1).tolist(),
            "errors": own_errors[:-1].tolist(),
            "total_error": float(own_errors[-1]),
            "samples": {k: v for k, v in zip(samples.samples, own[-1].tolist(), strict=True) if v},
        }
        for own, own_errors in zip(np.split(yields, ends), np.split(errors, ends), strict=True)
    ]

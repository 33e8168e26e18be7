"""A workspace's staterror and shapesys, where they rest on few simulated events.

A staterror is a Gaussian as wide as the simulation's own error. A bin that fluctuated down then
passes for a precise one, and over many bins the background comes out too low. A bin without any
simulated event passes for exact. The counts behind the errors are Poisson, and are restored here.
"""

from dataclasses import replace

import numpy as np

from deficithawk.inference.discovery.shapes.slopes import HARMLESS_SIGMAS, totals
from deficithawk.inference.discovery.shapes.templates import datum_of, event_weights, with_factors
from deficithawk.inference.discovery.toys.thin import FEWEST_THIN, THIN_EVENTS
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory


def with_simulated_counts(samples: HistFactory, cells: Mask) -> HistFactory:
    """With Poisson constraints, and factors for empty bins, where these `cells` need them."""
    # An empty bin's weight may show only in bins outside the `cells`.
    datum, entry, yields = _bin_factors(samples)
    rates, widths = samples.rates[datum], samples.widths[datum]
    filled = (yields > 0) & ~samples.fixed[samples.constrained[datum]]
    events = np.where(filled, rates + 1 / np.where(widths > 0, widths, np.inf) ** 2, np.inf)
    row, cell = np.divmod(entry, samples.size)

    gaussian = filled & (widths > 0) & cells[cell]
    if np.count_nonzero(gaussian) >= FEWEST_THIN:
        faked = _faked_sigmas(samples, cell[gaussian], yields[gaussian], events[gaussian])
        if faked > HARMLESS_SIGMAS:
            samples = _as_counts(samples, datum[gaussian], events[gaussian])

    for sample in np.unique(row[events < THIN_EVENTS]):
        own = np.flatnonzero((row == sample) & (filled | (yields == 0)))
        weights = event_weights(yields[own], yields[own] ** 2 / events[own])
        if (empty := (yields[own] == 0) & cells[cell[own]]).any():
            entries, first = np.unique(entry[own[empty]], return_index=True)
            nominal, each = samples.nominal.copy(), np.arange(len(entries))
            nominal.flat[entries] = weights[empty][first]
            name, ones = f"{samples.samples[sample]} in empty bins", np.ones(len(entries))
            samples = replace(samples, nominal=nominal)
            samples = with_factors(samples, name, entries, each, ones, 0 * ones)
    return samples


def empty_simulations(samples: HistFactory, cells: Mask) -> list[str]:
    """The backgrounds with a staterror or shapesys in the `cells`, and no event in any bin."""
    row, cell = np.divmod(_bin_factors(samples)[1], samples.size)
    return [samples.samples[k] for k in np.unique(row[cells[cell]]) if not samples.nominal[k].any()]


def _bin_factors(samples: HistFactory) -> tuple[Ints, Ints, Floats]:
    """For each constrained factor on the background of a single cell: its auxiliary datum, the
    entry of its largest sample, and the yield that it multiplies. In order of entry."""
    size, count, terms = samples.size, len(samples.inits), samples.factors
    datum = datum_of(samples)
    reach = np.bincount(np.unique(terms.parameter * size + terms.entry % size) // size, None, count)
    per_bin = (datum >= 0) & (reach == 1)
    terms = terms.where(per_bin[terms.parameter] & ~samples.signal_entries.flat[terms.entry])
    terms = terms.where(
        np.argsort(-samples.nominal.sum(axis=1)[terms.entry // size], kind="stable")
    )
    first = np.unique(terms.parameter, return_index=True)[1]
    largest = terms.where(first[np.argsort(terms.entry[first], kind="stable")])
    yields = np.bincount(terms.parameter, samples.nominal.flat[terms.entry], count)
    return datum[largest.parameter], largest.entry, yields[largest.parameter].astype(float)


def _faked_sigmas(samples: HistFactory, cell: Ints, yields: Floats, events: Floats) -> float:
    """The bias of a least-squares signal whose weights take each bin's error at its word."""
    signal, background = (part[cell] for part in totals(samples))
    noise = yields**2 / events
    variance = np.maximum(background, yields) + noise
    weights = signal / max(signal.max(), 1e-300) / np.maximum(variance, 1e-100)
    shortfall = yields / events * noise / variance
    return float(weights @ shortfall / np.sqrt(weights**2 @ variance + 1e-300))


def _as_counts(samples: HistFactory, data: Ints, events: Floats) -> HistFactory:
    rates, widths, auxdata = samples.rates.copy(), samples.widths.copy(), samples.auxdata.copy()
    rates[data], widths[data], auxdata[data] = events, 0, np.maximum(auxdata[data], 0) * events
    return replace(samples, rates=rates, widths=widths, auxdata=auxdata)

"""The one background-only model that the toys of all a scan's signals are drawn from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from deficithawk.errors import InputError
from deficithawk.inference.discovery.core import Core
from deficithawk.inference.discovery.counting_core import CountingCore
from deficithawk.inference.discovery.elsewhere.grids import Pieces
from deficithawk.inference.discovery.elsewhere.statistics import (
    Statistic,
    known_samples,
    likelihood_ratio,
)
from deficithawk.inference.discovery.fits import ProfileFits
from deficithawk.inference.discovery.shapes.columns import Columns
from deficithawk.inference.discovery.shapes.slopes import HARMLESS_SIGMAS, missed_background
from deficithawk.inference.discovery.shapes.stated_errors import with_simulated_counts
from deficithawk.inference.discovery.shapes.templates import datum_of, with_template_statistics
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.builder import joined_terms
from deficithawk.model.data import Data
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.model.model import Model
from deficithawk.profile.distribution import DataDistribution
from deficithawk.profile.toys import Layout
from deficithawk.statistic.hawk import Hawk

# Models are compared at the fit, and again with each factor raised by up to this much, and each
# other parameter by up to one sigma.
_FACTOR_SHIFT = 0.2


class Reading(NamedTuple):
    """How a signal's statistic reads a toy.

    `column` has its column for each bin, or -1. Its `drawn` auxiliary data are `offset` plus
    `slope` times the entries `rows` of the toy's distribution.
    """

    statistic: Statistic
    column: Ints
    rows: Ints
    offset: Floats
    slope: Floats


@dataclass(frozen=True, eq=False)
class Background:
    """The `distribution` of some coarse counts and of the auxiliary data.

    The events of each count are shared among bins, which are as fine as any signal needs. `row` has
    each bin's count in the distribution, in rising order, and `share` its part of that count.
    """

    distribution: DataDistribution
    row: Ints
    share: Floats
    readings: list[Reading]


class FittedBackground:
    """One signal's model, fitted without signal to the `pieces` that any signal reads."""

    def __init__(self, model: Model, hawk: Hawk, core: Core, data: Data, pieces: Pieces) -> None:
        is_read = np.any([column >= 0 for column in pieces.columns], axis=0)[pieces.kind]
        cells = np.bincount(pieces.cell, is_read, model.samples.size) > 0
        samples = _samples(model, hawk, core, cells)
        coarse = Columns.of_core(model, samples, cells, np.zeros_like(cells))
        fits = ProfileFits(model, coarse, "auto", hawk.events_per_poi, data)
        self._samples, self._fitted = coarse.samples, fits.parameters(0.0)
        self._counts = coarse.of_counts(model.all_counts(data))
        self._distribution, rows, self._datum_rows = _distribution(
            Layout(fits.likelihood), self._fitted, self._counts
        )

        parent, kinds = coarse.column[pieces.cell], len(pieces.columns[0])
        kept = np.append(rows, -1)[parent] >= 0
        codes = rows[parent[kept]] * kinds + pieces.kind[kept]
        codes, first, bins = np.unique(codes, return_index=True, return_inverse=True)
        self._row, self._parent = codes // kinds, parent[kept][first]
        self._columns = [column[codes % kinds] for column in pieces.columns]

        self._trials = []
        for parameters in (self._fitted, _shifted(samples, self._fitted)):
            events = _expected(samples, parameters)[pieces.cell] * pieces.share
            self._trials.append((parameters, np.bincount(bins, events[kept]).astype(float)))
        # A factor that was fitted to zero still has its shape.
        self._events = self._trials[0][1] + 1e-12 * self._trials[1][1] + 1e-300
        self._share = self._events / np.bincount(self._row, self._events)[self._row]

    def shared_by(self, statistics: Mapping[str, Statistic], same_templates: bool) -> Background:
        """Raises InputError if a signal's model has other backgrounds.

        With `same_templates`, it is known that they can differ only in how Monte Carlo was binned.
        """
        readings, unseen = [], np.zeros(len(self._row), bool)
        for (name, statistic), column in zip(statistics.items(), self._columns, strict=True):
            reading = self._reading(statistic, column.copy())
            if reading is None and same_templates:
                reading = self._reading(*self._over_this_background(statistic, column))
            if reading is None:
                raise InputError(
                    f"the background model at {name!r} is not that of the others, so there is no "
                    "one experiment to simulate. Let only the signal and the core vary."
                )
            readings.append(reading)
            has_background = reading.statistic.samples.background_entries.any(axis=0)
            unseen |= ~np.append(has_background, True)[reading.column]
        for reading in readings:
            # Where a signal's finer grid knows that there is no background, no event may fall.
            reading.column[unseen] = -1
        return Background(self._distribution, self._row, self._share, readings)

    def _reading(self, statistic: Statistic, column: Ints) -> Reading | None:
        own, samples = statistic.samples, self._samples
        match = _matching(own, samples)
        data = np.append(datum_of(samples), -1)[match[own.constrained[statistic.drawn]]]
        rows = np.append(self._datum_rows, -1)[data]
        if (rows < 0).any() or not all(_agrees(statistic, match, column, *t) for t in self._trials):
            return None
        lines = _conversions(own, statistic.drawn, samples, data, self._fitted)
        return Reading(statistic, column, rows, *lines)

    def _over_this_background(self, statistic: Statistic, column: Ints) -> tuple[Statistic, Ints]:
        """The likelihood ratio for the same signal, and the column of each bin in it.

        Along an unbinned observable, simulated events are binned on a grid that follows the signal.
        Each signal then has factors of its own, which could not fluctuate together. The
        distribution of t hardly depends on that binning, so the toys use one for all.
        """
        read, size = column >= 0, statistic.samples.size
        codes, pair = np.unique(self._parent[read] * size + column[read], return_inverse=True)
        parent, own = np.divmod(codes, size)
        share, events = (
            np.bincount(pair, each[read]).astype(float) for each in (self._share, self._events)
        )
        signal = statistic.signal[own] * events / np.bincount(own, events)[own]
        samples = _with_signal(self._samples.gathered(parent, share), signal)
        paired = np.full_like(column, -1)
        paired[read] = pair
        return likelihood_ratio(samples, self._counts[parent] * share), paired


def _with_signal(samples: HistFactory, signal: Floats) -> HistFactory:
    """In place of their own."""
    samples = samples.only(~samples.signal_entries)
    entries = samples.nominal.size + np.arange(samples.size)
    terms = Terms(*np.broadcast_arrays(entries, samples.poi, -1.0, 1.0))
    return replace(
        samples,
        samples=(*samples.samples, "signal"),
        nominal=np.vstack([samples.nominal, signal]),
        factors=joined_terms([samples.factors, terms]),
    )


def _samples(model: Model, hawk: Hawk, core: Core, cells: Mask) -> HistFactory:
    """The samples as a core that held all these cells would see them."""
    missed = missed_background(model, cells)
    if isinstance(core, CountingCore):
        known = model.padded(hawk.yields.expected_background) + missed.sum(axis=0)
        return known_samples(cells.astype(float), known)
    samples = with_simulated_counts(with_template_statistics(model, model.samples, cells), cells)
    return replace(samples, nominal=samples.nominal + missed)


def _distribution(
    layout: Layout, parameters: Floats, counts: Floats
) -> tuple[DataDistribution, Ints, Ints]:
    """The distribution of all the likelihood's columns, and each column's and datum's row in it."""
    likelihood, model = layout.likelihood, layout.likelihood.model
    distribution = layout.fitted_distribution(parameters, counts, model.auxdata)
    # That leaves out the columns which no parameter reaches, but another signal may.
    rest = np.setdiff1d(np.flatnonzero(likelihood.cells), likelihood.cells_in_use)
    distribution = replace(
        distribution, means=np.append(distribution.means, likelihood.expected(parameters)[0][rest])
    )
    order = [
        likelihood.cells_in_use,
        model.size + layout.poisson,
        rest,
        model.size + layout.gaussian,
    ]
    rows = np.full(model.size + len(model.auxdata), -1)
    rows[np.concatenate(order)] = np.arange(len(distribution.mean))
    return distribution, rows[: model.size], rows[model.size :]


def _expected(samples: HistFactory, parameters: Floats) -> Floats:
    return np.maximum(samples.by_sample(samples.with_poi(parameters, 0.0)).sum(axis=0), 0)


def _shifted(samples: HistFactory, parameters: Floats) -> Floats:
    shifts = np.random.default_rng(0).uniform(0.5, 1, len(parameters))
    shifts[samples.factors.parameter] *= _FACTOR_SHIFT
    return parameters + shifts * ~samples.fixed


def _matching(own: HistFactory, other: HistFactory) -> Ints:
    """For each parameter, the one of the same name in the `other` model, or -1."""
    match, theirs = np.full(len(own.inits), -1), np.arange(len(other.inits))
    for name, group in own.groups.items():
        if name in other.groups and len(found := theirs[other.groups[name]]) == len(match[group]):
            match[group] = found
    return match


def _agrees(
    statistic: Statistic, match: Ints, column: Ints, parameters: Floats, in_bins: Floats
) -> bool:
    """Whether its own model expects these events too, or so nearly that t is hardly biased."""
    own = statistic.samples
    own_values = np.where(match >= 0, parameters[match], _shifted(own, own.inits))
    expected = _expected(own, np.where(own.fixed, own.inits, own_values))
    drawn = np.bincount(column + 1, in_bins, own.size + 1)[1:]
    weights = np.log1p(statistic.signal / (expected + 1e-3 * statistic.signal + 1e-300))
    spread = np.sqrt(weights**2 @ (expected + 1e-3 * statistic.signal))
    return bool(abs(weights @ (drawn - expected)) <= HARMLESS_SIGMAS * spread)


def _conversions(
    own: HistFactory, data: Ints, other: HistFactory, theirs: Ints, parameters: Floats
) -> tuple[Floats, Floats]:
    """The offset and slope that turn the `other` model's auxiliary data into its `own`.

    These are 0 and 1 unless a constraint differs, as a staterror does that a signal shares. Both
    data then lie equally many sigmas from the true value.
    """
    rates, their_rates = own.rates[data], other.rates[theirs]
    slope = (own.widths[data] + np.sqrt(rates)) / (other.widths[theirs] + np.sqrt(their_rates))
    units, their_units = (np.where(each > 0, each, 1.0) for each in (rates, their_rates))
    return parameters[other.constrained[theirs]] * (units - slope * their_units), slope

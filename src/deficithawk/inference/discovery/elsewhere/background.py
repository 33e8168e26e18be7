"""The one background-only model that the toys of all a scan's signals are drawn from."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from deficithawk.calibration.running.engine import Engine
from deficithawk.digests import digest
from deficithawk.errors import InputError
from deficithawk.inference.discovery.core import Core
from deficithawk.inference.discovery.counting_core import CountingCore
from deficithawk.inference.discovery.elsewhere.grids import Pieces
from deficithawk.inference.discovery.elsewhere.statistics import (
    Statistic,
    likelihood_ratio,
)
from deficithawk.inference.discovery.fits import CoreFits
from deficithawk.inference.discovery.shapes.columns import Columns
from deficithawk.inference.discovery.shapes.slopes import (
    HARMLESS_SIGMAS,
    LEAST_BACKGROUND,
    missed_background,
)
from deficithawk.inference.discovery.shapes.stated_errors import with_simulated_counts
from deficithawk.inference.discovery.shapes.templates import datum_of, with_template_statistics
from deficithawk.inference.discovery.toys.distribution import DataDistribution
from deficithawk.inference.discovery.toys.mixture import Mixture, Tested
from deficithawk.inference.discovery.toys.proposals import far_tail
from deficithawk.memory import cached_method
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.builder import SampleBuilder, joined_terms
from deficithawk.model.data import Data
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.model.model import Model
from deficithawk.statistic.hawk import Hawk

# Models are compared at the fit, and again with each factor raised by up to this much, and each
# other parameter by up to one sigma.
_FACTOR_SHIFT = 0.2
# A group has this many toys. At least this share has no tilt, which bounds the weights, and at
# least this share has one.
_GROUP, _LEAST_SHARE = 32, 0.1


class Reading(NamedTuple):
    """How a signal's statistic reads a toy.

    `column` has its own for each of the toy's, or -1. Its row is `offset` plus `slope` times the
    sums in those, and at least `floor`.
    """

    statistic: Statistic
    column: Ints
    offset: Floats
    slope: Floats
    floor: Floats

    def values(self, sums: Floats) -> Floats:
        return self.statistic.values(np.maximum(self.offset + self.slope * sums, self.floor))

    def tested(self, root: int) -> Tested:
        """With tilts that take toys to about this value."""
        truth = self.statistic.truth
        name = digest(type(self.statistic).__name__, truth.likelihood.digest, *self[2:])
        return Tested(name, self.values, self.column, far_tail(truth, root) * self.slope)


class SharedToys:
    """What `significance` needs, for the highest statistic among the signals."""

    def __init__(
        self, distribution: DataDistribution, readings: list[Reading], engine: Engine
    ) -> None:
        self._distribution, self._readings, self._engine = distribution, readings, engine
        # For each signal, so that the toys get the time that one signal's own would get.
        costs = [each.statistic.truth.likelihood.seconds_per_toy for each in readings]
        self.seconds_per_toy = sum(costs) / len(costs)

    @cached_method()
    def far_sampler(self, root: int) -> Mixture:
        tasks = [functools.partial(each.tested, root) for each in self._readings]
        tested = [each for _, each in sorted(self._engine.run(tasks, compiled=False))]
        # Plain toys serve best if the global p-value is large, and this is a bound on it.
        share = len(tested) * NormalDist().cdf(-root)
        plain = _GROUP * min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
        aimed = (_GROUP - plain) / len(tested)
        return Mixture(self._distribution, tested, plain, aimed, self.seconds_per_toy)


class FittedBackground:
    """One signal's model, fitted without signal to the `pieces` that any signal reads.

    It is fitted in coarse columns. Their events are then shared among bins, which are as fine as
    any signal needs. The `distribution` has those bins, and then the auxiliary data.
    """

    def __init__(self, model: Model, hawk: Hawk, core: Core, data: Data, pieces: Pieces) -> None:
        is_read = np.any([column >= 0 for column in pieces.columns], axis=0)[pieces.kind]
        cells = np.bincount(pieces.cell, is_read, model.samples.size) > 0
        samples = _samples(model, hawk, core, cells)
        coarse = Columns.of_core(model, samples, cells, np.zeros_like(cells))
        fits = CoreFits(model, coarse, "auto", hawk.events_per_poi, data)
        truth, self._counts = fits.truth(0.0), fits.arrays(data)[0]
        self._samples, self._fitted = coarse.samples, truth.parameters

        parent, kinds = coarse.column[pieces.cell], len(pieces.columns[0])
        kept = np.append(coarse.inside, False)[parent]
        codes, bins = np.unique(parent[kept] * kinds + pieces.kind[kept], return_inverse=True)
        self._parent = codes // kinds
        self._columns = [column[codes % kinds] for column in pieces.columns]

        self._trials = []
        for parameters in (self._fitted, _shifted(samples, self._fitted)):
            events = _expected(samples, parameters)[pieces.cell] * pieces.share
            self._trials.append((parameters, np.bincount(bins, events[kept]).astype(float)))
        # A factor that was fitted to zero still has its shape.
        self._events = self._trials[0][1] + 1e-12 * self._trials[1][1] + 1e-300
        self._share = self._events / np.bincount(self._parent, self._events)[self._parent]
        auxdata = coarse.samples.size + np.arange(len(coarse.samples.auxdata))
        self.distribution = truth.distribution.split(
            np.append(self._parent, auxdata), np.append(self._share, np.ones(len(auxdata)))
        )

    def readings(self, statistics: Mapping[str, Statistic], same_templates: bool) -> list[Reading]:
        """Raises InputError if a signal's model has other backgrounds.

        With `same_templates`, it is known that they can differ only in how Monte Carlo was binned.
        """
        readings, unseen = [], np.zeros(len(self.distribution.means), bool)
        for (name, statistic), column in zip(statistics.items(), self._columns, strict=True):
            reading = self._reading(statistic, column)
            if reading is None and same_templates:
                reading = self._reading(*self._over_this_background(statistic, column))
            if reading is None:
                raise InputError(
                    f"the background model at {name!r} is not that of the others, so there is no "
                    "one experiment to simulate. Let only the signal and the core vary."
                )
            readings.append(reading)
            has_background = reading.statistic.samples.background_entries.any(axis=0)
            unseen |= np.isin(reading.column, np.flatnonzero(~has_background))
        for reading in readings:
            # Where a signal's finer grid knows that there is no background, no event may fall.
            reading.column[unseen] = -1
        return readings

    def _reading(self, statistic: Statistic, column: Ints) -> Reading | None:
        own, samples = statistic.samples, self._samples
        match = _matching(own, samples)
        drawn = np.flatnonzero(statistic.truth.distribution.varies[own.size :])
        theirs = np.append(datum_of(samples), -1)[match[own.constrained[drawn]]]
        shared = np.append(self.distribution.varies[len(column) :], False)[theirs].all()
        if not shared or not all(_agrees(statistic, match, column, *t) for t in self._trials):
            return None
        datum, counts = np.full(len(samples.auxdata), -1), np.zeros(own.size)
        datum[theirs] = own.size + drawn
        offset, slope = np.append(counts, own.auxdata), np.append(counts + 1, 0 * own.auxdata)
        lines = _conversions(own, drawn, samples, theirs, self._fitted)
        offset[own.size + drawn], slope[own.size + drawn] = lines
        floor = np.where(statistic.truth.distribution.counted, 0, -np.inf)
        return Reading(statistic, np.append(column, datum), offset, slope, floor)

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
        signal = statistic.truth.signal[own] * events / np.bincount(own, events)[own]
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
        builder = SampleBuilder(["signal", "background"], [cells.astype(float), known])
        builder.make_signal(0)
        return builder.build()
    samples = with_simulated_counts(with_template_statistics(model, model.samples, cells), cells)
    return replace(samples, nominal=samples.nominal + missed)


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
    own, signal = statistic.samples, statistic.truth.signal[: statistic.samples.size]
    own_values = np.where(match >= 0, parameters[match], _shifted(own, own.inits))
    expected = _expected(own, np.where(own.fixed, own.inits, own_values))
    drawn = np.bincount(column + 1, in_bins, own.size + 1)[1:]
    least = expected + LEAST_BACKGROUND * signal
    weights = np.log1p(signal / (least + 1e-300))
    spread = np.sqrt(weights**2 @ least)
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

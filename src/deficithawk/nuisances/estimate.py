"""The best estimate of a model's parameters and yields, before any count under test is seen."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.model import Model
from deficithawk.nuisances.control import ControlFit

# Stands in for an infinite bound on a factor.
_UNBOUNDED = 1e30


@dataclass(frozen=True, eq=False)
class Estimate:
    model: Model

    @cached_property
    def control(self) -> ControlFit | None:
        """None without control channels, or if nothing floats in them."""
        model = self.model
        if model.control is None:
            return None
        fit = ControlFit(model)
        return fit if fit.linked.any() else None

    @cached_property
    def unknown(self) -> Mask:
        """The free factors that nothing determines."""
        samples = self.model.samples
        unknown = samples.free if self.control is None else samples.free & ~self.control.measured
        terms = samples.factors.where(unknown[samples.factors.parameter])
        for row in np.flatnonzero((samples.signal_entries & samples.live).flat[terms.entry]):
            sample = samples.samples[terms.entry[row] // samples.size]
            name = samples.name_of(terms.parameter[row])
            raise InputError(
                f"The signal sample {sample!r} also has the free factor {name!r}, which no "
                "`control` channel determines, so the POI has no upper limit. Name the channel "
                "that measures the factor in `control`, or give its true value with `fix`."
            )
        return unknown

    @cached_property
    def centre(self) -> Floats:
        """Unknown factors keep their initial values here."""
        samples = self.model.samples
        if self.control is None:
            return samples.implied(samples.auxdata)
        return np.where(self.unknown, samples.inits, self.control.best)

    @cached_property
    def in_space(self) -> HistFactory:
        return self.model.samples.gathered(np.arange(self.model.space.size))

    @cached_property
    def known(self) -> HistFactory:
        """The samples that can be counted on.

        An unknown factor is zero, or at its upper bound where it multiplies a negative yield. In
        a clipped cell the truth falls below even the background, so there is none.
        """
        samples, clipped = self.in_space, self.model.clipped
        doubtful = self.unknown[samples.factors.parameter]
        if not doubtful.any() and (clipped is None or not clipped.any()):
            return samples
        terms = samples.factors.where(doubtful)
        central = samples.by_sample(samples.with_poi(np.where(self.unknown, 1.0, self.centre), 0.0))
        highest = np.clip(samples.bounds[terms.parameter, 1], 0, _UNBOUNDED)
        weights = np.ones(central.shape) if clipped is None else np.ones(central.shape) * ~clipped
        np.multiply.at(weights.ravel(), terms.entry, highest * (central.flat[terms.entry] < 0))
        return replace(samples.scaled(weights), factors=samples.factors.where(~doubtful))

    @cached_property
    def by_sample(self) -> tuple[Floats, Floats]:
        """The known signal at POI = 1, and the known backgrounds."""
        return self.known.split(self.centre)

    @cached_property
    def totals(self) -> tuple[Floats, Floats]:
        """`by_sample`, summed over the samples. No total is negative."""
        signal, background = (np.maximum(part.sum(axis=0), 0) for part in self.by_sample)
        return signal, background

    @cached_property
    def leak(self) -> Floats:
        """Per cell, the background that a signal of POI = 1 fakes by raising the control fit."""
        if self.control is None:
            return np.zeros(self.model.space.size)
        leak = self.control.leak(self.control.slopes(self.known, 0.0))
        return leak * ~self.model.control_cells[: len(leak)]

    @cached_property
    def signal_inflation(self) -> Floats:
        """Per cell, the share by which that signal raises the estimate of the signal itself."""
        known, signal = self.known, self.totals[0]
        if self.control is None or not known.linear:
            return np.zeros(len(signal))
        raised = self.control.leak(self.control.slopes(known.signal_alone(), 1.0))
        return raised / np.where(signal > 0, signal, np.inf)

    @property
    def unknown_cells(self) -> Mask:
        samples = self.in_space
        terms = samples.factors.where(self.unknown[samples.factors.parameter])
        cells = terms.entry[samples.live.flat[terms.entry]] % samples.size
        return np.bincount(cells, minlength=samples.size) > 0

    @cached_property
    def truth(self) -> Floats:
        """A free factor's initial value is arbitrary: its background is unknown in studies too."""
        return self.model.assigned(np.where(self.unknown, 0.0, self.centre))

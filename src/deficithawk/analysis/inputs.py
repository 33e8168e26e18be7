"""The model and data of an analysis, each read when it is first needed."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk.adapters.build import read_data, read_yields
from deficithawk.adapters.combine.joining import with_signal_times
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.origin import Files, Origin, Reader, open_origin
from deficithawk.adapters.rounding.allowance import steps_of, with_steps
from deficithawk.adapters.rounding.observed import unrounded
from deficithawk.adapters.rounding.steps import Steps
from deficithawk.adapters.workspace.loaded import Loaded
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.data import Data
from deficithawk.model.model import Model
from deficithawk.model.regrid import with_exposure
from deficithawk.model.space import Space
from deficithawk.model.split import Split


class Inputs:
    """The data has a ledger of its own, so that blind results disclose nothing about it."""

    # A channel that is tested and not trusted, whatever `control` says.
    distrusted: str | None = None
    # What turns a part's signal at its own POI = 1 into that at its combination's.
    signal_factor = 1.0

    def __init__(self, spec: Mapping[str, Any], base: Path, need_signal: bool = True) -> None:
        self.base, self.need_signal, self._spec = base, need_signal, spec
        self.ledger, self.data_ledger = Ledger(base=base), Ledger(base=base)
        # To which the observed values are rounded, by observable; known once `data` is read.
        self.steps: dict[str, Steps] = {}

    def completed(
        self, spec: Mapping[str, Any], removed: Collection[str], ledger: Ledger
    ) -> Mapping[str, Any]:
        """The keys that a command goes by: with any that the input brings, unless `removed`."""
        return spec

    @property
    def origin(self) -> Origin:
        return self._reader.origin

    @cached_property
    def _reader(self) -> Reader:
        return open_origin(self._spec, self.base, self.ledger)

    @cached_property
    def split(self) -> Split | None:
        split = self._spec.get("split")
        if split is None:
            return None
        return Split(split["fraction"], int(split.get("seed", 0)), split.get("use") == "aside")

    @property
    def exposure(self) -> float:
        return 1.0 if self.split is None else self.split.share

    @property
    def has_data(self) -> bool:
        return self._reader.data_source is not None or self._loaded.data is not None

    @cached_property
    def model(self) -> Model:
        model = self._loaded.model
        if self.split is not None:
            model = with_exposure(model, self.exposure)
        if model.control is not None:
            counts, size = model.control.counts.copy(), model.space.size
            if self.split is not None:
                counts[size:] = self.split.thin(counts[size:], "control")
            if self.has_data and model.control.cells[:size].any():
                counts[:size] = self.data.cell_counts(model.space)
            model = model.measured(model.samples.auxdata, counts)
        return with_signal_times(model, self.signal_factor)

    def counts(self, model: Model) -> Floats:
        """In every cell of the samples. Without data, the known background stands in for them."""
        if self.has_data:
            return model.all_counts(self.data)
        truth = model.assigned(model.samples.implied(model.samples.auxdata))
        return np.maximum(model.samples.split(truth)[1].sum(axis=0), 0)

    @cached_property
    def data(self) -> Data:
        if (given := self._reader.data_source) is not None:
            space = self._reader.declared_space(self.ledger) or self._loaded.model.space
            observables = self._spec.get("observables")
            read = read_data(given, space, observables, self.base, self.data_ledger, self.split)
            if read.events is None:
                return read
            events, self.steps = unrounded(
                read.events, space, observables or {}, self.data_ledger, given
            )
            # Sorted once, they are quick to place on the grid of each signal of a scan.
            return replace(read, events=events[np.argsort(events[:, 0], kind="stable")])
        model, data = self._loaded
        if data is None or data.counts is None:
            raise InputError(self._reader.missing_data)
        if self.split is None:
            return data
        channels = zip(model.space.slices, model.space.channel_names, strict=True)
        parts = [self.split.thin(data.counts[span], name) for span, name in channels]
        return replace(data, counts=np.concatenate(parts))

    @cached_property
    def unblinded(self) -> "Inputs":
        """With a model that allows for the rounding that the data shows. Blind ones cannot."""
        if "workspace" in self._spec or self.common_data is None or not self.steps:
            return self
        assert isinstance(self._reader, Files)
        observables = with_steps(self._spec["observables"], self.steps)
        other = self._unread({"observables": observables}, self.data)
        other._reader = replace(self._reader, spec={**self._reader.spec, **other._spec})
        other.data_ledger = self.data_ledger
        return other

    def stepped(self, space: Space) -> dict[str, tuple[Steps, Floats]]:
        """The steps that the model allows for, and the grid, of each observable that has any."""
        if space.binned:
            return {}
        found = ((axis, steps_of(axis, self._spec.get("observables"))) for axis in space.axes)
        return {axis.name: (steps, axis.edges) for axis, steps in found if steps is not None}

    @property
    def common_data(self) -> Data | None:
        """The data, if it can be read without a signal."""
        if self._reader.data_source is None or self._reader.declared_space(self.ledger) is None:
            return None
        return self.data

    def with_signal(self, given: Any, data: Data | None, base: Path | None = None) -> "Inputs":
        """The inputs of one point of a scan. Passing `common_data` saves reading it again."""
        other = self._unread({"observables": self._spec.get("observables")}, data)
        other._reader = self._reader.with_signal(given, base or self.base, other.ledger)
        return other

    def _unread(self, spec: Mapping[str, Any], data: Data | None) -> "Inputs":
        """With the same share of the exposure, for a model that another reader is to build."""
        other = Inputs(spec, self.base, self.need_signal)
        other.split, other.signal_factor = self.split, self.signal_factor
        if data is not None:
            other.data, other.steps = data, self.steps
        return other

    def distrusting(self, channel: str) -> "Inputs":
        other = copy.copy(self)
        other.distrusted = channel
        return other

    def yields(
        self, sources: Mapping[str, Any], label: str, space: Space, ledger: Ledger
    ) -> dict[str, Floats]:
        """Speculated backgrounds by name."""
        return {
            str(name): self._speculated(source, f"{label}.{name}", space, self.base, ledger)
            for name, source in sources.items()
        }

    def _speculated(
        self, source: Any, label: str, space: Space, base: Path, ledger: Ledger
    ) -> Floats:
        observables = self._spec.get("observables")
        return self.exposure * read_yields(source, label, space, observables, base, ledger)

    @cached_property
    def _loaded(self) -> Loaded:
        return self._reader.load(self.ledger, self.need_signal)

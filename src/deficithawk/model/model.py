"""The one model that files and workspaces both become: cells, samples and their modifiers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.data import Data
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.space import Space
from deficithawk.model.templates import Template


@dataclass(frozen=True, eq=False)
class Control:
    """Cells that are trusted to hold no unknown background, and that measure the known ones.

    `channel` and `counts` run over all the cells of the samples. `channel` is each cell's place
    in `names`, or -1 outside the control channels, where `counts` is zero. `automatic` says that
    the user did not name them.
    """

    names: tuple[str, ...]
    channel: Ints
    counts: Floats
    automatic: bool = False

    @cached_property
    def cells(self) -> Mask:
        return self.channel >= 0


@dataclass(frozen=True, eq=False)
class Model:
    """All that is known of an experiment before the counts under test are looked at.

    Attributes
    ----------
    samples
        Its first cells are those of `space`. Control channels outside the space follow them.
        Its auxiliary data are the observed ones.
    templates
        The binning and errors of the samples that rest on Monte Carlo. A workspace has none: it
        states its errors as modifiers.
    clipped
        Cells that are left out because their yield falls as the POI grows.
    held
        The names of the parameters that the user fixed.
    truth
        Parameter values, by name, that simulated studies draw from in place of the best fit.
    notes
        Sentences for the record of how uncertainties were treated.
    signal_errors
        Per cell of the space: the relative Monte Carlo error of a signal that has no modifier of
        its own for it, but shares a staterror with the backgrounds.
    background_errors
        For each such staterror, the relative errors of the backgrounds alone.
    """

    space: Space
    samples: HistFactory
    templates: tuple[Template, ...] = ()
    control: Control | None = None
    clipped: Mask | None = None
    held: frozenset[str] = frozenset()
    truth: Mapping[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    signal_errors: Floats | None = None
    background_errors: Mapping[str, Floats] = field(default_factory=dict)

    @cached_property
    def _nominal(self) -> tuple[Floats, Floats]:
        parts = self.samples.split(self.samples.implied(self.samples.auxdata))
        signal, background = (part.sum(axis=0)[: self.space.size] for part in parts)
        return signal, background

    @property
    def signal(self) -> Floats:
        """Events per cell at POI = 1, with the parameters at their central values."""
        return self._nominal[0]

    @property
    def background(self) -> Floats:
        return self._nominal[1]

    @property
    def variances(self) -> dict[int, Floats]:
        """By sample number: each cell's sum of squared weights, where no modifier stands for it."""
        own, size = [each for each in self.templates if each.factors is None], self.space.size
        return {t.sample: np.bincount(t.cells, t.variances, size).astype(float) for t in own}

    @property
    def has_nuisances(self) -> bool:
        """Whether any parameter besides the POI can move."""
        return bool((self.samples.acting & ~self.samples.fixed).sum() > 1)

    @property
    def control_cells(self) -> Mask:
        return np.zeros(self.samples.size, bool) if self.control is None else self.control.cells

    def assigned(self, parameters: Floats) -> Floats:
        """These parameters, but for those that `truth` sets."""
        parameters = parameters.copy()
        for name, values in self.truth.items():
            parameters[self.samples.groups[name]] = values
        return parameters

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values per cell of the space, with zeros for the control channels outside it."""
        outside = self.samples.size - self.space.size
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, outside)])

    def all_counts(self, data: Data) -> Floats:
        """The counts in every cell of the samples."""
        counts = self.padded(data.cell_counts(self.space))
        if self.control is None:
            return counts
        return np.where(self.control.cells, self.control.counts, counts)

    def measured(self, auxdata: Floats, counts: Floats) -> "Model":
        """The model of a repeated experiment, given its auxiliary data and its `all_counts`."""
        control = self.control and replace(self.control, counts=counts * self.control.cells)
        return replace(self, samples=replace(self.samples, auxdata=auxdata), control=control)

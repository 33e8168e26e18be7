"""The statistic of one signal's core, as a function of the counts in a few columns."""

import numpy as np
from scipy.special import ndtri

from deficithawk.inference.discovery import unified
from deficithawk.inference.discovery.core import SMALLEST_P, Core
from deficithawk.inference.discovery.counting_core import CountingCore
from deficithawk.inference.discovery.elsewhere.grids import grids_of
from deficithawk.inference.discovery.fits import CoreFits
from deficithawk.inference.discovery.profile_core import ProfileCore
from deficithawk.inference.discovery.shapes.columns import Columns
from deficithawk.inference.discovery.toys.truth import roots
from deficithawk.model.arrays import Floats
from deficithawk.model.data import Data
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.model import Model
from deficithawk.model.space import Axis, Space


class Statistic:
    """t at POI = 0. It is small, and pickles, since a scan collects one from each signal.

    Attributes
    ----------
    samples
        The model, with a cell for each column.
    grids
        The column of each cell of the core, by channel.
    truth
        What its own toys without signal are drawn from.
    observed
        Its value for the data.
    """

    def __init__(self, fits: CoreFits, data: Data) -> None:
        columns = fits.columns
        column = np.where(np.append(columns.inside, False)[columns.column], columns.column, -1)
        self.grids = {name: g.coarsened() for name, g in grids_of(fits.model, data, column).items()}
        self.samples, self.truth = columns.samples, fits.truth(0.0)
        self.observed = fits.root(0.0, data)

    def values(self, rows: Floats) -> Floats:
        """In about sigmas, for rows of counts and auxiliary data. It is NaN where a fit failed."""
        return roots(self.truth.likelihood, 0.0, rows)


class _Count(Statistic):
    """In place of t, the exact significance of a count over a known background."""

    def __init__(self, core: CountingCore, model: Model, data: Data) -> None:
        columns = Columns.of_count(model.padded(core.cells), 1.0, core.background, [])
        super().__init__(CoreFits(model, columns, "auto", 1.0, data), data)
        self.observed, self._background = core.evidence(data), core.background

    def values(self, rows: Floats) -> Floats:
        return -ndtri(np.clip(unified.at_least(rows[:, 0], self._background), SMALLEST_P, 0.5))


def statistic_of(core: Core, model: Model, data: Data) -> Statistic:
    if isinstance(core, CountingCore):
        return _Count(core, model, data)
    assert isinstance(core, ProfileCore)
    fits = core.fits
    if fits.likelihood.fitter != "auto":
        # Minuit would take hours for the toys of many signals.
        fits = CoreFits(model, fits.columns, "auto", fits.events_per_poi, data)
    return Statistic(fits, data)


def likelihood_ratio(samples: HistFactory, counts: Floats) -> Statistic:
    """With a column for each cell of the `samples`, in which these `counts` were seen."""
    model = Model(Space.grid((Axis("column", np.arange(samples.size + 1.0)),)), samples)
    every, data = np.ones(samples.size, bool), Data(counts=counts)
    columns = Columns(samples, np.arange(samples.size), every, ~every)
    return Statistic(CoreFits(model, columns, "auto", model.signal.sum(), data), data)

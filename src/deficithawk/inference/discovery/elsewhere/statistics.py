"""The statistic of one signal's core, as a function of the counts in a few columns."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import ndtri

from deficithawk.digests import digest
from deficithawk.inference.discovery import unified
from deficithawk.inference.discovery.core import SMALLEST_P, Core
from deficithawk.inference.discovery.counting_core import CountingCore
from deficithawk.inference.discovery.elsewhere.grids import grids_of
from deficithawk.inference.discovery.fits import FixedFits, ProfileFits
from deficithawk.inference.discovery.profile_core import ProfileCore
from deficithawk.inference.discovery.shapes.columns import Columns
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.builder import SampleBuilder
from deficithawk.model.data import Data
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.model import Model
from deficithawk.model.space import Axis, Space
from deficithawk.profile import proposals
from deficithawk.profile.toys import Layout

# A core without nuisance parameters fits each event where it lies. Joining cells whose signal over
# background differs by this much moves its t by about 0.02, for the data and the toys alike.
_RATIO_STEP = 0.075
# The tilts without nuisance parameters: from two sigmas short of the tail to one beyond.
_TAIL_TILTS = 4


class Statistic(ABC):
    """It is small, and pickles, since a scan collects one from each signal.

    Attributes
    ----------
    samples
        The model, with a cell for each column.
    grids
        The column of each cell of the core, by channel.
    observed
        Its value for the data.
    drawn
        The auxiliary data that toys draw anew: those that measure the background.
    signal
        By column, a signal that is seen at about one sigma.
    counting
        Whether it rests on the core's total alone.
    """

    observed: float
    drawn: Ints
    signal: Floats
    counting: bool
    digest: str
    seconds_per_toy: float

    def __init__(self, samples: HistFactory, column: Ints, model: Model, data: Data) -> None:
        self.samples = samples
        self.grids = {name: g.coarsened() for name, g in grids_of(model, data, column).items()}

    @abstractmethod
    def values(self, counts: Floats, auxdata: Floats) -> Floats:
        """In about sigmas, for a row of each. It is NaN where a fit failed."""

    @abstractmethod
    def tilts(self, root: int) -> tuple[Floats, Floats]:
        """Rows of tilts that take toys to about this value: of the columns, and of `drawn`."""


def statistic_of(core: Core, model: Model, events_per_poi: float, data: Data) -> Statistic:
    if isinstance(core, CountingCore):
        return _Count(core, model, data)
    assert isinstance(core, ProfileCore)
    if isinstance(core.fits, FixedFits):
        cells = model.padded(core.fits.hawk.regions.cells)
        columns = Columns.of_core(model, model.samples, cells, np.zeros_like(cells), _RATIO_STEP)
    else:
        assert isinstance(core.fits, ProfileFits)
        columns = core.fits.columns
    fits = ProfileFits(model, columns, "auto", events_per_poi, data)
    return _LikelihoodRatio(fits, data, counting=core.method != "profile")


def likelihood_ratio(samples: HistFactory, counts: Floats) -> Statistic:
    """With a column for each cell of the `samples`, in which these `counts` were seen."""
    model = Model(Space.grid((Axis("column", np.arange(samples.size + 1.0)),)), samples)
    every, data = np.ones(samples.size, bool), Data(counts=counts)
    columns = Columns.of_core(model, samples, every, ~every)
    return _LikelihoodRatio(
        ProfileFits(model, columns, "auto", model.signal.sum(), data), data, False
    )


def known_samples(signal: Floats, background: Floats) -> HistFactory:
    """A model without nuisance parameters."""
    builder = SampleBuilder(["signal", "background"], [signal, background])
    builder.make_signal(0)
    return builder.build()


class _Count(Statistic):
    """The exact significance of a count over a known background."""

    counting, seconds_per_toy = True, 1e-6

    def __init__(self, core: CountingCore, model: Model, data: Data) -> None:
        self._background = np.array([core.background])
        self.signal, self.drawn = np.sqrt(self._background + 1), np.empty(0, np.int64)
        samples = known_samples(self.signal, self._background)
        super().__init__(samples, np.where(model.padded(core.cells), 0, -1), model, data)
        self.observed, self.digest = core.evidence(data), digest(self._background)

    def values(self, counts: Floats, auxdata: Floats) -> Floats:
        return -ndtri(np.clip(unified.at_least(counts[:, 0], self._background), SMALLEST_P, 0.5))

    def tilts(self, root: int) -> tuple[Floats, Floats]:
        tilts = proposals.signal_tilts(self.signal, self._background, root, _TAIL_TILTS)
        return np.array(tilts), np.empty((len(tilts), 0))


class _LikelihoodRatio(Statistic):
    """t at POI = 0."""

    def __init__(self, fits: ProfileFits, data: Data, counting: bool) -> None:
        model, columns, likelihood = fits.model, fits.columns, fits.likelihood
        inside = np.append(columns.inside, False)[columns.column]
        super().__init__(columns.samples, np.where(inside, columns.column, -1), model, data)
        self._layout = layout = Layout(likelihood)
        self._parameters = fits.parameters(0.0)
        counts = columns.of_counts(model.all_counts(data))
        self._distribution = layout.fitted_distribution(
            self._parameters, counts, self.samples.auxdata
        )
        self._one_sigma = fits.reaching(1) / fits.events_per_poi
        signal = self.samples.split(self._parameters, self._one_sigma)[0].sum(axis=0)
        self.signal = np.maximum(signal, 0) * columns.inside
        self.drawn = np.setdiff1d(likelihood.auxdata_in_use, layout.signal_auxdata)
        self.observed, self.counting = fits.root(0.0, data), counting
        self.digest = digest(likelihood.digest, self._parameters, counts)
        self.seconds_per_toy = fits.seconds_per_toy

    def values(self, counts: Floats, auxdata: Floats) -> Floats:
        return self._layout.likelihood.signed_roots(0.0, counts, auxdata)

    def tilts(self, root: int) -> tuple[Floats, Floats]:
        layout, distribution = self._layout, self._distribution
        if layout.likelihood.floating:
            # The first is no tilt at all.
            tilts = proposals.far_tail(
                layout, distribution, self._parameters, self._one_sigma, root
            ).tilts[1:]
        else:
            signal = self.signal[layout.likelihood.cells_in_use]
            tilts = np.array(proposals.signal_tilts(signal, distribution.means, root, _TAIL_TILTS))
        on_columns, on_auxdata = layout.arrays(tilts)
        return on_columns, on_auxdata[:, self.drawn]

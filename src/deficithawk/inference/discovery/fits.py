"""The signed likelihood ratio of a core, with or without nuisance parameters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from deficithawk import ceilings
from deficithawk.calibration.mixture import MixtureSampler
from deficithawk.calibration.reduce import reduced
from deficithawk.calibration.streams import stream_key
from deficithawk.calibration.toys import HawkSampler, Sampler
from deficithawk.digests import digest
from deficithawk.errors import ComputationError
from deficithawk.inference.discovery.shapes.columns import NEGLIGIBLE, Columns
from deficithawk.memory import cached_method
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.model import Model
from deficithawk.nuisances.lopsided import lopsided_parameters
from deficithawk.profile import proposals
from deficithawk.profile.distribution import DataDistribution
from deficithawk.profile.likelihood import ProfileLikelihood
from deficithawk.profile.toys import Layout, Mixture, draw_auxdata
from deficithawk.statistic.hawk import Hawk, rounded

TrialRoots = Callable[[float, Ints], Floats]

# Raise this with any change to how weighted toys are drawn: stored ones then stop matching.
_RECIPE = 3
# In statistical sigmas, the even part of the lopsided variations from which a model is `curved`.
_NOTABLE_EVEN_PART = 0.3
# Past half a sigma, |t| has levelled off once doubling the strength adds under a percent to it.
_LEAST_LEVEL, _LEVELLED_GROWTH = 0.5, 1.01
# A smaller fall than this is rounding, and the search for a strength starts at so many events.
_ROUNDED_FALL, _FIRST_STRENGTH = 0.999, 2.0**-4
# The tilts towards a far tail: from two sigmas short of it to two beyond.
_TAIL_TILTS = 5
# t counts as smooth if (cells + 5) * (parameters + 2) exceeds this. Smaller cores are checked.
_SMOOTH_SIZE = 300


class CoreFits(ABC):
    # Whether toys for critical values are drawn towards both tails, and weighted.
    weighted = False
    # Whether enough cells and parameters smear out the steps that whole counts give to t.
    smooth = False

    @property
    @abstractmethod
    def seconds_per_toy(self) -> float:
        """A rough figure from the problem's size alone."""

    @abstractmethod
    def sampler(self, strength: float, sigmas: float, at_zero: bool = False) -> Sampler:
        """t of toys drawn at a strength, tested at that strength or at zero.

        `sigmas` is about where the critical values lie.
        """

    @abstractmethod
    def root(self, strength: float, data: Data) -> float: ...

    @abstractmethod
    def best_fit(self, data: Data) -> float:
        """The likeliest strength."""

    @abstractmethod
    def trial_roots(self, trials: Datasets, poi: float, seed: int) -> TrialRoots:
        """(strength, chosen trials) -> their t."""

    def beyond_bounds(self, data: Data) -> list[str]:
        return []

    @property
    def thin(self) -> bool:
        """Whether so many factors rest on few events that they bias t."""
        return False

    @property
    def curved(self) -> bool:
        """Whether lopsided variations make the distribution of t depend on their true values.

        Toys at fitted values can then be far too narrow. So they may make a result less
        significant than the asymptotic formula does, but never more.
        """
        return False

    def reaching(self, separation: float) -> float:
        """The power of two at which the strength is this many of its own resolutions, or as many
        as it ever gets."""
        return first_reaching(self.separation, separation, _FIRST_STRENGTH)

    @abstractmethod
    def separation(self, strength: float) -> float:
        """The strength in units of its own resolution: |t| on the data expected without signal."""

    @abstractmethod
    def far_sampler(self, root: int) -> Sampler:
        """t at zero of toys without signal, drawn so that many lie beyond about `root`."""


class FixedFits(CoreFits):
    """A model without nuisance parameters: a hawk with the core as its only region."""

    def __init__(self, hawk: Hawk) -> None:
        self.hawk = hawk

    @cached_property
    def seconds_per_toy(self) -> float:
        return HawkSampler(self._simplest).seconds_per_toy(self.reaching(2))

    def sampler(self, strength: float, sigmas: float, at_zero: bool = False) -> Sampler:
        return HawkSampler(self._simplest, at_zero)

    def root(self, strength: float, data: Data) -> float:
        yields = self.hawk.yields
        dataset = Datasets.observed(data, yields.space, ())
        bare = self.hawk.regions.cells & (self.hawk.shape > NEGLIGIBLE) & (yields.background == 0)
        if not strength and bare[dataset.cells].any():
            return math.inf
        return float(self.hawk.at(strength).values(dataset)[0])

    def best_fit(self, data: Data) -> float:
        hawk = self.hawk
        counts, signal = data.cell_counts(hawk.yields.space), hawk.shape * hawk.regions.cells
        seen = (counts > 0) & (signal > NEGLIGIBLE)
        counts, ratios = counts[seen], hawk.yields.background[seen] / signal[seen]

        def slope(strength: float) -> float:
            return float((counts / (ratios + strength)).sum() - signal.sum())

        most = 2 * counts.sum() / signal.sum()
        return brentq(slope, NEGLIGIBLE, most) if slope(NEGLIGIBLE) > 0 else 0.0

    def trial_roots(self, trials: Datasets, poi: float, seed: int) -> TrialRoots:
        return lambda strength, chosen: self.hawk.at(strength).values(trials.select(chosen))

    @cached_property
    def _simplest(self) -> Hawk:
        return reduced(self.hawk)

    @cached_method()
    def separation(self, strength: float) -> float:
        background = self.hawk.yields.background
        # A count that is lost in the signal's rounding would stall the fit.
        counts = np.where(background > 1e-12 * strength, background, 0.0)
        return abs(self.root(strength, Data(counts=counts)))

    @cached_method()
    def far_sampler(self, root: int) -> Sampler:
        hawk, cells = self.hawk, self.hawk.regions.cells
        signal, background = hawk.shape * cells, hawk.yields.background * cells
        tilts = np.array(proposals.signal_tilts(signal, background, root, _TAIL_TILTS))
        return MixtureSampler(hawk, tilts=tilts)


class ProfileFits(CoreFits):
    """Toys are drawn at the conditional best fit to `anchor`; without one, at the truth."""

    weighted = True

    def __init__(
        self,
        model: Model,
        columns: Columns,
        fitter: str,
        events_per_poi: float,
        anchor: Data | None,
    ) -> None:
        self.model, self.columns = model, columns
        self.events_per_poi, self.anchor = events_per_poi, anchor
        self.likelihood = ProfileLikelihood(columns.samples, columns.inside, fitter)
        size = (len(self.likelihood.cells_in_use) + 5) * (self.likelihood.floating + 2)
        self.smooth = size > _SMOOTH_SIZE or fitter != "auto"
        self._layout = Layout(self.likelihood)

    @property
    def seconds_per_toy(self) -> float:
        return self.likelihood.seconds_per_toy

    def sampler(self, strength: float, sigmas: float, at_zero: bool = False) -> Sampler:
        strength = rounded(strength)
        if np.isnan(self.parameters(strength / self.events_per_poi)).any():
            return _FailedToys(f"{self._digest} failed")
        poi = 0.0 if at_zero else strength / self.events_per_poi
        return self._sampler_of(self._both_tails(strength, sigmas), poi, f"{sigmas!r} {poi!r}")

    @cached_method(256)
    def parameters(self, poi: float) -> Floats:
        """Those to draw toys at. NaN if their fit fails, which at a `poi` of 0 is an error."""
        if self.anchor is None:
            return self.likelihood.true_parameters(poi)
        counts, auxdata = self._arrays(self.anchor)
        try:
            auxdata = self._layout.least_favourable(poi, counts, auxdata)
            return self.likelihood.conditional(poi, counts, auxdata)
        except ComputationError:
            if not poi:
                raise
            # A hawk may test a signal far beyond any that the core's data can be fitted with.
            return np.full(len(self.likelihood.model.inits), np.nan)

    @property
    def thin(self) -> bool:
        return self._layout.thin_factors(self.parameters(0.0)).many

    @cached_property
    def curved(self) -> bool:
        samples, cells = self.likelihood.model, self.likelihood.cells_in_use
        lopsided, centre = lopsided_parameters(samples), samples.with_poi(samples.inits, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            low, middle, high = (
                samples.by_sample(np.where(lopsided, side, centre)).sum(axis=0)[cells]
                for side in (-1.0, 0.0, 1.0)
            )
            squares = ((low + high) / 2 - middle) ** 2 / (np.abs(middle) + 1)
        return not squares.sum() < _NOTABLE_EVEN_PART**2

    def root(self, strength: float, data: Data) -> float:
        return self.likelihood.signed_root(strength / self.events_per_poi, *self._arrays(data))

    def best_fit(self, data: Data) -> float:
        return self.likelihood.fit(*self._arrays(data)) * self.events_per_poi

    def beyond_bounds(self, data: Data) -> list[str]:
        return self.likelihood.beyond_bounds(*self._arrays(data))

    def trial_roots(self, trials: Datasets, poi: float, seed: int) -> TrialRoots:
        likelihood, untested = self.likelihood, self.columns.untested
        counts = self.columns.of_trials(trials)
        means = likelihood.expected(likelihood.true_parameters(poi))[0][untested]
        generator = np.random.default_rng(stream_key(seed, "control counts"))
        counts[:, untested] = generator.poisson(means, (trials.size, len(means)))
        auxdata = draw_auxdata(likelihood, likelihood.true_parameters(poi), seed, trials.size)
        return lambda strength, chosen: likelihood.signed_roots(
            strength / self.events_per_poi, counts[chosen], auxdata[chosen]
        )

    @cached_property
    def _digest(self) -> str:
        anchor = () if self.anchor is None else self._arrays(self.anchor)
        return digest(f"{_RECIPE} {self.events_per_poi!r} {self.likelihood.digest}", *anchor)

    @cached_property
    def _expected(self) -> tuple[Floats, Floats]:
        return self.likelihood.expected(self.parameters(0.0))

    @cached_method()
    def separation(self, strength: float) -> float:
        return abs(self.likelihood.signed_root(strength / self.events_per_poi, *self._expected))

    @cached_method()
    def far_sampler(self, root: int) -> Sampler:
        mixture = proposals.far_tail(self._layout, *self._drawn_at(0.0), root)
        return self._sampler_of(self._without_signal(mixture), 0.0, f"far {root}")

    @cached_method(256)
    def _both_tails(self, strength: float, sigmas: float) -> Mixture:
        mixture = proposals.both_tails(self._layout, *self._drawn_at(strength), sigmas)
        return mixture if strength else self._without_signal(mixture)

    def _without_signal(self, mixture: Mixture) -> Mixture:
        """What was measured of the signal alone has no bearing on data without any. Toys that
        keep it as observed are exact, whatever its true value."""
        if self.anchor is None:
            return mixture
        return replace(mixture, kept=self._layout.signal_auxdata)

    def _drawn_at(self, strength: float) -> tuple[DataDistribution, Floats, float]:
        """The toys' distribution and parameters, and a POI that is about one sigma higher."""
        parameters = self.parameters(strength / self.events_per_poi)
        distribution = self._layout.distribution(parameters)
        if self.anchor is not None:
            distribution = self._layout.fitted_distribution(parameters, *self._arrays(self.anchor))
        higher = strength + max(self.reaching(1), math.sqrt(strength))
        return distribution, parameters, higher / self.events_per_poi

    def _sampler_of(self, mixture: Mixture, poi: float, name: str) -> Sampler:
        compiled = self.likelihood.fitter == "auto"
        return _ProfileSampler(
            mixture, poi, f"{self._digest} {name}", compiled, self.seconds_per_toy
        )

    def _arrays(self, data: Data) -> tuple[Floats, Floats]:
        return self.columns.of_counts(self.model.all_counts(data)), self.columns.samples.auxdata


@dataclass(frozen=True, eq=False)
class _ProfileSampler:
    """t at `poi` of a mixture's toys, each of which costs about `seconds`."""

    mixture: Mixture
    poi: float
    digest: str
    compiled: bool
    seconds: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.mixture.turns), 2

    def seconds_per_toy(self, strength: float) -> float:
        return self.seconds

    def sample(self, strength: float, seed: int, start: int, stop: int) -> Floats:
        return self.mixture.toys(self.poi, seed, start, stop)


@dataclass(frozen=True)
class _FailedToys:
    """Without parameters to draw them at, all toys count as failed fits, and are reported so."""

    digest: str
    compiled = True
    shape = 1, 1

    def seconds_per_toy(self, strength: float) -> float:
        return 1e-8

    def sample(self, strength: float, seed: int, start: int, stop: int) -> Floats:
        return np.full((stop - start, *self.shape), np.nan)


def first_reaching(sigmas: Callable[[float], float], wanted: float, strength: float) -> float:
    """Doubles `strength` until `sigmas` of it is as `wanted`, or levels off. It does that where
    the signal's own uncertainty allows for there being none of it."""
    before = 0.0
    while (now := sigmas(strength)) < wanted:
        if _LEAST_LEVEL < now < _LEVELLED_GROWTH * before and now >= _ROUNDED_FALL * before:
            break
        if strength > ceilings.EXPECTED_EVENTS:
            raise ComputationError(
                "The core's likelihood cannot tell any signal from none: free parameters absorb "
                "it. Add control channels to the core, or `fix` those parameters."
            )
        before, strength = now, 2 * strength
    return strength

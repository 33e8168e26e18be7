"""The signed likelihood ratio t of a core, as a function of the strength: for data, and in toys."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from deficithawk import ceilings
from deficithawk.calibration.streams import stream_key
from deficithawk.errors import ComputationError
from deficithawk.inference.discovery.shapes.columns import Columns
from deficithawk.inference.discovery.toys import proposals
from deficithawk.inference.discovery.toys.mixture import Mixture, Tested
from deficithawk.inference.discovery.toys.thin import ThinFactors
from deficithawk.inference.discovery.toys.truth import (
    Truth,
    distribution_at,
    fitted_distribution,
    least_favourable,
    roots,
)
from deficithawk.memory import cached_method
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.model import Model
from deficithawk.nuisances.lopsided import lopsided_parameters
from deficithawk.profile.likelihood import ProfileLikelihood
from deficithawk.statistic.hawk import rounded

# In statistical sigmas, the even part of the lopsided variations from which a model is `curved`.
_NOTABLE_EVEN_PART = 0.3
# Past half a sigma, |t| has levelled off once doubling the strength adds under a percent to it.
_LEAST_LEVEL, _LEVELLED_GROWTH = 0.5, 1.01
# A smaller fall than this is rounding, and the search for a strength starts at so many events.
_ROUNDED_FALL, _FIRST_STRENGTH = 0.999, 2.0**-4
# So many toys show the steps of t. They are drawn in batches, to save memory.
_TOYS_FOR_STEPS, _BATCHES = 1536, 8
# For critical values, a group has so many toys without a tilt, and so many in the two tails.
_PLAIN_TOYS, _AIMED_TOYS = 2, 6


class CoreFits:
    """The fits of a `model` in some `columns`.

    Toys are drawn at the conditional best fit to the data `anchor`; without any, at the model's
    true parameters.
    """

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
        self.seconds_per_toy = self.likelihood.seconds_per_toy

    def arrays(self, data: Data) -> tuple[Floats, Floats]:
        """The counts and auxiliary data, as the likelihood takes them."""
        return self.columns.of_counts(self.model.all_counts(data)), self.columns.samples.auxdata

    def root(self, strength: float, data: Data) -> float:
        return self.likelihood.signed_root(strength / self.events_per_poi, *self.arrays(data))

    def trial_roots(
        self, trials: Datasets, poi: float, seed: int
    ) -> Callable[[float, Ints], Floats]:
        """(strength, chosen trials) -> their t. They get auxiliary data and control counts here."""
        likelihood, counts = self.likelihood, self.columns.of_trials(trials)
        distribution = distribution_at(likelihood, likelihood.true_parameters(poi))
        rows = distribution.draw(stream_key(seed, "core trials"), np.arange(trials.size))
        tested = np.flatnonzero(~self.columns.untested)
        rows[:, tested] = counts[:, tested]
        return lambda s, chosen: roots(likelihood, s / self.events_per_poi, rows[chosen])

    @cached_method()
    def separation(self, strength: float) -> float:
        """The strength in units of its own resolution: |t| on the data expected without signal."""
        expected = self.likelihood.expected(self.parameters(0.0))
        return abs(self.likelihood.signed_root(strength / self.events_per_poi, *expected))

    def reaching(self, separation: float) -> float:
        """The power of two at which the strength is this many of its own resolutions, or as many
        as it ever gets."""
        return first_reaching(self.separation, separation, _FIRST_STRENGTH)

    @cached_property
    def resolution(self) -> float:
        return self.reaching(1)

    @property
    def thin(self) -> bool:
        """Whether so many factors rest on few events that they bias t."""
        return ThinFactors.find(self.likelihood, self.parameters(0.0)).many

    @cached_property
    def curved(self) -> bool:
        """Whether lopsided variations make the distribution of t depend on their true values.

        Toys at fitted values can then be far too narrow. So they may make a result less
        significant than the asymptotic formula does, but never more.
        """
        samples, cells = self.likelihood.model, self.likelihood.cells_in_use
        lopsided, centre = lopsided_parameters(samples), samples.with_poi(samples.inits, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            low, middle, high = (
                samples.by_sample(np.where(lopsided, side, centre)).sum(axis=0)[cells]
                for side in (-1.0, 0.0, 1.0)
            )
            squares = ((low + high) / 2 - middle) ** 2 / (np.abs(middle) + 1)
        return not squares.sum() < _NOTABLE_EVEN_PART**2

    @cached_method(256)
    def parameters(self, strength: float) -> Floats:
        """Those to draw toys at. NaN if their fit fails, which without signal is an error."""
        likelihood, poi = self.likelihood, strength / self.events_per_poi
        if self.anchor is None:
            return likelihood.true_parameters(poi)
        counts, auxdata = self.arrays(self.anchor)
        try:
            auxdata = least_favourable(likelihood, poi, counts, auxdata)
            return likelihood.conditional(poi, counts, auxdata)
        except ComputationError:
            if not strength:
                raise
            # A hawk may test a signal far beyond any that the core's data can be fitted with.
            return np.full(len(likelihood.model.inits), np.nan)

    def truth(self, strength: float) -> Truth:
        likelihood, parameters = self.likelihood, self.parameters(strength)
        if self.anchor is None:
            distribution = distribution_at(likelihood, parameters)
        else:
            distribution = fitted_distribution(likelihood, parameters, *self.arrays(self.anchor))
        higher = strength + max(self.resolution, math.sqrt(strength))
        return Truth(likelihood, parameters, distribution, higher / self.events_per_poi)

    @cached_method(256)
    def sampler(self, strength: float, sigmas: float, at_zero: bool) -> Mixture:
        """t of toys drawn at a strength, tested at that strength or at zero.

        `sigmas` is about where the critical values lie.
        """
        failed = np.isnan(self.parameters(strength := rounded(strength))).any()
        truth = self.truth(0.0 if failed else strength)
        tested = self._tested(0.0 if at_zero else strength, proposals.both_tails(truth, sigmas))
        if failed:
            tested = tested._replace(name="failed", values=_all_failed)
        return self._mixture(truth, tested, _PLAIN_TOYS, _AIMED_TOYS)

    @cached_method()
    def offsets(self, strength: float, root: float) -> Floats:
        """How far above or below `root` some toys lie that are aimed there, in rising order.

        That needs no fits: to first order, t^2 / 2 changes with the data as the tilt to there does.
        """
        toys = self.sampler(strength, abs(root), False)
        tilt = toys.statistics[0].tilts[int(root < 0)]
        aimed, key = toys.distribution.tilted(tilt)[0], stream_key(0, "core steps")
        batches, mean = np.split(np.arange(_TOYS_FOR_STEPS), _BATCHES), aimed.mean
        sums = [((aimed.draw(key, batch) - mean) * tilt).sum(axis=1) for batch in batches]
        return np.sort(np.concatenate(sums) / root)

    @cached_method()
    def far_sampler(self, root: int) -> Mixture:
        """t at zero of toys without signal, drawn so that many lie beyond about `root`."""
        truth = self.truth(0.0)
        tilts = proposals.far_tail(truth, root)
        return self._mixture(truth, self._tested(0.0, tilts), 1, len(tilts))

    def _tested(self, strength: float, tilts: Floats) -> Tested:
        poi, columns = strength / self.events_per_poi, np.arange(tilts.shape[1])
        name = f"{self.likelihood.digest} {poi!r}"
        return Tested(name, partial(roots, self.likelihood, poi), columns, tilts)

    def _mixture(self, truth: Truth, tested: Tested, plain: int, aimed: int) -> Mixture:
        compiled = self.likelihood.fitter == "auto"
        return Mixture(truth.distribution, [tested], plain, aimed, self.seconds_per_toy, compiled)


def _all_failed(rows: Floats) -> Floats:
    """Without parameters to draw them at, all toys count as failed fits, and are reported so."""
    return np.full(len(rows), np.nan)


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

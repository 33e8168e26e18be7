"""Toy experiments for a profile likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from deficithawk import ceilings
from deficithawk.model.arrays import Floats, Ints
from deficithawk.profile import draws
from deficithawk.profile.distribution import DataDistribution
from deficithawk.profile.likelihood import ProfileLikelihood
from deficithawk.profile.thin import ThinFactors

TOY_STREAM, AUXDATA_STREAM = 0, 1
NUMBERS_PER_BATCH = 1_000_000
# An auxiliary datum this near to 0 may well come from a true value of 0.
COMPATIBLE_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class Layout:
    """Between the model's counts and auxiliary data, and the rows of a `DataDistribution`."""

    likelihood: ProfileLikelihood

    @cached_property
    def poisson(self) -> Ints:
        used = self.likelihood.auxdata_in_use
        return used[self.likelihood.model.rates[used] > 0]

    @cached_property
    def gaussian(self) -> Ints:
        used = self.likelihood.auxdata_in_use
        return used[self.likelihood.model.widths[used] > 0]

    @cached_property
    def signal_auxdata(self) -> Ints:
        """The auxiliary data of the parameters that act on nothing at POI = 0."""
        model = self.likelihood.model
        background = model.live & ~(model.signal_entries & model.linear) & self.likelihood.cells
        kinds = model.histosys, model.normsys, model.factors
        acting = np.concatenate([each.parameter[background.flat[each.entry]] for each in kinds])
        return np.flatnonzero(~np.isin(model.constrained, acting))

    def distribution(self, parameters: Floats) -> DataDistribution:
        means, centres = self.likelihood.expected(parameters)
        means = means[self.likelihood.cells_in_use]
        ceilings.enforce(
            means.max(), ceilings.EXPECTED_EVENTS, "Events expected in a bin", "Test a lower POI."
        )
        widths = self.likelihood.model.widths[self.gaussian]
        return DataDistribution(
            np.append(means, centres[self.poisson]), centres[self.gaussian], widths
        )

    def least_favourable(self, poi: float, counts: Floats, auxdata: Floats) -> Floats:
        """The auxiliary data to fit for the true parameters of the toys at `poi`.

        Some variations lower the yield in the signal's bins on both sides, or on one side more
        than the other raises it. Noise in their auxiliary data then fakes an excess, most of all
        if their true value is 0, where the interpolation bends. Toys at the noisy fit would have
        too little of that, so a datum that is compatible with 0 is taken as 0.
        """
        likelihood, model = self.likelihood, self.likelihood.model
        interpolated = model.interpolated
        data = self.gaussian[np.isin(model.constrained[self.gaussian], interpolated)]
        data = data[(auxdata[data] != 0) & (np.abs(auxdata[data]) < COMPATIBLE_SIGMAS)]
        if not len(data) or not model.linear:
            return auxdata
        # What a fit at `poi` leaves of a little more signal says how each cell bears on t.
        centred, cells = auxdata.copy(), likelihood.cells_in_use
        centred[data] = 0
        fitted = likelihood.conditional(poi, counts, centred, thorough=False)
        signal, background = (np.maximum(y.sum(axis=0)[cells], 0) for y in model.split(fitted))
        if not signal.any():
            return auxdata
        more = np.sqrt(1 + (background + poi * signal)[signal > 0].sum()) / signal.sum()
        seen, centres = likelihood.expected(model.with_poi(fitted, poi + more))
        explained, _ = likelihood.expected(
            likelihood.conditional(poi, seen, centres, thorough=False)
        )
        weights = ((seen - explained) / np.maximum(seen + explained, 1e-300))[cells]

        def moved(parameter: int, value: float) -> float:
            parameters = fitted.copy()
            parameters[parameter] = value
            return float(weights @ model.by_sample(parameters).sum(axis=0)[cells])

        bends = [moved(j, -1) + moved(j, 1) - 2 * moved(j, 0) for j in model.constrained[data]]
        # A straight line's bend is only rounding.
        kept = data[np.array(bends) > -1e-9 * np.abs(weights) @ seen[cells]]
        centred[kept] = auxdata[kept]
        return centred

    def thin_factors(self, parameters: Floats) -> ThinFactors:
        likelihood = self.likelihood
        return ThinFactors.find(likelihood.model, likelihood.cells_in_use, self.poisson, parameters)

    def fitted_distribution(
        self, parameters: Floats, counts: Floats, auxdata: Floats
    ) -> DataDistribution:
        """The distribution for parameters that were fitted to these data, and so are noisy."""
        distribution, thin = self.distribution(parameters), self.thin_factors(parameters)
        seen = np.append(counts[self.likelihood.cells_in_use], auxdata[self.poisson])
        return thin.conditioned(distribution, seen) if thin.many else distribution

    def arrays(self, rows: Floats) -> tuple[Floats, Floats]:
        """The model's counts and auxiliary data. Those that no fit reads are the model's own."""
        model, cells = self.likelihood.model, self.likelihood.cells_in_use
        counts, auxdata = np.zeros((len(rows), model.size)), np.tile(model.auxdata, (len(rows), 1))
        counts[:, cells] = rows[:, : len(cells)]
        auxdata[:, np.append(self.poisson, self.gaussian)] = rows[:, len(cells) :]
        return counts, auxdata


@dataclass(frozen=True, eq=False)
class Mixture:
    """Toys from several tilts of a distribution, weighted to stand for the untilted one.

    A group has a toy from each of the `tilts` that `turns` lists. Group i is the same in whatever
    range it is asked for. Without pools, it rests on the same uniform numbers at any POI.
    The auxiliary data `kept` stay as they were observed.
    """

    layout: Layout
    distribution: DataDistribution
    tilts: Floats
    turns: Sequence[int]
    kept: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def toys(self, poi: float, seed: int, start: int, stop: int) -> Floats:
        """Groups `start` to `stop`. Each toy has its t at `poi`, NaN if a fit failed, and its
        weight: the distribution's share of its likelihoods."""
        likelihood, turns = self.layout.likelihood, np.array(self.turns)
        start, stop = start * len(turns), stop * len(turns)
        distributions, cumulants = zip(*map(self.distribution.tilted, self.tilts), strict=True)
        width = likelihood.model.size + len(likelihood.model.auxdata) + self.distribution.uniforms
        batch = max(1, NUMBERS_PER_BATCH // width)
        roots, ratios = np.empty(stop - start), np.empty((stop - start, len(distributions)))
        for first in range(start, stop, batch):
            last = min(first + batch, stop)
            levels = draws.uniforms(seed, TOY_STREAM, first, last, self.distribution.uniforms)
            source = turns[np.arange(first, last) % len(turns)]
            rows = np.empty((last - first, self.tilts.shape[1]))
            for number in np.unique(source):
                rows[source == number] = distributions[number].draw(levels[source == number])
            done = slice(first - start, last - start)
            counts, auxdata = self.layout.arrays(rows)
            auxdata[:, self.kept] = likelihood.model.auxdata[self.kept]
            roots[done] = likelihood.signed_roots(poi, counts, auxdata)
            # Not a matrix product, whose rounding depends on the number of rows.
            ratios[done] = np.column_stack([(rows * tilt).sum(axis=1) for tilt in self.tilts])
        weights = np.exp(-np.logaddexp.reduce((ratios - cumulants)[:, turns], axis=1))
        return np.column_stack([roots, weights]).reshape(-1, len(turns), 2)


def toy_roots(
    likelihood: ProfileLikelihood, poi: float, parameters: Floats, seed: int, start: int, stop: int
) -> Floats:
    """t at `poi` for the unweighted toys numbered `start` to `stop`, drawn at `parameters`."""
    layout = Layout(likelihood)
    distribution = layout.distribution(parameters)
    mixture = Mixture(layout, distribution, np.zeros((1, len(distribution.mean))), [0])
    return mixture.toys(poi, seed, start, stop)[:, 0, 0]


def draw_auxdata(likelihood: ProfileLikelihood, parameters: Floats, seed: int, n: int) -> Floats:
    """`n` rows of auxiliary data, independent of the toys of the same seed."""
    model = likelihood.model
    means, poisson = model.expected_auxdata(parameters), model.rates > 0
    levels = draws.uniforms(seed, AUXDATA_STREAM, 0, n, len(means))
    auxdata = draws.gaussian(levels, means, model.widths)
    auxdata[:, poisson] = draws.poisson(levels[:, poisson], means[poisson])
    return auxdata

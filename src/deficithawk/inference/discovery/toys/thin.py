"""Toys for factors that rest on few events, whatever measures them.

A factor for each bin may be measured by simulated events or by a control channel. With many such
factors t is biased, by an amount that depends on their true values, and toys drawn at their noisy
fits get that bias wrong. But given the sum of a factor's events, over all the bins and auxiliary
counts that it multiplies, the events fall multinomially whatever its value. So a toy keeps the
observed events of each thin factor, and only shares them out anew.
"""

from dataclasses import dataclass, replace

import numpy as np

from deficithawk.inference.discovery.toys.distribution import DataDistribution, Pools
from deficithawk.model.arrays import Floats, Ints, members
from deficithawk.profile.likelihood import ProfileLikelihood

# A factor is thin if it has fewer events than this. With more, toys at its fit are right to about
# 0.1 sigma in 50 bins.
THIN_EVENTS = 12
# With fewer thin factors than this the bias is small, and fixed sums would leave t few values.
FEWEST_THIN = 3
# Toys draw at most this many events of a column one by one, unless more belong to thin factors.
_MOST_POOLED = 4 * THIN_EVENTS
# The shares of `_owned` are found by iteration, and have settled after this many rounds.
_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class ThinFactors:
    """A row for each thin `factor` in each `column` of a distribution, with the `share` of its
    events that it expects there. `events` has each factor's fitted sum."""

    factor: Ints
    column: Ints
    share: Floats
    events: Floats

    @classmethod
    def find(cls, likelihood: ProfileLikelihood, parameters: Floats) -> "ThinFactors":
        model, cells = likelihood.model, likelihood.cells_in_use
        poisson = np.flatnonzero(likelihood.auxdata_in_use & (model.rates > 0))
        measured, by_counts = model.constrained[poisson], model.free
        by_counts[measured] = True
        terms = model.factors.where(by_counts[model.factors.parameter])
        terms = terms.where(np.isin(terms.entry % model.size, cells) & model.live.flat[terms.entry])
        factor = np.append(terms.parameter, measured)
        column = np.append(terms.entry % model.size, model.size + poisson)

        def events_at(values: Floats) -> Floats:
            counts = model.expected_auxdata(values)[poisson]
            return np.append(model.by_sample(values).flat[terms.entry], counts)

        events = events_at(parameters)
        totals = np.bincount(factor, events, len(parameters))
        thin = (totals < THIN_EVENTS) & np.isin(np.arange(len(totals)), factor)
        # An entry's events can be shared out only once: by the first of its free factors, if any.
        order = np.lexsort((terms.parameter, ~model.free[terms.parameter], terms.entry))
        order = order[thin[terms.parameter[order]]]
        thin[terms.parameter[order[1:][np.diff(terms.entry[order]) == 0]]] = False
        # A factor that was fitted to zero still has its shares.
        rates = events_at(np.where(thin, 1.0, parameters))
        # Beside negative samples, the counts do not tell how many events a factor has.
        means = np.append(model.by_sample(parameters).sum(axis=0), np.inf + model.auxdata)
        short = np.bincount(column, events * thin[factor], len(means)) > means * (1 + 1e-9)
        thin[factor[short[column] | (rates < 0)]] = False
        kept = thin[factor] & (rates > 0)
        chosen, factor = np.unique(factor[kept], return_inverse=True)
        share = rates[kept] / np.bincount(factor, rates[kept])[factor]
        return cls(factor, column[kept], share, totals[chosen].astype(float))

    @property
    def many(self) -> bool:
        return len(self.events) >= FEWEST_THIN

    def conditioned(self, distribution: DataDistribution, counts: Floats) -> DataDistribution:
        """The `distribution` fitted to these `counts`, with the thin factors' events kept."""
        own = np.bincount(self.column, self.events[self.factor] * self.share, len(counts))
        others = np.where(distribution.means > own * (1 + 1e-9), distribution.means - own, 0.0)
        others = np.where(distribution.counted, others, distribution.means)
        owned = self._owned(counts, others)
        # In a crowded column, fewer events that are likelier to be a factor's stand for them all.
        theirs = counts * np.bincount(self.column, owned, len(counts))
        fewer = np.minimum(counts, np.maximum(np.ceil(theirs), _MOST_POOLED))
        owned, counts = owned * (counts / np.maximum(fewer, 1e-300))[self.column], fewer
        # Each count is a pool of whole events, and one more that is there part of the time.
        whole = np.floor(counts + 1e-6)
        part = np.where(counts - whole > 1e-6, counts - whole, 0.0)
        source, target = members(self.factor, self.factor, len(self.events))
        origin, chance = self.column[source], owned[source] * self.share[target]
        used = np.bincount(origin, chance, len(counts)) > 0
        pool = np.append(2 * origin, 2 * origin + 1)
        chance = np.append(chance, chance * part[origin])
        nowhere = np.maximum(1 - np.bincount(pool, chance, 2 * len(counts)), 0)
        pool, chance = np.append(pool, np.arange(len(nowhere))), np.append(chance, nowhere)
        column = np.append(np.tile(self.column[target], 2), np.full(len(nowhere), -1))
        sizes = np.column_stack([whole * used, (part > 0) & used]).ravel().astype(np.int64)
        order = np.flatnonzero(chance > 1e-12)
        order = order[np.argsort(pool[order], kind="stable")]
        pools = Pools(sizes, pool[order], column[order], chance[order])
        return replace(distribution, means=others, pools=pools)

    def _owned(self, counts: Floats, others: Floats) -> Floats:
        """For each row, the chance that an event seen in its column belongs to its factor.

        That is 1 where the column has nothing else. Elsewhere it takes the factor's true size. The
        fit is too noisy for that, and often zero, so it is drawn towards those of the other thin
        factors, as far as their scatter is only noise (empirical Bayes, with a gamma prior).
        """
        events = self.events
        for _ in range(_ROUNDS):
            mean = max(float(events.mean()), 1e-9)
            real = max(float(events.var(ddof=1)) - mean, 0.0)
            sizes = mean + (events - mean) * real / (real + mean)
            means = sizes[self.factor] * self.share
            totals = (others + np.bincount(self.column, means, len(counts)))[self.column]
            owned = np.divide(means, totals, out=np.zeros(len(means)), where=totals > 0)
            events = np.bincount(self.factor, owned * counts[self.column]).astype(float)
        return owned

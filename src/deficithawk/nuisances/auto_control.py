"""`control: auto`: the fewest channels, with little signal, that measure the free factors.

The choice uses the nominal model in a Gaussian approximation, and no counts. Channels are ranked
by what they say of the free factors. The signal decides only which channels may be used, and how
many, so that the signals of a scan mostly get the same ones.
"""

import math
from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.model import Model
from deficithawk.nuisances.bias import LIMIT_SIGMAS, scale_of_limit
from deficithawk.nuisances.control import undetermined

# Each trusted channel is an assumption, so it must lower the predicted limit by this share.
CHANNEL_PRICE = 0.04
# A channel's contamination is its share of signal, over that of the sensitive bins; or its share
# of the sensitivity, if that is higher. Channels are sought under each of these in turn. Factors
# that the first group can measure are always measured, since their nominal values may mean nothing.
# A channel with more is likely a weak signal region, in which unknown background is to be feared.
CONTAMINATIONS = 0.1, 0.25
# Channels of a discovery core need no new assumption, so they are taken unless they cost this much.
_CORE_ALLOWANCE = 0.25
# The ranking stops at this many more channels than there are free factors.
_SPARE_CHANNELS = 8
# The error of a free factor before any measurement, relative to its nominal value: so wide that it
# plays no part in a predicted limit.
_FLAT_PRIOR = 1e4


def automatic_control(
    model: Model, distrusted: Collection[str] = (), core: Collection[str] = ()
) -> list[str]:
    """The names of the channels to trust, none of them `distrusted`. There may be none.

    Those of a discovery `core` are preferred.
    """
    names = model.space.channel_names
    if len(names) < 2 or not model.samples.free.any() or not (model.signal > 0).any():
        return []
    linear = _Linearised(model)
    groups = [
        [name for name in names if linear.contamination(name) <= most and name not in distrusted]
        for most in CONTAMINATIONS
    ]
    wanted = linear.determined(groups[0]) & linear.relevant

    def cost(chosen: list[str], discount: float = 0.0) -> tuple[int, float]:
        missed = np.count_nonzero(wanted & ~linear.determined(chosen))
        price = CHANNEL_PRICE * len(chosen) - discount
        return int(missed), round(math.log(linear.limit(chosen)) + price, 9)

    def cheapest(group: list[str]) -> list[str]:
        ranked = list(linear.ranked(group))
        chosen = min((ranked[:count] for count in range(len(ranked) + 1)), key=cost)
        for name in reversed(chosen):
            chosen = min([other for other in chosen if other != name], chosen, key=cost)
        return chosen

    clean, every = groups
    best = cheapest(clean)
    # Dirtier channels must pay the price once more.
    if every != clean and cost(other := cheapest(every)) < cost(best, CHANNEL_PRICE * bool(best)):
        best = other
    own = cheapest([name for name in every if name in core])
    if own and cost(own, _CORE_ALLOWANCE) < cost(best):
        best = own
    return [name for name in names if name in best]


class _Linearised:
    """The nominal backgrounds, to first order in the parameters that cells can share.

    `slopes` has a row per cell, and a column for each free factor (per unit of its logarithm) and
    then for each normsys or histosys. `noise` is a cell's variance from all else.
    """

    def __init__(self, model: Model) -> None:
        samples, space = model.samples.gathered(np.arange(model.space.size)), model.space
        centre = samples.implied(samples.auxdata)
        centre[samples.free & (centre == 0)] = 1
        signal, self.yields = samples.split(centre)
        self.samples, self.spans = (
            samples,
            dict(zip(space.channel_names, space.slices, strict=True)),
        )
        self.signal, background = (
            np.maximum(each.sum(axis=0), 0) for each in (signal, self.yields)
        )
        self.signal *= scale_of_limit(self.signal, background)
        self.unusable = (
            np.zeros(space.size, bool) if model.clipped is None else model.clipped.copy()
        )
        if not samples.linear:
            self.unusable |= (samples.signal_entries & samples.live).any(axis=0)

        factors = samples.factors.where(samples.live.flat[samples.factors.entry])
        self.free_terms = factors.where(samples.free[factors.parameter])
        free, self.free_column = np.unique(self.free_terms.parameter, return_inverse=True)
        self.free_count = len(free)
        slopes = samples.slopes(samples.with_poi(centre, 0.0))
        steps = np.where(samples.free, centre, samples.uncertainties(samples.auxdata))
        shared = np.append(free, samples.interpolated)
        self.slopes: Floats = slopes[:, shared].toarray() * steps[shared]
        self.rates = np.maximum(background + self.signal, 1e-100)
        steps[shared] = 0
        self.noise: Floats = self.rates + slopes.power(2) @ steps**2

    def cells(self, names: Collection[str]) -> Mask:
        cells = np.zeros(len(self.signal), bool)
        for name in names:
            cells[self.spans[name]] = True
        return cells

    @cached_property
    def relevant(self) -> Mask:
        """The free factors that act in a cell with signal."""
        with_signal = self.signal[self.free_terms.entry % len(self.signal)] > 0
        return np.bincount(self.free_column, with_signal, self.free_count) > 0

    def contamination(self, name: str) -> float:
        span, sensitivity = self.spans[name], self.signal**2 / self.rates
        if self.unusable[span].any():
            return math.inf
        typical = np.average(self.signal / self.rates, weights=sensitivity)
        purity = self.signal[span].sum() / self.rates[span].sum()
        return float(max(purity / typical, sensitivity[span].sum() / sensitivity.sum()))

    def determined(self, names: Collection[str]) -> Mask:
        """The free factors that a fit of these channels determines."""
        cells, known = self.cells(names), np.ones(self.free_count, bool)
        scaled = self.slopes[cells, : self.free_count] / np.sqrt(self.noise[cells, None])
        known[undetermined(scaled)] = False
        return known

    def ranked(self, names: list[str]) -> Iterator[str]:
        """Each in turn adds most information on the free factors to the channels before it.

        Before any, a factor's error is taken to be its nominal value.
        """
        scaled = self.slopes / np.sqrt(self.noise[:, None])
        # The information on the free factors is that on all parameters, less that on the others.
        every, others = scaled, scaled[:, self.free_count :]
        left = list(names)
        for _ in range(min(len(names), self.free_count + _SPARE_CHANNELS)):
            spans = [self.spans[name] for name in left]
            gains = [_information(every[span]) - _information(others[span]) for span in spans]
            best = int(np.argmax(np.round(gains, 9)))
            yield left.pop(best)
            every, others = (_after(each, each[spans[best]]) for each in (every, others))

    def limit(self, names: Collection[str]) -> float:
        """The upper limit to expect with these control channels, in an arbitrary unit."""
        control, known = self.cells(names), self.determined(names)
        unknown = np.zeros(self.yields.shape, bool)
        unknown.flat[self.free_terms.entry[~known[self.free_column]]] = True
        if (unknown & self.samples.signal_entries).any():
            return math.inf
        bias = np.maximum((self.yields * unknown).sum(axis=0), 0)[~control]
        slopes, errors = self.slopes.copy(), np.sqrt(self.noise[control])
        slopes[:, : self.free_count] *= _FLAT_PRIOR
        slopes[np.ix_(~control, np.flatnonzero(~known))] = 0
        slopes = _after(slopes, slopes[control] / errors[:, None])
        tested, noise = slopes[~control], self.noise[~control]
        leak = tested @ (slopes[control].T @ (self.signal[control] / errors**2))
        signal = np.maximum(self.signal[~control] - np.maximum(leak, 0), 0)
        weights = signal / (noise + (tested**2).sum(axis=1) + (bias / LIMIT_SIGMAS) ** 2)
        if not weights @ signal > 0:
            return math.inf
        variance = weights**2 @ noise + ((weights @ tested) ** 2).sum()
        return float((LIMIT_SIGMAS * math.sqrt(variance) + weights @ bias) / (weights @ signal))


def _information(slopes: Floats) -> float:
    """By how much measurements with unit errors shrink the log volume of unit priors."""
    return float(np.log1p(np.linalg.svd(slopes, compute_uv=False) ** 2).sum())


def _after(slopes: Floats, measured: Floats) -> Floats:
    """The `slopes` per unit of the errors that such measurements leave."""
    _, values, directions = np.linalg.svd(measured, full_matrices=False)
    return slopes - (slopes @ directions.T * (1 - 1 / np.hypot(1, values))) @ directions

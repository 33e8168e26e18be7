"""What the auxiliary data say of each nuisance parameter, as a distribution to draw from."""

import functools
from collections.abc import Iterable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from deficithawk.calibration.streams import STRIDE, gamma, mix, normal, unit
from deficithawk.digests import digest
from deficithawk.jit import lean
from deficithawk.model.arrays import Floats, Mask, repeats_before
from deficithawk.model.histfactory import HistFactory

_DESIGN_KEY = np.uint64(0x5EED)


class Distributions(NamedTuple):
    """A row per quantity: Gaussian if it has a width, gamma if it has a shape, else constant.

    `means` is the mean before `floors` act. A row's random numbers follow from its key, which
    stands for its name: a parameter is drawn alike in every model that has it.
    """

    keys: np.ndarray
    means: Floats
    widths: Floats
    shapes: Floats
    floors: Floats

    @classmethod
    def of_parameters(cls, samples: HistFactory, varied: Mask) -> "Distributions":
        """A Poisson constraint with datum m gives Gamma(m) over its rate."""
        means, poisson = samples.inits.copy(), samples.rates > 0
        means[samples.constrained] = samples.auxdata / np.where(poisson, samples.rates, 1.0)
        means = np.where(samples.fixed, samples.inits, means)
        widths, shapes, floors = np.zeros((3, len(means)))
        widths[samples.constrained] = samples.widths
        shapes[samples.constrained] = samples.auxdata * poisson
        floors[:] = -np.inf
        floors[samples.factors.parameter] = 0
        # A workspace may subtract a sample by holding its factor below zero.
        floors[samples.fixed] = -np.inf
        keys = np.zeros(len(means), np.uint64)
        for name, group in samples.groups.items():
            keys[group] = _keys(name, group.stop - group.start)
        return cls(keys, means, widths * varied, shapes * varied, floors)

    @classmethod
    def of_counts(cls, name: str, counts: Floats) -> "Distributions":
        """The means that these Poisson counts point to."""
        zeros = np.zeros(len(counts))
        return cls(_keys(name, len(counts)), counts, zeros, counts, zeros)

    @classmethod
    def joined(cls, parts: Iterable["Distributions"]) -> "Distributions":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def varied(self) -> Mask:
        return (self.widths > 0) | (self.shapes > 0)

    def only(self, rows: Mask) -> "Distributions":
        """With the other rows held at their means."""
        return self._replace(widths=self.widths * rows, shapes=self.shapes * rows)

    def centred_on(self, means: Floats) -> "Distributions":
        """Those of an experiment whose data point to these `means`."""
        scales = np.divide(means, self.means, out=np.zeros(len(means)), where=self.shapes > 0)
        return self._replace(means=means, shapes=self.shapes * scales)

    def draw(self, key: np.uint64, start: int, count: int) -> Floats:
        """A column for each of the draws from number `start` on."""
        values = np.empty((len(self.keys), count))
        _draw(self, key, start, np.empty(0), values)
        return values

    def stratified(self, count: int) -> Floats:
        """An even number of draws that give far better means and variances than random ones.

        Each row holds evenly spaced quantiles, and the second half mirrors the first.
        """
        values = np.empty((len(self.keys), count))
        _draw(self, _DESIGN_KEY, 0, _upper_quantiles(count // 2), values)
        return values


def design_keys(samples: HistFactory, counts: Floats) -> np.ndarray:
    """Keys for the parameters and the control `counts` that follow from what each one does.

    Stratified draws set the weights of t. With these keys their noise, which no error includes,
    does not change with names, orders or the POI's unit. Nor does a key depend on the signal,
    unless its parameter acts on nothing else.
    """
    is_signal, sizes = samples.signal_entries.ravel(), np.zeros((2, len(samples.inits)))
    nominal = np.abs(samples.nominal.ravel())
    # Any two unrelated weights tell a variation from its mirror image.
    for terms, events in (
        (samples.histosys, np.abs(np.e * samples.histosys.high + samples.histosys.low)),
        (samples.normsys, nominal[samples.normsys.entry] * np.pi / (1 + 1 / samples.normsys.high)),
        (samples.factors, nominal[samples.factors.entry]),
    ):
        np.add.at(sizes, (is_signal[terms.entry].astype(int), terms.parameter), events)
    shares = sizes[1] / max(sizes[1].max(), 1e-300)
    signatures = np.append(np.where(sizes[0] > 0, sizes[0], -shares), counts)
    # Single precision hides the rounding of the sums. Equal ones are told apart by their order.
    keys = np.clip(signatures, -1, 1e30).astype(np.float32).view(np.uint32).astype(np.uint64)
    keys[len(samples.inits) :] += np.uint64(2**32)
    return keys + (repeats_before(keys).astype(np.uint64) << np.uint64(33))


def _keys(name: str, size: int) -> np.ndarray:
    first = int(digest(name.encode(errors="replace"))[:14], 16)
    return np.arange(first, first + size, dtype=np.uint64)


@functools.cache
def _upper_quantiles(count: int) -> Floats:
    quantiles = np.array([NormalDist().inv_cdf(0.5 + (k + 0.5) / count / 2) for k in range(count)])
    return quantiles / np.sqrt(np.mean(quantiles**2))


@lean
def _draw(
    distributions: Distributions, key: np.uint64, start: int, quantiles: Floats, values: Floats
) -> None:
    half = len(quantiles)
    for number in range(len(values)):
        row, mean, floor = values[number], distributions.means[number], distributions.floors[number]
        width, shape = distributions.widths[number], distributions.shapes[number]
        state = mix(key ^ mix(distributions.keys[number])) + np.uint64(start) * STRIDE
        if width == 0 and shape == 0:
            for k in range(len(row)):
                row[k] = max(mean, floor)
            continue
        for k in range(half):
            bits = mix(state + np.uint64(k) * STRIDE)
            other = int(unit(bits) * (k + 1))
            row[k] = row[other]
            row[other] = quantiles[k] if bits & np.uint64(1) else -quantiles[k]
        for k in range(half):
            row[half + k] = -row[k]
        for k in range(2 * half, len(row)):
            row[k] = normal(mix(state + np.uint64(k) * STRIDE))
        if shape > 0:
            for k in range(len(row)):
                row[k] = gamma(mix(~(state + np.uint64(k) * STRIDE)), shape, row[k]) * mean / shape
        else:
            for k in range(len(row)):
                row[k] = max(mean + width * row[k], floor)

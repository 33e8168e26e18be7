"""autoMCStats: the parameters for the Monte Carlo errors in the bins of one channel."""

import math

import numpy as np

from deficithawk.adapters.datacard.card import McStatistics
from deficithawk.adapters.datacard.samples import UNIT_GAUSSIAN, Sample
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.builder import Parameter, Parameters

# Combine takes a yield below this share of its error for less than one simulated event.
_ONE_EVENT = 0.999
# A factor stands in for an added error if, with it and the shapes at one sigma, the two differ by
# less than this share of the bin's statistical error.
_NEGLIGIBLE = 0.05


def add_mc_statistics(
    samples: list[Sample], rule: McStatistics, parameters: Parameters
) -> list[Sample]:
    """Each bin gets one error for its total if it has enough events, and else one per process.

    Returns the samples, with any that the errors need.
    """
    counted = [sample for sample in samples if rule.with_signal or not sample.is_signal]
    if rule.threshold < 0 or not counted:
        return samples
    starts = [math.prod(parameters[name][0].start for name in s.factors) for s in counted]
    total, error = _summed([sample.times(k) for sample, k in zip(counted, starts, strict=True)])
    is_ample = _events(total, error) > rule.threshold
    prefix = f"prop_bin{samples[0].channel}"

    # Combine's error follows each process's factors. So does the sum of independent errors for
    # the processes that have the same free factors.
    alike: dict[str, list[Sample]] = {}
    for sample in samples:
        factors = "*".join(sorted([*sample.factors, *sample.flat]))
        alike.setdefault(f"{prefix}*{factors}".removesuffix("*"), []).append(sample)
    added = []
    for name, group in alike.items():
        added += _add_gaussian(name, group, is_ample, parameters)

    for sample in samples:
        name, events = f"{prefix}:{sample.name}", _events(sample.yields, sample.errors)
        is_thin = ~is_ample & (error > 0) & (sample.errors > 0)
        is_poisson = (sample.yields >= _ONE_EVENT * sample.errors) & (events <= rule.threshold)
        added += _add_gaussian(name, [sample], is_thin & ~is_poisson, parameters)
        if (bins := is_thin & is_poisson).any():
            sample.bin_factors[f"{name}:poisson"] = bins
            parameters[f"{name}:poisson"] = [
                Parameter(1.0, datum=n, rate=n, fixed=not acts)
                for n, acts in zip(np.where(bins, events, 1.0), bins, strict=True)
            ]
    return samples + added


def _summed(samples: list[Sample]) -> tuple[Floats, Floats]:
    yields, errors = np.array([[s.yields, s.errors] for s in samples]).swapaxes(0, 1)
    return yields.sum(axis=0), np.sqrt((errors**2).sum(axis=0))


def _events(yields: Floats, errors: Floats) -> Floats:
    """The effective number of simulated events, rounded; -1 without an error."""
    ratios = yields / np.where(errors > 0, errors, np.inf)
    return np.where(errors > 0, np.floor(ratios**2 + 0.5), -1.0)


def _add_gaussian(
    name: str, samples: list[Sample], bins: Mask, parameters: Parameters
) -> list[Sample]:
    """Combine adds the error. A factor is far quicker to fit, so it stands in where it can.

    Returns any new sample that the added errors need.
    """
    total, error = _summed(samples)
    bins = bins & (error > 0)
    # The correction for a signal from few simulated events looks for factors.
    is_factor = bins & (total > 0 if samples[0].is_signal else _may_multiply(samples))
    if is_factor.any():
        widths = np.divide(error, total, out=np.ones(len(total)), where=is_factor)
        parameters[name] = [
            Parameter(1.0, datum=1.0, width=width, fixed=not acts)
            for width, acts in zip(widths, is_factor, strict=True)
        ]
        for sample in samples:
            sample.bin_factors[name] = is_factor

    hosts = [_without_shape(sample, name) for sample in samples]
    for k in np.flatnonzero(bins & ~is_factor):
        # Its size tells it from that of another card in a combination, where names are shared.
        own = f"{name}:bin{k}~{error[k]:.4g}"
        parameters[own] = [UNIT_GAUSSIAN]
        host = hosts[int(np.argmax([sample.errors[k] for sample in samples]))]
        host.add_shift(own, np.outer([-1, 1], error * (np.arange(len(bins)) == k)))
    return [
        host for host, old in zip(hosts, samples, strict=True) if host is not old and host.histosys
    ]


def _may_multiply(samples: list[Sample]) -> Mask:
    """Unlike an added error, a factor ends at zero, and grows with the shape variations."""
    total, error = _summed(samples)
    moves: dict[str, Floats] = {}
    for sample in samples:
        scaled = {name: sides - _average(sides, sample) for name, sides in sample.normsys.items()}
        for name, sides in (
            *sample.histosys.items(),
            *((n, s * sample.yields) for n, s in scaled.items()),
        ):
            moves[name] = moves.get(name, 0) + sides
    shape_error = np.sqrt(sum(np.abs(sides).max(axis=0) ** 2 for sides in moves.values()))
    is_close = shape_error * error <= _NEGLIGIBLE * total * np.sqrt(total + error**2)
    return is_close & (total >= _ONE_EVENT * error)


def _average(sides: Floats, sample: Sample) -> Floats:
    """What a row of factors for each side does to the sample's integral."""
    return np.average(sides, axis=1, weights=sample.yields, keepdims=True)


def _without_shape(sample: Sample, name: str) -> Sample:
    """A shapeN would multiply what is added to its sample. This one has only its normalisation."""
    if not any(np.ptp(sides, axis=1).any() for sides in sample.normsys.values()):
        return sample
    zeros = np.zeros(len(sample.yields))
    host = Sample(sample.channel, f"{sample.name} ({name})", zeros, zeros)
    host.factors, host.flat = sample.factors, sample.flat
    for parameter, sides in sample.normsys.items():
        host.add_scale(parameter, _average(sides, sample))
    return host

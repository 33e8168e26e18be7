"""From a workspace's samples to plain arrays. Nothing here evaluates on pyhf's back end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.workspace.parameters import (
    BinErrors,
    bin_errors,
    listed_parameters,
    parameter_sets,
    with_negative_yields,
)
from deficithawk.adapters.workspace.samples import Sample
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.builder import Parameters, SampleBuilder
from deficithawk.model.histfactory import HistFactory


@dataclass(frozen=True, eq=False)
class Converted:
    """A model, and the number of bins in each of its channels, in pyhf's order.

    The errors are those of a `Model`.
    """

    model: HistFactory
    channels: dict[str, int]
    background_errors: dict[str, Floats]
    signal_errors: Floats


def convert(
    samples: list[Sample], settings: list[Any], poi: str, label: str, built: Any = None
) -> Converted:
    """`settings` are a measurement's `parameters`. If a pyhf.Model was `built` from these, its
    parameters and interpolation codes count."""
    sizes = {sample.channel: len(sample.yields) for sample in samples}
    ceilings.enforce(sum(sizes.values()), ceilings.BINS, f"Bins in {label}", "Use fewer bins.")
    errors = bin_errors(samples, poi, label)
    if built is None:
        sets, appliers = parameter_sets(samples, errors, settings, label), {}
    else:
        sets = {name: built.config.param_set(name) for name in built.config.par_order}
        appliers = built.main_model.modifiers_appliers
    if poi not in sets:
        raise InputError(f"workspace.poi: {label} has no parameter {poi!r}. {suggest(poi, sets)}")
    if sets[poi].n_parameters != 1:
        raise InputError(
            f"workspace.poi: {poi!r} has a value for each bin. Choose a single parameter, such "
            "as a normfactor."
        )
    auxdata = None if built is None else iter(built.config.auxdata)
    parameters = {name: listed_parameters(own, label, auxdata) for name, own in sets.items()}
    for name in errors.keys() - {item["name"] for item in settings if item.get("fixed")}:
        parameters[name] = with_negative_yields(parameters[name], errors[name])
    parameters[poi] = [parameters[poi][0]._replace(bounds=(0.0, np.inf), fixed=False)]
    ends = np.cumsum(list(sizes.values()))
    cells = dict(zip(sizes, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    model = _builder(samples, cells, parameters, errors).build(
        poi,
        getattr(appliers.get("histosys"), "interpcode", "code4p"),
        getattr(appliers.get("normsys"), "interpcode", "code4"),
    )
    return Converted(model, sizes, *_shared_errors(model, cells, errors))


def _builder(
    samples: list[Sample],
    cells: Mapping[str, Ints],
    parameters: Parameters,
    errors: Mapping[str, BinErrors],
) -> SampleBuilder:
    names = sorted({sample.name for sample in samples})
    builder = SampleBuilder(
        names, np.zeros((len(names), sum(map(len, cells.values())))), parameters
    )
    for sample in samples:
        row, own = names.index(sample.name), cells[sample.channel]
        builder.nominal[row, own] = sample.yields
        for kind, sides in (("histosys", sample.histosys), ("normsys", sample.normsys)):
            builder.add_variations(kind, row, own, sample.modifiers[kind], sides)
        for kind, name in sample.factors:
            group = builder.groups[name]
            factors = group.start + np.arange(len(own)) * (kind not in ("normfactor", "lumi"))
            # A staterror that spans channels has parameters for each of them in turn.
            if kind == "staterror":
                factors += sum(len(cells[k]) for k in errors[name].channels if k < sample.channel)
            if factors[-1] >= group.stop:
                raise InputError(
                    f"{sample.place}: {kind} {name!r} is shared with a channel that has fewer "
                    "bins. Give each channel its own."
                )
            builder.add_factors(row, own, factors)
    return builder


def _shared_errors(
    model: HistFactory, cells: Mapping[str, Ints], errors: Mapping[str, BinErrors]
) -> tuple[dict[str, Floats], Floats]:
    """Of the staterrors that the signal has: their widths without it, by name. And per cell, the
    signal's own relative error from those that a background has too."""
    signal = (model.nominal * model.signal_entries).sum(axis=0)
    widths, variances = {}, np.zeros(model.size)
    for name, own in errors.items():
        if own.kind == "staterror" and own.is_signal.any():
            widths[name] = own.relative(~own.is_signal)
            at = np.concatenate([cells[channel] for channel in own.channels])
            shared = own.errors * own.is_signal * ~own.is_signal.all(axis=0)
            relative = shared / np.where(signal[at] > 0, signal[at], np.inf)
            variances[at] += (np.minimum(relative, 1) ** 2).sum(axis=0)
    return widths, np.sqrt(variances)

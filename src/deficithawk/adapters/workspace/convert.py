"""From a workspace's samples to plain arrays. Nothing here evaluates on pyhf's back end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.workspace.parameters import BinErrors, bin_errors, parameter_sets
from deficithawk.adapters.workspace.samples import Sample
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import HistFactory, Terms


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
    groups = _spans({name: own.n_parameters for name, own in sets.items()})
    if poi not in groups:
        raise InputError(f"workspace.poi: {label} has no parameter {poi!r}. {suggest(poi, groups)}")
    if sets[poi].n_parameters != 1:
        raise InputError(
            f"workspace.poi: {poi!r} has a value for each bin. Choose a single parameter, such "
            "as a normfactor."
        )
    constrained, widths, rates, auxdata = _constraints(sets, groups)
    auxdata = auxdata if built is None else np.array(built.config.auxdata, dtype=float)
    inits = np.array([each for own in sets.values() for each in own.suggested_init], dtype=float)
    fixed = np.array([each for own in sets.values() for each in own.suggested_fixed], dtype=bool)
    pairs = [pair for own in sets.values() for pair in own.suggested_bounds]
    sizes_agree = len(pairs) == len(inits) == len(fixed) and len(auxdata) == len(constrained)
    if not sizes_agree or any(len(pair) != 2 or not pair[0] <= pair[1] for pair in pairs):
        raise InputError(
            f"{label}: each parameter needs one of `inits`, of `auxdata` if it is constrained, "
            "and one [low, high] pair of `bounds`. Correct the measurement."
        )
    values = np.concatenate([inits, auxdata, widths, rates])
    if not np.isfinite(values).all() or (widths < 0).any() or (auxdata[rates > 0] < 0).any():
        raise InputError(
            f"{label}: a parameter's `inits`, `auxdata` or uncertainty is not finite, or an "
            "uncertainty is negative. Correct the workspace."
        )
    # pyhf drops the staterror or shapesys of a negative yield.
    for name in errors.keys() - {item["name"] for item in settings if item.get("fixed")}:
        relative = errors[name].relative()
        dropped = groups[name].start + np.flatnonzero(relative < 0)
        fixed[dropped], data = False, np.searchsorted(constrained, dropped)
        if errors[name].kind == "shapesys":
            rates[data] = auxdata[data] = relative[relative < 0] ** -2
        else:
            widths[data] = -relative[relative < 0]
    bounds = np.array(pairs, dtype=float)
    fixed |= bounds[:, 0] == bounds[:, 1]
    fixed[constrained[(widths == 0) & (rates == 0)]] = True
    fixed[groups[poi]] = False
    bounds[groups[poi]] = 0, np.inf
    cells = {name: np.arange(span.start, span.stop) for name, span in _spans(sizes).items()}
    model = HistFactory(
        *_yields_and_terms(samples, cells, groups, errors),
        histosys_code=getattr(appliers.get("histosys"), "interpcode", "code4p"),
        normsys_code=getattr(appliers.get("normsys"), "interpcode", "code4"),
        groups=groups,
        inits=inits,
        bounds=bounds,
        fixed=fixed,
        poi=groups[poi].start,
        constrained=constrained,
        widths=widths,
        rates=rates,
        auxdata=auxdata,
        true_parameters=inits,
    )
    return Converted(model, sizes, *_shared_errors(model, cells, errors))


def _spans(sizes: Mapping[str, int]) -> dict[str, slice]:
    stops = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(stop - sizes[name], stop) for name, stop in zip(sizes, stops, strict=True)}


def _constraints(
    sets: Mapping[str, Any], groups: Mapping[str, slice]
) -> tuple[Ints, Floats, Floats, Floats]:
    """Per auxiliary datum: its parameter, its width, its rate and its value."""
    constrained: list[int] = []
    columns: list[list[float]] = [[], [], []]
    for name, own in sets.items():
        if own.constrained:
            zeros = [0.0] * own.n_parameters
            constrained += range(groups[name].start, groups[name].stop)
            columns[0] += list(own.width()) if own.pdf_type == "normal" else zeros
            columns[1] += list(own.factors) if own.pdf_type == "poisson" else zeros
            columns[2] += list(own.auxdata)
    widths, rates, auxdata = (np.array(column, dtype=float) for column in columns)
    return np.array(constrained, dtype=np.int64), widths, rates, auxdata


def _yields_and_terms(
    samples: list[Sample],
    cells: Mapping[str, Ints],
    groups: Mapping[str, slice],
    errors: Mapping[str, BinErrors],
) -> tuple[tuple[str, ...], Floats, Terms, Terms, Terms]:
    """The first fields of a `HistFactory`."""
    names = sorted({sample.name for sample in samples})
    nominal = np.zeros((len(names), sum(map(len, cells.values()))))
    histosys, normsys, factors = ([np.zeros((0, 4))] for _ in range(3))
    for sample in samples:
        entries = names.index(sample.name) * nominal.shape[1] + cells[sample.channel]
        nominal.flat[entries] = sample.yields
        bins, ones = np.arange(len(entries)), np.ones(len(entries))
        for terms, own, (low, high), neutral in (
            (histosys, sample.modifiers["histosys"], sample.histosys, 0),
            (normsys, sample.modifiers["normsys"], sample.normsys, 1),
        ):
            row, cell = acting = np.nonzero((low != neutral) | (high != neutral))
            parameters = np.array([groups[name].start for name in own], dtype=np.int64)
            terms.append(np.array([entries[cell], parameters[row], low[acting], high[acting]]).T)
        for kind, name in sample.factors:
            parameters = groups[name].start + bins * (kind not in ("normfactor", "lumi"))
            # A staterror that spans channels has parameters for each of them in turn.
            if kind == "staterror":
                parameters += sum(
                    len(cells[k]) for k in errors[name].channels if k < sample.channel
                )
            if parameters[-1] >= groups[name].stop:
                raise InputError(
                    f"{sample.place}: {kind} {name!r} is shared with a channel that has fewer "
                    "bins. Give each channel its own."
                )
            factors.append(np.array([entries, parameters, -ones, ones]).T)
    added, scaled, multiplied = (terms_of(np.vstack(k)) for k in (histosys, normsys, factors))
    return tuple(names), nominal, added, scaled, multiplied


def terms_of(rows: Floats) -> Terms:
    """Each row is an entry, a parameter, and its low and high effect."""
    entry, parameter, low, high = rows.T
    return Terms(entry.astype(np.int64), parameter.astype(np.int64), low.copy(), high.copy())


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

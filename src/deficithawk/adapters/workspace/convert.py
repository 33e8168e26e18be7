"""From pyhf's model to plain arrays. Nothing here evaluates on pyhf's tensor back end."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.workspace.parameters import configured
from deficithawk.adapters.workspace.validation import MODIFIER_DATA, check_channels
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats
from deficithawk.model.histfactory import HistFactory, Terms

Row = tuple[int, int, float, float]
# A normsys factor of 0 stands for the limit of ever smaller ones, as it does in ROOT.
_VANISHING = 1e-12


@dataclass(frozen=True, eq=False)
class Converted:
    """A model, and the number of bins in each of its channels, in pyhf's order."""

    model: HistFactory
    channels: dict[str, int]
    background_errors: dict[str, Floats]
    signal_errors: Floats


def build_pyhf_model(channels: list[Any], parameters: list[Any], label: str) -> Any:
    """As much of pyhf's model as `convert` needs."""
    check_channels(channels, label)
    bins = sum(len(channel["samples"][0]["data"]) for channel in channels)
    ceilings.enforce(bins, ceilings.BINS, f"Bins in {label}", "Use fewer bins.")
    lumi: dict[str, Any] = next((item for item in parameters if item["name"] == "lumi"), {})
    complete = {"auxdata", "sigmas", "inits", "bounds"} <= set(lumi)
    if not complete and modifier_names(channels, "lumi"):
        raise InputError(
            f"{label} has a lumi modifier, so its measurement needs a parameter 'lumi' with "
            "`auxdata`, `sigmas`, `inits` and `bounds`. Add them."
        )
    try:
        spec = {"channels": channels, "parameters": parameters}
        # Values that numpy would warn about here are refused by name in `convert`.
        with np.errstate(all="ignore"):
            return configured(spec)
    except Exception as error:
        reason = str(error).strip()[:400].rstrip(".") or (
            "a staterror of one name must cover the same channels in every sample that has it"
        )
        raise InputError(
            f"pyhf cannot build a model from {label}: {reason}. Correct the workspace."
        ) from error


def modifier_names(channels: list[Any], kind: str | None = None) -> list[str]:
    modifiers = (m for c in channels for sample in c["samples"] for m in sample["modifiers"])
    return sorted({m["name"] for m in modifiers if kind in (None, m["type"])})


def convert(model: Any, poi: str, label: str) -> Converted:
    config = model.config
    groups = {name: config.par_slice(name) for name in config.par_order}
    if poi not in groups:
        raise InputError(f"workspace.poi: {label} has no parameter {poi!r}. {suggest(poi, groups)}")
    if groups[poi].stop - groups[poi].start != 1:
        raise InputError(
            f"workspace.poi: {poi!r} has a value for each bin. Choose a single parameter, such "
            "as a normfactor."
        )
    nominal, histosys, normsys, factors = _read_samples(model, groups, label)
    constrained, widths, rates = _read_constraints(config, groups)
    inits = np.array(config.suggested_init(), dtype=float)
    fixed = np.array(config.suggested_fixed(), dtype=bool)
    auxdata = np.array(config.auxdata, dtype=float)
    pairs = config.suggested_bounds()
    sizes_agree = len(pairs) == len(inits) == len(fixed) and len(auxdata) == len(constrained)
    if not sizes_agree or any(len(pair) != 2 or not pair[0] <= pair[1] for pair in pairs):
        raise InputError(
            f"{label}: each parameter needs one of `inits`, of `auxdata` if it is constrained, "
            "and one [low, high] pair of `bounds`. Correct the measurement."
        )
    settings = np.concatenate([inits, auxdata, widths, rates])
    if not np.isfinite(settings).all() or (widths < 0).any() or (auxdata[rates > 0] < 0).any():
        raise InputError(
            f"{label}: a parameter's `inits`, `auxdata` or uncertainty is not finite, or an "
            "uncertainty is negative. Correct the workspace."
        )
    for parameter, (is_poisson, error) in _errors_of_negative_yields(model, groups).items():
        datum = np.flatnonzero(constrained == parameter)
        fixed[parameter] = False
        if is_poisson:
            rates[datum] = auxdata[datum] = error**-2
        else:
            widths[datum] = error
    bounds = np.array(pairs, dtype=float)
    fixed |= bounds[:, 0] == bounds[:, 1]
    fixed[constrained[(widths == 0) & (rates == 0)]] = True
    fixed[groups[poi]] = False
    bounds[groups[poi]] = 0, np.inf
    appliers = model.main_model.modifiers_appliers
    arrays = HistFactory(
        samples=tuple(config.samples),
        nominal=nominal,
        histosys=histosys,
        normsys=normsys,
        factors=factors,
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
    channels = dict(config.channel_nbins)
    return Converted(arrays, channels, _background_errors(model, poi), _signal_errors(model, poi))


def _signal_errors(model: Any, poi: str) -> Floats:
    """Per bin, the signal's relative error from each staterror that a background has too."""
    errors = np.zeros(model.config.nmaindata)
    for channel in model.spec["channels"]:
        signals = [s for s in channel["samples"] if any(m["name"] == poi for m in s["modifiers"])]
        others = [{"samples": [s for s in channel["samples"] if s not in signals]}]
        shared = modifier_names(others, "staterror")
        own = [m["data"] for s in signals for m in s["modifiers"] if m["name"] in shared]
        if own:
            total = np.sum([sample["data"] for sample in signals], axis=0)
            relative = np.array(own) / np.where(total > 0, total, np.inf)
            cells = model.config.channel_slices[channel["name"]]
            errors[cells] = np.sqrt((np.minimum(relative, 1) ** 2).sum(axis=0))
    return errors


def _background_errors(model: Any, poi: str) -> dict[str, Floats]:
    """The widths that each staterror of the signal would have without it; NaN for none."""
    parts: dict[str, list[Floats]] = {}
    shared = set()
    for channel in sorted(model.spec["channels"], key=lambda item: item["name"]):
        sums: dict[str, Floats] = {}
        for sample in sorted(channel["samples"], key=lambda item: item["name"]):
            is_signal = any(m["name"] == poi for m in sample["modifiers"])
            for m in sample["modifiers"]:
                if m["type"] == "staterror":
                    own = np.array([sample["data"], np.square(m["data"])], dtype=float)
                    sums[m["name"]] = sums.get(m["name"], 0) + own * (not is_signal)
                    shared |= {m["name"]} if is_signal else set()
        for name, (total, variance) in sums.items():
            parts.setdefault(name, []).append(
                np.sqrt(variance) / np.where(total > 0, total, np.nan)
            )
    return {name: np.concatenate(parts[name]) for name in shared}


def _errors_of_negative_yields(
    model: Any, groups: Mapping[str, slice]
) -> dict[int, tuple[bool, float]]:
    """pyhf drops the staterror or shapesys of a negative yield. By parameter: whether its
    constraint is a Poisson one, and the relative error."""
    held = {item["name"] for item in model.spec.get("parameters", []) if item.get("fixed")}
    found: dict[int, tuple[bool, float]] = {}
    used: dict[str, int] = {}
    for channel in sorted(model.spec["channels"], key=lambda item: item["name"]):
        sums: dict[tuple[str, str], Floats] = {}
        for sample in channel["samples"]:
            for m in sample["modifiers"]:
                if m["type"] in ("staterror", "shapesys") and m["name"] not in held:
                    key, own = (m["type"], m["name"]), [sample["data"], np.square(m["data"])]
                    sums[key] = sums.get(key, 0) + np.array(own, dtype=float)
        for (kind, name), (total, variance) in sums.items():
            first = groups[name].start + used.get(name, 0)
            used[name] = used.get(name, 0) + len(total)
            for k in np.flatnonzero((total < 0) & (variance > 0)).tolist():
                found[first + k] = kind == "shapesys", -np.sqrt(variance[k]) / total[k]
    return found


def _read_constraints(config: Any, groups: Mapping[str, slice]) -> tuple[Any, Floats, Floats]:
    constrained: list[int] = []
    widths: list[float] = []
    rates: list[float] = []
    for name in config.auxdata_order:
        group = config.param_set(name)
        zeros = [0.0] * group.n_parameters
        constrained += range(groups[name].start, groups[name].stop)
        widths += list(group.width()) if group.pdf_type == "normal" else zeros
        rates += list(group.factors) if group.pdf_type == "poisson" else zeros
    return np.array(constrained, dtype=np.int64), np.array(widths, float), np.array(rates, float)


def _read_samples(
    model: Any, groups: Mapping[str, slice], label: str
) -> tuple[Floats, Terms, Terms, Terms]:
    config = model.config
    nominal = np.zeros((len(config.samples), config.nmaindata))
    histosys: list[Row] = []
    normsys: list[Row] = []
    factors: list[Row] = []
    # A staterror that spans channels has parameters for each of them in turn.
    staterror_used: dict[str, int] = {}
    for channel in sorted(model.spec["channels"], key=lambda item: item["name"]):
        cells = config.channel_slices[channel["name"]]
        size = cells.stop - cells.start
        for sample in channel["samples"]:
            place = f"{label}: channel {channel['name']!r}, sample {sample['name']!r}"
            row = config.samples.index(sample["name"])
            yields = _numbers(sample["data"], place)
            nominal[row, cells] = yields
            entries = range(
                row * config.nmaindata + cells.start, row * config.nmaindata + cells.stop
            )
            # As in pyhf, the last of a repeated modifier counts.
            modifiers = {(m["type"], m["name"]): m["data"] for m in sample["modifiers"]}
            for (kind, name), data in modifiers.items():
                if kind not in MODIFIER_DATA:
                    raise InputError(
                        f"{place} has the custom modifier type {kind!r}. Only HistFactory's seven "
                        "types are understood: give the yields as `signal` and `backgrounds`."
                    )
                first = groups[name].start
                if kind == "histosys":
                    lows, highs = (
                        _numbers(data[side], f"{place}, histosys {name!r}")
                        for side in ("lo_data", "hi_data")
                    )
                    histosys += [
                        (entry, first, low - value, high - value)
                        for entry, value, low, high in zip(
                            entries, yields, lows, highs, strict=True
                        )
                        if not low == high == value
                    ]
                elif kind == "normsys":
                    low, high = _numbers([data["lo"], data["hi"]], f"{place}, normsys {name!r}")
                    if min(low, high) < 0:
                        raise InputError(
                            f"{place}: normsys {name!r} has lo = {low:g} and hi = {high:g}, but it "
                            "interpolates their logarithms. Make both positive, or use a histosys."
                        )
                    low, high = max(low, _VANISHING), max(high, _VANISHING)
                    if not low == high == 1:
                        normsys += [(entry, first, low, high) for entry in entries]
                elif kind in ("normfactor", "lumi"):
                    factors += [(entry, first, -1, 1) for entry in entries]
                else:
                    first += staterror_used.get(name, 0)
                    if first + size > groups[name].stop:
                        raise InputError(
                            f"{place}: {kind} {name!r} is shared with a channel that has fewer "
                            "bins. Give each channel its own."
                        )
                    factors += [(entry, first + k, -1, 1) for k, entry in enumerate(entries)]
        for name in modifier_names([channel], "staterror"):
            staterror_used[name] = staterror_used.get(name, 0) + size
    return nominal, terms_of(histosys), terms_of(normsys), terms_of(factors)


def _numbers(values: Any, place: str) -> list[float]:
    try:
        numbers = list(map(float, values))
    except OverflowError:
        numbers = [np.inf]
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"{place} has a value that is not finite. Correct the workspace.")
    return numbers


def terms_of(rows: list[Row] | Floats) -> Terms:
    """Each row is an entry, a parameter, and its low and high effect."""
    entry, parameter, low, high = np.array(rows, dtype=float).reshape(-1, 4).T
    return Terms(entry.astype(np.int64), parameter.astype(np.int64), low.copy(), high.copy())

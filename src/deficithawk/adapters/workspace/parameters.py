"""pyhf's parameters for a workspace, without the cost of building its model."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from deficithawk.adapters.workspace.samples import Sample
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.builder import Parameter

# pyhf divides by the square of a shapesys error, which for one in a far tail is zero.
_LEAST_ERROR = 1e-150
_LUMI_SETTINGS = {"auxdata", "sigmas", "inits", "bounds"}


class BinErrors(NamedTuple):
    """What a staterror or shapesys is made from: a row for each of its samples, in order of name,
    with a column for each bin of its `channels`."""

    kind: str
    channels: list[str]
    is_signal: Mask
    yields: Floats
    errors: Floats

    def relative(self, entries: Mask | bool = True) -> Floats:
        """The error of these entries' total, with the total's sign; 0 where there is no total."""
        total = sum(self.yields * entries)
        with np.errstate(over="ignore"):
            squares = (self.errors * entries / np.where(total != 0, total, np.inf)) ** 2
        return np.sign(total) * np.sqrt(sum(squares))


def bin_errors(samples: list[Sample], poi: str, label: str) -> dict[str, BinErrors]:
    """By the name of each staterror and shapesys."""
    users: dict[tuple[str, str], dict[str, list[Sample]]] = {}
    for sample in sorted(samples, key=lambda sample: sample.name):
        for key in [key for key in sample.factors if key[0] in ("staterror", "shapesys")]:
            users.setdefault(key, {}).setdefault(sample.name, []).append(sample)
    found = {}
    for (kind, name), by_sample in users.items():
        rows = list(by_sample.values())
        channels = [sample.channel for sample in rows[0]]
        if kind == "shapesys" and len(rows) * len(channels) > 1:
            raise _refusal(label, f"the shapesys {name!r} is on more than one sample or channel")
        if any([sample.channel for sample in row] != channels for row in rows):
            reason = "must cover the same channels in every sample that has it"
            raise _refusal(label, f"the staterror {name!r} {reason}")
        parts = [
            np.hstack(
                [[np.full(len(s.yields), s.has(poi)), s.yields, s.factors[kind, name]] for s in row]
            )
            for row in rows
        ]
        is_signal, yields, errors = np.stack(parts, axis=1)
        found[name] = BinErrors(kind, channels, is_signal > 0, yields, errors)
    return found


def parameter_sets(
    samples: list[Sample], errors: dict[str, BinErrors], settings: list[Any], label: str
) -> dict[str, Any]:
    """pyhf's `paramset` of each name, in its order. `settings` are a measurement's `parameters`.

    pyhf's own code gives the defaults, and checks the settings against them.
    """
    import pyhf

    # By type, and then by first use; but staterrors by name.
    first: dict[str, dict[str, Sample]] = {kind: {} for kind in pyhf.modifiers.histfactory_set}
    for sample in sorted(samples, key=lambda sample: (sample.channel, sample.name)):
        for kind, names in sample.modifiers.items():
            first[kind] |= dict.fromkeys(sorted(set(names).difference(first[kind])), sample)
    first["staterror"] = dict(sorted(first["staterror"].items()))
    required: dict[str, list[Any]] = {}
    for kind, name in [(own, name) for own in first for name in first[own]]:
        given = first[kind][name].yields, None
        if kind == "staterror":
            widths = np.maximum(errors[name].relative(), 0)
            given = np.where(widths > 0, widths, 1.0).tolist(), (widths == 0).tolist()
        elif kind == "shapesys":
            (own,) = errors[name].errors
            given = given[0], own * (np.abs(own) > _LEAST_ERROR)
        # Values that NumPy would warn of here are refused by `listed_parameters`.
        with np.errstate(all="ignore"):
            defaults = getattr(pyhf.modifiers, kind).required_parset(*given)
        required.setdefault(name, []).append(defaults)

    by_name = {item["name"]: item for item in settings}
    if len(by_name) < len(settings):
        names = [item["name"] for item in settings]
        raise _refusal(label, f"its measurement sets {max(names, key=names.count)!r} twice")
    if first["lumi"] and _LUMI_SETTINGS - set(by_name.get("lumi", ())):
        raise InputError(
            f"{label} has a lumi modifier, so its measurement needs a parameter 'lumi' with "
            "`auxdata`, `sigmas`, `inits` and `bounds`. Add them."
        )
    try:
        reduced = pyhf.parameters.reduce_paramsets_requirements(required, by_name)
        return {k: getattr(pyhf.parameters, v["paramset_type"])(**v) for k, v in reduced.items()}
    except Exception as error:
        raise _refusal(label, str(error).strip()[:400].rstrip(".")) from error


def listed_parameters(own: Any, label: str, auxdata: Iterator[float] | None) -> list[Parameter]:
    """Those of a pyhf `paramset`. One that its bounds or its constraint pin down is fixed.

    The next of the `auxdata`, if any are given, take the place of its own.
    """
    zeros, kind = [0.0] * own.n_parameters, getattr(own, "pdf_type", None)
    data = own.auxdata if own.constrained else zeros
    if own.constrained and auxdata is not None:
        data = list(islice(auxdata, own.n_parameters))
    widths = own.width() if kind == "normal" else zeros
    rates = own.factors if kind == "poisson" else zeros
    columns = own.suggested_init, own.suggested_bounds, data, widths, rates, own.suggested_fixed
    if set(map(len, columns)) != {own.n_parameters} or any(
        len(pair) != 2 or not pair[0] <= pair[1] for pair in own.suggested_bounds
    ):
        raise InputError(
            f"{label}: each parameter needs one of `inits`, of `auxdata` if it is constrained, "
            "and one [low, high] pair of `bounds`. Correct the measurement."
        )
    parameters = []
    for start, (low, high), datum, width, rate, fixed in zip(*columns, strict=True):
        finite = all(map(math.isfinite, (start, datum, width, rate)))
        if not finite or width < 0 or (rate > 0 and datum < 0):
            raise InputError(
                f"{label}: a parameter's `inits`, `auxdata` or uncertainty is not finite, or an "
                "uncertainty is negative. Correct the workspace."
            )
        fixed = fixed or low == high or (own.constrained and width == rate == 0)
        parameters.append(Parameter(start, (low, high), datum, width, rate, fixed, own.constrained))
    return parameters


def with_negative_yields(parameters: list[Parameter], errors: BinErrors) -> list[Parameter]:
    """pyhf drops the staterror or shapesys of a negative yield. This puts it back."""
    restored, relative = list(parameters), errors.relative()
    for k in np.flatnonzero(relative < 0):
        own = parameters[k]._replace(fixed=parameters[k].bounds[0] == parameters[k].bounds[1])
        if errors.kind == "shapesys":
            restored[k] = own._replace(datum=relative[k] ** -2, rate=relative[k] ** -2)
        else:
            restored[k] = own._replace(width=-relative[k])
    return restored


def _refusal(label: str, reason: str) -> InputError:
    return InputError(f"pyhf cannot build a model from {label}: {reason}. Correct the workspace.")

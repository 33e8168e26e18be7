"""The settings in a `workspace` block, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal

import numpy as np

from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats

FILE_KEYS = ("path", "patch", "patchset")
# These say how a hawk treats any model, and may also stand at the top of an analysis.
TREATMENT_KEYS = ("nuisances", "sigmas")


@dataclass(frozen=True, eq=False)
class Options:
    """Every key of the block but those that name files or a treatment.

    `control` is names or patterns, "auto", or None where the regions decide.
    """

    verify: bool
    measurement: str | None
    poi: str | None
    mass: float | None
    channels: tuple[str, ...] | None
    fix: dict[str, Floats]
    control: tuple[str, ...] | Literal["auto"] | None
    clip: bool
    truth: dict[str, Floats]
    observables: dict[str, Any]


def read_options(block: Mapping[str, Any]) -> Options:
    known = [*FILE_KEYS, *TREATMENT_KEYS, *(field.name for field in fields(Options))]
    for key in block:
        if key not in known:
            raise InputError(f"workspace: unknown key {key!r}. {suggest(key, known)}")
    given = {key: value for key, value in block.items() if value is not None}

    channels = _names(given, "channels") if "channels" in given else None
    if channels == ():
        raise InputError("workspace.channels is empty. Leave it out to use every channel.")
    return Options(
        verify=_typed(given, "verify", bool, True, "true or false"),
        measurement=_typed(given, "measurement", str, None, "a name"),
        poi=_typed(given, "poi", str, None, "a name"),
        mass=_typed(given, "mass", Real, None, "a number"),
        channels=channels,
        fix=_values(given, "fix"),
        control=_control(given),
        clip=_typed(given, "clip", bool, False, "true or false"),
        truth=_values(given, "truth"),
        observables=dict(_typed(given, "observables", Mapping, {}, "a mapping")),
    )


def _typed(given: Mapping[str, Any], key: str, kind: type, default: Any, wanted: str) -> Any:
    if key in given and not isinstance(given[key], kind):
        raise InputError(f"workspace.{key} must be {wanted}, not {given[key]!r}.")
    return given.get(key, default)


def _names(given: Mapping[str, Any], key: str) -> tuple[str, ...]:
    names = given.get(key, ())
    if isinstance(names, str):
        return (names,)
    if not isinstance(names, list | tuple | set) or not all(isinstance(n, str) for n in names):
        raise InputError(f"workspace.{key} must be a list of channel names, not {names!r}.")
    return tuple(sorted(set(names)))


def _control(given: Mapping[str, Any]) -> tuple[str, ...] | Literal["auto"] | None:
    if "control" not in given:
        return None
    is_auto = isinstance(given["control"], str) and given["control"] == "auto"
    return "auto" if is_auto else _names(given, "control")


def _values(given: Mapping[str, Any], key: str) -> dict[str, Floats]:
    values = {}
    for name, value in _typed(given, key, Mapping, {}, "a mapping of parameters to values").items():
        items = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]
        numeric = all(isinstance(item, Real) and not isinstance(item, bool) for item in items)
        if not items or not numeric or not all(map(math.isfinite, items)):
            raise InputError(
                f"workspace.{key}.{name} must be a finite number, or a list with one for each "
                f"bin, not {value!r}."
            )
        values[name] = np.array(items, dtype=float)
    return values

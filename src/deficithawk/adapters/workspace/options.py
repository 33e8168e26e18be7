"""The settings in a `workspace` block, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats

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
    """The analysis's schema has checked the block, but for what Python gives in place of lists."""
    control = block.get("control")
    is_auto = isinstance(control, str) and control == "auto"
    if (channels := _names(block, "channels")) == ():
        raise InputError("workspace.channels is empty. Leave it out to use every channel.")
    return Options(
        verify=block.get("verify", True),
        measurement=block.get("measurement"),
        poi=block.get("poi"),
        mass=block.get("mass"),
        channels=channels,
        fix=_values(block, "fix"),
        control="auto" if is_auto else _names(block, "control"),
        clip=block.get("clip", False),
        truth=_values(block, "truth"),
        observables=dict(block.get("observables") or {}),
    )


def _names(given: Mapping[str, Any], key: str) -> tuple[str, ...] | None:
    if (names := given.get(key)) is None:
        return None
    if isinstance(names, str):
        return (names,)
    if not isinstance(names, list | tuple | set) or not all(isinstance(n, str) for n in names):
        raise InputError(f"workspace.{key} must be a list of channel names, not {names!r}.")
    return tuple(sorted(set(names)))


def _values(given: Mapping[str, Any], key: str) -> dict[str, Floats]:
    values = {}
    for name, value in (given.get(key) or {}).items():
        items = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]
        numeric = all(isinstance(item, Real) and not isinstance(item, bool) for item in items)
        if not items or not numeric or not all(map(math.isfinite, items)):
            raise InputError(
                f"workspace.{key}.{name} must be a finite number, or a list with one for each "
                f"bin, not {value!r}."
            )
        values[name] = np.array(items, dtype=float)
    return values

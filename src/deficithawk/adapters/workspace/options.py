"""The settings in a `workspace` block, checked."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats

# These say how a hawk treats any model, and may also stand at the top of an analysis.
TREATMENT_KEYS = ("nuisances", "sigmas")


class Options:
    """Every key of the block but those that name files or a treatment.

    `control` is names or patterns, "auto", or None where the regions decide.
    """

    def __init__(self, block: Mapping[str, Any]) -> None:
        """The analysis's schema has checked it, but for what Python gives in place of lists."""
        self.verify: bool = block.get("verify", True)
        self.measurement: str | None = block.get("measurement")
        self.poi: str | None = block.get("poi")
        self.mass: float | None = block.get("mass")
        self.channels = _names(block, "channels")
        if self.channels == ():
            raise InputError("workspace.channels is empty. Leave it out to use every channel.")
        self.fix = _values(block, "fix")
        self.control: tuple[str, ...] | Literal["auto"] | None
        is_auto = isinstance(control := block.get("control"), str) and control == "auto"
        self.control = "auto" if is_auto else _names(block, "control")
        self.clip: bool = block.get("clip", False)
        self.truth = _values(block, "truth")
        self.observables: dict[str, Any] = dict(block.get("observables") or {})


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

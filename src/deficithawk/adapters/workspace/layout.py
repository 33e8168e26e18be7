"""The space of a workspace: its channels, with the edges that the user gives their bins."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk.adapters.axes import read_axes
from deficithawk.adapters.ledger import Ledger
from deficithawk.errors import InputError, suggest
from deficithawk.model.space import Axis, Channel, Space


def build_space(
    channels: Mapping[str, int],
    used: tuple[str, ...],
    observables: Mapping[str, Any],
    base: Path,
    ledger: Ledger,
) -> Space:
    """The `used` channels. Observables under a channel's name replace those meant for all."""
    shared, own = {}, {}
    for key, value in observables.items():
        nested = isinstance(value, Mapping) and all(isinstance(v, Mapping) for v in value.values())
        if not nested or ("edges" in value and key not in channels):
            shared[key] = value
        elif key in channels:
            own[key] = value
        else:
            raise InputError(
                f"workspace.observables: there is no channel {key!r}. {suggest(key, channels)}"
            )
    found = []
    for name in (name for name in channels if name in used):
        label = f"workspace.observables.{name}" if name in own else "workspace.observables"
        found.append(_channel(name, channels[name], own.get(name, shared), label, base, ledger))
    return Space(tuple(found))


def _channel(
    name: str, size: int, observables: Mapping[str, Any], label: str, base: Path, ledger: Ledger
) -> Channel:
    if not observables:
        return Channel(name, (Axis("bin", np.arange(size + 1.0)),))
    axes = read_axes(observables, label, base, ledger)
    for axis in axes:
        if axis.name in ("bin", "channel"):
            raise InputError(f"{label}: {axis.name!r} is built in. Choose another name.")
        if not axis.binned:
            raise InputError(
                f"{label}.{axis.name}: a workspace is binned. Give `edges`, or `bins` with `range`."
            )
    if math.prod(axis.size for axis in axes) != size:
        shape = " x ".join(str(axis.size) for axis in axes)
        raise InputError(
            f"{label} describes {shape} bins, but channel {name!r} has {size}. Correct the edges, "
            "or give each channel its own: `observables: {CHANNEL: {NAME: {edges: [...]}}}`."
        )
    return Channel(name, axes)

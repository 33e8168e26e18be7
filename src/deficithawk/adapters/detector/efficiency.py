"""The `efficiency` of a source: the chance that a measured event is kept."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deficithawk.adapters.densities.density import Density, read_density, read_function
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis


def read_efficiency(source: Source, axes: Sequence[Axis]) -> Density:
    """A function of the observables, which refuses values that are no probabilities."""
    given, label = source.spec["efficiency"], f"{source.label}.efficiency"
    if isinstance(given, Mapping):
        efficiency = _curve(given, source, axes, label)
    else:
        efficiency = read_function(given, [axis.name for axis in axes], label)

    def checked(points: Mapping[str, Floats]) -> Floats:
        values = efficiency.function(points)
        if len(bad := np.flatnonzero((values < -1e-9) | (values > 1 + 1e-9))):
            at = "".join(f" at {name} = {points[name][bad[0]]:.6g}" for name in efficiency.names)
            raise InputError(
                f"{label}: it is {values[bad[0]]:.6g}{at}. Give a fraction from 0 to 1, and put "
                "any other factor in `scale`."
            )
        return np.maximum(values, 0)

    return replace(efficiency, function=checked)


def _curve(given: Mapping[str, Any], source: Source, axes: Sequence[Axis], label: str) -> Density:
    keys, by_name = dict(given), {axis.name: axis for axis in axes}
    if (name := keys.pop("observable", axes[0].name if len(axes) == 1 else None)) not in by_name:
        raise InputError(f"{label}: name the curve's `observable`. {suggest(name, by_name)}")
    keys.setdefault("spectrum", {key: keys.pop(key) for key in "xy" if key in keys})
    table = Source.parse(keys, label, False, source.base, source.ledger)
    curve = read_density(table, {name: by_name[name].unit})
    ends, (low, high) = curve.knots[name][[0, -1]], by_name[name].edges[[0, -1]]
    # Zero beyond its points could fake a discovery, and any other guess a limit.
    stops_short = np.array([ends[0] - low, high - ends[1]]) > 1e-9 * (high - low)
    if np.any(stops_short & (curve.function({name: ends}) > 0)):
        raise InputError(
            f"{label}: the curve runs from {ends[0]:g} to {ends[1]:g}, and {name!r} from {low:g} "
            f"to {high:g}. Extend the curve, end it at 0, or narrow the range."
        )
    return curve

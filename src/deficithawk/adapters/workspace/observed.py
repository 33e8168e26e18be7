"""Observed counts and auxiliary data, in pyhf's order."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.workspace.convert import Converted
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.data import Data, without_noise

# Published workspaces hold a small number in place of no events.
STANDS_FOR_NONE = 0.01


def channel_mask(channels: Mapping[str, int], names: tuple[str, ...], key: str) -> Mask:
    """The cells of the channels that the setting `key` names."""
    for name in names:
        if name not in channels:
            raise InputError(
                f"workspace.{key}: there is no channel {name!r}. {suggest(name, channels)}"
            )
    return np.repeat([name in names for name in channels], list(channels.values()))


def read_observations(workspace: Mapping[str, Any], converted: Converted, label: str) -> Data:
    """The workspace's own data. A channel without an observation is NaN until it is needed."""
    observations = {item["name"]: item["data"] for item in workspace["observations"]}
    counts: list[float] = []
    for name, size in converted.channels.items():
        values = observations.get(name, [np.nan] * size)
        if len(values) != size:
            raise InputError(
                f"{label}: channel {name!r} has {size} bins but {len(values)} observations. "
                "Give one for each bin."
            )
        counts += list(values)
    return Data(counts=_flat(counts), auxdata=converted.model.auxdata)


def read_flat_data(data: Any, converted: Converted, subset: tuple[str, ...] | None) -> Data:
    """Counts for all channels, perhaps with auxiliary data; or just those of the `subset`."""
    values, model = _flat(data), converted.model
    if len(values) == model.size:
        return Data(counts=values, auxdata=model.auxdata)
    if len(values) == model.size + len(model.auxdata):
        auxdata = values[model.size :]
        if not np.isfinite(auxdata).all() or (auxdata[model.rates > 0] < 0).any():
            raise InputError(
                "data: auxiliary data must be finite, and those of a shapesys not negative. "
                "Leave them out to use the model's own."
            )
        return Data(counts=values[: model.size], auxdata=auxdata)
    if subset is not None:
        cells = channel_mask(converted.channels, subset, "channels")
        if len(values) == cells.sum():
            counts = np.full(model.size, np.nan)
            counts[cells] = values
            return Data(counts=counts, auxdata=model.auxdata)
    raise InputError(
        f"data has {len(values)} values, but the model has {model.size} bins and "
        f"{len(model.auxdata)} auxiliary data. Give the counts in pyhf's order (channels sorted "
        "by name), with all of the auxiliary data or none."
    )


def checked_counts(
    counts: Floats, used: Mask, describe: Callable[[int], str], label: str, ledger: Ledger
) -> Floats:
    """Counts with rounding noise removed, and 0 outside the cells that are `used`."""
    counts = without_noise(np.where(used, counts, 0.0))
    for cell in np.flatnonzero(~np.isfinite(counts) | (counts < 0)).tolist():
        found = "no observed count" if np.isnan(counts[cell]) else f"the count {counts[cell]:g}"
        raise InputError(
            f"The data for {label} has {found} in {describe(cell)}. Give a finite count "
            "that is not negative, or leave the channel out with `channels`."
        )
    ceilings.enforce(counts.max(), ceilings.EXPECTED_EVENTS, "Events in a bin", "Check the data.")
    if np.all((counts % 1 == 0) | (counts <= STANDS_FOR_NONE)):
        return np.rint(counts)
    cell = int(np.argmax(counts % 1 > 0))
    ledger.warn(
        f"The data has counts that are not whole numbers, such as {counts[cell]:.7g} in "
        f"{describe(cell)}. They are taken as Asimov data: the result is no observed limit. For "
        "one, give the unweighted counts. For an expected limit, use `sensitivity`."
    )
    return counts


def _flat(data: Any) -> Floats:
    try:
        values = np.array(data.tolist() if hasattr(data, "tolist") else data, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError("data must be a flat list of numbers, in pyhf's order.") from error
    if values.ndim != 1:
        raise InputError(f"data must be a flat list of numbers, but has the shape {values.shape}.")
    return values

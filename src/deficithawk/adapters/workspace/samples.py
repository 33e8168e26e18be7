"""A workspace's samples, with their numbers as checked arrays."""

import contextlib
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.workspace.patches import Packed
from deficithawk.adapters.workspace.validation import MODIFIER_DATA
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats

# A normsys factor of 0 stands for the limit of ever smaller ones, as it does in ROOT.
_VANISHING = 1e-12


class Sample(NamedTuple):
    """One sample in one channel, which `place` names for a message.

    Attributes
    ----------
    modifiers
        Their names, by type.
    histosys, normsys
        What they add or multiply by at -1, and at +1, with a row for each name.
    factors
        The data of the other modifiers, by type and name.
    overridden
        The modifiers that were listed again with other data.
    """

    name: str
    yields: Floats
    modifiers: dict[str, list[str]]
    histosys: tuple[Floats, Floats]
    normsys: tuple[Floats, Floats]
    factors: dict[tuple[str, str], Any]
    overridden: tuple[str, ...] = ()
    channel: str = ""
    place: str = ""

    def has(self, name: str) -> bool:
        return any(name in names for names in self.modifiers.values())


def read_samples(channels: list[Any], label: str) -> list[Sample]:
    """With the channels in pyhf's order, which is by name."""
    _refuse_repeats([item["name"] for item in channels], f"{label} has more than one channel")
    samples = []
    for channel in sorted(channels, key=lambda item: item["name"]):
        where = f"{label}: channel {channel['name']!r}"
        own = [_read(item, where) for item in channel["samples"]]
        _refuse_repeats([sample.name for sample in own], f"{where} has more than one sample")
        for sample in own:
            place = f"{where}, sample {sample.name!r}"
            _check_length(sample.yields, len(own[0].yields), place, "its yields")
            samples.append(sample._replace(channel=channel["name"], place=place))
    return samples


def warn_of_overridden(samples: list[Sample], ledger: Ledger) -> None:
    """An uncertainty that is dropped in this way makes a limit too strong."""
    if repeating := [sample for sample in samples if sample.overridden]:
        first, others = repeating[0], len(repeating) - 1
        ledger.warn(
            f"{first.place} has the {first.overridden[0]} twice, with different data"
            + (f" (as do {others:,} other samples, with some modifier)" if others else "")
            + ". As in pyhf, only the last counts. If both should, give each its own name."
        )


def _read(item: Any, where: str) -> Sample:
    if isinstance(item, Packed):
        # The signals of a scan share these, so each is read once.
        item.content = item.content or _read(item.unpacked(), where)
        return item.content
    place, size = f"{where}, sample {item['name']!r}", len(item["data"])
    (yields,) = _numbers({"its yields": item["data"]}, size, place)
    by_type: dict[str, dict[str, Any]] = {kind: {} for kind in MODIFIER_DATA}
    factors, overridden = {}, []
    for modifier in item["modifiers"]:
        kind, name, data = modifier["type"], modifier["name"], modifier["data"]
        if kind not in by_type:
            raise InputError(
                f"{place} has the custom modifier type {kind!r}. Only HistFactory's seven types "
                "are understood: give the yields as `signal` and `backgrounds`."
            )
        # As in pyhf, a repeated shapesys is refused, and of any other modifier the last counts.
        if kind == "shapesys" and name in by_type[kind]:
            raise InputError(f"{place} has the shapesys {name!r} twice. Give each its own name.")
        if name in by_type[kind] and repr(by_type[kind][name]) != repr(data):
            overridden.append(f"{kind} {name!r}")
        by_type[kind][name] = data
        if kind not in ("histosys", "normsys"):
            factors[kind, name] = None if data is None else _numbers({name: data}, size, place)[0]
    histosys, normsys = by_type["histosys"], by_type["normsys"]
    ends = _numbers({name: (data["lo"], data["hi"]) for name, data in normsys.items()}, 2, place)
    for row in np.flatnonzero(ends.min(axis=1) < 0):
        raise InputError(
            f"{place}: normsys {list(normsys)[row]!r} has lo = {ends[row, 0]:g} and hi = "
            f"{ends[row, 1]:g}, but it interpolates their logarithms. Make both positive, or use "
            "a histosys."
        )
    down, up = np.broadcast_to(np.maximum(ends, _VANISHING).T[:, :, None], (2, len(ends), size))
    low, high = (
        _numbers({name: data[side] for name, data in histosys.items()}, size, place) - yields
        for side in ("lo_data", "hi_data")
    )
    names = {kind: list(own) for kind, own in by_type.items()}
    return Sample(item["name"], yields, names, (low, high), (down, up), factors, tuple(overridden))


def _numbers(lists: Mapping[str, Any], size: int, place: str) -> Floats:
    """A row of `size` finite numbers for each of the named `lists`."""
    with contextlib.suppress(OverflowError, ValueError):
        rows = np.array(list(lists.values()), dtype=float).reshape(len(lists), size)
        if np.isfinite(rows).all():
            return rows
    for name, values in lists.items():
        _check_length(values, size, place, name)
        if len(lists) > 1:
            _numbers({name: values}, size, place)
    raise InputError(f"{place} has a value for {name} that is not finite. Correct the workspace.")


def _check_length(values: Any, size: int, place: str, name: str) -> None:
    if len(values) != size:
        raise InputError(
            f"{place} has {len(values)} values for {name}, but there are {size} bins. Give one for "
            "each bin; if a patch added the sample, check that it was made for this workspace."
        )


def _refuse_repeats(names: list[str], complaint: str) -> None:
    """pyhf silently keeps the last of them."""
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{complaint} named {name!r}. Rename one, or apply each patch once.")

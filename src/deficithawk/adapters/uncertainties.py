"""Sources with their `uncertainties` and `mc_statistics`, as samples with modifiers."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from deficithawk.adapters.sources.forms import DETECTOR_KEYS
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError

UNCERTAINTY_KEYS = ("uncertainties", "mc_statistics")
_SIZE_KEYS = ("scale", "total")
_IN_A_FILE = {"histogram", "column", "spectrum"}
# The keys that say what a source holds. Those in one set may stand together.
_CONTENT_KEYS = ({"path", *_IN_A_FILE}, {"values"}, {"pdf"}, {"events"}, {"sum"})
_MATRIX_KEYS = {"matrix", "columns", "histogram"}

# A factor on the rate, or the whole source as it would then be.
Side = float | Source


def read_uncertain(
    given: Any, label: str, parse: Callable[..., Source]
) -> tuple[Source, dict[str, tuple[Side, Side]]]:
    """The central source, and each parameter's effect at one sigma down and up.

    `parse` is `Source.parse`, with all that it needs but the keys, their label and `mc_statistics`.
    """
    if not isinstance(given, Mapping):
        return parse(given, label), {}
    plain = {key: value for key, value in given.items() if key not in UNCERTAINTY_KEYS}
    parse = partial(parse, mc_statistics=bool(given.get("mc_statistics")))

    def side(value: Any, place: str) -> Side:
        if isinstance(value, Real) and not isinstance(value, bool):
            if not 0 < float(value) < np.inf:
                raise InputError(
                    f"{place}: {value!r} is not a factor on the rate. Give one above 0, such "
                    "as 1.2 for `up` and 0.9 for `down`."
                )
            return float(value)
        changes = value if isinstance(value, Mapping) else parse(value, place).spec
        return parse(_varied(plain, changes), place)

    source, uncertainties = parse(plain, label), {}
    for name, value in (given.get("uncertainties") or {}).items():
        if not isinstance(value, Mapping):
            value = {"down": 1 / (1 + value), "up": 1 + value}
        down, up = (side(value[k], f"{label}.uncertainties.{name}.{k}") for k in ("down", "up"))
        uncertainties[str(name)] = down, up
    return source, uncertainties


def _varied(central: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A variation takes from the central source every key that it does not contradict."""
    kept = dict(central)
    if _is_another_form(central, changes):
        kept = {key: central[key] for key in (*_SIZE_KEYS, *DETECTOR_KEYS) if key in central}
    if any(key in changes for key in _SIZE_KEYS):
        kept = {key: value for key, value in kept.items() if key not in _SIZE_KEYS}
    varied = kept | dict(changes)
    for key in ("expr", "resolution", "response"):
        if isinstance(kept.get(key), Mapping) and isinstance(changes.get(key), Mapping):
            varied[key] = _merged(kept[key], changes[key], key)
    return varied


def _is_another_form(central: Mapping[str, Any], changes: Mapping[str, Any]) -> bool:
    if any(keys & set(changes) and not keys & set(central) for keys in _CONTENT_KEYS):
        return True
    if "path" in central and not isinstance(changes.get("histogram", ""), str | int):
        return True  # A histogram from Python is in no file.
    old, new = (_IN_A_FILE & set(keys) for keys in (central, changes))
    return bool(old and new and old != new)


def _merged(central: Mapping[str, Any], changes: Mapping[str, Any], key: str) -> dict[str, Any]:
    merged = {**central, **changes}
    for name, own in changes.items() if key == "resolution" else ():
        if isinstance(central.get(name), Mapping):
            merged[name] = {
                **central[name],
                **(own if isinstance(own, Mapping) else {"sigma": own}),
            }
    if key == "response" and (given := _MATRIX_KEYS & set(changes)):
        return {name: own for name, own in merged.items() if name not in _MATRIX_KEYS - given}
    return merged

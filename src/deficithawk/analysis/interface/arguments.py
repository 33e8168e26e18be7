"""The arguments of commands as plain numbers and arrays, and checks of those without a schema."""

import math
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.analysis.resources import is_number, whole_number
from deficithawk.errors import InputError

_PLAIN = (bool, int, float, str, type(None))
# Of a longer list of numbers, the first speaks for all: it may hold millions of events.
_LONGEST_SEARCHED_LIST = 200


def untensored(value: Any, depth: int = 0) -> Any:
    """The same object, unless it is or holds a 0-d array or a tensor that is not NumPy's."""
    if type(value) in _PLAIN:
        return value
    ceilings.enforce(depth, ceilings.DOCUMENT_NESTING, "analysis, nesting", "Flatten it.")
    if isinstance(value, dict):
        # pyhf's workspaces and patchsets are large, and hold plain JSON.
        if "version" in value and ("measurements" in value or "patches" in value):
            return value
        items = {key: untensored(item, depth + 1) for key, item in value.items()}
        return value if all(items[key] is item for key, item in value.items()) else items
    if isinstance(value, list | tuple):
        long = len(value) > _LONGEST_SEARCHED_LIST and not isinstance(value[0], dict)
        if long and (
            isinstance(value[0], np.generic) or untensored(value[0], depth + 1) is value[0]
        ):
            return value
        parts = [untensored(item, depth + 1) for item in value]
        if all(part is item for part, item in zip(parts, value, strict=True)):
            return value
        return parts if isinstance(value, list) else tuple(parts)
    if isinstance(value, Decimal | Fraction):
        return float(value)
    if not _is_tensor(value):
        return value
    # torch refuses to hand over a tensor that it tracks for gradients.
    array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    if array.ndim:
        return array
    kind = {"b": bool, "i": int, "u": int, "f": float}.get(array.dtype.kind)
    return value if kind is None else kind(array)


def _is_tensor(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        # A subclass may carry a mask or a unit, which must not be dropped.
        return type(value) is np.ndarray
    kind = type(value)
    if hasattr(kind, "__array_namespace__") or kind.__module__.startswith(("torch", "tensorflow")):
        return hasattr(kind, "__array__")
    return hasattr(kind, "__array__") and hasattr(kind, "shape") and value.shape == ()


def poi(value: Any) -> float:
    if not is_number(value) or not 0 <= value < math.inf:
        raise InputError(f"poi: {value!r} must be a finite number, 0 or more.")
    return float(value)


def pois(values: Any) -> list[float]:
    is_list = np.iterable(values) and not isinstance(values, str)
    found = [poi(value) for value in (values if is_list else [values])]
    if not found:
        raise InputError("poi: give at least one value.")
    return found


def threshold(value: Any, has_core: bool) -> float | None:
    if value is None:
        return None
    if not is_number(value) or not 0 < value <= 20:
        raise InputError(f"threshold: {value!r} must be a number of sigmas, above 0 and up to 20.")
    if not has_core:
        raise InputError("threshold: a significance needs a core. Add `discovery: {core: REGION}`.")
    return float(value)


def trials(value: Any) -> int:
    return whole_number(value, "trials", ceilings.TRIALS)


def shard(pair: Any) -> tuple[int, int] | None:
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError("shard: give a pair (I, N), for the I-th of N parts.")
    parts = whole_number(pair[1], "shard: N", 1e9)
    return whole_number(pair[0], "shard: I", parts), parts

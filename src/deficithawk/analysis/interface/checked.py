"""The arguments of commands that no schema covers. Each raises InputError for a bad value."""

import math
from numbers import Real
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.analysis.resources import whole_number
from deficithawk.errors import InputError


def poi(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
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
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 20:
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

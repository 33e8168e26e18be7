"""From the `regions` of an analysis file, or boolean masks, to products of choices."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.errors import InputError, suggest
from deficithawk.model.space import Space
from deficithawk.regions.choices import (
    Choice,
    Condition,
    Cuts,
    Product,
    Quantiles,
    Sweep,
    Symmetric,
)

ConditionReader = Callable[[str, str], Condition]

_WORDS: dict[str, Choice] = {
    "below": Sweep(free_low=False),
    "above": Sweep(free_high=False),
    "all": Sweep(),
    "gaps": Sweep(max_events=0),
    "full": Cuts(((-math.inf, math.inf),)),
    # Its priced cuts start from the whole range.
    "auto": Cuts(((-math.inf, math.inf),)),
}
# Every pair of quantiles is a listed cut.
_MOST_QUANTILES = 400
_CHOICE_KEYS = ("below", "above", "max_events", "quantiles", "around", "symmetric")
PRODUCT_KEYS = ("where", "min_signal_fraction", "name")


def parse_regions(
    spec: Any, space: Space, read_condition: ConditionReader, label: str = "regions"
) -> list[Product]:
    """The items of a union. `read_condition(text, label)` compiles a `where`."""
    if isinstance(spec, np.ndarray) and spec.ndim > 1 and not _fits(spec, space):
        spec = list(spec)
    if not isinstance(spec, list | tuple) or _is_mask(spec):
        return [_product(spec, space, read_condition, label)]
    if not spec:
        raise InputError(f"{label}: the list is empty. Give at least one region, or `full`.")
    ceilings.enforce(
        len(spec), ceilings.REGION_ITEMS, f"{label}: list items", "Use a family such as `all`."
    )
    return [_product(item, space, read_condition, f"{label}[{i}]") for i, item in enumerate(spec)]


def _fits(mask: np.ndarray, space: Space) -> bool:
    return mask.shape == (space.size,) or (
        len(space.channels) == 1 and mask.shape == space.channels[0].shape
    )


def _is_mask(spec: Any) -> bool:
    if isinstance(spec, np.ndarray):
        return spec.dtype == bool
    return (
        isinstance(spec, list | tuple)
        and len(spec) > 0
        and all(isinstance(item, bool | np.bool_) for item in spec)
    )


def _product(spec: Any, space: Space, read_condition: ConditionReader, label: str) -> Product:
    if _is_mask(spec):
        mask = np.asarray(spec)
        if not space.binned:
            raise InputError(f"{label}: a boolean mask needs binned observables. Use cuts.")
        if not _fits(mask, space):
            raise InputError(
                f"{label}: the mask has shape {mask.shape}, but the model has {space.size} bins. "
                "Give one boolean per bin."
            )
        return Product(label, mask=mask.ravel())
    if isinstance(spec, str) and spec == "full":
        return Product(label)
    if isinstance(spec, str) and spec == "auto":
        return Product(label, auto=tuple(space.observables))
    if not isinstance(spec, Mapping):
        word = spec if isinstance(spec, str) and spec in _WORDS else "below"
        raise InputError(
            f"{label}: {_shown(spec)} is not a region. Write `auto`, `full`, a mapping such as "
            f"{{{space.observables[-1]}: {word}}}, or a list of these."
        )

    choices: dict[str, Choice] = {}
    channels, auto = None, []
    for key, value in spec.items():
        place = f"{label}.{key}"
        if key in PRODUCT_KEYS:
            continue
        if key not in space.observables:
            near = suggest(key, [*space.observables, *PRODUCT_KEYS])
            raise InputError(f"{label}: {_shown(key)} is not an observable. {near}")
        if key == "channel" and space.channel_names:
            channels = _channels(value, space, place)
            if channels is not None:
                continue
        choices[key] = _choice(value, place)
        if isinstance(value, str) and value == "auto":
            auto.append(key)

    name, text = spec.get("name"), spec.get("where")
    if not isinstance(name, str | Real | None):
        raise InputError(f"{label}.name: {_shown(name)} is not text. Write a short name.")
    if not isinstance(text, str | None):
        raise InputError(f'{label}.where: write the cut as text, such as "x + y < 1".')
    fraction = _number(spec.get("min_signal_fraction", 0), f"{label}.min_signal_fraction")
    if not 0 <= fraction <= 1:
        raise InputError(f"{label}.min_signal_fraction: {fraction:g} must lie from 0 to 1.")
    if fraction and auto:
        raise InputError(
            f"{label}.min_signal_fraction: this cannot go with `auto`. To keep the hawk out of a "
            "tail, narrow the observable's range or add a `where`."
        )
    return Product(
        label,
        choices,
        channels,
        where=None if text is None else read_condition(text, f"{label}.where"),
        where_text=text,
        min_signal_fraction=fraction,
        name=None if name is None else str(name),
        auto=tuple(auto),
    )


def _channels(value: Any, space: Space, label: str) -> tuple[str, ...] | None:
    """The channels named, or None if `value` is a choice such as `below`."""
    if isinstance(value, str) and (value in space.channel_names or value not in _WORDS):
        value = [value]
    if not isinstance(value, list | tuple) or not any(isinstance(item, str) for item in value):
        return None
    for item in value:
        if item not in space.channel_names:
            near = suggest(item, space.channel_names)
            raise InputError(f"{label}: there is no channel {_shown(item)}. {near}")
    return tuple(value)


def _choice(value: Any, label: str) -> Choice:
    if isinstance(value, str):
        if value not in _WORDS:
            raise InputError(f"{label}: {_shown(value)} is not a choice. {suggest(value, _WORDS)}")
        return _WORDS[value]
    if isinstance(value, Mapping):
        return _keyed_choice(value, label)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple) and value:
        pairs = value if all(isinstance(item, list | tuple) for item in value) else [value]
        return Cuts(tuple(_interval(pair, label) for pair in pairs))
    raise InputError(
        f"{label}: {_shown(value)} is not a choice. Write [low, high], one of "
        f"{', '.join(_WORDS)}, or a mapping such as {{below: [...]}}."
    )


def _keyed_choice(value: Mapping[Any, Any], label: str) -> Choice:
    for key in value:
        if key not in _CHOICE_KEYS:
            raise InputError(f"{label}: unknown key {_shown(key)}. {suggest(key, _CHOICE_KEYS)}")
    keys = set(value)
    if keys and keys <= {"below", "above"}:
        lows = _numbers(value["above"], f"{label}.above") if "above" in keys else [-math.inf]
        highs = _numbers(value["below"], f"{label}.below") if "below" in keys else [math.inf]
        ceilings.enforce(
            len(lows) * len(highs), ceilings.LISTED_CUTS, f"{label}: cuts", "Use `all`."
        )
        intervals = tuple((low, high) for low in lows for high in highs if low < high)
        if not intervals:
            raise InputError(f"{label}: no `above` value is under a `below` value. Swap them.")
        return Cuts(intervals)
    if keys == {"max_events"}:
        return Sweep(max_events=_whole(value["max_events"], 0, f"{label}.max_events"))
    if keys == {"quantiles"}:
        count = _whole(value["quantiles"], 1, f"{label}.quantiles")
        ceilings.enforce(count, _MOST_QUANTILES, f"{label}.quantiles", "Use `all`.")
        return Quantiles(count)
    if keys - {"symmetric"} == {"around"}:
        around = _number(value["around"], f"{label}.around")
        symmetric = value.get("symmetric", False)
        if not isinstance(symmetric, bool):
            raise InputError(f"{label}.symmetric: write true or false.")
        return Symmetric(around) if symmetric else Sweep(around=around)
    raise InputError(
        f"{label}: the keys {sorted(keys)} do not make a choice. Use one of below, above, "
        "max_events, quantiles or around; a list of regions is their union."
    )


def _interval(pair: Any, label: str) -> tuple[float, float]:
    if len(pair) != 2:
        raise InputError(
            f"{label}: a cut is [low, high], but this has {len(pair)} values. "
            "For several cut values write {below: [...]} or {above: [...]}."
        )
    low = -math.inf if pair[0] is None else _number(pair[0], label)
    high = math.inf if pair[1] is None else _number(pair[1], label)
    if not low < high:
        raise InputError(f"{label}: the cut [{low:g}, {high:g}] is empty. Put the low end first.")
    return low, high


def _numbers(values: Any, label: str) -> list[float]:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if not isinstance(values, list | tuple | range):
        values = [values]
    if not values:
        raise InputError(f"{label}: the list is empty. Give at least one cut value.")
    return [_number(value, label) for value in values]


def _number(value: Any, label: str) -> float:
    # The last test is false for NaN, and for integers too large for a float.
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not (abs(value) < 1e300 or abs(value) == math.inf):
        raise InputError(f"{label}: {_shown(value)} is not a usable number. Write one such as 1.5.")
    return float(value)


def _whole(value: Any, least: int, label: str) -> int:
    number = _number(value, label)
    if not (least <= number < 1e15 and number == int(number)):
        raise InputError(f"{label}: {_shown(value)} must be a whole number, at least {least}.")
    return int(number)


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."

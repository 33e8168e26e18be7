"""What the keys of a combination's parts say about the whole."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from deficithawk.adapters.combine.parts import OwnSource, PartKeys, regions_by_part
from deficithawk.adapters.ledger import Ledger
from deficithawk.errors import InputError

Parts = Mapping[str, PartKeys]

# These change what a limit means, so the parts must agree. One that is silent means the default.
_SETTINGS = {
    "cl": 0.9,
    "statistic": "t",
    "known_backgrounds": None,
    "power_constraint": False,
    "cls": False,
    "nuisances": "hybrid",
    "sigmas": None,
    "constraint": None,
}
# These say only how it is worked out, and are kept where all parts have the same.
_EFFORT = ("seed", "toys", "precision", "fitter")


def completed(
    spec: Mapping[str, Any], parts: Parts, removed: Collection[str], ledger: Ledger
) -> dict[str, Any]:
    """A combination with what its parts say wherever it is silent, but for the `removed` keys."""
    whole = {**spec, "combine": parts}
    whole |= _settings(spec, parts, set(removed) - set(spec), ledger)
    blocks = {"poi": _poi, "unknown": _unknown, "discovery": _discovery, "scan": merged_scan}
    for key, gather in blocks.items():
        if (key in spec or key not in removed) and (block := gather(spec.get(key, {}), parts)):
            whole[key] = block
    own = regions_by_part(spec["regions"], parts, "regions") if "regions" in spec else {}
    regions = dict.fromkeys(parts, "auto") | _stated(parts, "regions") | own
    return whole | {
        "regions": regions if any(str(r) != "auto" for r in regions.values()) else "auto"
    }


def signal_factors(poi: Mapping[str, Any], parts: Parts) -> dict[str, float]:
    """What turns each part's signal at its own POI = 1 into that at the whole's."""
    scale = _poi(poi, parts).get("scale", 1)
    return {name: 1.0 if part.scale is None else scale / part.scale for name, part in parts.items()}


def agreed_poi_name(names: Mapping[str, str]) -> None:
    _agreed(names, "poi.name", "If they are one quantity, set `poi: {name: ...}` beside `combine`.")


def _stated(parts: Parts, key: str) -> dict[str, Any]:
    return {name: part.spec[key] for name, part in parts.items() if key in part.spec}


def _agreed(values: Mapping[str, Any], key: str, remedy: str) -> Any:
    """The one value that all of these have, or None if there are none."""
    first = next(iter(values), "")
    for name, value in values.items():
        if not np.array_equal(value, values[first]):
            one, other = ("not given" if v is None else repr(v) for v in (values[first], value))
            raise InputError(
                f"combine: `{key}` is {one} for {first}, and {other} for {name}. {remedy}"
            )
    return values.get(first)


def _settings(
    whole: Mapping[str, Any], parts: Parts, removed: set[str], ledger: Ledger
) -> dict[str, Any]:
    found = {}
    for key, default in _SETTINGS.items():
        stated = _stated(parts, key)
        # `sigmas` implies a mode, so the two are overridden together.
        own = {"sigmas", "nuisances"} if key in ("sigmas", "nuisances") else {key}
        if own & set(whole):
            if differing := [name for name, value in stated.items() if value != whole.get(key)]:
                ledger.note(f"The combination overrides the `{key}` of {', '.join(differing)}.")
        elif stated and key not in removed:
            remedy = f"It holds for the whole combination: set `{key}` beside `combine`."
            found[key] = _agreed(dict.fromkeys(parts, default) | stated, key, remedy)
    for key in _EFFORT + ("method",) * (len(parts) == 1):
        first, *others = (part.spec.get(key) for part in parts.values())
        if key not in {*whole, *removed} and first is not None and set(others) <= {first}:
            found[key] = first
    return found


def _poi(own: Mapping[str, Any], parts: Parts) -> dict[str, Any]:
    stated = _stated(parts, "poi")
    units = {
        name: poi["unit"] for name, poi in (stated | {"the whole": own}).items() if "unit" in poi
    }
    _agreed(units, "poi.unit", "Units are not converted: give every `poi.scale` in the same one.")
    if "name" not in own:
        agreed_poi_name({name: poi["name"] for name, poi in stated.items() if "name" in poi})
    scaled = [name for name, part in parts.items() if part.scale is not None]
    if scaled and "scale" not in own and (silent := [name for name in parts if name not in scaled]):
        raise InputError(
            f"combine: {scaled[0]} has a `poi.scale` or `poi.unit` and {silent[0]} has none, so "
            "their signals cannot be compared. Give every part one, or set `poi.scale` beside "
            "`combine` for those without."
        )
    return {key: value for poi in [*reversed(stated.values()), own] for key, value in poi.items()}


def _unknown(own: Mapping[str, Any], parts: Parts) -> Mapping[str, Any]:
    found: dict[str, Any] = {}
    for part, sources in _stated(parts, "unknown").items():
        for name, source in sources.items():
            found.setdefault(name, {})[part] = OwnSource(source)
    return own or found


def _options(own: Mapping[str, Any], parts: Parts, block: str, but: str) -> dict[str, Any]:
    """The whole's own keys in a block, and those that its parts agree on."""
    blocks = _stated(parts, block)
    return {
        key: _agreed(
            # A discovery option that is left out has a default; a scan's label has none.
            {
                name: each.get(key)
                for name, each in blocks.items()
                if key in each or block != "scan"
            },
            f"{block}.{key}",
            f"Make them agree, or set it in a `{block}` beside `combine`.",
        )
        for key in sorted({key for each in blocks.values() for key in each} - {but, *own})
    } | dict(own)


def _discovery(own: Mapping[str, Any], parts: Parts) -> dict[str, Any]:
    cores = {name: block["core"] for name, block in _stated(parts, "discovery").items()}
    if own and not cores and "core" not in own:
        raise InputError("discovery: there is no `core`, here or in any part. Add one.")
    return {"core": cores} | _options(own, parts, "discovery", "core") if own or cores else {}


def merged_scan(own: Mapping[str, Any], parts: Parts) -> Mapping[str, Any]:
    """Signals with the same `value`, or without one the same `name`, make one point."""
    scaled = [name for name, part in parts.items() if part.scale is not None]
    if scaled and any("poi_scale" in point for point in own.get("signals", [])):
        raise InputError(
            f"scan.signals: `poi_scale` conflicts with the `poi` of the part {scaled[0]!r}. "
            "Remove one of the two, or give each part a `scan` of its own."
        )
    if {"signals", "patches", "values"} & set(own):
        return own
    blocks = _stated(parts, "scan")
    labels = {k: v.get("parameter", {}) for k, v in (blocks | {"the whole": own}).items()}
    _agreed(
        {name: label["unit"] for name, label in labels.items() if "unit" in label},
        "scan.parameter.unit",
        "Units are not converted: give every signal's `value` in the same one.",
    )
    scan = _options(own, parts, "scan", "signals")
    points: dict[Any, dict[str, Any]] = {}
    for name, block in blocks.items():
        values = [item.get("value") for item in block.get("signals", [])]
        for number, item in enumerate(block.get("signals", [])):
            value, title = item.get("value"), item.get("name", number)
            key = title if value is None else (value, title if values.count(value) > 1 else None)
            if points.setdefault(key, {}).setdefault(name, item) is not item:
                raise InputError(f"combine.{name}: scan: two signals are called {title!r}.")
    ordered = list(points.values())
    if len(parts) > 1 and all(isinstance(key, tuple) for key in points):
        ordered = [points[key] for key in sorted(points, key=lambda key: key[0])]
    return scan | {"signals": [_point(items, parts) for items in ordered]} if ordered else scan


def _point(items: Mapping[str, Mapping[str, Any]], parts: Parts) -> dict[str, Any]:
    point = {key: value for item in reversed([*items.values()]) for key, value in item.items()}
    point.pop("patch", None)
    point["signal"] = {}
    for name, part in parts.items():
        if name in items:
            item, factor = items[name], None
            if "poi_scale" in point:
                if (scale := item.get("poi_scale", part.scale)) is None:
                    raise InputError(
                        f"combine.{name}: scan: another part gives this signal a `poi_scale`. "
                        "Give it one here too."
                    )
                factor = point["poi_scale"] / scale
            point["signal"][name] = OwnSource(item.get("signal", item.get("patch")), factor)
        elif "signals" in part.spec.get("scan", {}):
            point["signal"][name] = None
        elif "patchset" in part.spec.get("workspace", {}) and "name" in point:
            point["signal"][name] = OwnSource(point["name"])
    return point

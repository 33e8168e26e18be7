"""The points of a scan: their signals, the keys at each of `scan.values`, and the choice of one."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from deficithawk.adapters.axes import as_numbers
from deficithawk.adapters.combine.merge_settings import merged_scan
from deficithawk.adapters.expressions.parameter import Parameter
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.origin import INPUT_KEYS
from deficithawk.adapters.schema import validate_analysis
from deficithawk.adapters.workspace.source import takes_mass
from deficithawk.analysis.call import overridden
from deficithawk.analysis.combination_inputs import CombinedInputs, open_inputs
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.provenance import poi_quantity
from deficithawk.errors import InputError, suggest
from deficithawk.model.data import Data
from deficithawk.results.parts import Quantity, ScanPoint

Keys = Mapping[str, Any]
# What a command takes of a scan. All but "all" take the chosen point, if there is one.
Wanted = Literal["one", "first", "one or all", "all"]


@dataclass(frozen=True)
class Hypothesis:
    """A signal, as `Origin.with_signal` takes it. `scale` turns its POI into the physical unit.

    One of a scan's `values` has its `parameter`. If that changes more than the signal, it has all
    the `keys` of its model and data.
    """

    name: str
    parameters: dict[str, float | str]
    scale: float
    signal: Any
    parameter: Parameter | None = None
    keys: Keys | None = None

    def inputs(self, shared: Inputs, data: Data | None) -> Inputs:
        if self.keys is None:
            return shared.with_signal(self.signal, data)
        return open_inputs(self.keys, shared.base)

    def settings(self, shared: Keys) -> Keys:
        return self.parameter.applied(shared) if self.parameter else shared

    def point(self, **found: Any) -> ScanPoint:
        return ScanPoint(name=self.name, parameters=self.parameters, scale=self.scale, **found)


def list_hypotheses(spec: Keys, inputs: Inputs) -> tuple[list[Hypothesis], list[Quantity]]:
    """The signals of a scan, and the parameters that tell them apart."""
    block, scale = spec.get("scan", {}), poi_quantity(spec, inputs.origin).scale
    parameter = block.get("parameter", {})
    label, unit = parameter.get("name", "value"), parameter.get("unit")
    patches = inputs.origin.named_signals
    hypotheses: list[Hypothesis] = []
    for number, item in enumerate(block.get("signals", [])):
        needed = inputs.origin.signal_key
        if needed not in item and "keys" not in item:
            raise InputError(f"scan.signals[{number}]: this analysis needs a `{needed}` here.")
        values = {label: item["value"]} if "value" in item else {}
        name, own_scale = _point_name(block, number), item.get("poi_scale", scale)
        given = (item.get(key) for key in (needed, "parameter", "keys"))
        hypotheses.append(Hypothesis(name, values, own_scale, *given))
    for name in block.get("patches", [] if hypotheses else patches):
        if name not in patches:
            raise InputError(f"scan.patches: there is no patch {name!r}. {suggest(name, patches)}")
        hypotheses.append(Hypothesis(name, dict(patches[name]), scale, name))
    if not hypotheses:
        raise InputError(
            "There is nothing to scan. Add `scan.values`, `scan.signals` or `workspace.patchset`."
        )
    name, count = Counter(hypothesis.name for hypothesis in hypotheses).most_common(1)[0]
    if count > 1:
        raise InputError(f"scan: {count} signals are called {name!r}. Give each its own `name`.")
    labels = dict.fromkeys(key for hypothesis in hypotheses for key in hypothesis.parameters)
    described = block.get("parameters", {})
    for key in described:
        if key not in labels:
            raise InputError(f"scan.parameters: no signal has {key!r}. {suggest(key, labels)}")
    names = {key: described.get(key, {}).get("name", key) for key in labels}
    if len(set(names.values())) < len(names):
        raise InputError("scan.parameters: two have the same `name`. Give each its own.")
    renamed = [
        replace(h, parameters={names[key]: v for key, v in h.parameters.items()})
        for h in hypotheses
        if spec.get("point", h.name) == h.name
    ]
    units = {key: described.get(key, {}).get("unit", unit) for key in labels}
    return renamed, [Quantity(name=names[key], unit=units[key]) for key in labels]


def with_keys(spec: Keys, keys: Keys, choice: Any) -> tuple[dict[str, Any], Any]:
    """The analysis with these keys, and its chosen point, which `patch` may name anew."""
    if "patch" not in keys:
        return overridden(spec, keys), choice
    given, rest = keys["patch"], overridden(spec, {k: v for k, v in keys.items() if k != "patch"})
    if "workspace" not in rest:
        is_point = "scan" in rest or "combine" in rest
    elif is_point := "scan" in rest and given is not None:
        validate_analysis({"version": 1, "scan": rest["scan"]}, "analysis")
        block = _listed(rest["scan"])
        number = _find(given, block)
        if number is None:
            is_point = "values" in block and _as_number(given, block) is not None
        else:
            is_point = block["signals"][number].get("patch") != given
    return (rest, given) if is_point else (overridden(spec, keys), None)


def opened(
    spec: Keys,
    inputs: Inputs,
    removed: Collection[str],
    choice: Any,
    wanted: Wanted,
    ledger: Ledger,
) -> tuple[Keys, Inputs]:
    """The keys that a command goes by, and their inputs.

    The name of a chosen point is under `point`. For a whole scan, `values` have become `signals`.
    """
    block = _scan_of(spec, inputs, removed)
    needs_first = wanted == "first" and _only_scan_has_signal(spec, inputs, block)
    if choice is None and "values" not in block and not needs_first:
        return inputs.completed(spec, removed, ledger), inputs
    is_whole = wanted == "all" or (wanted == "one or all" and choice is None)
    if "values" not in block and "signals" not in block:
        patches = inputs.origin.named_signals if "combine" in spec else {}
        if not patches:
            overridden(spec, {"patch": choice})  # Raises: there is nothing to choose from.
        block = {"signals": [{"name": name, "signal": name} for name in patches]}
    number = _chosen(choice, block, wanted, ledger)
    item = block["signals"][number]
    named = {} if is_whole and choice is None else {"point": _point_name(block, number)}
    if "values" in block:
        keys = _at(spec, inputs, item["parameter"], everywhere=not is_whole)
        if is_whole:
            signals = at_each_value(spec, inputs, removed)
            keys["scan"] = {k: v for k, v in block.items() if k != "values"} | {"signals": signals}
    else:
        keys = dict(spec) if is_whole else _with_signal(spec, item)
    if not is_whole:
        keys.pop("scan", None)
        removed = {*removed, "scan"}
    inputs = open_inputs(keys, inputs.base)
    return {**inputs.completed(keys, removed, ledger), **named}, inputs


def _point_name(block: Keys, number: int) -> str:
    item, label = block["signals"][number], _parameter_name(block)
    default = f"{label} = {item['value']:g}" if "value" in item else f"signal {number + 1}"
    return str(item.get("name", default))


def at_each_value(spec: Keys, inputs: Inputs, removed: Collection[str]) -> list[Keys]:
    """An item of `scan.signals` for each of `scan.values`.

    Where the parameter changes only the signal, the points share all else that was read. Otherwise
    each has all its `keys`.
    """
    block = _scan_of(spec, inputs, removed)
    items: list[Keys] = []
    for item in block["signals"] if "values" in block else []:
        keys = _at(spec, inputs, item["parameter"], everywhere=False)
        changed = {key for key in keys if keys[key] is not spec[key]}
        if changed == {"workspace"}:
            own = keys["workspace"]
            changed = {key for key in own if own[key] is not spec["workspace"].get(key)}
        if changed == {"signal"} and "combine" not in spec:
            items.append({**item, "signal": keys["signal"]})
        elif changed == {"patch"}:
            items.append({**item, "patch": keys["workspace"]["patch"]})
        else:
            keys = _at(spec, inputs, item["parameter"], everywhere=True)
            items.append({**item, "keys": {key: keys[key] for key in INPUT_KEYS & set(keys)}})
    return items


def _scan_of(spec: Keys, inputs: Inputs, removed: Collection[str]) -> Keys:
    block = spec.get("scan", {})
    if isinstance(inputs, CombinedInputs) and (block or "scan" not in removed):
        block = merged_scan(block, inputs.keys)
    return _listed(block)


def _listed(block: Keys) -> Keys:
    """A `scan` block with an item of `signals` for each of its `values`."""
    if "values" not in block:
        return block
    if "signals" in block or "patches" in block:
        raise InputError("scan: `values` takes the place of `signals` and `patches`. Keep one.")
    name, numbers = _parameter_name(block), as_numbers(block["values"], "scan.values")
    if not name.isidentifier():
        raise InputError(f"scan.parameter.name: sources cannot name {name!r}. Use one word.")
    if numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
        raise InputError("scan.values: give a list of finite numbers.")
    # Whole numbers stay so, since a path has 5 or 5.0 as it was written.
    values = [int(v) if isinstance(v, int | np.integer) else float(v) for v in block["values"]]
    names = [f"{name} = {value:.10g}" for value in values]
    if len(set(names)) < len(names):
        raise InputError(f"scan.values: {max(names, key=names.count)} is listed twice.")
    items = [
        {"name": own, "value": value, "parameter": Parameter(name, value)}
        for own, value in zip(names, values, strict=True)
    ]
    return {**block, "signals": items}


def _parameter_name(block: Keys) -> str:
    return str(block.get("parameter", {}).get("name", "value"))


def _chosen(choice: Any, block: Keys, wanted: Wanted, ledger: Ledger) -> int:
    names = [_point_name(block, number) for number in range(len(block["signals"]))]
    if choice is not None:
        if (number := _find(choice, block)) is None:
            hint = suggest(str(choice), names)
            raise InputError(f"patch: {choice!r:.60} is not one point of the scan. {hint}")
        return number
    if wanted == "one" and len(names) > 1:
        raise InputError(
            f"This analysis has {len(names)} `scan.values`. Run `scan`, or pick one, as with "
            f"--patch {block['signals'][0]['value']}, or the keyword `patch` in Python."
        )
    if wanted == "first" and len(names) > 1:
        ledger.note("The signal shown is the first of the scan. Pick another with `patch`.")
    return 0


def _find(choice: Any, block: Keys) -> int | None:
    """The point with this name, or else the only one with this value."""
    items, value = block.get("signals", []), _as_number(choice, block)
    found = [
        k for k in range(len(items)) if isinstance(choice, str) and _point_name(block, k) == choice
    ]
    if not found and value is not None:
        found = [k for k, it in enumerate(items) if math.isclose(it.get("value", math.nan), value)]
    return found[0] if len(found) == 1 else None


def _as_number(choice: Any, block: Keys) -> float | None:
    """Of 5, "5" or "mass=5"."""
    if isinstance(choice, str):
        choice = choice.replace(" ", "").removeprefix(f"{_parameter_name(block)}=")
    try:
        return float(choice) if isinstance(choice, str | Real) else None
    except ValueError:
        return None


def _only_scan_has_signal(spec: Keys, inputs: Inputs, block: Keys) -> bool:
    key, own = ("patch", spec["workspace"]) if "workspace" in spec else ("signal", spec)
    in_parts = isinstance(inputs, CombinedInputs) and all(
        key in p.spec for p in inputs.keys.values()
    )
    return key in block.get("signals", [{}])[0] and key not in own and not in_parts


def _with_signal(spec: Keys, item: Keys) -> dict[str, Any]:
    needed = "patch" if "workspace" in spec else "signal"
    if needed not in item:
        raise InputError(f"scan.signals: this analysis needs a `{needed}` in each.")
    keys = overridden(spec, {needed: item[needed]})
    if "poi_scale" in item:
        keys["poi"] = {**keys.get("poi", {}), "scale": item["poi_scale"]}
    return keys


def _at(
    spec: Keys, inputs: Inputs | None, parameter: Parameter, everywhere: bool
) -> dict[str, Any]:
    """The keys at one value: those of the model and data, or also settings such as `regions`."""
    if parameter.name in spec.get("observables", {}):
        raise InputError(
            f"scan.parameter.name: {parameter.name!r} is an observable too. Rename one of them."
        )
    keys = dict(spec)
    for key in set(spec) - {"combine"} if everywhere else INPUT_KEYS & set(spec) - {"combine"}:
        keys[key] = parameter.applied(spec[key], key)
    if parameter.name == "mass" and takes_mass(keys.get("workspace", {})):
        keys["workspace"] = {**keys["workspace"], "mass": parameter.value}
    if isinstance(inputs, CombinedInputs):
        keys["combine"] = {
            name: replace(part, spec=_at(part.spec, None, parameter, everywhere))
            for name, part in inputs.keys.items()
        }
    return keys

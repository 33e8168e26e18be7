"""The JSON Schemas, and the check of an analysis against its own."""

import json
import os
import reprlib
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.errors import InputError, suggest

VERSION = 1

# jsonschema is slow per item; the readers check long lists of numbers themselves.
_LONGEST_CHECKED_LIST = 200
_FOREIGN_MAPPINGS = ("pyhf", "uproot", "h5py", "numpy")
_TYPE_NAMES = {
    "object": "a mapping",
    "array": "a list",
    "string": "text",
    "number": "a finite number",
    "integer": "a whole number",
    "boolean": "true or false",
}
_BOUNDS = {
    "minimum": "at least {}",
    "maximum": "at most {}",
    "exclusiveMinimum": "above {}",
    "exclusiveMaximum": "below {}",
    "minItems": "a list of at least {} item(s)",
    "maxItems": "a list of at most {} items",
    "minProperties": "a mapping of at least {} item(s)",
    "minLength": "at least {} character long",
}


@cache
def load_schema(name: str) -> dict[str, Any]:
    """The schema `<name>.schema.json`, from the wheel or else from the checkout."""
    package = Path(__file__).resolve().parents[1]
    path = package / "schemas" / f"{name}.schema.json"
    if not path.is_file():
        path = package.parents[1] / "schemas" / path.name
    return json.loads(path.read_text(encoding="utf-8"))


def validate_analysis(spec: Mapping[str, Any], label: str) -> None:
    """Raise one InputError for the first fault in an analysis, from a file or from Python."""
    _refuse_other_documents(spec, label)
    document = _as_document(spec, label, 0)
    version = document.get("version", VERSION)
    if version == str(VERSION):
        raise InputError(
            f"{label}: version: write numbers without quotes, as `version: {VERSION}`."
        )
    if version != VERSION or version is True:
        raise InputError(
            f"{label}: version {reprlib.repr(version)} is not known. This deficithawk reads "
            f"`version: {VERSION}`; upgrade it if the file is newer."
        )
    faults = [fault for fault in _validator().iter_errors(document) if not _is_excused(fault)]
    if faults:
        # A mistyped key also leaves a required one missing: the typo is the better message.
        fault = min(faults, key=lambda f: (f.validator != "additionalProperties", len(f.path)))
        steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in fault.path)
        place = "".join(steps).lstrip(".")
        raise InputError(f"{label}: {place + ': ' if place else ''}{_explain(fault)}")


def _refuse_other_documents(spec: Any, label: str) -> None:
    first = spec[0] if isinstance(spec, list) and spec else spec
    keys = set(first) if isinstance(first, Mapping) else set()
    if "patches" in keys or "op" in keys:
        key = "patchset" if "patches" in keys else "patch"
        raise InputError(
            f"{label} is a {key}, not an analysis. Give its workspace, and this as `--{key}`."
        )
    if "format_version" in keys:
        raise InputError(f"{label} is a result. Give the analysis file that it came from.")
    if {"channels", "measurements"} <= keys and first is spec:
        raise InputError(
            f"{label} is a pyhf workspace. Give it as {{'workspace': {{'path': ...}}}}."
        )
    if not isinstance(spec, Mapping):
        raise InputError(
            f"{label}: an analysis is a mapping of keys that starts with `version: {VERSION}`, "
            f"not {_shown(spec)}. Name events and histograms in one, under `data` and `signal`."
        )


class _Unchecked:
    """Stands for an array or another Python object, which its reader checks."""

    def __init__(self, value: object) -> None:
        self.kind = type(value).__name__

    def __repr__(self) -> str:
        return f"a {self.kind}"


def _as_document(value: Any, label: str, depth: int) -> Any:
    ceilings.enforce(depth, ceilings.DOCUMENT_NESTING, f"{label}, nesting", "Flatten it.")
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    # Subclasses from other libraries, such as pyhf.Workspace, are not ours to check.
    if isinstance(value, Mapping) and not type(value).__module__.startswith(_FOREIGN_MAPPINGS):
        return {str(key): _as_document(item, label, depth + 1) for key, item in value.items()}
    if isinstance(value, Iterator):
        raise InputError(f"{label}: a {type(value).__name__} can be read only once. Give a list.")
    if isinstance(value, list | tuple) and (
        len(value) <= _LONGEST_CHECKED_LIST or isinstance(value[0], Mapping | str)
    ):
        return [_as_document(item, label, depth + 1) for item in value]
    return _Unchecked(value)


def _is_finite_number(_checker: object, value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


@cache
def _validator() -> Any:
    from jsonschema import Draft202012Validator, validators

    types = Draft202012Validator.TYPE_CHECKER.redefine_many(
        {
            "number": _is_finite_number,
            "integer": lambda checker, value: _is_finite_number(checker, value) and value % 1 == 0,
        }
    )
    return validators.extend(Draft202012Validator, type_checker=types)(load_schema("analysis"))


def _is_excused(fault: Any) -> bool:
    """Whether the fault is only a Python object in a place that takes one."""
    takes_objects = "x-python" in fault.schema or "array" in fault.schema.get("type", ())
    return isinstance(fault.instance, _Unchecked) and takes_objects


def _shown(value: Any) -> str:
    text = reprlib.repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def _explain(fault: Any) -> str:
    rule, bound, value = fault.validator, fault.validator_value, fault.instance
    description = fault.schema.get("description", "")
    shown = _shown(value)
    if rule == "additionalProperties":
        known = fault.schema["properties"]
        key = next(key for key in value if key not in known)
        hint = suggest(key, known, most=30)
        if ":" in key:
            hint = "In YAML, a colon needs a space after it."
        elif "events" in known and isinstance(value[key], list | _Unchecked):
            hint += " Columns by name go under `events`."
        return f"unknown key {reprlib.repr(key)}. {hint}"
    if rule == "required":
        key = next(key for key in bound if key not in value)
        meaning = fault.schema.get("properties", {}).get(key, {}).get("description", "")
        return f"the key {key!r} is missing. Add it. {meaning}".rstrip()
    if rule == "not":
        return description
    if value is None:
        return "this is empty. Give it a value, or remove it."
    if rule == "enum":
        return f"{shown} is not a choice here. {suggest(value, bound)}"
    if rule == "type":
        kinds = [bound] if isinstance(bound, str) else bound
        needed = " or ".join(_TYPE_NAMES[kind] for kind in kinds)
    elif rule in _BOUNDS:
        needed = _BOUNDS[rule].format(bound)
    else:
        return f"{fault.message[:200]}. {description}".rstrip()
    return f"must be {needed}, not {shown}. {description}".rstrip()

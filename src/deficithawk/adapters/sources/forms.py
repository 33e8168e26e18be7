"""Which of its forms a source has, and which keys go with each."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from deficithawk.adapters.axes import as_numbers
from deficithawk.adapters.binned.objects import is_histogram, is_numpy_histogram
from deficithawk.adapters.columnar import memory
from deficithawk.adapters.tables.delimited import OPTIONS as TEXT_OPTIONS
from deficithawk.errors import InputError

SELECTION = {"where", "weight", "expr", "drop_invalid"}
# With any of these, the other keys give the true spectrum. They act on it in this order.
DETECTOR_KEYS = ("response", "resolution", "efficiency")
# Each form is named after the key that marks it, and takes these others besides.
_FORMS: dict[str, set[str]] = {
    "sum": set(),
    "histogram": {"path", "tree", "errors", "expr"},
    "column": {"path", "tree", "low", "high", "errors", "expr", *TEXT_OPTIONS},
    "spectrum": {"path", "tree", *TEXT_OPTIONS},
    "values": {"errors"},
    "pdf": set(),
    "events": SELECTION,
    "path": {"tree", "friends", *SELECTION, *TEXT_OPTIONS},
}
_KEYS = set(_FORMS).union(*_FORMS.values(), {"scale", "total", "dataset", *DETECTOR_KEYS})


def sort_keys(given: Any, label: str, binned: bool) -> tuple[str, dict[str, Any]]:
    """The key that marks a source's form, and all its keys, with `dataset` spelled `tree`."""
    if memory.library_of(given) == "uproot" and not is_histogram(given):
        raise InputError(
            f"{label}: an open ROOT file, tree or branch is not a source. Give "
            "{'path': ..., 'tree': ...}, or the arrays that were read from it."
        )
    has_keys = isinstance(given, Mapping) and not memory.is_group(given)
    spec = dict(given) if has_keys else {_bare_form(given, label, binned): given}
    form = next((form for form in _FORMS if form in spec), None)
    if form is None:
        raise InputError(
            f"{label}: a source needs one of `path`, `values`, `events`, `pdf`, `spectrum` "
            "or `histogram`."
        )
    allowed = {form, "scale", "total", *DETECTOR_KEYS, *_FORMS[form]}
    for key in spec:
        if key in ("uncertainties", "mc_statistics"):
            raise InputError(
                f"{label}: `{key}` belongs on a whole signal or background. For a list of "
                f"sources, write {{sum: [...], {key}: ...}}."
            )
        if ("tree" if key == "dataset" else key) not in allowed:
            raise InputError(
                f"{label}: `{key}` cannot be combined with `{form}`. Remove one of them."
            )
    if "dataset" in spec:
        if "tree" in spec:
            raise InputError(f"{label}: `tree` and `dataset` mean the same. Keep one of them.")
        spec["tree"] = spec.pop("dataset")
    if "scale" in spec and "total" in spec:
        raise InputError(f"{label}: `total` would undo `scale`. Keep one of them.")
    for key in {"scale", "total"} & set(spec):
        number = as_numbers(spec[key], f"{label}.{key}")
        if number.ndim or not 0 <= number < np.inf:
            raise InputError(f"{label}.{key}: give one finite number, 0 or more.")
    if ("low" in spec) != ("high" in spec):
        raise InputError(f"{label}: give both `low` and `high`, the columns of the bins' ends.")
    if form == "sum" and not (isinstance(spec["sum"], list | tuple) and spec["sum"]):
        raise InputError(f"{label}.sum: give a list of sources.")
    return form, spec


def is_source_list(given: Any) -> bool:
    """Whether this lists sources, rather than numbers, rows, records or just paths."""
    if not isinstance(given, list | tuple) or not given or is_numpy_histogram(given):
        return False
    if isinstance(given[0], str | os.PathLike):
        return any(map(_is_source, given))
    return _is_source(given[0])


def _is_source(item: Any) -> bool:
    if isinstance(item, Mapping) and not memory.is_group(item):
        # A record of one event has a number under each key; of sources, only a flat `pdf` has.
        marks = [key for key in _FORMS if key in item]
        holds_more = any(not isinstance(item[key], int | float | np.number) for key in marks)
        return set(item) <= _KEYS if "pdf" in marks else holds_more
    is_table = hasattr(item, "__len__") and not isinstance(item, str | np.void)
    if is_histogram(item) or is_numpy_histogram(item) or callable(item):
        return True
    return is_table and bool(memory.column_names(memory.as_table(item, "a source")))


def _bare_form(given: Any, label: str, binned: bool) -> str:
    if isinstance(given, str | os.PathLike):
        return "path"
    if is_histogram(given) or is_numpy_histogram(given):
        return "histogram"
    if callable(given):
        return "pdf"
    if is_source_list(given):
        return "sum"
    if isinstance(given, list | tuple) and given and isinstance(given[0], str | os.PathLike):
        return "path"
    is_named = bool(memory.column_names(memory.as_table(given, label)))
    return "values" if binned and not is_named else "events"

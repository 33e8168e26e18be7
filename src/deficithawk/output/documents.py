"""Result documents: checking them, and reading them back."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jsonschema import Draft202012Validator, ValidationError, validators

from deficithawk.adapters.documents import read_document
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.schema import load_schema
from deficithawk.errors import ComputationError, InputError
from deficithawk.results import serial
from deficithawk.results.summary.words import printable, shorten
from deficithawk.results.types import FORMAT_VERSION, Limit, Result

_RESULT_TYPES = {kind.command: kind for kind in Result.__subclasses__() + Limit.__subclasses__()}


def check_result(result: Result) -> None:
    """Raise ComputationError unless the result's document follows its schema.

    An infinite or undefined number where a finite one is promised is caught here.
    """
    if fault := _first_fault(result.to_dict()):
        raise ComputationError(
            f"The result breaks its own schema {fault}. Do not use it, and please report this."
        )


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result that `--json`, `--report` or `Result.save` wrote.

    Returns
    -------
    Result
        Of the same type as, and equal to, the result that was written.

    Raises
    ------
    InputError
        If the file is damaged, is no result, or has a newer format.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import deficithawk as dh
    >>> result = dh.upper_limit([0], signal=[1], regions="full")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(pathlib.Path(folder, "limit.json"))
    ...     again = dh.load_result(pathlib.Path(folder, "limit.json"))
    >>> again == result, round(again.upper_limit, 2)
    (True, 2.3)
    """
    document = read_document(Path(path), Ledger())
    if not isinstance(document, dict) or "format_version" not in document:
        raise InputError(
            f"{path} is not a deficithawk result: it has no format_version."
            " Give a file written by --json, --report or Result.save."
        )
    version = document["format_version"]
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this deficithawk reads up to"
            f" {FORMAT_VERSION}. Upgrade deficithawk."
        )
    # Encoding turns NaN and infinity, which no written result holds, into null for the schema.
    document = serial.encode(document)
    if fault := _first_fault(document):
        raise InputError(f"{path} is damaged {fault}. Run the command that wrote it again.")
    return serial.decode(_RESULT_TYPES[document["command"]], document)


def _first_fault(document: dict[str, Any]) -> str | None:
    quick = validators.extend(Draft202012Validator, {"items": _items_once_per_shape})
    error = next(quick(load_schema("result")).iter_errors(document), None)
    if error is None:
        return None
    return printable(f"at {error.json_path}: {shorten(error.message, 200)}")


def _items_once_per_shape(
    validator: Any, item_schema: Any, instance: Any, _: Any
) -> Iterator[ValidationError]:
    """The `items` keyword, skipping members with the keys and types of an earlier one.

    The schema asks nothing else of a list's members, and jsonschema takes about half a
    millisecond for each region.
    """
    if not isinstance(instance, list):
        return
    seen = set()
    for index, item in enumerate(instance):
        if (shape := _shape(item)) not in seen:
            seen.add(shape)
            yield from validator.descend(item, item_schema, path=index)


def _shape(value: Any) -> object:
    if isinstance(value, dict):
        return tuple(value), tuple(map(_shape, value.values()))
    if isinstance(value, list):
        return frozenset(map(_shape, value))
    return type(value)

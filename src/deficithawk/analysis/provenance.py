"""What a result records about the run that made it, and which files are its inputs."""

import contextlib
import functools
import itertools
import os
import platform
from collections.abc import Iterable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from deficithawk._version import __version__
from deficithawk.adapters.combine.parts import PartKeys
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.origin import Origin
from deficithawk.analysis.assembly import read_method
from deficithawk.analysis.cores import core_method
from deficithawk.errors import InputError
from deficithawk.inference.run import Run
from deficithawk.results import serial
from deficithawk.results.parts import Quantity

_LIBRARIES = ("numpy", "scipy", "numba", "iminuit", "pyhf", "uproot", "awkward")


def provenance(
    spec: Mapping[str, Any], origin: Origin, run: Run, ledgers: Iterable[Ledger]
) -> dict[str, Any]:
    """The fields that every result has, but for `frozen`."""
    method = read_method(spec)
    settings = {
        "cl": run.cl,
        "statistic": method.statistic,
        "known_backgrounds": method.known_backgrounds,
        "fitter": method.fitter,
        "method": run.method,
        "regions": "auto" if spec.get("regions") is None else spec["regions"],
        "toys": run.toy_count,
        "precision": run.precision,
        "power_constraint": run.power_constraint,
        "cls": run.cls,
    }
    settings |= {key: spec[key] for key in ("constraint", "split", "point") if key in spec}
    if "discovery" in spec:
        settings["discovery"] = {
            **spec["discovery"],
            "method": core_method(spec["discovery"], origin),
        }
    merged = Ledger()
    for ledger in ledgers:
        merged.include(ledger)
    return {
        "name": spec.get("name"),
        "settings": serial.encode(settings),
        "poi_quantity": poi_quantity(spec, origin),
        "seed": run.toys.seed,
        "versions": dict(_versions()),
        "inputs": merged.inputs,
        "outside": merged.outside,
        "warnings": list(dict.fromkeys(merged.warnings + run.warnings)),
        "notes": list(dict.fromkeys(merged.notes + run.notes)),
    }


def poi_quantity(spec: Mapping[str, Any], origin: Origin) -> Quantity:
    poi = spec.get("poi", {})
    scale = float(poi.get("scale", 1))
    return Quantity(name=poi.get("name", origin.poi_name), unit=poi.get("unit"), scale=scale)


def refuse_overwriting(
    outputs: Iterable[str | os.PathLike[str]], spec: Any, base: Path, ledgers: Iterable[Ledger]
) -> None:
    """Refuse an output that is a file which `spec` names or a ledger holds, by whatever name."""
    existing = [output for output in outputs if os.path.isfile(output)]  # noqa: PTH113
    if not existing:
        return
    names = {*_texts(spec), *(name for ledger in ledgers for name in ledger.inputs)}
    for output, name in itertools.product(existing, names):
        same = False
        with contextlib.suppress(OSError, ValueError, RuntimeError):
            same = (base / Path(name).expanduser()).samefile(output)
        if same:
            raise InputError(f"Writing {output} would overwrite the input. Choose another name.")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str | os.PathLike):
        yield os.fspath(value)
    elif isinstance(value, PartKeys):
        yield from value.ledger.inputs
        yield from (
            text if text[:1] == "~" else f"{value.base / text}" for text in _texts(value.spec)
        )
    elif type(value) is dict:
        for item in value.values():
            yield from _texts(item)
    elif isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
        for item in value:
            yield from _texts(item)


@functools.cache
def _versions() -> dict[str, str]:
    own = {"deficithawk": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}

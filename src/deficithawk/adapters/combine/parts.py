"""The parts of a combination: reading their keys, and telling what belongs to which."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from deficithawk.adapters.documents import read_document
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.schema import validate_analysis
from deficithawk.adapters.workspace.options import TREATMENT_KEYS
from deficithawk.adapters.workspace.source import is_foreign_model
from deficithawk.errors import InputError, suggest
from deficithawk.regions.joint_sets import in_part
from deficithawk.regions.parse import PRODUCT_KEYS


@dataclass(frozen=True, eq=False)
class PartKeys:
    """The keys of one part. Its paths start at `base`, and `ledger` has the file they came from."""

    spec: Mapping[str, Any]
    base: Path
    ledger: Ledger

    @classmethod
    def read(cls, name: str, given: Any, base: Path) -> "PartKeys":
        """`given` is an analysis file, a bare workspace, or the keys themselves."""
        if not name or "/" in name:
            raise InputError(f"combine: {name!r} cannot name a part. Choose a name without '/'.")
        spec, label, ledger = given, f"combine.{name}", Ledger()
        if isinstance(given, cls):
            spec, base, ledger = given.spec, given.base, given.ledger
        elif hasattr(given, "main_model") or _is_workspace(given):
            spec = {"workspace": {"path": given}}
        if isinstance(given, str | os.PathLike):
            path = base / os.path.expanduser(given)  # noqa: PTH111
            base, label = path.parent, f"{label} ({given})"
            with in_part(name):
                spec = read_keys(path, ledger, os.fspath(given))
        spec = {"version": 1, **spec} if isinstance(spec, Mapping) else spec
        if not isinstance(given, cls):
            validate_analysis(spec, label)
        if "combine" in spec:
            raise InputError(
                f"{label}: a part cannot have a `combine` of its own, nor be the file that "
                "names it. List the parts one by one."
            )
        return cls(treatment_keys(spec) | spec, base, ledger)

    @property
    def scale(self) -> float | None:
        """The physical value of this part's POI = 1, if it says anything of that."""
        poi = self.spec.get("poi", {})
        return float(poi.get("scale", 1)) if {"scale", "unit"} & set(poi) else None


def read_keys(path: Path, ledger: Ledger, name: str) -> Any:
    """Those of an analysis file, or those that name a bare workspace or datacard."""
    if is_foreign_model(path) or _is_workspace(spec := read_document(path, ledger, name=name)):
        return {"version": 1, "workspace": {"path": path.name}}
    return spec


def treatment_keys(spec: Mapping[str, Any]) -> dict[str, Any]:
    """The keys in a `workspace` block that may also stand beside it."""
    return {k: v for k, v in spec.get("workspace", {}).items() if k in TREATMENT_KEYS}


def _is_workspace(keys: Any) -> bool:
    return isinstance(keys, Mapping) and bool({"channels", "measurements"} & set(keys))


class OwnSource(NamedTuple):
    """A source or a patch from a part's own keys. A signal may have a `factor` of its own."""

    given: Any
    factor: float | None = None


def by_part(given: Any, names: Collection[str], label: str) -> dict[str, Any]:
    """A mapping from some of the parts to a value each."""
    if not isinstance(given, Mapping):
        raise InputError(
            f"{label}: with `combine`, say which part this is for, as in "
            f"{{{next(iter(names))}: ...}}."
        )
    for name in map(str, given):
        if name not in names:
            raise InputError(
                f"{label}: {name!r} is not a part. With `combine`, this is given by part. "
                f"{suggest(name, names)}"
            )
    return {str(name): value for name, value in given.items()}


def regions_by_part(given: Any, names: Collection[str], label: str) -> dict[str, Any]:
    """Regions for the parts that they name, or else the same for every part."""
    if isinstance(given, Mapping) and any(str(key) in names for key in given):
        return by_part(given, names, label)
    return dict.fromkeys(names, given)


def check_cut_names(given: Any, observables: list[str], names: Collection[str], label: str) -> None:
    """Regions under a mistyped part's name have been passed on to every part, as cuts."""
    known = [*observables, *PRODUCT_KEYS]
    for key in given if isinstance(given, Mapping) else ():
        if key not in known and key not in names:
            raise InputError(
                f"{label}: {key!r} is neither an observable of this part nor the name of a part. "
                f"{suggest(key, [*names, *known])}"
            )

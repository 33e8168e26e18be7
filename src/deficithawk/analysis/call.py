"""One command in progress: its keys, what it reads, and the record that its result gets."""

import contextlib
import dataclasses
import itertools
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.schema import load_schema
from deficithawk.adapters.workspace.options import TREATMENT_KEYS
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.provenance import provenance
from deficithawk.analysis.resources import Resources
from deficithawk.errors import DeficitHawkWarning, InputError, suggest
from deficithawk.inference.residuals import control_fit
from deficithawk.inference.run import Run
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Space
from deficithawk.model.yields import Yields
from deficithawk.results import serial
from deficithawk.results.types import Result

Outcome = TypeVar("Outcome", bound=Result)

RESOURCE_KEYS = tuple(item.name for item in dataclasses.fields(Resources))


@dataclass
class Call:
    """A `blind` one discloses nothing about the data."""

    spec: Mapping[str, Any]
    inputs: Inputs
    resources: Resources
    run: Run
    blind: bool
    ledgers: list[Ledger]
    ledger: Ledger = field(default_factory=Ledger)

    @property
    def disclosed(self) -> list[Ledger]:
        ledgers = [*self.ledgers, self.inputs.ledger, self.ledger]
        return ledgers if self.blind else [*ledgers, self.inputs.data_ledger]

    def unknown(self, space: Space) -> dict[str, Floats]:
        return self.inputs.yields(self.spec.get("unknown", {}), "unknown", space, self.ledger)

    def finish(self, result: Outcome, yields: Yields | None) -> Outcome:
        fields = provenance(self.spec, self.inputs.origin, self.run, self.disclosed)
        if yields is not None:
            fields["frozen"] = serial.encode(result.frozen or yields.frozen)
            data = None if self.blind or yields.control_fit is None else self.inputs.data
            fields["control_fit"] = control_fit(yields, data)
        issue_warnings(fields["warnings"])
        return dataclasses.replace(result, **fields)


def issue_warnings(messages: Iterable[str]) -> None:
    """Each names the user's line, and none of the package's."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    depth = len(list(itertools.takewhile(lambda name: name.startswith("deficithawk."), modules)))
    for message in messages:
        warnings.warn(message, DeficitHawkWarning, stacklevel=1 + depth)


@contextlib.contextmanager
def naming(place: str | None) -> Iterator[None]:
    """Say where bad input came from, unless its message already does."""
    try:
        yield
    except InputError as error:
        if place is not None and place not in str(error):
            error.args = (f"{place}: {error}",)
        raise


def overridden(spec: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    """The analysis with these keys, its own or its workspace's. None removes one."""
    schema = load_schema("analysis")
    own, in_workspace = schema["properties"], schema["$defs"]["workspace"]["properties"]
    spec = dict(spec)
    for key, value in keys.items():
        target = spec
        if key in TREATMENT_KEYS and key in spec.get("workspace", ()):
            spec["workspace"] = {k: v for k, v in spec["workspace"].items() if k != key}
        # As text, `poi` names a workspace's parameter; as a mapping, it gives the physical unit.
        if key not in own or (key == "poi" and isinstance(value, str)):
            if key not in in_workspace:
                known = [*own, *in_workspace, *RESOURCE_KEYS]
                raise InputError(f"{key!r} is not an option. {suggest(key, known)}")
            if "combine" in spec:
                raise InputError(f"With `combine`, {key!r} belongs in the `workspace` of a part.")
            if not isinstance(spec.get("workspace"), Mapping):
                raise InputError(f"{key!r} is for a pyhf workspace, and this analysis has none.")
            target = spec["workspace"] = dict(spec["workspace"])
        target[key] = value
        if value is None:
            del target[key]
    return spec

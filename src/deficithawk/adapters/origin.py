"""Where a model comes from: files, a workspace, or several. Nothing above tells them apart."""

import uuid
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from deficithawk.adapters.build import build_model, read_axes
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.sources.contents import follows_model
from deficithawk.adapters.sources.forms import is_source_list
from deficithawk.adapters.sources.source import Source
from deficithawk.adapters.uncertainties import UNCERTAINTY_KEYS
from deficithawk.adapters.workspace.loaded import Loaded
from deficithawk.adapters.workspace.source import WorkspaceSource, open_workspace
from deficithawk.model.space import Space

# A change to any other key of an analysis leaves what was read valid.
# `poi` gives the unit that the parts of a combination are brought to.
INPUT_KEYS = frozenset(
    {"observables", "data", "signal", "backgrounds", "workspace", "split", "combine", "poi"}
)


class Origin(NamedTuple):
    """What is known of a model without building it.

    Attributes
    ----------
    signal_key
        The key by which an item of `scan.signals` gives its signal.
    has_uncertainties
        Whether the model may have nuisance parameters.
    named_signals
        The signals that `with_signal` knows by name, each with its parameters.
    control
        The `control` key as it was given.
    """

    signal_key: str
    has_uncertainties: bool
    poi_name: str = "POI"
    named_signals: Mapping[str, dict[str, Any]] = {}
    control: tuple[str, ...] | str | None = None

    @classmethod
    def combining(cls, parts: Collection["Origin"]) -> "Origin":
        names, each = {part.poi_name for part in parts}, [part.named_signals for part in parts]
        signals = {name: own[name] for own in each for name in own} if all(each) else {}
        has_uncertainties = any(part.has_uncertainties for part in parts)
        return cls("signal", has_uncertainties, names.pop() if len(names) == 1 else "POI", signals)


@dataclass(frozen=True)
class Files:
    spec: Mapping[str, Any]
    base: Path
    signal_base: Path | None = None
    # Copies with other signals keep it, in other processes too.
    analysis_id: str = field(default_factory=lambda: uuid.uuid4().hex)

    missing_data = "This command needs the observed events. Add `data`."

    @property
    def origin(self) -> Origin:
        sources = [self.spec.get("signal"), *(self.spec.get("backgrounds") or {}).values()]
        keys = (source for source in sources if isinstance(source, Mapping))
        return Origin("signal", any(own.get(key) for own in keys for key in UNCERTAINTY_KEYS))

    @property
    def data_source(self) -> Any:
        return self.spec.get("data")

    def load(self, ledger: Ledger, need_signal: bool) -> Loaded:
        model = build_model(self.spec, self.base, ledger, self.signal_base, self.analysis_id)
        return Loaded(model, None)

    def with_signal(self, given: Any, base: Path, ledger: Ledger) -> "Files":
        return replace(self, spec={**self.spec, "signal": given}, signal_base=base)

    def declared_space(self, ledger: Ledger) -> Space | None:
        """The space to read the data in, if that is known without the model."""
        if not (observables := self.spec.get("observables")):
            return None
        space = Space.grid(read_axes(observables, "observables", self.base, ledger))
        # The model's sources may set the order of labelled bins, or the unit of an axis.
        data = Source.parse(self.data_source, "data", space.binned, self.base, Ledger())
        return None if follows_model(data, space.axes) else space


@dataclass(frozen=True)
class Workspace:
    """`flat_data` is an array in pyhf's order, which may carry auxiliary data."""

    source: WorkspaceSource
    data_source: Any = None
    flat_data: Any = None

    missing_data = "The model comes without observed counts. Give `data`."

    @cached_property
    def origin(self) -> Origin:
        source = self.source
        return Origin("patch", True, source.poi_name, dict(source.patches), source.options.control)

    def load(self, ledger: Ledger, need_signal: bool) -> Loaded:
        return self.source.build(ledger, self.flat_data, need_signal)

    def with_signal(self, given: Any, base: Path, ledger: Ledger) -> "Workspace":
        patched = replace(self.source, base=base).with_patch(given, ledger)
        return replace(self, source=replace(patched, base=self.source.base))

    def declared_space(self, ledger: Ledger) -> None:
        return None


# A reader `load`s the model. Its `data_source` has the observed events, where they do not come
# with the model. It pickles, so that the points of a scan can be built on other machines.
Reader = Files | Workspace


def open_origin(spec: Mapping[str, Any], base: Path, ledger: Ledger) -> Reader:
    if "workspace" not in spec:
        return Files({key: spec[key] for key in INPUT_KEYS | {"is_part"} if key in spec}, base)
    block = dict(spec["workspace"])
    if "observables" in spec:
        block.setdefault("observables", spec["observables"])
    source, data = open_workspace(block, base, ledger), spec.get("data")
    if isinstance(data, Mapping) and set(data) == {"values"} and data["values"] is not None:
        return Workspace(source, flat_data=data["values"])
    if isinstance(data, Mapping) or hasattr(data, "axes") or is_source_list(data):
        return Workspace(source, data_source=data)
    return Workspace(source, flat_data=data)

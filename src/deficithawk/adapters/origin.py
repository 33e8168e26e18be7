"""Where a model comes from: files, a workspace, or several. Nothing above tells them apart."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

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


class Origin:
    """What is known of a model without building it."""

    # The key by which an item of `scan.signals` gives its signal.
    signal_key: str

    @property
    def has_uncertainties(self) -> bool:
        """Whether the model may have nuisance parameters, as far as is known without reading it."""
        return True

    @property
    def poi_name(self) -> str:
        return "POI"

    @property
    def named_signals(self) -> dict[str, dict[str, Any]]:
        """The signals that `with_signal` knows by name, each with its parameters."""
        return {}

    @property
    def control(self) -> tuple[str, ...] | str | None:
        """The `control` key as it was given."""
        return None


class Reader(Origin, ABC):
    """It pickles, so that the points of a scan can be built on other machines."""

    missing_data: str

    @abstractmethod
    def load(self, ledger: Ledger, need_signal: bool) -> Loaded: ...

    @abstractmethod
    def with_signal(self, given: Any, base: Path, ledger: Ledger) -> "Reader":
        """The paths in `given` start at `base`."""

    @property
    @abstractmethod
    def data_source(self) -> Any:
        """The observed events, where they do not come with the model."""

    def declared_space(self, ledger: Ledger) -> Space | None:
        """The space to read the data in, if that is known without the model."""
        return None


@dataclass(frozen=True)
class _Files(Reader):
    spec: Mapping[str, Any]
    base: Path
    signal_base: Path | None = None

    signal_key = "signal"
    missing_data = "This command needs the observed events. Add `data`."

    def load(self, ledger: Ledger, need_signal: bool) -> Loaded:
        return Loaded(build_model(self.spec, self.base, ledger, self.signal_base), None)

    def with_signal(self, given: Any, base: Path, ledger: Ledger) -> Reader:
        return replace(self, spec={**self.spec, "signal": given}, signal_base=base)

    @property
    def data_source(self) -> Any:
        return self.spec.get("data")

    @property
    def has_uncertainties(self) -> bool:
        sources = [self.spec.get("signal"), *(self.spec.get("backgrounds") or {}).values()]
        return any(isinstance(s, Mapping) and any(map(s.get, UNCERTAINTY_KEYS)) for s in sources)

    def declared_space(self, ledger: Ledger) -> Space | None:
        if not (observables := self.spec.get("observables")):
            return None
        space = Space.grid(read_axes(observables, "observables", self.base, ledger))
        # The model's sources may set the order of labelled bins, or the unit of an axis.
        data = Source.parse(self.data_source, "data", space.binned, self.base, Ledger())
        return None if follows_model(data, space.axes) else space


@dataclass(frozen=True)
class _Workspace(Reader):
    source: WorkspaceSource
    data: Any

    signal_key = "patch"
    missing_data = "The model comes without observed counts. Give `data`."

    def load(self, ledger: Ledger, need_signal: bool) -> Loaded:
        return self.source.build(ledger, self._flat_data, need_signal)

    def with_signal(self, given: Any, base: Path, ledger: Ledger) -> Reader:
        patched = replace(self.source, base=base).with_patch(given, ledger)
        return replace(self, source=replace(patched, base=self.source.base))

    @property
    def data_source(self) -> Any:
        return self.data if self._flat_data is None else None

    @property
    def poi_name(self) -> str:
        return self.source.poi_name

    @property
    def named_signals(self) -> dict[str, dict[str, Any]]:
        return dict(self.source.patches)

    @property
    def control(self) -> tuple[str, ...] | str | None:
        return self.source.options.control

    @property
    def _flat_data(self) -> Any:
        """`data` where it is an array in pyhf's order, which may carry auxiliary data."""
        if isinstance(self.data, Mapping):
            return self.data["values"] if set(self.data) == {"values"} else None
        return None if hasattr(self.data, "axes") or is_source_list(self.data) else self.data


@dataclass(frozen=True)
class Combination(Origin):
    parts: Mapping[str, Origin]

    signal_key = "signal"

    @property
    def has_uncertainties(self) -> bool:
        return any(part.has_uncertainties for part in self.parts.values())

    @property
    def poi_name(self) -> str:
        names = {part.poi_name for part in self.parts.values()}
        return names.pop() if len(names) == 1 else "POI"

    @property
    def named_signals(self) -> dict[str, dict[str, Any]]:
        each = [part.named_signals for part in self.parts.values()]
        return {name: own[name] for own in each for name in own} if all(each) else {}


def open_origin(spec: Mapping[str, Any], base: Path, ledger: Ledger) -> Reader:
    if "workspace" not in spec:
        return _Files({key: spec[key] for key in INPUT_KEYS | {"is_part"} if key in spec}, base)
    block = dict(spec["workspace"])
    if "observables" in spec:
        block.setdefault("observables", spec["observables"])
    return _Workspace(open_workspace(block, base, ledger), spec.get("data"))
